"""Eurostat's bulk TSV and SDMX-CSV downloads."""

import re
from dataclasses import replace
from pathlib import PurePath

import numpy as np
import pandas as pd

from mortjax.data.labels import is_age, parse_age
from mortjax.errors import DataError
from mortjax.readers.headers import plain, quantity_in
from mortjax.readers.notes import caution, note
from mortjax.readers.numbers import looks_numeric
from mortjax.readers.options import Options
from mortjax.readers.reshaping import as_long
from mortjax.readers.table import Table

_DATASETS = {"deaths": r"demo_(r_)?magec", "exposure": r"demo_(r_)?(pjan|d2jan)"}
_INDICATORS = {"DEATHRATE": "mx", "PROBDEATH": "qx", "SURVIVORS": "lx", "LIFEXP": "life expectancy"}
_OPEN = ("yopen", "openendedageclass")
_USUAL_OPEN_AGE = 100


def recognise(table: Table, options: Options) -> Table | None:
    packed = next((i for i, name in enumerate(table.header) if re.search(r",\w+\\time", name, re.I)), None)
    corner = next((name for name in table.header if re.fullmatch(r"\w+\\time\w*", name, re.I)), None)
    if packed is not None:
        table = _unpacked(table, packed)
    elif corner:  # the keys were split at their commas
        table = replace(table, header=[name.partition("\\")[0] for name in table.header])
    else:
        table = replace(table, header=[re.sub(r"^(\w+): ?\S.*", r"\1", name) for name in table.header])
        value, year = table.find("OBS_VALUE", "values"), table.find("TIME_PERIOD", "time")
        if value is None or year is None or table.find("geo") is None or table.find("unit", "freq") is None:
            return None
        table = table.knowing(columns={"value": table.header[value], "year": table.header[year]})
    roles = {"population": table.find("geo"), "age": table.find("age"), "sex": table.find("sex")}
    if roles["age"] is None:
        raise DataError(
            f"{table.name} is a Eurostat table that is not by age. Download demo_magec and demo_pjan."
        )
    columns = {role: table.header[i] for role, i in roles.items() if i is not None}
    for name in columns.values():  # SDMX may give "SE:Sweden"
        if any(":" in label for label in table.labels(table.column(name))[1]):
            table = table.with_column(
                name, table.each(table.column(name), lambda x: x.partition(":")[0]).astype(object)
            )
    if (indicator := table.find("indic_de")) is not None and not options.where.keys() & {
        table.header[indicator]
    }:
        names = table.each(indicator, lambda code: _INDICATORS.get(code.partition(":")[0].upper(), code))
        table = table.with_column(table.header[indicator], names.astype(object))
    table = table.knowing(
        publisher="Eurostat", columns=columns, exposure_kind="january", quantity=_quantity(table)
    )
    return _with_open_age(_chosen(table, options), options)


def _unpacked(table: Table, column: int) -> Table:
    """Split the column that packs the keys, as in ``freq,unit,sex,age,geo\\TIME_PERIOD``."""
    names = [name.strip() for name in table.header[column].partition("\\")[0].split(",")]
    keys = table.each(
        column, lambda label: [*map(str.strip, label.split(",")), *[""] * len(names)][: len(names)]
    )
    cells = np.hstack([keys.astype(object), np.delete(table.cells, column, axis=1)])
    return replace(table, header=[*names, *table.header[:column], *table.header[column + 1 :]], cells=cells)


def _quantity(table: Table) -> str | None:
    """What is counted, by the code or the name of the data set."""
    about = [table.find(name) for name in ("STRUCTURE_ID", "DATAFLOW", "STRUCTURE_NAME")]
    inside = " ".join(label for i in about if i is not None for label in table.labels(i)[1][:3])
    for said in (inside, PurePath(table.name).name):
        if re.search(r"demo_(r_)?mager", said, re.I):
            raise DataError(
                f"{table.name} counts deaths by the age reached during the year, not by age last birthday. "
                "Download demo_magec instead."
            )
        for quantity, pattern in _DATASETS.items():
            if re.search(pattern, said, re.I):
                return quantity
    return found if (found := quantity_in(inside)) in _DATASETS else None


def _chosen(table: Table, options: Options) -> Table:
    """Only the wanted countries, since each ends at its own age."""
    if options.places and "population" not in options.columns and "population" in table.facts.columns:
        places = table.each(table.column(table.facts.columns["population"]), str.casefold)
        if set(wanted := [place.casefold() for place in options.places]) <= set(places):
            return table.rows(np.isin(places, wanted))
    return table


def _with_open_age(table: Table, options: Options) -> Table:
    """``Y_OPEN`` starts after the last age given for its country and year, so it fits only where that is the oldest."""
    name = table.facts.columns["age"]
    is_open = table.each(table.column(name), lambda label: plain(label) in _OPEN)
    if not is_open.any():
        return table
    # The mark has a digit, or rows at the end of a wide table would be taken for notes.
    mark = "open 0"
    table = as_long(
        table.with_column(name, np.where(is_open, mark, table.cells[:, table.column(name)])), options
    )
    age, value = table.column(name), table.column(table.facts.columns["value"])
    is_open, given = table.cells[:, age] == mark, table.each(value, looks_numeric)
    ends = table.each(
        age,
        lambda label: np.nansum([*parse_age(label), np.isnan(parse_age(label)[1])]) if is_age(label) else -1,
    )
    ends = np.where(given & np.isfinite(ends), ends, -1)
    if (start := int(ends.max())) < 0:
        raise DataError(f"{table.name} has Y_OPEN but no single ages, so where that group starts is unknown.")

    year = table.find(table.named(options).get("year", "year"))
    keys = [i for i in (year, table.find("geo"), table.find("sex")) if i is not None]
    last = pd.Series(ends).groupby([table.labels(i)[0] for i in keys]).transform("max").to_numpy()
    early = is_open & given & (last != start)
    cells = table.cells.copy()
    cells[is_open, age], cells[early, value] = f"{start}+", ""
    say = note if start == _USUAL_OPEN_AGE else caution
    say(table.name, f"Y_OPEN is taken to be {start}+, which is right if no older single ages were left out.")
    if early.any():
        caution(
            table.name,
            f"{early.sum()} value(s) of Y_OPEN start below age {start}, and are treated as missing.",
        )
    return replace(table, cells=cells)
