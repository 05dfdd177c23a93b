"""The Human Mortality Database's weekly series, Short-Term Mortality Fluctuations, summed into years."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from mortjax.errors import DataError
from mortjax.readers.headers import plain
from mortjax.readers.headings import LEVELS
from mortjax.readers.notes import note
from mortjax.readers.numbers import looks_numeric, read_numbers, rough_numbers
from mortjax.readers.options import Options
from mortjax.readers.partial_years import whole_years
from mortjax.readers.table import Table

_WEEKS = 52  # or 53


def recognise(table: Table, options: Options) -> Table | None:
    """Each age heads a column of deaths and one of rates: ``0-14`` twice, or ``D0_14`` and ``R0_14``."""
    ages: dict[str, list[int]] = {}
    for i, name in enumerate(table.header):
        label = re.sub(r"^[DR](?=\d)|\.1$", "", name.rpartition("|")[2].strip(), flags=re.IGNORECASE)
        if label[:1].isdigit():
            ages.setdefault(label, []).append(i)
    if {*map(len, ages.values())} != {2} or any(table.find(name) is None for name in ("Year", "Week", "Sex")):
        return None
    # Titles, notes and repeated headers have no year and no sex.
    table = table.rows(
        table.each(table.column("Year"), looks_numeric) & table.each(table.column("Sex"), bool)
    )
    # In any country, a week's deaths outweigh their rates, whichever columns come first.
    sides = sorted(
        zip(*ages.values(), strict=True), key=lambda x: np.nansum(rough_numbers(table.cells[:99, x].ravel()))
    )
    header = list(table.header)
    for quantity, columns in zip(("mx", "deaths"), sides, strict=True):
        for age, i in zip(ages, columns, strict=True):
            header[i] = f"{quantity}{LEVELS}{age}"
    if (flag := table.find("Forecast")) is not None and (marked := table.each(flag, plain) == "1").any():
        note(
            table.name,
            f"the exposure is itself a forecast from {min(table.each(table.column('Year'), str)[marked])}.",
        )
    table = replace(table, header=header).with_roles(sex=table.column("Sex"))
    return table.knowing(publisher="HMD's Short-Term Mortality Fluctuations", by_year=_by_year)


def _by_year(table: Table, records: pd.DataFrame) -> pd.DataFrame:
    if not {"deaths", "rate", "sex"} <= {*records}:
        raise DataError(
            f"The layout of {table.name} needs deaths, rate, year, sex and age, to sum its weeks."
        )
    keys = [*records.columns.drop(["deaths", "rate", "low", "high"], errors="ignore")]
    if (
        repeated := records[keys].assign(week=read_numbers(table, [table.column("Week")], ".")).duplicated()
    ).any():
        raise DataError(f"{table.at(repeated.argmax())} repeats an earlier week. Remove the duplicate rows.")
    weeks = records.assign(exposure=records["deaths"] / records["rate"].where(records["rate"] > 0))
    exposure = weeks.groupby(keys, dropna=False)["exposure"]
    # A week without deaths hides its exposure, which is the same all year.
    weeks["exposure"] = weeks["exposure"].fillna(exposure.transform("mean")).where(weeks["deaths"].notna())
    whole = whole_years(table.name, weeks, exposure.transform("size").to_numpy() < _WEEKS)
    note(
        table.name, "weeks were summed into years of 52 or 53; a week's exposure is its deaths over its rate."
    )
    return (
        weeks[whole].groupby(keys, dropna=False)[["deaths", "exposure"]].sum(min_count=_WEEKS).reset_index()
    )
