"""Tables by year of birth: converted where that is exact, and otherwise refused by name."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mortjax.errors import DataError
from mortjax.readers.block import Block
from mortjax.readers.headers import BY_BIRTH, COUNTS, HMD_COHORTS, NEAR_BIRTH, held
from mortjax.readers.layout import Layout, has_years
from mortjax.readers.meanings import own_words
from mortjax.readers.notes import caution, note
from mortjax.readers.table import Table


def refuse_by_words(table: Table, layout: Layout, given: Layout) -> None:
    """Refuse a proposed layout whose years the table itself calls years of birth."""
    if has_years(given) or "age" not in layout:
        return
    if "born" in layout and "year" not in layout:
        raise _refusal(table.name, layout, "a column is named for the year of birth")
    for said in own_words(table, layout):  # the nearest words decide
        if "period" in said.split() and "(cohort" not in table.title:
            return
        if match := HMD_COHORTS.search(said) or (COUNTS.isdisjoint(layout) and BY_BIRTH.search(said)):
            raise _refusal(table.name, layout, f"it says {match[0]!r}")
    said = "\n".join(own_words(table, layout))
    if not BY_BIRTH.search(said) and (match := NEAR_BIRTH.search(said)):
        caution(table.name, f"it says {match[0]!r}, but its years are read as calendar years, not of birth.")


def refuse_by_shape(block: Block, layout: Layout, given: Layout) -> None:
    """Refuse a block whose known cells start or end in one calendar year only if its years are years of birth."""
    known = block.values > 0 if "survivors" in layout or "q" in layout else ~np.isnan(block.values)
    years, known = block.years[known.any(axis=1)], known[known.any(axis=1)]
    if has_years(given) or len(years) < 3:
        return
    first, last = block.ages[known.argmax(axis=1)], block.ages[::-1][known[:, ::-1].argmax(axis=1)]
    for ages, edge, fewest in ((first, first.min(), 3), (last, last.max(), 7)):
        ends = years + ages
        ragged = ends[ages != edge]
        step = int(len(ragged) > 20)  # a long edge may have one
        if len(ragged) and np.ptp(ragged) <= step and np.isin(ends, ragged).sum() >= fewest:
            raise _refusal(
                block.source, layout, "its numbers stop along a diagonal, where year plus age is constant"
            )
    if len(years) >= 10 and block.ages[0] == 0 and (first[:3] >= 20).all() and (last[-3:] < 60).all():
        raise _refusal(
            block.source, layout, "its first years lack the young ages, and its last years the old ones"
        )


def _refusal(source: str, layout: Layout, why: str) -> DataError:
    years = layout.get("born", layout.get("year", "sheet"))
    along = (
        f"""To put each rate in the year in which its age is reached, pass layout='{{born = "{years}"}}'. """
    )
    return DataError(
        f"{source} seems to hold cohort data, by year of birth: {why}. The models need period data, by calendar "
        "year. " + along * COUNTS.isdisjoint(layout) + "If its years are calendar years, pass "
        f"""layout='{{year = "{years}"}}'."""
        + " To read other sheets, name them with sheet=."
        * source.endswith("]")
    )


def by_age_last_birthday(source: str, records: pd.DataFrame, layout: Layout) -> pd.DataFrame:
    """Records by the age reached in the year, which only head counts at the turn of the year can be turned from."""
    kind = layout.get("exposure_kind")
    if held(records) != ["exposure"] or kind not in ("january", "december"):
        cure = " If they are head counts at the turn of the year, say so with exposure_kind=." * (
            held(records) == ["exposure"]
        )
        mistaken = """ If its ages are last birthday after all, pass layout='{age_kind = "last_birthday"}'."""
        raise DataError(
            f"{source} counts by year of birth, or by the age reached in the year, which is on average half a year "
            f"above age last birthday. No conversion is exact, so use a table by age last birthday.{cure}"
            + mistaken
            * ("age" in layout)
        )
    note(
        source,
        "head counts by year of birth became counts by age last birthday, which is exact on their day.",
    )
    return records.assign(age=records["age"] - (kind == "january"))


def by_calendar_year(block: Block) -> Block:
    """Rates by year of birth and age, each put in the year in which that age is reached."""
    if block.quantity != "rate" or (block.year_widths > 1).any() or (block.age_widths[:-1] > 1).any():
        raise DataError(
            f"{block.source} is by age and year of birth. Only rates, probabilities and survivors by single ages "
            "and years can be read so, since a cohort's counts at one age fall in two calendar years."
        )
    rows, columns = np.nonzero(~np.isnan(block.values))
    reached = block.years[rows] + block.ages[columns]
    years = np.unique(reached)
    values = np.full((len(years), len(block.ages)), np.nan)
    values[np.searchsorted(years, reached), columns] = block.values[rows, columns]
    note(
        block.source,
        "each rate is in the year in which its age is reached. Cohort values are then exact, and period values "
        "are those of half a year later.",
    )
    return replace(block, values=values, years=years, year_widths=np.ones_like(years))
