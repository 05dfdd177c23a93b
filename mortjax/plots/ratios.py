"""Actual against expected deaths."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from mortjax.plots import canvas

_MOST_LABELS, _LONGEST_LABEL, _LETTERS_ACROSS = 12, 18, 45


def experience(found: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw each group's ratio of actual to expected deaths, with its interval.

    Parameters
    ----------
    found
        From `mortjax.experience`. Its last grouping runs along the axis, and any others have a colour each.
    ax
        The axes to draw in; by default new ones.
    """
    if not isinstance(found, pd.DataFrame) or not {"ratio", "low", "high"} <= set(found):
        raise TypeError("Pass the table that mortjax.experience returns.")
    ax, along = canvas.chart(ax), found.index.get_level_values(-1)
    labels, outer = along.unique().sort_values(), list(range(found.index.nlevels - 1))
    groups = list(
        found.groupby([found.index.get_level_values(i) for i in outer], observed=True)
        if outer
        else [((), found)]
    )
    marks = []
    for number, (_, own) in enumerate(groups):
        x = labels.get_indexer(own.index.get_level_values(-1)) + 0.5 * ((number + 0.5) / len(groups) - 0.5)
        ax.vlines(x, own["low"], own["high"], color=f"C{number}", alpha=0.45, linewidth=3)
        marks += ax.plot(x, own["ratio"], "o", color=f"C{number}", markersize=5)
    ax.axhline(1, color="0.4", linewidth=1, linestyle="--")
    # A group with next to no deaths would squeeze all the others.
    ax.set_ylim(max(ax.get_ylim()[0], 0), min(ax.get_ylim()[1], 2.5 * max(found["ratio"].median(), 1)))

    shown = np.arange(0, len(labels), -(-len(labels) // _MOST_LABELS))
    texts = [canvas.literal(str(labels[i])[:_LONGEST_LABEL]) for i in shown]
    slant: dict = (
        {"rotation": 40, "ha": "right"} if sum(len(text) + 1 for text in texts) > _LETTERS_ACROSS else {}
    )
    ax.set_xticks(shown, texts, **slant)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set(
        xlabel=canvas.literal(along.name).replace("_", " ").capitalize(), ylabel="Actual / expected deaths"
    )
    ax.set_xlim(-0.6, len(labels) - 0.4)
    level = f", with {100 * found.attrs['level']:g}% intervals" if "level" in found.attrs else ""
    ax.set_title(f"Actual against expected{level}", loc="left", fontsize=11)
    if outer:
        canvas.legend(ax, marks, [", ".join(map(str, key)) for key, _ in groups])
    return ax
