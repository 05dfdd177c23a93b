"""Coarser tables from a table of scores."""

import numpy as np
import pandas as pd

from mortjax.evaluation.backtests.scores import SCORES


def mean_scores(scores: pd.DataFrame, *by: str) -> pd.DataFrame:
    """Means over cells for each model, scale and value of ``by``. One window with a fault marks its row."""
    keys, scores = ["model", "scale", *by], scores.reset_index(drop=True)
    totals = scores[list(SCORES)].mul(scores["cells"], axis=0).assign(cells=scores["cells"])
    groups = totals.join(scores[[*keys, "converged", "failed"]])
    texts = scores.reindex(columns=["problem", "warning"]).astype(object)  # older tables have no warning
    grouped = groups.join(texts.mask(texts == "")).groupby(keys, sort=False)
    cells = grouped["cells"].sum()
    table = grouped[list(SCORES)].sum().div(cells.replace(0, np.nan), axis=0)
    state = grouped.agg({"converged": "all", "failed": "any"})
    return table.assign(cells=cells).join([state, grouped[list(texts)].first().fillna("")]).reset_index()


def one_scale(scores: pd.DataFrame) -> str:
    """The scale of a backtest's table, which must have only one."""
    if not isinstance(scores, pd.DataFrame) or not {"model", "scale", "cells", *SCORES} <= set(scores):
        raise TypeError("Expected the table that mortjax.backtest returns.")
    scales = scores["scale"].unique().tolist()
    if len(scales) != 1:
        raise ValueError(f"Choose one of the scales {scales}, as in scores[scores['scale'] == 'log_rate'].")
    return scales[0]
