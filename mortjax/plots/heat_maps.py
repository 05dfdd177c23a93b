"""Data and residuals over the Lexis diagram."""

import warnings
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm

from mortjax.actuarial.improvement import improvement as improvement_of
from mortjax.actuarial.schedules import as_rates, calendar
from mortjax.data.validation import observed_rates, validate
from mortjax.errors import DataWarning
from mortjax.evaluation.diagnostics.residuals import residuals as residuals_of
from mortjax.modelling.checks import check_choice
from mortjax.plots import canvas
from mortjax.results.groups import Result, data_of

_LEGENDS = {
    "rate": "Deaths per person-year",
    "deaths": "Deaths",
    "exposure": "Person-years",
    "improvement": "Yearly fall in the death rate (%)",
}
_MISSING = "0.75"


def lexis(
    data: xr.Dataset,
    show: Literal["rate", "deaths", "exposure", "improvement"] = "rate",
    *,
    population: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw mortality data as a heat map by year and age. Missing cells are grey, and zeros are white.

    Parameters
    ----------
    data
        Mortality data.
    show
        What to colour by. ``"improvement"``, the fall since the year before, shows cohorts as diagonals.
    population, ax
        As in `rates`.
    """
    data = canvas.one_population(validate(data), population)
    check_choice("show", show, [name for name in _LEGENDS if name in (*data, "rate", "improvement")])
    values = data[show] if show in data else observed_rates(data)
    if show == "improvement":
        return improvement(data, smooth=0, ax=ax)
    lowest = float(values.where(values > 0).min())
    colours = colormaps["viridis"].with_extremes(bad=_MISSING, under="white")
    shown = values.where(values != 0, lowest / 2)
    ax = _mesh(ax, shown, "year", _LEGENDS[show], cmap=colours, norm=LogNorm(lowest))
    canvas.title(ax, "death rates" if show == "rate" else show, data)
    return ax


def improvement(
    source: Any, *, smooth: float = 2, population: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw `mortjax.improvement` as a heat map by year and age, in which cohorts show as diagonals.

    Parameters
    ----------
    source
        Mortality data, rates, or a forecast. A forecast is drawn to the right of its data, after a grey
        year. Where there are draws, their median is drawn.
    smooth
        As in `mortjax.improvement`.
    population, ax
        As in `rates`.
    """
    rates = canvas.one_population(as_rates(source), population)
    parts = [rates.median([dim for dim in ("chain", "draw") if dim in rates.dims])]
    if isinstance(source, xr.DataArray):
        data = parts[0].to_dataset(name="rate")
    elif isinstance(source, xr.Dataset):
        data = canvas.one_population(source, population)
    else:
        data = canvas.one_population(data_of(source), population)
        parts.insert(0, observed_rates(data))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # missing cells show as grey
        changes = [100 * improvement_of(part, smooth) for part in parts]
    # The step from the data to a forecast holds the last year's noise, so it stays blank.
    change = xr.concat(changes, "year", coords="minimal", compat="override")
    step = calendar(rates)[1]
    years = np.arange(int(parts[0]["year"][0]), int(change["year"][-1]) + 1, step)
    change = change.reindex(year=years).assign_coords(year_width=("year", [step] * len(years)))
    colours = _diverging(change.values, "RdBu", 0.98 if smooth else 0.9)
    ax = _mesh(ax, change, "year", _LEGENDS["improvement"], **colours)
    canvas.title(ax, "mortality improvement", data)
    return ax


def residuals(
    fit: Result,
    by: Literal["year", "cohort", "age"] = "year",
    *,
    population: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw `mortjax.residuals` as a heat map. Red cells had more deaths than the model expects.

    Parameters
    ----------
    fit
        From `mortjax.fit`.
    by
        The horizontal axis. Age runs upwards, except for ``"age"``, where the years do. A pattern that the
        model misses along the chosen axis shows as vertical stripes.
    population, ax
        As in `rates`.
    """
    check_choice("by", by, ("year", "cohort", "age"))
    data = canvas.one_population(data_of(fit), population)
    values = canvas.one_population(residuals_of(fit), population).assign_coords(data.coords)
    ax = _mesh(ax, values, by, "Standardised residual", **_diverging(values.values, "RdBu_r", 0.99))
    canvas.title(ax, "residuals", data)
    return ax


def _diverging(values: np.ndarray, name: str, share: float) -> dict[str, Any]:
    reach = float(np.nanquantile(np.abs(values), share)) or 1
    return {"cmap": colormaps[name].with_extremes(bad=_MISSING), "norm": CenteredNorm(halfrange=reach)}


def _mesh(ax: Axes | None, values: xr.DataArray, by: str, legend: str, **colours: Any) -> Axes:
    ax = ax or canvas.new_figure().subplots()
    years, ages = np.meshgrid(_edges(values, "year"), _edges(values, "age"))
    x, y, labels = {
        "year": (years, ages, ("Year", "Age")),
        "cohort": (years - ages, ages, ("Year of birth", "Age")),
        "age": (ages, years, ("Age", "Year")),
    }[by]
    mesh = ax.pcolormesh(x, y, values.transpose("age", "year").values, rasterized=True, **colours)
    clipped = isinstance(colours["norm"], CenteredNorm)
    ax.figure.colorbar(mesh, ax=ax, label=legend, format="{x:,.7g}", extend="both" if clipped else "neither")
    ax.set(xlabel=labels[0], ylabel=labels[1])
    ax.locator_params(integer=True, steps=[1, 2, 5, 10])
    return ax


def _edges(values: xr.DataArray, dim: str) -> np.ndarray:
    """An open group is drawn as wide as the one before it."""
    lower, widths = values[dim].values, values[f"{dim}_width"].values
    return np.append(lower, lower[-1] + np.append(1, widths[np.isfinite(widths)])[-1])
