"""A mixture of infant, adult and old-age deaths: its components, and their course over time."""

import itertools
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mortjax.forecasting.ages_at_death import ages_at_death
from mortjax.plots import canvas
from mortjax.results.groups import Result, data_of, group, record

_COMPONENTS = {"infant": ("Infant", "C2"), "adult": ("Adult", "C1"), "old_age": ("Old age", "C0")}
_SUMMARIES = {
    "infant_weight": "Infant weight",
    "adult_weight": "Adult weight",
    "old_age_weight": "Old-age weight",
    "adult_mean": "Adult mean (years)",
    "adult_sd": "Adult standard deviation (years)",
    "old_age_mean": "Old-age mean (years)",
    "old_age_sd": "Old-age standard deviation (years)",
}


def components(
    fit: Result,
    year: int | None = None,
    *,
    population: str | None = None,
    level: float = 0.95,
    log: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw DYSM's components and their sum over one year's observed ages at death.

    Parameters
    ----------
    fit
        A fit or a forecast.
    year
        A fitted or a forecast year; by default the last of the data.
    population, ax
        As in `rates`.
    level
        The probability of the band around the sum.
    log
        Whether to use a logarithmic scale, on which the young ages show.
    """
    data = canvas.one_population(data_of(fit), population)
    found = canvas.one_population(ages_at_death(fit), population)
    years = found["year"].values
    year = int(data["year"][-1]) if year is None else year
    if year not in years:
        raise ValueError(f"year must be one of this result's, {years[0]} to {years[-1]}, not {year!r}.")
    width = np.nan_to_num(found["age_width"].values, posinf=1)
    found = found.sel(year=year)
    ages, share, observed = found["age"].values, found["share"] / width, found["observed"].values / width

    ax = canvas.chart(ax)
    handles: dict[str, Any] = {}
    for name in share["component"].values:
        label, colour = _COMPONENTS[name]
        mean = share.sel(component=name).mean("draw").values
        handles[label] = ax.fill_between(ages, mean, color=colour, alpha=0.35, linewidth=0)
        if name == "infant":  # one age wide, and so too thin to fill
            ax.vlines(0, 0, mean[0], color=colour, linewidth=3)
    total = share.sum("component")
    handles["Mixture"] = canvas.band(ax, total, [level], "0.15")
    if np.isfinite(observed).any():
        (handles["Observed"],) = ax.plot(
            ages, observed, "o", color="0.35", markersize=2.5, markerfacecolor="none"
        )
    ax.set(xlabel="Age", ylabel="Share of deaths per year of age", yscale="log" if log else "linear")
    ax.set_ylim(max(float(total.min()), 1e-6) / 3 if log else 0, float(total.max()) * (2 if log else 1.1))
    canvas.legend(ax, list(handles.values()), list(handles))
    canvas.title(ax, f"ages at death in {year}", data)
    return ax


def component_trends(
    fit: Result, *, population: str | None = None, level: float = 0.9, figure: Figure | None = None
) -> np.ndarray:
    """Draw DYSM's weights, means and standard deviations over time, with a line for each population.

    Parameters
    ----------
    fit
        A fit, or a forecast, whose years follow as dashed lines.
    population, level, figure
        As in `parameters`.

    Returns
    -------
    numpy.ndarray of matplotlib axes
    """
    data, groups = data_of(fit), [group(fit, "posterior"), group(fit, "predictions")]
    if population is not None:
        data, *groups = (canvas.one_population(part, population) for part in (data, *groups))
    names = [name for name in _SUMMARIES if name in groups[0]]
    if not names:
        raise ValueError(f"{record(fit)['model']} has no components; DYSM has. Use plots.parameters.")
    figure = figure or canvas.new_figure()
    rows = -(-len(names) // 3)
    figure.set_size_inches(12.2, 2.8 * rows + 0.5)
    axes = np.array([canvas.chart(figure.add_subplot(rows, 3, i + 1)) for i in range(len(names))])
    populations = data["population"].values.tolist() if "population" in data.dims else [None]
    colours = [f"C{i}" for i in range(10)] + [colormaps["Dark2"](i) for i in (7, 5, 3, 0, 2, 6, 1, 4)]
    lines: dict[str | None, Any] = {}
    for ax, name in zip(axes, names, strict=True):
        for who, colour in zip(populations, itertools.cycle(colours)):
            for source, linestyle in zip(groups, ("-", "--"), strict=True):
                if name in source:
                    draws = canvas.one_population(source[name], who)
                    lines.setdefault(who, canvas.band(ax, draws, [level], colour, linestyle))
        for band in ax.collections:  # many bands overlap
            band.set_alpha(0.22 / len(populations) ** 0.5)
        ax.set_title(_SUMMARIES[name], loc="left", fontsize="medium")
        ax.set_xlabel("Year")
    if 1 < len(lines) <= len(colours):
        figure.legend(
            list(lines.values()),
            [canvas.literal(who) for who in lines],
            frameon=False,
            loc="outside right upper",
        )
    figure.suptitle(canvas.literal(canvas.subject(data)), x=0.01, ha="left")
    return axes
