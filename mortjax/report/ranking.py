"""What a report's backtest says of its models."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from mortjax.evaluation.backtests.means import mean_scores

#: A rival must win in a one-sided paired t-test at this level, over so many origins at least.
_SIGNIFICANCE, FEWEST_ORIGINS = 0.025, 3
#: Its intervals hold if they cover no more than this much less than they claim.
_SHORTFALL = 0.05


def ranking(scores: pd.DataFrame) -> pd.DataFrame:
    """Each model's mean scores, best first. One that failed in a window was scored on fewer cells, so it is last."""
    return mean_scores(scores).sort_values(["failed", "crps"], kind="stable").set_index("model")


def better_than(scores: pd.DataFrame, name: str, level: float) -> list[str]:
    """The models that beat ``name`` beyond chance, with intervals that hold; the best first.

    The ages, years and populations of one origin share their luck, so each origin counts as one trial.
    """
    by_origin = mean_scores(scores, "origin").pivot(index="origin", columns="model", values="crps")
    winners = []
    for rival, means in ranking(scores).drop(name).iterrows():
        gains = (by_origin[name] - by_origin[rival]).dropna()
        if len(gains) < FEWEST_ORIGINS or means["failed"] or means["coverage"] < level - _SHORTFALL:
            continue
        if gains.mean() > stdtrit(len(gains) - 1, 1 - _SIGNIFICANCE) * gains.std() / np.sqrt(len(gains)):
            winners.append(str(rival))
    return winners
