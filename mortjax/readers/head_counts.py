"""Person-years from counts of people: on a day of the year, or as they reach an age."""

from dataclasses import replace

import numpy as np

from mortjax.errors import DataError
from mortjax.readers.block import Block
from mortjax.readers.notes import caution, note
from mortjax.readers.options import Options, listing

_JUMP = 0.1
_MEANS = {
    "january": "exposure is the mean of the counts on 1 January of the year and of the next.",
    "december": "exposure is the mean of the counts on 31 December of the year before and of the year itself.",
}


def between_counts(start: Block, end: Block, options: Options) -> Block:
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
    before, after = start.values[here], end.values[following]
    broken = ~np.isnan(before + after) & (False if end.breaks is None else end.breaks[following])
    old, new = (np.where(broken, counts, 0).sum(axis=1, keepdims=True) for counts in (before, after))
    if named := [year + 1 - shift for year in years[broken.any(axis=1)] if options.wants(year, year)]:
        caution(
            start.source,
            f"the series for {start.place} has a break in {listing(named)}, such as a change of territory. To end "
            "the year before, that count is scaled to the old series' total.",
        )
    after = np.where(broken, after * old / np.where(new > 0, new, 1), after)
    known = ~np.isnan(before + after)
    old, new = (np.where(known, counts, 0).sum(axis=1) for counts in (before, after))
    is_large = (known.sum(axis=1) >= 20) & (old > 1e5)  # a fund may well grow so fast
    jumps = is_large & (abs(new - old) > _JUMP * old)
    if named := [year for year in years[jumps] if options.wants(year, year)]:
        caution(
            start.source,
            f"the head counts change by over {_JUMP:.0%} in {listing(named)}. If the territory changed, the rates "
            "of that year are wrong.",
        )
    return replace(start, values=(before + after) / 2, years=years, year_widths=np.ones_like(years))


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
