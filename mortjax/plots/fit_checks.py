"""A fit against its own data."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from mortjax.data.labels import span_label
from mortjax.data.plausibility import check_level
from mortjax.data.validation import observed_rates
from mortjax.evaluation.diagnostics.draws import draws_for_bands
from mortjax.evaluation.diagnostics.posterior_predictive import pit_values
from mortjax.modelling.checks import check_choice, check_count
from mortjax.modelling.predictive import expect
from mortjax.plots import canvas
from mortjax.plots.fans import plain_log_ticks, usual_ages
from mortjax.results.groups import Result, data_of, record
from mortjax.results.stored import unpack
from mortjax.runtime.compile import precision

_DRAWS = 1000


def fitted(
    fit: Result,
    by: str = "age",
    at: int | Sequence[int] | None = None,
    *,
    population: str | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw fitted against observed death rates, on a log scale.

    The line is the fitted rate, and the dark band is its uncertainty, where the fit has any. The light band
    adds the noise of deaths, so if the model is right it holds the share ``level`` of the observed rates, or a
    little more.

    Parameters
    ----------
    fit
        From `mortjax.fit` or `mortjax.bootstrap`.
    by : {"age", "year"}
        What runs along the horizontal axis.
    at
        The years to draw by age, by default the first and the last; or the ages to draw by year, by default five.
    population
        Needed if there are several.
    level
        The probability of the bands.
    ax
        Where to draw; by default a new figure.
    """
    check_choice("by", by, ("age", "year"))
    check_level(level)
    data, across = canvas.one_population(data_of(fit), population), "year" if by == "age" else "age"
    held = data[across].values
    if at is None:
        at = usual_ages(held) if across == "age" else np.unique(held[[0, -1]]).tolist()
    chosen = np.atleast_1d(at).tolist()
    if not chosen or set(chosen) - set(held.tolist()):
        raise ValueError(
            f"With by={by!r}, at= names {across}s at which the fit's groups start, from {held[0]} to "
            f"{held[-1]}; got {at!r}."
        )
    rates, crude = _rate_draws(fit, population, {across: sorted(set(chosen))})
    ax, observed, lines = canvas.chart(ax), observed_rates(data), []
    chosen.sort(reverse=across == "age")  # the legend then runs in the order of the lines
    for number, value in enumerate(chosen):
        here, colour = {across: value}, f"C{number}"
        seen = observed.sel(here)
        ax.plot(seen[by], seen.where(seen > 0), ".", color=colour, markersize=4)
        lines.append(canvas.band(ax, rates.sel(here), [level], colour))
        limits = np.quantile(crude.sel(here).values, [(1 - level) / 2, (1 + level) / 2], axis=0)
        ax.fill_between(seen[by], *limits, color=colour, alpha=0.15, linewidth=0)
    widths = data[f"{across}_width"].sel({across: chosen}).values
    canvas.legend(ax, lines, list(map(span_label, chosen, widths)), across.capitalize())
    ax.set(yscale="log", xlabel=by.capitalize(), ylabel="Deaths per person-year")
    plain_log_ticks(ax)
    canvas.title(ax, f"observed and fitted death rates, with {100 * level:g}% bands", data)
    return ax


def pit(fit: Result, *, population: str | None = None, bins: int = 10, ax: Axes | None = None) -> Axes:
    """Draw a histogram of where each cell's deaths fall in their predictive distribution.

    It is flat if the model is right. A U shape means that deaths vary more than the model allows, and a hump
    that they vary less. A posterior predicts each cell from the others (LOO-PIT). A point estimate has been
    fitted to the cell that it predicts, which gives a slight hump.

    Parameters
    ----------
    fit
        From `mortjax.fit` or `mortjax.posterior_predictive`.
    population
        The one to draw; by default the cells of all are pooled.
    bins
        The number of bars. The grey band holds 95% of the bars of a flat histogram of so many cells.
    ax
        Where to draw; by default a new figure.
    """
    from scipy.stats import binom  # slow to import, and a report never needs it

    check_count("bins", bins, least=2)
    data = data_of(fit) if population is None else canvas.one_population(data_of(fit), population)
    values = pit_values(fit)
    if population is not None and "population" in values.coords:
        values = values[values["population"].values == population]
    ax = canvas.chart(ax)
    by_chance = np.array(binom.interval(0.95, values.size, 1 / bins)) * bins / values.size
    ax.hist(values.values.clip(0, 1), bins, range=(0, 1), density=True, color="C0", edgecolor="white")
    ax.fill_between([0, 1], *by_chance, color="0.2", alpha=0.15, linewidth=0, zorder=2)
    ax.axhline(1, color="0.2", linestyle="--", linewidth=1)
    ax.set(xlabel="Probability of fewer deaths than observed", ylabel="Density", xlim=(0, 1))
    ax.set_xticks(np.linspace(0, 1, 6))
    what = "leave-one-out" if record(fit)["estimate"] == "posterior" else "in-sample"
    canvas.title(ax, f"{what} probability integral transform", data)
    return ax


def _rate_draws(
    fit: Result, population: str | None, where: dict[str, list[int]]
) -> tuple[xr.DataArray, xr.DataArray]:
    """One population's fitted rates ``(draw, year, age)`` in some years or ages, and crude rates drawn around them."""
    stored = unpack(fit)
    names = stored.data["population"].values.tolist() if len(stored.parts) > 1 else [population]
    part = stored.parts[names.index(population)]
    with precision():
        expected = expect(stored.model, part.cells, draws_for_bands(part, _DRAWS))
    like = observed_rates(part.data)

    def chosen(values: np.ndarray) -> xr.DataArray:
        whole = xr.DataArray(np.broadcast_to(values, expected.rate.shape), like.coords, ("draw", *like.dims))
        return canvas.one_population(whole, population).sel(where)

    rate, exposure, spread = (chosen(x).values for x in (expected.rate, part.cells.exposure, expected.spread))
    crude = expected.draw(np.random.default_rng(0), rate, exposure, spread) / exposure
    rates = chosen(stored.closed(part, expected.rate))
    return rates, rates.copy(data=crude).where(chosen(part.cells.weight) > 0)
