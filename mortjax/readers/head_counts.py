"""Person-years from counts of people: on a day of the year, or as they reach an age."""

import re
from dataclasses import replace

import numpy as np

from mortjax.data.dates import split_date
from mortjax.errors import DataError
from mortjax.readers import headers
from mortjax.readers.block import Block
from mortjax.readers.duplicates import triangle_column
from mortjax.readers.layouts import Layout, Measure
from mortjax.readers.notes import caution, note
from mortjax.readers.options import Options
from mortjax.readers.table import Table

_DAYS = {(1, 1): "january", (12, 31): "december", (6, 30): "mid_year", (1, 7): "mid_year"}
_MEANS = {
    "january": "exposure is the mean of the counts on 1 January of the year and of the next.",
    "december": "exposure is the mean of the counts on 31 December of the year before and of the year itself.",
}


def exposure_kind(table: Table, layout: Layout, measure: Measure, hints: list[str], options: Options) -> str:
    """What a column of exposure holds: as the caller said, or else as the table does."""
    name, title = table.header[measure.column], "\n".join(hints)
    is_person_years = headers.says_person_years(name if headers.quantity_named(name) else title)
    stated = headers.kind_in(name) or table.facts.exposure_kind
    if triangle_column(table, layout) is not None and options.exposure_kind != "central":
        if stated or options.exposure_kind or (headers.quantity_named(name) and not is_person_years):
            return "triangles"
    elif stated is None and headers.kind_in_title(title) == "initial":
        stated = "initial"
    elif stated is None and not is_person_years:
        stated = _kind_of_dates(table, layout) or headers.kind_in_title(title)
        is_hmd = measure.sex and re.search(r"population size|population.*\.txt", title, re.IGNORECASE)
        stated = stated or ("january" if is_hmd and "year" in layout.keys else None)

    if options.exposure_kind is None:
        if stated is None and not is_person_years:
            note(
                table.name,
                "the population is taken to be person-years, or counted at mid-year. If it was counted on "
                "1 January, on 31 December or at an exact age, say so with exposure_kind=.",
            )
        return stated or "central"
    if (
        stated
        and stated != options.exposure_kind
        and {stated, options.exposure_kind} != {"central", "mid_year"}
    ):
        caution(
            table.name,
            f"its exposure looks like {stated!r}, but is read as exposure_kind={options.exposure_kind!r}.",
        )
    return options.exposure_kind


def _kind_of_dates(table: Table, layout: Layout) -> str | None:
    """The day on which heads were counted. Beside deaths, a date is only a way to write the year."""
    if "year" not in layout.keys or any(measure.quantity != "exposure" for measure in layout.measures):
        return None
    dates = filter(None, map(split_date, table.labels(layout.keys["year"])[1]))
    kinds = {_DAYS.get((min(date[1:3]), max(date[1:3]))) for date in dates if date.year > 99}
    if len(kinds) > 1 and kinds & _MEANS.keys():
        raise DataError(
            f"{table.name} has head counts on different days of the year. Keep those on one day, or say how to "
            "treat them all with exposure_kind=."
        )
    if None in kinds:
        caution(
            table.name,
            "its head counts are not for the turn or the middle of a year, but stand for mid-year.",
        )
    return (kinds.pop() or "mid_year") if kinds else None


def between_counts(start: Block, end: Block) -> Block:
    """Exposure as the mean of the counts at the two ends of each year; any other block as it is.

    The counts that start and end years are the same, except where borders changed.
    """
    if start.kind == "mid_year":
        note(start.source, "exposure is the population at mid-year.")
        if (start.year_widths > 1).any():
            note(start.source, "a period's population must be summed over its years, as its deaths are.")
    if start.kind not in _MEANS:
        return start
    shift = int(start.kind == "december")
    years, here, following = np.intersect1d(start.years + shift, end.years + shift - 1, return_indices=True)
    if not len(years):
        raise DataError(
            f"{start.source} needs populations on two successive 1 Januaries, or 31 Decembers, to give an "
            "exposure. Add the other year; or, as an approximation, pass exposure_kind='mid_year'."
        )
    note(start.source, _MEANS[start.kind])
    mean = (start.values[here] + end.values[following]) / 2
    return replace(start, values=mean, years=years, year_widths=np.ones_like(years))


def central_exposure(events: Block, exposure: Block) -> Block:
    """Take from the lives at the start the time that those who died did not live. Both are on one grid."""
    if exposure.kind not in ("initial", "triangles"):
        return exposure
    if exposure.kind == "initial":
        share, lost = 1.0, 1 / 2
        note(exposure.source, "initial exposure became person-years by taking off half of the deaths.")
        if (exposure.age_widths[:-1] > 1).any():
            caution(
                exposure.source,
                "an age group's initial exposure must be summed over its single ages. A count at its first "
                "exact age alone gives rates that are too high.",
            )
    else:
        share, lost = 1 / 2, 1 / 4  # a death loses 1/3 in the lower triangle and 1/6 in the upper
        note(
            exposure.source,
            "the Lexis triangles' populations are head counts, at an exact age and on 1 January. Exposure is half "
            "their sum less a quarter of the deaths; if they are person-years, pass exposure_kind='central'.",
        )
    if events.quantity == "rate":
        return replace(exposure, values=share * exposure.values / (1 + lost * events.values))
    if (short := share * exposure.values < lost * events.values).any():
        caution(
            exposure.source,
            f"{short.sum()} cell(s) have far more deaths than lives, and are treated as missing.",
        )
    return replace(exposure, values=np.where(short, np.nan, share * exposure.values - lost * events.values))
