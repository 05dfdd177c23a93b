"""What the figures share: axes, bands, literal text, and the choice of a population."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mortjax.data.plausibility import check_level

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)
SIZE = (7.5, 4.5)  # inches


def new_figure() -> Figure:
    """A figure that pyplot shows."""
    from matplotlib import pyplot

    return pyplot.figure(figsize=SIZE, layout="constrained")


def chart(ax: Axes | None) -> Axes:
    """The given axes, or new ones, dressed for lines."""
    ax = ax or new_figure().subplots()
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.92", linewidth=0.8)
    ax.set_axisbelow(True)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    return ax


def literal(text: Any) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def legend(ax: Axes, handles: Sequence[Any], labels: Sequence[Any], title: str | None = None) -> None:
    """A legend beside the axes, where it hides nothing."""
    ax.legend(
        handles,
        [literal(label) for label in labels],
        title=title,
        frameon=False,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        alignment="left",
        fontsize="small",
    )


def subject(data: xr.Dataset) -> str:
    """Whose data these are, for a title: ``Sweden, male``."""
    name, sex = (
        data[key].item() if key in data.coords and not data[key].ndim else "" for key in ("population", "sex")
    )
    if name in ("", sex):
        name = data.attrs.get("label", "")
    elif "simulated" in data.attrs.get("source", ""):
        name += " (simulated)"
    sex = "" if sex in name.split() else "both sexes" if sex == "total" else sex
    return ", ".join(filter(None, (name, sex)))


def title(ax: Axes, what: str, data: xr.Dataset) -> None:
    """Say what is drawn, and for whom."""
    ax.set_title(f"{what.capitalize()}\n{literal(subject(data))}".strip(), loc="left", fontsize=11)


def one_population(values: Labelled, population: str | None) -> Labelled:
    """Select the named population, or the only one."""
    if "population" not in values.dims:
        return values
    names = values["population"].values.tolist()
    if population is None and len(names) == 1:
        population = names[0]
    if population not in names:
        raise ValueError(f"Choose one population with population=, from {', '.join(map(repr, names))}.")
    return values.sel(population=population)


def band(ax: Axes, draws: xr.DataArray, levels: Sequence[float], colour: Any, linestyle: str = "-") -> Any:
    """Draw the median and central intervals along the one dimension that is not chain or draw."""
    if not np.iterable(levels):
        raise ValueError(f"levels must be a list of probabilities, such as [0.8, 0.95], not {levels!r}.")
    for level in levels:
        check_level(level)
    (along,) = (dim for dim in draws.dims if dim not in ("chain", "draw"))
    x, values = draws[along].values, draws.transpose(..., along).values.reshape(-1, draws.sizes[along])
    tails = [(1 + sign * level) / 2 for level in levels for sign in (-1, 1)]
    median, *limits = np.quantile(values, [0.5, *tails], axis=0)
    marker = "o" if len(x) == 1 else None
    for lower, upper in zip(limits[::2], limits[1::2], strict=True) if len(values) > 1 else ():
        if marker:
            ax.vlines(x, lower, upper, color=colour, alpha=0.22, linewidth=6)
        else:
            ax.fill_between(x, lower, upper, color=colour, alpha=0.22, linewidth=0)
    return ax.plot(x, median, color=colour, linewidth=1.5, linestyle=linestyle, marker=marker, markersize=4)[
        0
    ]
