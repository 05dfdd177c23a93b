"""Eurostat's bulk TSV and SDMX-CSV downloads."""

import re
from dataclasses import replace
from pathlib import PurePath

import numpy as np

from mortjax.errors import DataError
from mortjax.readers.headers import quantity_in
from mortjax.readers.options import Options
from mortjax.readers.refusals import NoTableError
from mortjax.readers.table import Table

_DATASETS = {"deaths": r"demo_(r_)?magec", "exposure": r"demo_(r_)?(pjan|d2jan)"}
_ABOUT = ("STRUCTURE_ID", "DATAFLOW", "STRUCTURE_NAME")


def recognise(table: Table, options: Options) -> Table | None:
    is_bulk = any(re.fullmatch(r"\w+\\time\w*", name, re.I) for name in table.header)
    table = replace(table, header=[re.sub(r"^(\w+)(\\|: ?\S).*", r"\1", name) for name in table.header])
    if not is_bulk:
        value, year = table.find("OBS_VALUE", "values"), table.find("TIME_PERIOD", "time")
        if value is None or year is None or table.find("geo") is None or table.find("unit", "freq") is None:
            return None
        table = table.with_roles(value=value, year=year)
        if (flag := table.find("OBS_FLAG")) is not None and (broken := table.each(flag, _is_break)).any():
            table = table.with_column(value, np.char.add(table.each(value, str), np.where(broken, " b", "")))
    if (age := table.find("age")) is None:
        raise NoTableError(
            f"{table.name} is a Eurostat table with no column 'age'. Download demo_magec and demo_pjan."
        )
    place, sex = table.find("geo"), table.find("sex")
    for i in (place, age, sex, None if "indic_de" in options.where else table.find("indic_de")):
        if i is not None and any(":" in label for label in table.labels(i)[1]):  # SDMX may give "SE:Sweden"
            table = table.with_column(i, table.each(i, lambda label: label.partition(":")[0]))
    return _chosen(table.with_roles(population=place, age=age, sex=sex), options).knowing(
        publisher="Eurostat",
        exposure_kind="january",
        quantity=_quantity(table),
        flags_breaks=True,
    )


def _is_break(flags: str) -> bool:
    return "b" in flags.partition(":")[0]


def _quantity(table: Table) -> str | None:
    """What is counted, by the code or the name of the data set."""
    inside = " ".join(x for name in _ABOUT for x in table.distinct(name)[:3])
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
    if options.places and "population" not in options.columns and "population" in table.roles:
        places = table.each(table.roles["population"], str.casefold)
        if set(wanted := [place.casefold() for place in options.places]) <= set(places):
            return table.rows(np.isin(places, wanted))
    return table
