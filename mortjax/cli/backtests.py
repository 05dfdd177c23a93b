"""The files and the printed table of a backtest."""

from pathlib import Path

import pandas as pd

from mortjax.cli.outputs import drawing, suffixes
from mortjax.data.writing import write_csv
from mortjax.evaluation.backtests.means import mean_scores
from mortjax.plots.scores import coverage, skill

#: The arguments of `backtest` that a command or a job may set.
DESIGN = ("origins", "window", "horizon", "scale", "by", "level", "draws", "age")
FIGURES = ("skill", "coverage")


def write(scores: pd.DataFrame, folder: Path) -> list[str]:
    """Write the scores, and their figures by horizon, or else by age or year."""
    written = [write_csv(scores.assign(level=scores.attrs["level"]), folder / "scores.csv")]
    by = next((key for key in ("horizon", "age", "year") if key in scores), None)
    for scale, suffix in suffixes(scores["scale"].unique() if by else ()).items():
        for plot in (skill, coverage):
            with drawing(folder / f"{plot.__name__}{suffix}.png", written) as figure:
                plot(scores[scores["scale"] == scale], by=str(by), ax=figure.subplots())
    return written


def summary(scores: pd.DataFrame) -> str:
    """Each model's mean scores, the best CRPS first."""
    means = mean_scores(scores).sort_values(["scale", "crps"])
    means = means.assign(warned=means["warning"] != "").drop(columns=["problem", "warning"])
    heading = (
        f"Means over cells. Coverage should be {scores.attrs['level']:g}; for the rest, lower is better."
    )
    return f"{heading}\n{means.to_string(index=False, float_format='{:.4g}'.format)}"
