"""A fit's parameters over age, year and cohort."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mortjax.evaluation.diagnostics.draws import parameter_draws
from mortjax.plots import canvas
from mortjax.results.groups import Result, data_of, group

_AXES = {"age": "Age", "year": "Year", "cohort": "Year of birth"}
_LONGEST_LEGEND = 12


def parameters(
    fit: Result,
    names: str | Sequence[str] | None = None,
    *,
    population: str | None = None,
    level: float = 0.95,
    figure: Figure | None = None,
) -> np.ndarray:
    """Draw each parameter that varies by age, year or cohort, with a band where the fit gives one.

    Parameters
    ----------
    fit
        From `mortjax.fit` or `mortjax.bootstrap`.
    names
        The parameters to draw; by default all that vary along just one of those dimensions.
    population
        The one to draw; by default each has its own line.
    level
        The probability of the band.
    figure
        An empty figure to draw in, which is resized; by default a new one.

    Returns
    -------
    numpy.ndarray of matplotlib axes
        One for each parameter, and for each of its factors or components.
    """
    posterior, data = parameter_draws(fit), data_of(fit)
    if population is not None:
        posterior, data = (canvas.one_population(part, population) for part in (posterior, data))
    curves = curve_names(posterior)
    wanted = curves if names is None else [names] if isinstance(names, str) else list(names)
    if not wanted or set(wanted) - set(curves):
        raise ValueError(
            f"The parameters that vary by age, year or cohort are {curves}; got names={names!r}."
        )
    panels = [panel for name in wanted for panel in _panels(posterior[name])]

    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    figure = figure or canvas.new_figure()
    figure.set_size_inches(3.7 * columns + 0.6, 2.8 * rows + 0.5)
    axes = np.array([canvas.chart(figure.add_subplot(rows, columns, i + 1)) for i in range(len(panels))])
    named = {}
    for ax, (label, draws) in zip(axes, panels, strict=True):
        if "population" in draws.dims:
            for i, name in enumerate(draws["population"].values):
                named[name] = canvas.band(ax, draws.isel(population=i), [level], f"C{i}")
        else:
            canvas.band(ax, draws, [level], "0.2" if "population" in posterior.dims else "C0")
        ax.set_title(canvas.literal(label), loc="left", fontsize="medium")
        ax.set_xlabel(next(_AXES[str(dim)] for dim in draws.dims if dim in _AXES))
    if 1 < len(named) <= _LONGEST_LEGEND:
        canvas.legend(axes[columns - 1], list(named.values()), list(named))
    figure.suptitle(canvas.literal(canvas.subject(data)), x=0.01, ha="left")
    return axes


def volatility(
    fit: Result,
    *,
    population: str | None = None,
    levels: Sequence[float] = (0.5, 0.95),
    ax: Axes | None = None,
) -> Axes:
    """Draw the volatility over time, as a standard deviation: ``exp(log_volatility / 2)``.

    Parameters
    ----------
    fit
        A fit of a model with stochastic volatility. A forecast's years follow as a dashed line.
    population, levels, ax
        As in `rates`.
    """
    if "log_volatility" not in group(fit, "posterior"):
        raise ValueError("This fit has no volatility path. Use StateSpaceLeeCarter(volatility='period').")
    ax = canvas.chart(ax)
    for draws, linestyle in ((parameter_draws(fit), "-"), (group(fit, "predictions"), "--")):
        if (path := draws.get("log_volatility")) is not None:
            path = canvas.one_population(path, population)
            canvas.band(ax, path.copy(data=np.exp(path.values / 2)), levels, "C0", linestyle)
    ax.set(xlabel="Year", ylabel="Standard deviation", ylim=(0, None))
    canvas.title(ax, "volatility", canvas.one_population(data_of(fit), population))
    return ax


def curve_names(posterior: xr.Dataset) -> list[str]:
    """The parameters that `parameters` can draw."""
    along = {str(name): set(draws.dims) & set(_AXES) for name, draws in posterior.items()}
    return [name for axis in _AXES for name in sorted(along) if along[name] == {axis}]


def _panels(draws: xr.DataArray) -> list[tuple[str, xr.DataArray]]:
    others = [dim for dim in draws.dims if dim not in ("chain", "draw", "population", *_AXES)]
    panels = []
    for index in itertools.product(*(range(draws.sizes[dim]) for dim in others)):
        at = dict(zip(others, index, strict=True))
        labels = ", ".join(str(draws[dim].values[i]) for dim, i in at.items() if draws.sizes[dim] > 1)
        panels.append((f"{draws.name} [{labels}]" if labels else str(draws.name), draws.isel(at)))
    return panels
