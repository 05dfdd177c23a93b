"""The checks. Each looks at one population's data and rates, knows nothing of the model, and says what it finds.

Changes in life expectancy are measured by the change in all log rates that would cause them, so that one limit
serves every age and century: today one unit is about ten years at birth, and seven at 65.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mortjax.forecasting.measurements import Measurements
from mortjax.lifetables.closure import is_closable
from mortjax.lifetables.kannisto import OLD_AGE

#: A rate outside these, in deaths per person-year, comes of dynamics that explode. They lie within the
#: limits at which ``forecast`` clips.
_POSSIBLE_RATES = (1e-15, 1e3)
#: With fewer deaths a year, chance moves their number by more than a year's improvement does.
_FEW_DEATHS = 2500
_WELL_OBSERVED = 20  # deaths
_LONG_HISTORY = 60  # years
_OLDEST = 100
#: Observed rates level off near this past age 105, so a fall from above it is no fault.
_PLATEAU = 0.7


class Finding(NamedTuple):
    """What is wrong and what to do (``advice``), and whether it makes the numbers unusable (``serious``)."""

    check: str
    where: str
    value: float
    advice: str
    serious: bool


def exploded(measured: Measurements) -> Finding | None:
    """The share of draws in which some rate is impossible."""
    rates, (least, most) = measured.rates, _POSSIBLE_RATES
    if all(a.min() > least and a.max() < most for a in (measured.extremes, rates[:, -1])):
        return None
    wild = ~((rates > least) & (rates < most))
    if not wild.any():  # the extremes are another population's
        return None
    share, ages = wild.any((1, 2)).mean(), np.flatnonzero(wild.any((0, 1)))
    where = measured.age_range(ages[0], ages[0]) + f" and {len(ages) - 1} more" * (len(ages) > 1)
    text = f"In {share:.1%} of the draws, the rates at {where} left the range {least:g} to {most:g}"
    return Finding("exploded", where, share, f"{text}. {_cure(measured)}", True)


def last_year(measured: Measurements) -> Finding | None:
    """The last year's deaths as a share of those that the trend before it leads one to expect."""
    found = measured.trend_break
    if found is None:
        return None
    low = found.observed < 0
    # Epidemics do raise deaths by a sixth, but nothing lowers them by a tenth.
    serious = (
        found.observed < -0.1 and found.projected < -0.05
        if low
        else min(found.observed, found.projected) > 0.2
    )
    text = (
        f"Deaths in {found.year} are {abs(np.expm1(found.observed)):.0%} {'below' if low else 'above'} the trend "
        f"of the years before, as in {'a year that is incomplete' if low else 'a pandemic or a war'}"
        f"{', and the forecast carries that on' * found.is_followed}. "
        f"If that will not last, leave the year out with weights={{{found.year}: 0}}."
    )
    return Finding("last_year", str(found.year), np.exp(found.observed), text, serious)


def level(measured: Measurements) -> Finding | None:
    """The mean age at death, where no population has had one like it."""
    if not is_closable(measured.ages, measured.widths) or measured.ages[0] > 90:
        return None
    age, years = measured.ages[0], measured.expectancies[0]
    if years > 0.1 * (100 - age) and age + years < 105:
        return None
    text = (
        f"Life expectancy at age {age} starts at {years:.1f} years, unlike any population's. Check that deaths "
        "and exposure are the right way round, cover the same people, and are not in thousands."
    )
    return Finding("level", str(measured.ahead[0]), years, text, True)


def jump(measured: Measurements) -> Finding | None:
    """The first projected rate as a share of the last observed years', where they differ most."""
    worst, found = 0.0, None
    for gap, limit in ((measured.by_age, 1.75), (measured.by_band, 1.65), (measured.overall, 1.2)):
        size = np.abs(gap.log_ratio) / np.log(limit) * (np.abs(gap.log_ratio) > 3.5 * gap.error)
        size *= gap.deaths >= _WELL_OBSERVED
        if size.max() > worst:
            worst, found = size.max(), (measured.ages_of(gap, size.argmax()), gap.log_ratio[size.argmax()])
    if found is None or worst < 0.5:
        return None
    where, ratio = found[0], np.exp(found[1])
    first, last = measured.years[measured.recent[[0, -1]]]
    cure = "Pass jump_off='observed', or choose a model that fits these ages better."
    if _is_long(measured):
        cure = f"Fit recent years alone, as with {_recent_years(measured)}, or pass jump_off='observed'."
    elif _is_small(measured):
        cure = _cure(measured)
    text = (
        f"At {where} the rate for {measured.ahead[0]} jumps to {ratio:.2f} times that observed in "
        f"{first}{f'-{last}' * int(last > first)}, because the model does not fit the last years. {cure}"
    )
    return Finding("jump", where, ratio, text, worst > 1)


def runaway(measured: Measurements) -> Finding | None:
    """The change in life expectancy, or the factor by which a rate changes, if either is beyond belief."""
    span, end = measured.ahead[-1] - measured.ahead[0], measured.ahead[-1]
    if not span:
        return None
    start, unit, draws = measured.expectancies
    gain = np.sort(draws)[len(draws) // 2] - start
    size = gain / unit / (0.15 + 0.033 * span if gain > 0 else -0.15 - 0.007 * span)
    where, value = f"life expectancy in {end}", gain
    text = f"Life expectancy at age {measured.ages[0]} runs from {start:.1f} to {start + gain:.1f} by {end}"
    change = np.diff(np.log(measured.quantile(0.5)), axis=0)[0]
    sizes = change / np.where(change > 0, 0.5 + 0.05 * span, -0.8 - 0.11 * span)
    if size < 1 and sizes.max() > size:
        age = sizes.argmax()
        size, where, value = sizes[age], measured.age_range(age, age), np.exp(change[age])
        text = f"At {where} the rate runs away to {value:.2g} times its first value by {end}"
    if size < 0.8:
        return None
    return Finding("runaway", where, value, f"{text}, which is implausible. {_cure(measured)}", size > 1)


def wide(measured: Measurements) -> Finding | None:
    """The width of the last 95% interval: in years of life expectancy, or as the ratio of a rate's ends."""
    if not measured.has_intervals:
        return None
    limit = min(0.65 + 0.045 * measured.horizon, 0.8 + 0.027 * measured.horizon)
    for closely in (False, True):
        (lower, upper), (lowest, highest) = measured.last_intervals(closely)
        size = (upper - lower) / measured.expectancies[1] / limit
        sizes = np.log(highest / lowest) / (3.0 + 0.1 * measured.horizon)
        if max(size, sizes.max()) < 0.7:
            return None
    end = measured.ahead[-1]
    where, value = f"life expectancy in {end}", upper - lower
    text = f"life expectancy at age {measured.ages[0]} in {end} is {lower:.0f} to {upper:.0f} years"
    if size < 1 and sizes.max() > size:
        age = sizes.argmax()
        size, where, value = sizes[age], measured.age_range(age, age), highest[age] / lowest[age]
        text = f"the rate at {where} in {end} is {lowest[age]:.1g} to {highest[age]:.1g}"
    if size < 0.8:
        return None
    text = f"The 95% interval for {text}, which is too wide to be of use. {_cure(measured)}"
    return Finding("wide_interval", where, value, text, size > 1)


def narrow(measured: Measurements) -> Finding | None:
    """The share of the bands of age at which the misfit of the last years lies outside the first interval."""
    if not measured.has_intervals:
        return None
    gap, reach = measured.by_band, np.log(measured.quantile(0.975) / measured.quantile(0.025)) / 2
    reach = np.add.reduceat(reach, gap.first, axis=1) / np.diff(gap.first, append=len(measured.ages))
    misfit = np.abs(gap.log_ratio) - 2 * gap.error
    outside = misfit > reach[0] + 0.03
    # It is serious if most deaths are so badly fitted that even the last interval is narrower.
    serious = gap.deaths @ (misfit > np.maximum(reach[1], 0.1)) > 0.5 * gap.deaths.sum()
    if outside.mean() < 0.25 and not serious:
        return None
    where = measured.ages_of(gap, (misfit - reach[0]).argmax())
    text = (
        f"At {outside.mean():.0%} of the ages, and most at {where}, the 95% interval is narrower than the misfit "
        "of the last years, so it will hold too few outcomes. Pass jump_off='observed', or backtest other models."
    )
    return Finding("narrow_interval", where, outside.mean(), text, serious)


def falling(measured: Measurements) -> Finding | None:
    """The lowest rate past age 100, where deaths are too few for ``jump``, as a share of a younger age's."""
    if measured.ages[-1] <= _OLDEST:
        return None
    rates = measured.quantile(0.5)
    peaks = np.maximum.accumulate(np.minimum(rates, _PLATEAU) * (measured.ages >= OLD_AGE), axis=1)
    falls = np.where(measured.ages > _OLDEST, peaks / rates, 0)
    end, age = map(int, np.unravel_index(falls.argmax(), falls.shape))
    if falls[end, age] < 1.4:
        return None
    where, peak = measured.age_range(age, age), (peaks[end] == peaks[end, age]).argmax()
    text = (
        f"In {measured.ahead[-end]} the rate falls from {rates[end, peak]:.2f} at {measured.age_range(peak, peak)} to "
        f"{rates[end, age]:.2f} at {where}, so a life table would keep the oldest alive too long. Fit ages up to "
        f"{_OLDEST} alone, and let the table's closure continue them."
    )
    return Finding("falling", where, rates[end, age] / rates[end, peak], text, falls[end, age] > 2)


def closure(measured: Measurements) -> Finding | None:
    """The share of a life table's deaths that fall above the oldest age with data."""
    end, known = measured.last_age, measured.ages < measured.last_age
    share = np.exp(-measured.start[known] @ measured.widths[known])
    if share < 0.5 or measured.borrows:
        return None
    text = (
        f"The data end at age {end - 1:.0f}, so {share:.0%} of a life table's deaths come from its closure and "
        "not from data. Add older ages, or treat life expectancies and annuities as extrapolations."
    )
    # Someone who chose young ages may want no life table. Someone whose old ages are empty has been let down.
    return Finding("closure", f"ages {end:.0f}+", share, text, not known.all())


def little_data(measured: Measurements) -> Finding | None:
    """The number of years if they are few for the horizon, or else of deaths a year if those are few."""
    if measured.borrows:
        return None
    first, last = measured.years[measured.seen[[0, -1]]]
    where, years = f"{first}-{last}", len(measured.seen) * measured.step
    if years < 10 or measured.horizon > 3 * years:
        text = f"{years} years of data are too few to tell a trend from chance. Fit more years, or shorten horizon=."
        return Finding("little_data", where, years, text, years < 10 and measured.horizon > 2 * years)
    if not _is_small(measured):
        return None
    return Finding("little_data", where, _yearly_deaths(measured), _cure(measured), False)


#: In the order in which a warning prefers them: causes before their symptoms.
CHECKS: tuple[Callable[[Measurements], Finding | None], ...] = (
    last_year,
    exploded,
    level,
    jump,
    runaway,
    wide,
    narrow,
    falling,
    closure,
    little_data,
)


def _yearly_deaths(measured: Measurements) -> float:
    return (
        np.inf
        if measured.exposure is None
        else measured.counts[0].sum() / (len(measured.seen) * measured.step)
    )


def _is_small(measured: Measurements) -> bool:
    return _yearly_deaths(measured) < _FEW_DEATHS


def _is_long(measured: Measurements) -> bool:
    return np.ptp(measured.years[measured.seen]) > _LONG_HISTORY


def _recent_years(measured: Measurements) -> str:
    last = measured.years[measured.seen[-1]]
    return f"years=({measured.years[measured.years > last - 40][0]}, {last + measured.step - 1})"


def _cure(measured: Measurements) -> str:
    """What to do about dynamics that are poorly estimated, by the likeliest cause."""
    if _is_long(measured):
        return f"Fit recent years alone, without wars and epidemics, as with {_recent_years(measured)}."
    if odd := measured.odd_years():
        listed = ", ".join(f"{year}: 0" for year in odd)
        return f"Some years' deaths are unlike their neighbours': check them, or pass weights={{{listed}}}."
    if _is_small(measured):
        return (
            f"With {_yearly_deaths(measured):.0f} deaths a year there are too few data to tell a trend from "
            "chance: use SmoothTrend(), whose priors steady it, or CoherentTrend(reference=...) beside a nation."
        )
    if is_closable(measured.ages, measured.widths) and measured.last_age < OLD_AGE:
        return "Add older ages, since most of the life table is extrapolated, or shorten horizon=."
    return "Shorten horizon=, fit more years, merge sparse ages by group_ages, or use a simpler model."
