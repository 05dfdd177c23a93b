"""Fan charts: a forecast's intervals, following on from the observed data."""

import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullFormatter

from mortjax.actuarial import life_tables
from mortjax.actuarial.schedules import from_age
from mortjax.data.labels import span_label
from mortjax.data.plausibility import check_number, warn_of_other_sex
from mortjax.data.regroup import group_ages
from mortjax.data.validation import observed_rates
from mortjax.errors import DataError, DataWarning
from mortjax.lifetables.closure import Closure
from mortjax.plots import canvas
from mortjax.results.groups import Result, data_of, group

_AGES_SHOWN = 5


def rates(
    forecast: Result,
    ages: int | Sequence[int] | None = None,
    *,
    population: str | None = None,
    data: xr.Dataset | None = None,
    levels: Sequence[float] = (0.8, 0.95),
    ax: Axes | None = None,
) -> Axes:
    """Draw observed and forecast death rates at a few ages, on a log scale.

    Parameters
    ----------
    forecast
        From `mortjax.forecast`.
    ages
        Lower bounds of the age groups to draw; by default five, spread over the range.
    population
        Needed if there are several.
    data
        The observations to draw, such as a longer series than was fitted; by default the fitted data.
    levels
        The probabilities of the central intervals. They are for the underlying rate, without Poisson noise.
    ax
        Where to draw; by default a new figure.
    """
    future, past = _future_and_past(forecast, data, population)
    held = future["age"].values
    ages = usual_ages(held) if ages is None else ages
    positions = sorted((from_age(future, age) for age in np.atleast_1d(ages)), reverse=True)
    ax, lines = canvas.chart(ax), []
    for number, position in enumerate(positions):
        seen = observed_rates(_at_ages_of(future.isel(age=[position]), past)).isel(age=0)
        ax.plot(seen["year"], seen.where(seen > 0), ".", color=f"C{number}", markersize=4)
        lines.append(canvas.band(ax, future.isel(age=position), levels, f"C{number}"))
    labels = [span_label(held[i], future["age_width"].values[i]) for i in positions]
    canvas.legend(ax, lines, labels, "Age")
    ax.set(yscale="log", xlabel="Year", ylabel="Deaths per person-year")
    plain_log_ticks(ax)
    canvas.title(ax, f"death rates, with {' and '.join(f'{100 * p:g}%' for p in levels)} intervals", past)
    return ax


def life_expectancy(
    forecast: Result,
    age: int | None = None,
    *,
    population: str | None = None,
    data: xr.Dataset | None = None,
    levels: Sequence[float] = (0.5, 0.8, 0.95),
    closure: Closure = "kannisto",
    ax: Axes | None = None,
) -> Axes:
    """Draw observed and forecast period life expectancy.

    Parameters
    ----------
    forecast, population, data, levels, ax
        As in `rates`.
    age, closure
        As in `mortjax.life_expectancy`.
    """
    future, past = _future_and_past(forecast, data, population)
    check_number("age", 0 if age is None else age, 65)
    if closure == "truncate":  # the years lived then depend on where the ages end
        past = _at_ages_of(future.sel(age=future["age"] + future["age_width"] > (age or 0)), past)
    return expectancy_fan(life_tables.life_expectancy(future, age, closure=closure), past, levels, ax)


def expectancy_fan(future: xr.DataArray, past: xr.Dataset, levels: Sequence[float], ax: Axes | None) -> Axes:
    """`life_expectancy`, from draws of it at one age."""
    age = int(future["age"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # a missing year shows as a gap
        observed = life_tables.life_expectancy(past, age, closure=future.attrs["closure"])
    ax = canvas.chart(ax)
    (dots,) = ax.plot(observed["year"], observed, ".", color="0.2", markersize=4)
    line = canvas.band(ax, future, levels, "C0")
    ordered = sorted(levels)
    shades = [Patch(color="C0", alpha=1 - 0.78 ** (len(levels) - i), linewidth=0) for i in range(len(levels))]
    canvas.legend(ax, [dots, line, *shades], ["Observed", "Median", *(f"{100 * p:g}%" for p in ordered)])
    ax.set(xlabel="Year", ylabel="Years")
    canvas.title(ax, f"life expectancy at {age or 'birth'}", past)
    return ax


def usual_ages(held: np.ndarray) -> list[int]:
    """A few of the ages ``held``, spread over those at which rates are steady enough to draw."""
    wanted = np.linspace(held[0], min(held[-1], max(held[0] + 20, 80)), _AGES_SHOWN)
    return np.unique(held[np.abs(held[:, None] - wanted).argmin(axis=0)]).tolist()


def plain_log_ticks(ax: Axes) -> None:
    """Decimal labels, with more than the powers of ten where the axis spans few of them."""
    decades = np.ptp(np.log10(ax.get_ylim()))
    if decades < 2.5:
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades > 1 else "all"))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(NullFormatter())


def _future_and_past(
    forecast: Result, data: xr.Dataset | None, population: str | None
) -> tuple[xr.DataArray, xr.Dataset]:
    predictions = group(forecast, "predictions")
    if "rate" not in predictions:
        raise ValueError("This result holds no forecast. Pass mortjax.forecast(fit, horizon).")
    future = canvas.one_population(predictions["rate"], population)
    past = canvas.one_population(data_of(forecast) if data is None else data, population)
    warn_of_other_sex(future, past, "The forecast")
    return future, past


def _at_ages_of(future: xr.DataArray, past: xr.Dataset) -> xr.Dataset:
    """The data in the forecast's age groups."""
    ages, span = future["age"].values, future["age_width"].values.sum()
    own = past.sel(age=(past["age"] >= ages[0]) & (past["age"] < ages[0] + span))
    if not np.isin(ages, own["age"]).all() or own["age_width"].values.sum() != span:
        raise DataError(f"data= does not cover just the ages {span_label(ages[0], span)}. Pass data that do.")
    return own if own.sizes["age"] == len(ages) else group_ages(own, ages)
