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

_LONG = 8  # years on one diagonal, which chance does not give


def refuse_by_words(table: Table, layout: Layout, given: Layout) -> None:
    """Refuse a proposed layout whose years the table itself calls years of birth."""
    if has_years(given) or "age" not in layout:
        return
    if "born" in layout and "year" not in layout:
        cure = 'If all its rows are of one year, give that in a layout, as year = 2020 or year = "sheet"'
        raise _refusal(table.name, layout, f"a column is named for the year of birth. {cure}")
    for said in own_words(table, layout):  # the nearest words decide
        if "period" in said.split() and "(cohort" not in table.title:
            return
        if match := HMD_COHORTS.search(said) or (COUNTS.isdisjoint(layout) and BY_BIRTH.search(said)):
            raise _refusal(table.name, layout, f"it says {match[0]!r}")
    said = "\n".join(own_words(table, layout))
    if not BY_BIRTH.search(said) and (match := NEAR_BIRTH.search(said)):
        caution(table.name, f"it says {match[0]!r}, but its years are read as calendar years, not of birth.")


def refuse_by_shape(blocks: list[Block], layout: Layout) -> None:
    """Refuse a table whose numbers start or end in one calendar year only if its years are years of birth."""
    diagonal = "its numbers stop along a diagonal, where year plus age is constant"
    for block in blocks:
        known = block.values > 0 if "survivors" in layout or "q" in layout else ~np.isnan(block.values)
        years, first, last = _edges(block, known)
        if _is_diagonal(years, first, last, 3, 7):
            raise _refusal(block.source, layout, diagonal)
        if len(years) >= 10 and block.ages[0] == 0 and (first[:3] >= 20).all() and (last[-3:] < 60).all():
            why = "its first years lack the young ages, and its last years the old ones"
            raise _refusal(block.source, layout, why)
    if 2 * sum(map(_is_padded, blocks)) >= len(blocks):  # among many small places, one may be so by chance
        raise _refusal(blocks[0].source, layout, f"{diagonal}, with only zeros or blanks beyond it")


def _edges(block: Block, known: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The years that have a known cell, and the first and the last known age of each."""
    years, known = block.years[known.any(axis=1)], known[known.any(axis=1)]
    return years, block.ages[known.argmax(axis=1)], block.ages[::-1][known[:, ::-1].argmax(axis=1)]


def _is_diagonal(years: np.ndarray, first: np.ndarray, last: np.ndarray, young: int, old: int) -> bool:
    """Whether an edge is diagonal for long; or straight but for so many years at the ``young`` or the ``old`` ages."""
    if len(years) < young:
        return False
    for ages, edge, needed, corner in (
        (first, first.min(), young, slice(_LONG)),
        (last, last.max(), old, slice(-_LONG, None)),
    ):
        ends = years + ages
        ragged = ends[ages != edge]
        step = int(len(ragged) > 20)  # a long edge may have one
        if len(ragged) and np.ptp(ragged) <= step and np.isin(ends, ragged).sum() >= needed:
            return True
        if len(years) >= _LONG and not np.ptp(ends[corner]):
            return True
    return False


def _is_padded(block: Block) -> bool:
    """Whether zeros fill a corner. Those of a small population are scattered, or lie beside few deaths."""
    years, first, last = _edges(block, block.values > 0)
    inside = (block.ages >= first[:, None]) & (block.ages <= last[:, None])
    values = block.values[np.isin(block.years, years)][inside]
    is_sparse = (values <= (2 if block.quantity == "deaths" else 0)).any()
    fewest = _LONG if is_sparse else 4
    # At great ages, period tables end raggedly too.
    return _is_diagonal(years, first, last, fewest, max(fewest, 7) if (last >= 90).any() else fewest)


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


def without_padding(block: Block) -> Block:
    """A block by year of birth, less the zeros that stand for the calendar years before and after its data."""
    reached, known = block.years[:, None] + block.ages, block.values > 0
    outside = (reached < reached[known].min(initial=reached.max())) | (
        reached > reached[known].max(initial=0)
    )
    is_padding = outside & known.any(axis=0) & (block.values == 0)
    return replace(block, values=np.where(is_padding, np.nan, block.values))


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
