"""What the names of a workbook's sheets say: the population, the sex or the year."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from mortjax.data.labels import known_sex
from mortjax.readers import headers
from mortjax.readers.headings import YEAR
from mortjax.readers.options import Options, listing, warn
from mortjax.readers.sources import Source
from mortjax.readers.table import Table

_WORD = re.compile(r"[^\W\d_]+")


def placed_sheets(source: Source, tables: list[Table], options: Options) -> list[tuple[Table, str | None]]:
    """The tables to read, each with the population that its sheet or its file stands for."""
    if len(tables) > 1 and options.sheets is None and any(map(_is_labelled, tables)):
        if skipped := [table.sheet for table in tables if not _is_labelled(table)]:
            warn(f"{source.name}: skipped the sheet(s) {listing(skipped)}, which do not say what they hold.")
        tables = list(filter(_is_labelled, tables))
    tables = _joined_years(source.name, _with_sexes(tables))
    return [
        (table, headers.place_in_sheet(table.sheet or ""))
        if len(tables) > 1 and not headers.place_in_title(table.title)
        else (table, source.place)
        for table in tables
    ]


def _is_labelled(table: Table) -> bool:
    names = [table.sheet or "", table.title, *table.header]
    return any(map(headers.quantity_in, names))


def _with_sexes(tables: list[Table]) -> list[Table]:
    """Spell out the sex in names such as ``M`` and ``Deaths F``, if every sheet has one."""
    found = [[word for word in _WORD.findall(table.sheet or "") if known_sex(word)] for table in tables]
    found = [[word for word in words if known_sex(word) != "total"] or words for words in found]
    sexes = {known_sex(word) for words in found for word in words}
    alone = all(known_sex(table.sheet) in ("female", "male") for table in tables)
    if not all(len(words) == 1 for words in found) or not (alone or {"female", "male"} <= sexes):
        return tables
    return [
        replace(table, sheet=_spelt_out(table.sheet or "", word))
        for table, (word,) in zip(tables, found, strict=True)
    ]


def _spelt_out(name: str, word: str) -> str:
    sex = str(known_sex(word)).replace("total", "both sexes")
    return _WORD.sub(lambda match: sex if match[0] == word else match[0], name)


def _joined_years(name: str, tables: list[Table]) -> list[Table]:
    """Sheets that are each one year, or one period, as one table."""
    series: dict[tuple[str, ...], list[Table]] = defaultdict(list)
    joined = []
    for table in tables:
        year = YEAR.search(table.sheet or "")
        if year is None or any(headers.key_named(x) == "year" or YEAR.search(x) for x in table.header):
            joined.append(table)
        else:
            rest = YEAR.sub("", table.sheet or "").strip(" _-")
            series[rest, *table.header].append(table.with_column("year", year[0]))
    for (rest, *_), parts in series.items():
        width = max(part.cells.shape[1] for part in parts)
        cells = np.vstack(
            [np.pad(p.cells, ((0, 0), (0, width - p.cells.shape[1])), constant_values="") for p in parts]
        )
        label = parts[0].name if len(parts) == 1 else f"{name} [{parts[0].sheet} to {parts[-1].sheet}]"
        lines = np.concatenate([part.lines for part in parts])
        joined.append(replace(parts[0], name=label, sheet=rest, cells=cells, lines=lines))
    return joined
