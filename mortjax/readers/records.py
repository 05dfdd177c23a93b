"""The rows of a long table that are data, with their labels understood."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mortjax.data.labels import MAX_AGE, is_age, known_sex, parse_age, parse_year, without_shared_ends
from mortjax.data.words import one_spelling
from mortjax.errors import DataError
from mortjax.readers.headers import plain, text
from mortjax.readers.layouts import Layout
from mortjax.readers.notes import caution, note
from mortjax.readers.numbers import looks_numeric, read_numbers
from mortjax.readers.options import LAST_YEAR, Options, listing, warn
from mortjax.readers.partial_years import labelled_partial, whole_years
from mortjax.readers.reshaping import refuse_long_rows
from mortjax.readers.suppression import hidden_ranges
from mortjax.readers.table import Table

_TOTAL = re.compile(
    r"(grand|sub)?totals?|tot|(total)?all(ages|agegroups|years|causes|races|origins)?|sum|(ins)?gesamt|zusammen|"
    r"ensemble|tous(les)?ages|todaslasedades|totale|totaal(leeftijd)?|totalt?(alder|age)?|(alder)?ialt|yhteensa|ogołem"
)
_UNSTATED = re.compile(
    r"(age|alter)?(notstated|ns|unk(nown)?|unspecified|unbekannt|inconnu)(age)?|ohneangabe|noconsta|desconocida|"
    r"ignorado|nonindicat[ao]|onbekend|okand|uoppgitt|uoplyst|tuntematon"
)


def read_records(table: Table, layout: Layout, options: Options) -> tuple[Table, pd.DataFrame]:
    """The rows of data, each with its ``age``, ``year``, their widths, ``sex``, ``population`` and numbers.

    The numbers' columns are named by their position in the table.
    """
    if "year" not in layout.keys and options.year is None:
        raise DataError(
            f"{table.name} has no year column. Say which year or period it covers, as in year=2020 or "
            "year='2020-2024'. A forecast needs many years: in CDC WONDER, add Year under 'Group Results By'."
        )
    table = _chosen_rows(_data_rows(table, layout), layout, options)
    refuse_long_rows(table)
    columns = [measure.column for measure in layout.measures]
    last = max(*columns, *layout.keys.values(), len(table.header) - 1 if table.delimiter == " " else 0)
    if (short := pd.isna(table.cells[:, last])).any():
        raise DataError(
            f"{table.at(short.argmax())} has fewer values than the header. Is the file cut short?"
        )

    records = _numbers(table, layout, options)
    records["age"], records["age_width"] = table.each(layout.keys["age"], parse_age).T
    if "year" in layout.keys:
        records["year"], records["year_width"] = table.each(layout.keys["year"], _calendar_year).T
    else:
        records["year"], records["year_width"] = _calendar_year(options.year)
    for role, parse in (("sex", partial(_sex, table, layout, options)), ("population", _name)):
        if role in layout.keys:
            records[role] = table.each(layout.keys[role], parse)
    frame = pd.DataFrame(records)
    for axis in ("age", "year"):
        labels = frame[[axis, f"{axis}_width"]].drop_duplicates().to_numpy()
        if (shorter := without_shared_ends(*labels.T) < labels[:, 1]).any():
            frame[f"{axis}_width"] -= frame[axis].isin(labels[shorter, 0])
            note(
                table.name,
                f"each range of {axis}s ends where the next starts, so its end is not counted in it.",
            )
    if "population" in frame:
        frame["population"] = _merged_spellings(table.name, frame)
    short = labelled_partial(table, layout.keys.get("year"))
    if "year" in layout.keys:
        short |= frame["year"].isin(table.facts.partial_years).to_numpy()
    whole = whole_years(table.name, frame, short)
    return table.rows(whole), frame[whole].reset_index(drop=True)


def _numbers(table: Table, layout: Layout, options: Options) -> dict[Any, Any]:
    """Each measure's numbers, and the ends of the range that a hidden count lies in."""
    found: dict[Any, Any] = {}
    for column, quantity, _ in layout.measures:
        if quantity == "deaths" and (ranges := hidden_ranges(table, column)) is not None:
            found[f"low {column}"], found[f"high {column}"] = ranges.T
            table = replace(table, cells=table.cells.copy())
            table.cells[~np.isnan(ranges[:, 0]), column] = ""
    columns = [measure.column for measure in layout.measures]
    return found | dict(zip(columns, read_numbers(table, columns, options.decimal).T, strict=True))


def _calendar_year(label: Any) -> tuple[int, float]:
    year, width = parse_year(label)
    if year > LAST_YEAR:
        raise DataError(f"The year {year} is past the limit of {LAST_YEAR}. Is it mistyped?")
    return year, width


def _sex(table: Table, layout: Layout, options: Options, label: str) -> str:
    if sex := known_sex(label):
        return sex
    column = layout.keys["sex"]
    if options.sexes and len(options.sexes) == len(table.labels(column)[1]) == 1:
        return options.sexes[0]
    raise DataError(
        f"Unknown sex {label!r}. Use 'female', 'male' or 'total'; or choose its rows with "
        f"where={{{table.header[column]!r}: {label!r}}}, and say which sex they are with sex=."
    )


def _merged_spellings(source: str, records: pd.DataFrame) -> pd.Series:
    """The populations, with ``SWEDEN`` as ``Sweden`` unless both give the same cells."""
    names = records["population"]
    spelling = {old: new for old, new in one_spelling(names.tolist()).items() if old != new}
    if not spelling:
        return names
    cells = records[[key for key in ("population", "sex", "year", "age", "age_width") if key in records]]
    merged = cells.drop_duplicates().replace({"population": spelling})
    clashing = set(merged["population"][merged.duplicated()])
    for old, new in spelling.items():
        if new in clashing:
            caution(
                source,
                f"{old!r} and {new!r} have rows for the same cells, so they are kept as two populations.",
            )
        else:
            note(source, f"{old!r} is taken to be {new!r}.")
    return names.replace({old: new for old, new in spelling.items() if new not in clashing})


def _name(label: str) -> str:
    if not label:
        raise DataError("The population is blank. Repeat its name on every row.")
    return label


def _matches(table: Table, column: int, pattern: re.Pattern[str]) -> np.ndarray:
    return table.each(column, lambda label: bool(pattern.fullmatch(plain(label))))


def _data_rows(table: Table, layout: Layout) -> Table:
    """Leave out empty rows, notes, repeated headers, totals, and deaths of unknown age or sex."""
    labels = [layout.keys[role] for role in ("age", "year") if role in layout.keys]
    keep = np.ones(len(table.cells), dtype=bool)
    labelled = table.each(labels[0], is_age)
    if "year" in layout.keys:
        labelled &= table.each(labels[1], lambda label: bool(re.fullmatch(r"\D{0,12}\d.{0,40}", label)))
    unstated = 0.0
    for row in np.flatnonzero(~labelled):
        cells = table.cells[row]
        names = [plain(cells[i]) for i in labels]
        numbers = [cells[m.column] for m in layout.measures if looks_numeric(cells[m.column])]
        if _UNSTATED.fullmatch(names[0]):
            keep[row] = False
            unstated += 1
        elif any(map(_TOTAL.fullmatch, [*names, plain(cells[0])])) or names[0] == plain(
            table.header[labels[0]]
        ):
            keep[row] = False
        else:  # a row with numbers or a real age is damaged data, which parsing will report
            keep[row] = bool(numbers) or (names[0].isdigit() and int(names[0]) <= MAX_AGE)
    if "sex" in layout.keys:
        unknown = _matches(table, layout.keys["sex"], _UNSTATED) & keep
        keep, unstated = keep & ~unknown, unstated + unknown.sum()
    if (remarks := table.find("Notes")) is not None:  # CDC WONDER's subtotals
        keep &= ~_matches(table, remarks, _TOTAL)
    if unstated:
        warn(f"{table.name}: left out {unstated:.0f} row(s) whose age or sex is not stated.")
    if not keep.any():
        raise DataError(f"{table.name} has a header but no rows of data.")
    return table.rows(keep)


def rows_where(table: Table, options: Options) -> Table:
    """The rows that ``where=`` asks for."""
    for name, wanted in options.where.items():
        found = table.each(table.column(name), str)
        values = [text(value) for value in (wanted if isinstance(wanted, list | tuple | set) else [wanted])]
        if absent := set(values) - set(found):
            held = listing(filter(None, np.unique(found)))
            raise DataError(f"{table.name} has no {listing(absent)} under {name!r}; it has {held}.")
        table = table.rows(np.isin(found, values))
    return table


def _chosen_rows(table: Table, layout: Layout, options: Options) -> Table:
    for name in options.sum_over:
        totals = _matches(table, table.column(name), _TOTAL)
        if totals.any() and not totals.all():
            warn(
                f"{table.name}: the totals under {name!r} were left out of the sum, so as not to count twice."
            )
            table = table.rows(~totals)
    if "sex" in layout.keys and options.sexes and "total" not in options.sexes:
        others = table.each(
            layout.keys["sex"], lambda label: known_sex(label) not in (None, *(options.sexes or ()))
        )
        table = table if others.all() else table.rows(~others)
    return table
