"""Statistics Canada's tables, which all have one layout."""

import re
from dataclasses import replace
from functools import partial

from mortjax.errors import DataError
from mortjax.readers.headers import plain
from mortjax.readers.options import Options, listing
from mortjax.readers.table import Table

_SCALES = {"units": 1.0, "tens": 10.0, "hundreds": 100.0, "thousands": 1e3, "millions": 1e6}
_BOOKKEEPING = ("DGUID", "UOM", "UOM_ID", "SCALAR_FACTOR", "SCALAR_ID", "VECTOR", "COORDINATE", "DECIMALS")


def recognise(table: Table, options: Options) -> Table | None:
    year, value, place = table.find("REF_DATE"), table.find("VALUE"), table.find("GEO")
    age = next((i for i, name in enumerate(table.header) if plain(name).startswith("age")), None)
    if year is None or value is None or place is None or age is None:
        return None
    table = table.rows(~table.each(age, lambda label: bool(re.match(r"(median|average) age", label, re.I))))
    # Vital statistics say "Age at time of death, 1 year" and "Canada, place of residence".
    for column, clutter in ((age, r"^age[^,\d]*, "), (place, r", place of \w+$")):
        labels = table.each(column, partial(re.compile(clutter, re.IGNORECASE).sub, ""))
        table = table.with_column(column, labels)

    factors, units = (_labels(table, name) for name in ("SCALAR_FACTOR", "UOM"))
    if len(factors) > 1 or not factors <= _SCALES.keys():
        raise DataError(
            f"{table.name} mixes the units {listing(sorted(factors))}. Download one measure at a time."
        )
    # Population estimates have no column that says what is counted, and are for 1 July.
    counts_people = units == {"persons"}
    table = table.with_roles(year=year, value=value, population=place, age=age).knowing(
        publisher="Statistics Canada",
        quantity="exposure" if counts_people else None,
        exposure_kind="mid_year",
        scale=_SCALES[factors.pop()] if factors else 1.0,
    )
    unnamed = {table.find(name) for name in _BOOKKEEPING} - {table.find(name) for name in options.where}
    return replace(table, header=["" if i in unnamed else name for i, name in enumerate(table.header)])


def _labels(table: Table, name: str) -> set[str]:
    return {label.casefold() for label in table.distinct(name)} - {"", name.casefold()}
