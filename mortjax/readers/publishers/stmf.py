"""The Human Mortality Database's weekly series, Short-Term Mortality Fluctuations, summed into years."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from mortjax.data.labels import parse_sex
from mortjax.data.words import one_spelling
from mortjax.errors import DataError
from mortjax.readers.headers import plain
from mortjax.readers.notes import note
from mortjax.readers.numbers import looks_numeric, read_numbers
from mortjax.readers.options import Options
from mortjax.readers.partial_years import whole_years
from mortjax.readers.reshaping import refuse_long_rows
from mortjax.readers.table import Table

_WEEKS = 52  # or 53


def recognise(table: Table, options: Options) -> Table | None:
    columns = _columns_by_age(table.header)
    if not columns or any(table.find(name) is None for name in ("Year", "Week", "Sex")):
        return None
    # Titles, notes and repeated headers have no year and no week.
    table = table.rows(
        table.each(table.column("Year"), looks_numeric) & table.each(table.column("Sex"), bool)
    )
    refuse_long_rows(table)
    country = table.find("CountryCode", "Country")
    year, week = read_numbers(table, [table.column("Year"), table.column("Week")], ".").T
    keys = pd.DataFrame({"year": year, "sex": table.each(table.column("Sex"), parse_sex)})
    keys["population"] = (
        "" if country is None else table.each(country, one_spelling(table.labels(country)[1]).get)
    )
    if (repeated := keys.assign(week=week).duplicated()).any():
        raise DataError(f"{table.at(repeated.argmax())} repeats an earlier week. Remove the duplicate rows.")
    numbers = read_numbers(table, [i for pair in columns.values() for i in pair], options.decimal)
    # In any country, a week's deaths outweigh their rates, whichever columns come first.
    deaths, rates = sorted((pd.DataFrame(numbers[:, i::2]) for i in (0, 1)), key=lambda x: -x.sum().sum())
    by = [keys[name] for name in keys]
    exposure = deaths / rates.where(rates > 0)
    # A week without deaths hides its exposure, which is the same all year.
    exposure = exposure.fillna(exposure.groupby(by).transform("mean"))
    whole = whole_years(table.name, keys, keys.groupby(by)["year"].transform("size").to_numpy() < _WEEKS)

    def yearly(values: pd.DataFrame) -> pd.DataFrame:
        return values[whole].groupby([key[whole] for key in by]).sum(min_count=_WEEKS)

    died, lived = yearly(deaths), yearly(exposure.where(deaths.notna()))
    rows = [
        (*key, age, died.iat[row, i], lived.iat[row, i])
        for row, key in enumerate(died.index)
        for i, age in enumerate(columns)
    ]
    note(
        table.name, "weeks were summed into years of 52 or 53; a week's exposure is its deaths over its rate."
    )
    if (forecast := table.find("Forecast")) is not None and (
        marked := table.each(forecast, plain) == "1"
    ).any():
        note(table.name, f"the exposure is itself a forecast from {year[marked].min():.0f}.")
    header = ["year", "sex", "" if country is None else "population", "age", "deaths", "exposure"]
    summed = replace(table, header=header, cells=np.array(rows, dtype=object), lines=np.arange(len(rows)) + 1)
    return summed.knowing(publisher="HMD's Short-Term Mortality Fluctuations")


def _columns_by_age(header: list[str]) -> dict[str, list[int]]:
    """Each age heads a column of deaths and then one of rates: ``0-14`` twice, or ``D0_14`` and ``R0_14``."""
    found: dict[str, list[int]] = {}
    for i, name in enumerate(header):
        label = re.sub(r"^[DR](?=\d)|\.1$", "", name.rpartition("|")[2].strip(), flags=re.IGNORECASE)
        if label[:1].isdigit():
            found.setdefault(label, []).append(i)
    if any(len(pair) != 2 for pair in found.values()):
        return {}
    return found
