"""The United Nations' World Population Prospects: its CSV files, and the tables of its R packages."""

import re
from dataclasses import replace
from pathlib import PurePath

from mortjax.data.labels import is_age, known_sex, parse_age
from mortjax.readers.headers import plain
from mortjax.readers.headings import LEVELS, YEAR
from mortjax.readers.notes import caution
from mortjax.readers.options import Options
from mortjax.readers.table import Table

_PUBLISHER = "the UN's World Population Prospects"
_COUNT = re.compile(r"(pop|death)s?(male|female|total)")
_OPEN_AGE = 100


def recognise(table: Table, options: Options) -> Table | None:
    names, file = {plain(name) for name in table.header}, PurePath(table.name).name
    years = [name for name in table.header if YEAR.fullmatch(name)]
    if {"countrycode", "age"} <= names and names & {"name", "country"} and years:
        found = _from_package(table, file)
    elif {"locid", "time"} <= names or {"midperiod", "time"} <= names:
        found, years = _from_csv(table, file), table.distinct("time")
    else:
        return None
    if found is None:
        return None
    _warn_of_projections(table.name, file, [int(year[:4]) for year in years if year[:4].isdigit()], options)
    return found.knowing(publisher=_PUBLISHER, repeats_rows=True)


def _from_package(table: Table, file: str) -> Table | None:
    """Only the file's name, such as ``mxM.txt`` or ``popF.txt``, says what these hold."""
    said = re.search(r"(?<![a-z])(mx|pop)_?([MFB])(?![a-oq-z])", file, re.IGNORECASE)
    if said is None and not any(re.fullmatch(r"\d{3}[05]-\d{3}[05]", name) for name in table.header):
        return None
    oldest = max((parse_age(age)[0] for age in table.distinct("age") if is_age(age)), default=0)
    table = table.with_roles(population=table.find("name", "country"))
    table = table.knowing(last_age_open=oldest == _OPEN_AGE)
    if said is None:
        return table
    if said[1].lower() == "pop":
        return table.knowing(sex=known_sex(said[2]), quantity="exposure", scale=1e3)
    return table.knowing(sex=known_sex(said[2]), quantity="rate")


def _from_csv(table: Table, file: str) -> Table:
    counts = [_COUNT.fullmatch(plain(name)) for name in table.header]
    if not any(counts):
        return table
    header = [LEVELS.join(m.groups()) if m else name for m, name in zip(counts, table.header, strict=True)]
    middles = table.distinct("MidPeriod")
    whole_years = bool(middles) and not any(re.search(r"[.,]5", middle) for middle in middles)
    january = "january" in file.casefold() or (whole_years and "-" not in "".join(table.distinct("time")))
    kind = "january" if january else "central" if "exposure" in file.casefold() else "mid_year"
    return replace(table, header=header).knowing(scale=1e3, exposure_kind=kind)


def _warn_of_projections(source: str, file: str, years: list[int], options: Options) -> None:
    """Nothing in a file marks the projections. They start with the year of the revision."""
    if revision := re.search(r"wpp\W?(20\d\d)", file, re.IGNORECASE):
        year = int(revision[1])
        first = year if year > 2020 else 5 * round(year / 5)  # older revisions are in five-year periods
        if max(years, default=0) >= first and options.wants(first):
            caution(
                source,
                f"the years from {first} are the UN's projections, not estimates. Leave them out of a fit with "
                f"years=({min(years)}, {first - 1}).",
            )
    elif max(years, default=0) >= 2050 and options.wants(2025):
        caution(
            source,
            "the years from that of its revision on are projections. Leave them out of a fit with years=.",
        )
