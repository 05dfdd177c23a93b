"""A deterministic projection in which today's improvements pass into a long-term rate."""

import warnings
from numbers import Real

import numpy as np

from mortjax.actuarial.improvement import kernel
from mortjax.actuarial.odd_years import odd_years
from mortjax.data.plausibility import warn_of_long_span, warn_of_percentage
from mortjax.errors import DataError, ForecastWarning
from mortjax.forecasting.forecast import project
from mortjax.forecasting.scenarios import held_still
from mortjax.forecasting.verdict import MOVED, noted_extremes, warn_if_unsound
from mortjax.lifetables.kannisto import middles
from mortjax.modelling.checks import check_count
from mortjax.results.groups import Result, build, data_of, group, groups, record
from mortjax.results.stored import fitted_rates

_HIGHEST_LIKELY = 0.05  # long-term rate
_AGE_SMOOTHING = 3.0  # years of age
_COHORT_YEARS, _COHORT_AGES = 30, (20, 100)
#: Against errors of 2% in log rates, a cohort's improvement is within about 1%, and 0.5% of its neighbour's.
_COHORT_SIZE_PENALTY, _COHORT_STEP_PENALTY = 4.0, 16.0
#: Between these ages today's improvements fade out, since the data there show little but noise.
_UNOBSERVED = (100, 110)


def converge(
    fit: Result,
    long_term: float = 0.015,
    years: int = 20,
    horizon: int = 60,
    *,
    cohort_years: int | None = None,
    taper: tuple[float, float] | None = (85, 110),
    window: int = 10,
) -> Result:
    """Project death rates whose improvements pass smoothly from today's into a long-term rate.

    Today's improvements are measured on the fitted rates, as one part by age and one by year of birth. Along an
    S-shaped curve, the first moves to the long-term rate, and the second follows its cohort and fades to zero.
    The method is mortjax's own, in the style of the CMI's and the Society of Actuaries'. It is not their table.

    Parameters
    ----------
    fit : InferenceData or DataTree
        From ``fit``, ``bootstrap`` or ``load``. The projection starts from its rates in the last year with weight.
    long_term : float
        The yearly fall in death rates in the long run, such as 0.015.
    years : int
        How long the part by age takes to reach it.
    horizon : int
        The number of periods to project, as in `forecast`.
    cohort_years : int, optional
        How long the part by cohort takes to fade; by default ``years``. Grouped data have no such part.
    taper : (float, float) or None
        The ages between which the long-term rate falls in a straight line to zero.
    window : int
        Today's improvement at each age is the trend over this many past years.

    Returns
    -------
    InferenceData or DataTree
        As from `forecast`, with one draw.
    """
    if not (isinstance(long_term, Real) and abs(long_term) <= 0.1):
        raise ValueError(
            f"long_term must be a yearly rate from -0.1 to 0.1; 1.5% is 0.015. Got {long_term!r}."
        )
    cohort_years = years if cohort_years is None else cohort_years
    for name, value in (("years", years), ("cohort_years", cohort_years), ("window", window)):
        check_count(name, value)
        warn_of_long_span(name, value)
    warn_of_percentage("long_term", long_term, _HIGHEST_LIKELY)
    if taper is not None and not (np.shape(taper) == (2,) and taper[0] < taper[1] and taper[1] > 2):
        raise ValueError(f"taper must be two rising ages, such as (85, 110), or None, not {taper!r}.")
    check_count("horizon", horizon)
    held = held_still(data_of(fit), horizon)  # this forecast gives the labels, and none of the rates
    central = project(
        fit, horizon, 1, "fitted", covariates=held, parameter_uncertainty=False, path_uncertainty=False
    )
    predictions = group(central, "predictions")[["rate"]]

    fitted = np.log(fitted_rates(fit, 200)).mean(("chain", "draw"))  # type: ignore[call-overload]
    past, ahead = fitted["year"].values, predictions["year"].values
    ages = middles(fitted["age"].values, fitted["age_width"].values) - 0.5
    share = np.ones(len(ages)) if taper is None else np.interp(ages, taper, (1, 0))
    target, trusted = -np.log1p(-long_term * share), np.interp(ages, _UNOBSERVED, (1, 0))

    def one(log_rates: np.ndarray, weight: np.ndarray) -> np.ndarray:
        seen = weight.max(1) > 0
        log_rates, weight, since = log_rates[seen], weight.max(1)[seen], past[seen] - past[seen][-1]
        by_age, by_cohort = _todays_improvements(log_rates, weight, since, ages, window)
        elapsed = np.arange(1, ahead[-1] - past[seen][-1] + 1)[:, None]
        # Those who are now younger than the first age have no cohort part.
        cohort = np.interp(ages - elapsed, ages, by_cohort, left=0)
        yearly = target + (trusted * by_age - target) * _remaining(elapsed / years)
        yearly += trusted * cohort * _remaining(elapsed / cohort_years)
        return np.exp(log_rates[-1] - np.cumsum(yearly, axis=0)[ahead - past[seen][-1] - 1])

    weights = group(fit, "constant_data")["weight"].values
    used = past[weights.max(-1).reshape(-1, len(past)).any(0)]
    recent = used[used >= used[-1] - window]
    if shocks := [odd for odd in odd_years(data_of(fit)) if odd.is_shock and odd.year in recent]:
        warnings.warn(
            f"{' '.join(odd.reason for odd in shocks)} The projection takes that for level and trend, so its rates "
            f"are too high. Fit with weights={dict.fromkeys((odd.year for odd in shocks), 0)}.",
            ForecastWarning,
            stacklevel=2,
        )
    each = zip(*(x.reshape(-1, *fitted.shape[-2:]) for x in (fitted.values, weights)), strict=True)
    rates = np.reshape([one(*population) for population in each], predictions["rate"].shape)
    predictions["rate"] = predictions["rate"].copy(data=rates)
    tapering = "" if taper is None else f", tapering to zero from age {taper[0]:g} to {taper[1]:g}"
    kept = {name: one for name, one in predictions.attrs.items() if name not in ("covariates", MOVED)}
    predictions.attrs = kept | {
        **noted_extremes(rates),
        "projection": (
            f"The improvements of the last {window} years converge over {years} years ({cohort_years} by cohort) "
            f"to {100 * long_term:g}% a year{tapering}."
        ),
    }
    return warn_if_unsound(build(groups(central) | {"predictions": predictions}, record(central)))


def _remaining(share: np.ndarray) -> np.ndarray:
    """The cubic that falls from one to zero with a flat start and a flat end."""
    share = np.minimum(share, 1)
    return 1 - share**2 * (3 - 2 * share)


def _todays_improvements(
    log_rates: np.ndarray, weight: np.ndarray, since: np.ndarray, ages: np.ndarray, window: int
) -> tuple[np.ndarray, np.ndarray]:
    """Yearly falls ``(age,)`` in ``log_rates (year, age)``: of each age, and of the cohort that is now that age.

    The years have weights, and are counted from the last, so ``since`` ends in zero.
    """
    if len(since) < 2:
        raise DataError("Today's improvements need at least two years with data. Fit more years.")
    by_cohort = np.zeros(len(ages))
    if len(ages) > 1 and (np.diff(ages) == 1).all() and np.diff(since).min() == 1:
        levels, by_cohort = _cohort_effects(log_rates, weight, since, ages)
        log_rates = log_rates - levels
    recent = since >= min(-window, since[-2])
    slopes = np.polyfit(since[recent], log_rates[recent], 1, w=np.sqrt(weight[recent]))[0]
    near = kernel(ages, _AGE_SMOOTHING)
    return -near @ slopes / near.sum(1), by_cohort


def _cohort_effects(
    log_rates: np.ndarray, weight: np.ndarray, since: np.ndarray, ages: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cohort effect ``(year, age)`` in log rates, and each present age's improvement on the cohort before it.

    This is penalised least squares, beside a level and a trend for each age and a level for each year.
    """
    born = since[:, None] - since[0] + np.arange(len(ages))[::-1]
    count = born.max() + 1
    rows, columns = since > -_COHORT_YEARS, (ages >= _COHORT_AGES[0]) & (ages <= _COHORT_AGES[1])
    if rows.sum() < 3 or not columns.any():
        return np.zeros_like(log_rates), np.zeros(len(ages))
    root = np.sqrt(weight[rows] / weight.max())
    lines = np.linalg.qr(root[:, None] * np.vander(since[rows], 2))[0]
    off_lines = (np.eye(len(root)) - lines @ lines.T) * root

    def unexplained(cells: np.ndarray) -> np.ndarray:
        left = np.tensordot(off_lines, cells[:, columns], 1)
        return (left - left.mean(1, keepdims=True)).reshape(-1, *cells.shape[2:])

    # A cohort's effect is minus the sum of the improvements up to it.
    design = unexplained(-1.0 * (born[rows, :, None] >= np.arange(count)))
    steps = np.diff(np.eye(count), axis=0)
    penalty = _COHORT_SIZE_PENALTY * np.eye(count) + _COHORT_STEP_PENALTY * steps.T @ steps
    falls = np.linalg.solve(design.T @ design + penalty, design.T @ unexplained(log_rates[rows]))
    return -np.cumsum(falls)[born], falls[born[-1]]
