"""The checks. Each looks at populations' data and rates, knows nothing of the model, and says what it finds.

Changes in life expectancy are measured by the change in all log rates that would cause them, so that one limit
serves every age and century: today one unit is about ten years at birth, and seven at 65.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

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
#: Where many die young a unit is long, so an interval of life expectancy has a limit in years too.
_WIDEST = 20.0
#: Observed rates level off near this past age 105, so a fall from above it is no fault.
_PLATEAU = 0.7


class Findings(NamedTuple):
    """Which populations a check lists, and in which of them the fault makes the numbers unusable."""

    check: str
    listed: np.ndarray
    serious: Any
    #: For the position of one that is listed: where the fault lies, the value measured, and what to do.
    words: Callable[[int], tuple[str, float, str]]


def moved_fit(measured: Measurements) -> Findings | None:
    """How far a user's program moves the fitted log rates when it is run on more years."""
    if measured.moved < 1e-3:  # which is well above the rounding of float32
        return None
    year = measured.years[-1]
    text = (
        "The forecast does not start from the fit: given the years to come, the model's define moves the log rates "
        f"of {year} by up to {measured.moved:.2g}. Take any mean or spread over the first cells.n_fitted years "
        "alone, or in prepare, and order cohorts from the oldest."
    )
    listed = np.ones(len(measured.members), bool)
    return Findings("moved_fit", listed, True, lambda _: (str(year), measured.moved, text))


def exploded(measured: Measurements) -> Findings | None:
    """The share of draws in which some rate is impossible."""
    least, most = _POSSIBLE_RATES
    if all(a.min() > least and a.max() < most for a in (measured.extremes, measured.rates(slice(None), -1))):
        return None

    def wild(index: int) -> np.ndarray:
        rates = measured.every_rate[:, measured.members[index]]
        return ~((rates > least) & (rates < most))

    def words(index: int) -> tuple[str, float, str]:
        share, ages = wild(index).any((1, 2)).mean(), np.flatnonzero(wild(index).any((0, 1)))
        where = measured.age_range(ages[0], ages[0]) + f" and {len(ages) - 1} more" * (len(ages) > 1)
        text = f"In {share:.1%} of the draws, the rates at {where} left the range {least:g} to {most:g}"
        return where, share, f"{text}. {_cure(measured, index)}"

    return Findings("exploded", np.array([wild(i).any() for i in range(len(measured.members))]), True, words)


def last_year(measured: Measurements) -> Findings:
    """The last year's deaths as a share of those that the trend before it leads one to expect."""
    (found, observed, projected), year = measured.trend_break, measured.years[measured.seen[-1]]
    # Epidemics do raise deaths by a sixth, but nothing lowers them by a tenth.
    serious = ((observed < -0.1) & (projected < -0.05)) | (np.minimum(observed, projected) > 0.2)

    def words(index: int) -> tuple[str, float, str]:
        low, followed = observed[index] < 0, bool(measured.trend_break.is_followed[index])
        kept = f", and the forecast starts {abs(np.expm1(projected[index])):.0%} {'below' if low else 'above'} it"
        odd = measured.some([index]).odd_run
        text = (
            f"Deaths in {year} are {abs(np.expm1(observed[index])):.0%} {'below' if low else 'above'} the trend "
            f"of the years before, as in {'a year that is incomplete' if low else 'a pandemic or a war'}"
            f"{kept * followed}. If none of that will last, leave the year{'s' * (len(odd) > 1)} out with "
            f"weights={dict.fromkeys(odd, 0)}."
        )
        return str(year), np.exp(observed[index]), text

    return Findings("last_year", found, serious, words)


def level(measured: Measurements) -> Findings | None:
    """The mean age at death, where no population has had one like it."""
    if not is_closable(measured.ages, measured.widths) or measured.ages[0] > 90:
        return None
    age, years = measured.ages[0], measured.expectancies[0]

    def words(index: int) -> tuple[str, float, str]:
        text = (
            f"Life expectancy at age {age} starts at {years[index]:.1f} years, unlike any population's. Check that "
            "deaths and exposure are the right way round, cover the same people, and are not in thousands."
        )
        return str(measured.ahead[0]), years[index], text

    return Findings("level", ~((years > 0.1 * (100 - age)) & (age + years < 105)), True, words)


def jump(measured: Measurements) -> Findings:
    """The first projected rate as a share of the last observed years', where they differ most."""
    gaps = measured.by_age, measured.by_band, measured.overall
    sizes = [
        np.abs(gap.log_ratio)
        / np.log(limit)
        * (np.abs(gap.log_ratio) > 3.5 * gap.error)
        * (gap.deaths >= _WELL_OBSERVED)
        for gap, limit in zip(gaps, (1.75, 1.65, 1.2), strict=True)
    ]
    worst = np.array([size.max(1) for size in sizes])

    def words(index: int) -> tuple[str, float, str]:
        kind = worst[:, index].argmax()
        gap, place = gaps[kind], sizes[kind][index].argmax()
        where, ratio = measured.ages_of(gap, place), np.exp(gap.log_ratio[index, place])
        first, last = measured.years[measured.recent[[0, -1]]]
        cure = "Pass jump_off='observed', or choose a model that fits these ages better."
        if _is_long(measured):
            cure = f"Fit recent years alone, as with {_recent_years(measured)}, or pass jump_off='observed'."
        elif _yearly_deaths(measured)[index] < _FEW_DEATHS:
            cure = _cure(measured, index)
        text = (
            f"At {where} the rate for {measured.ahead[0]} jumps to {ratio:.2f} times that observed in "
            f"{first}{f'-{last}' * int(last > first)}, because the model does not fit the last years. {cure}"
        )
        return where, ratio, text

    return Findings("jump", worst.max(0) >= 0.5, worst.max(0) > 1, words)


def runaway(measured: Measurements) -> Findings | None:
    """The change in life expectancy, or the factor by which a rate changes, if either is beyond belief."""
    span, end = measured.ahead[-1] - measured.ahead[0], measured.ahead[-1]
    if not span:
        return None
    start, unit, draws = measured.expectancies
    gain, change = draws[len(draws) // 2] - start, np.diff(np.log(measured.quantile(0.5)), axis=0)[0]
    sizes = change / np.where(change > 0, 0.5 + 0.05 * span, -0.8 - 0.11 * span)
    size, by_age = _worse(gain / unit / np.where(gain > 0, 0.15 + 0.033 * span, -0.15 - 0.007 * span), sizes)

    def words(index: int) -> tuple[str, float, str]:
        where, value, first = f"life expectancy in {end}", gain[index], start[index]
        text = (
            f"{measured.expectancy_name.capitalize()} runs from {first:.1f} to {first + value:.1f} by {end}"
        )
        if by_age[index]:
            age = sizes[index].argmax()
            where, value = measured.age_range(age, age), np.exp(change[index, age])
            text = f"At {where} the rate runs away to {value:.2g} times its first value by {end}"
        return where, value, f"{text}, which is implausible. {_cure(measured, index)}"

    return Findings("runaway", ~(size < 0.8), size > 1, words)


def wide(measured: Measurements) -> Findings | None:
    """The width of the last 95% interval: in years of life expectancy, or as the ratio of a rate's ends."""
    if not measured.has_intervals:
        return None
    limit, end = min(0.65 + 0.045 * measured.horizon, 0.8 + 0.027 * measured.horizon), measured.ahead[-1]
    widest = np.minimum(limit * measured.expectancies[1], _WIDEST * max(1, measured.horizon / 30))
    years, rates = measured.last_intervals(False)

    def judged() -> tuple[np.ndarray, np.ndarray]:
        sizes = np.log(rates[1] / rates[0]) / (3.0 + 0.1 * measured.horizon)
        return _worse((years[1] - years[0]) / widest, sizes)

    if not len(near := np.flatnonzero(~(judged()[0] < 0.7))):
        return None
    years[:, near], rates[:, near] = measured.some(near).last_intervals(True)
    size, by_age = judged()

    def words(index: int) -> tuple[str, float, str]:
        (lower, upper), (lowest, highest) = years[:, index], rates[:, index]
        where, value = f"life expectancy in {end}", upper - lower
        text = f"{measured.expectancy_name} in {end} is {lower:.1f} to {upper:.1f} years"
        if by_age[index]:
            age = (highest / lowest).argmax()
            where, value = measured.age_range(age, age), highest[age] / lowest[age]
            text = f"the rate at {where} in {end} is {lowest[age]:.1g} to {highest[age]:.1g}"
        return (
            where,
            value,
            f"The 95% interval for {text}, which is too wide to be of use. {_cure(measured, index)}",
        )

    return Findings("wide_interval", ~(size < 0.8), size > 1, words)


def narrow(measured: Measurements) -> Findings | None:
    """The share of the bands of age at which the misfit of the last years lies outside the first interval."""
    if not measured.has_intervals:
        return None
    gap, reach = measured.by_band, np.log(measured.quantile(0.975) / measured.quantile(0.025)) / 2
    reach = np.add.reduceat(reach, gap.first, axis=2) / np.diff(gap.first, append=len(measured.ages))
    misfit = np.abs(gap.log_ratio) - 2 * gap.error
    outside = (misfit > reach[0] + 0.03).mean(1)
    # It is serious if most deaths are so badly fitted that even the last interval is narrower.
    serious = (gap.deaths * (misfit > np.maximum(reach[1], 0.1))).sum(1) > 0.5 * gap.deaths.sum(1)

    def words(index: int) -> tuple[str, float, str]:
        where = measured.ages_of(gap, (misfit[index] - reach[0, index]).argmax())
        text = (
            f"At {outside[index]:.0%} of the ages, and most at {where}, the 95% interval is narrower than the misfit "
            "of the last years, so it will hold too few outcomes. Pass jump_off='observed', or backtest other models."
        )
        return where, outside[index], text

    return Findings("narrow_interval", (outside >= 0.25) | serious, serious, words)


def falling(measured: Measurements) -> Findings | None:
    """The lowest rate past age 100, where deaths are too few for ``jump``, as a share of a younger age's."""
    if measured.ages[-1] <= _OLDEST:
        return None
    medians = measured.quantile(0.5)
    highest = np.maximum.accumulate(np.minimum(medians, _PLATEAU) * (measured.ages >= OLD_AGE), axis=2)
    falls = np.where(measured.ages > _OLDEST, highest / medians, 0)

    def words(index: int) -> tuple[str, float, str]:
        end, age = divmod(int(falls[:, index].argmax()), len(measured.ages))
        rates, peaks = medians[end, index], highest[end, index]
        where, peak = measured.age_range(age, age), (peaks == peaks[age]).argmax()
        text = (
            f"In {measured.ahead[-end]} the rate falls from {rates[peak]:.2f} at {measured.age_range(peak, peak)} to "
            f"{rates[age]:.2f} at {where}, so a life table would keep the oldest alive too long. Fit ages up to "
            f"{_OLDEST} alone, and let the table's closure continue them."
        )
        return where, rates[age] / rates[peak], text

    return Findings("falling", falls.max((0, 2)) >= 1.4, falls.max((0, 2)) > 2, words)


def closure(measured: Measurements) -> Findings | None:
    """The share of a life table's deaths that fall above the oldest age with data."""
    if measured.borrows:
        return None
    end, known = measured.last_age, measured.ages < measured.last_age
    share = np.exp(-measured.start[:, known] @ measured.widths[known])

    def words(index: int) -> tuple[str, float, str]:
        text = (
            f"The data end at age {end - 1:.0f}, so {share[index]:.0%} of a life table's deaths come from its closure "
            "and not from data. Add older ages, or treat life expectancies and annuities as extrapolations."
        )
        return f"ages {end:.0f}+", share[index], text

    # Someone who chose young ages may want no life table. Someone whose old ages are empty has been let down.
    return Findings("closure", share >= 0.5, not known.all(), words)


def little_data(measured: Measurements) -> Findings | None:
    """The number of years if they are few for the horizon, or else of deaths a year if those are few."""
    if measured.borrows:
        return None
    first, last = measured.years[measured.seen[[0, -1]]]
    where, years, deaths = f"{first}-{last}", len(measured.seen) * measured.step, _yearly_deaths(measured)
    if years < 10 or measured.horizon > 3 * years:
        text = f"{years} years of data are too few to tell a trend from chance. Fit more years, or shorten horizon=."
        serious = years < 10 and measured.horizon > 2 * years
        return Findings("little_data", np.ones(len(deaths), bool), serious, lambda _: (where, years, text))
    return Findings(
        "little_data", deaths < _FEW_DEATHS, False, lambda i: (where, deaths[i], _cure(measured, i))
    )


#: In the order in which a warning prefers them: causes before their symptoms.
CHECKS: tuple[Callable[[Measurements], Findings | None], ...] = (
    moved_fit,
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


def _worse(size: np.ndarray, by_age: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A fault's size in life expectancy, unless that is not serious and it is larger at some age; and whether it is."""
    at_an_age = (size < 1) & (by_age.max(1) > size)
    return np.where(at_an_age, by_age.max(1), size), at_an_age


def _yearly_deaths(measured: Measurements) -> np.ndarray:
    if measured.exposure is None:
        return np.full(len(measured.members), np.inf)
    return measured.counts[0].sum((1, 2)) / (len(measured.seen) * measured.step)


def _is_long(measured: Measurements) -> bool:
    return np.ptp(measured.years[measured.seen]) > _LONG_HISTORY


def _recent_years(measured: Measurements) -> str:
    last = measured.years[measured.seen[-1]]
    return f"years=({measured.years[measured.years > last - 40][0]}, {last + measured.step - 1})"


def _cure(measured: Measurements, index: int) -> str:
    """What to do about dynamics that are poorly estimated, by the likeliest cause."""
    if _is_long(measured):
        return f"Fit recent years alone, without wars and epidemics, as with {_recent_years(measured)}."
    if odd := measured.odd_years(index):
        listed = ", ".join(f"{year}: 0" for year in odd)
        return f"Some years' deaths are unlike their neighbours': check them, or pass weights={{{listed}}}."
    if (deaths := _yearly_deaths(measured)[index]) < _FEW_DEATHS:
        return (
            f"With {deaths:.0f} deaths a year there are too few data to tell a trend from "
            "chance: use SmoothTrend(), whose priors steady it, or CoherentTrend(reference=...) beside a nation."
        )
    if is_closable(measured.ages, measured.widths) and measured.last_age < OLD_AGE:
        return "Add older ages, since most of the life table is extrapolated, or shorten horizon=."
    return "Shorten horizon=, fit more years, merge sparse ages by group_ages, or use a simpler model."
