"""How a backtest's scores change with the horizon."""

import pandas as pd
from matplotlib.axes import Axes

from mortjax.evaluation.backtests.means import mean_scores, one_scale
from mortjax.evaluation.backtests.scores import SCORES
from mortjax.modelling.checks import check_choice
from mortjax.plots import canvas

_NAMES = {"mae": "Mean absolute error", "mse": "Mean squared error", "crps": "CRPS"}
_AXES = {"horizon": "Periods ahead"}


def skill(
    scores: pd.DataFrame,
    score: str = "crps",
    *,
    reference: str | None = None,
    by: str = "horizon",
    ax: Axes | None = None,
) -> Axes:
    """Draw each model's mean score by horizon.

    Parameters
    ----------
    scores
        From `mortjax.backtest`, on one scale.
    score
        The column to draw.
    reference
        A model's name. Each line is then the share of that model's loss that is saved, and higher is better.
    by
        The column along the horizontal axis, such as ``"age"``.
    ax
        Where to draw; by default a new figure.
    """
    check_choice("score", score, SCORES)
    means, name = _means(scores, score, by), _NAMES.get(score, score.replace("_", " ").capitalize())
    if reference is not None:
        check_choice("reference", reference, list(means.columns))
        if score in ("coverage", "log_score"):
            raise ValueError(f"A ratio of {score} means nothing. Choose another score, or no reference.")
        means = 1 - means.div(means[reference], axis=0)
    ax = _lines(ax, means)
    if reference is None:
        ax.set_ylabel(name + " (lower is better)" * (score != "coverage"))
    else:
        ax.set_ylabel(f"Gain over {canvas.literal(reference)}")
        ax.yaxis.set_major_formatter(_percent)
    ax.set_title(f"{name}, {one_scale(scores).replace('_', ' ')}", loc="left")
    return ax


def coverage(
    scores: pd.DataFrame, *, level: float | None = None, by: str = "horizon", ax: Axes | None = None
) -> Axes:
    """Draw the share of outcomes inside each model's intervals, against the share that they claim.

    Parameters
    ----------
    scores, by, ax
        As in `skill`.
    level
        The intervals' probability; by default the backtest's, or 0.95 for a file with no column ``level``.
    """
    if level is None:
        level = scores["level"].iloc[0] if "level" in scores else scores.attrs.get("level", 0.95)
    ax = _lines(ax, _means(scores, "coverage", by))
    ax.axhline(level, color="0.2", linestyle="--", linewidth=1)
    ax.yaxis.set_major_formatter(_percent)
    ax.set(ylabel="Outcomes inside the interval", ylim=(None, 1.005))
    ax.set_title(f"Coverage of {100 * level:g}% intervals, {one_scale(scores).replace('_', ' ')}", loc="left")
    return ax


def _percent(share: float, _: float) -> str:
    return f"{round(100 * share, 6):g}%"


def _means(scores: pd.DataFrame, score: str, by: str) -> pd.DataFrame:
    one_scale(scores)
    if by not in scores:
        raise ValueError(f"The scores have no column {by!r}. Run backtest with by={by!r}.")
    means = mean_scores(scores, by).pivot(index=by, columns="model", values=score)
    return means[scores["model"].unique()]


def _lines(ax: Axes | None, means: pd.DataFrame) -> Axes:
    ax, by = canvas.chart(ax), str(means.index.name)
    lines = [
        ax.plot(means.index, means[model], "os^"[i // 10 % 3] * (len(means) <= 30) + "-", markersize=4)[0]
        for i, model in enumerate(means)
    ]
    canvas.legend(ax, lines, list(means.columns))
    ax.set_xlabel(_AXES.get(by, by.capitalize()))
    return ax
