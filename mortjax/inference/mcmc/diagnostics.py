"""Convergence of Markov chains: the rank-normalised R-hat and bulk ESS that ArviZ reports, for whole arrays."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from mortjax.runtime.keys import normal_quantile
from mortjax.runtime.pure import Label, thread, xp
from mortjax.runtime.rows import in_chunks

MAX_RHAT = 1.01
MIN_ESS_PER_CHAIN = 100
_BLOCK = 256


def _normal_scores(draws: Any) -> Any:
    """Replace ``(element, chain, draw)`` by the normal quantiles of each element's ranks."""
    from scipy import stats

    rows = draws.reshape(len(draws), -1)
    count, ranks = rows.shape[1], (jax.scipy.stats if thread.tracing else stats).rankdata(rows, axis=1)
    table = normal_quantile((np.arange(2 * count + 1) / 2 - 3 / 8).clip(1 / 8) / (count + 1 / 4))
    return table[(2 * ranks).astype(int)].reshape(draws.shape)


def _variances(draws: Any) -> tuple[Any, Any]:
    """Each element's variance within chains, and the estimate that allows for their disagreement."""
    within, length = draws.var(2, ddof=1).mean(1), draws.shape[2]
    return within, within * (length - 1) / length + draws.mean(2).var(1, ddof=1)


def _effective_size(draws: Any) -> Any:
    """By Geyer's initial monotone sequence."""
    (within, pooled), length = _variances(draws), draws.shape[2]
    power = xp.abs(xp.fft.rfft(draws - draws.mean(2, keepdims=True), 2 * length)) ** 2
    covariance = xp.fft.irfft(power.mean(1))[:, : length - length % 2] / length
    correlation = 1 - (within[:, None] - covariance) / pooled[:, None]
    pairs = correlation.reshape(len(draws), -1, 2).sum(2)
    time = 1 + 2 * correlation[:, 1] + 2 * xp.minimum.accumulate(xp.maximum(pairs[:, 1:], 0), axis=1).sum(1)
    # Chains that alternate about the mean can make the estimated autocorrelation time negative.
    return draws[0].size / xp.maximum(time, 1 / np.log10(draws[0].size))


def rhat_and_ess(draws: Any) -> tuple[Any, Any]:
    """Both diagnostics for each element of ``draws (chain, draw, element)``."""
    half = draws.shape[1] // 2
    split = xp.moveaxis(xp.concatenate([draws[:, :half], draws[:, -half:]]), 2, 0)
    bulk = _normal_scores(split)
    tails = _normal_scores(xp.abs(split - xp.median(split, (1, 2), keepdims=True)))
    with np.errstate(all="ignore"):
        ratios = [pooled / within for within, pooled in map(_variances, (bulk, tails))]
        return xp.sqrt(xp.fmax(*ratios)), _effective_size(bulk)


def _moves(flat: Any) -> Any:
    rounding = 100 * np.finfo(flat.dtype if flat.dtype.kind == "f" else float).eps
    return xp.ptp(flat.astype(float), axis=(0, 1)) > rounding * xp.abs(flat).max(initial=0)


def judge(arrays: Mapping[str, Any], stats: Mapping[str, Any]) -> tuple[dict[str, Any], Any, Partial]:
    """Summarise arrays ``(chain, draw, ...)``, skipping constant elements. Pure.

    Also returns whether anything is wrong, and a function that lists what.
    """
    chains, length = next(iter(arrays.values()), np.zeros((1, 4))).shape[:2]
    if length < 4:
        return {"r_hat": np.inf, "ess": 0.0}, np.True_, Partial(_too_few)
    flats = [
        np.zeros((chains, length, 1), np.float32),
        *(a.reshape(chains, length, -1) for a in arrays.values()),
    ]
    moving = xp.concatenate([_moves(flat) for flat in flats])
    rows = xp.moveaxis(xp.concatenate(flats, 2), 2, 0)
    block = -(-len(rows) // -(-len(rows) // _BLOCK))
    rhat, ess = in_chunks(
        lambda some: rhat_and_ess(xp.moveaxis(some, 0, 2)), rows, 4 * chains * length, block
    )
    rhat = xp.where(moving, xp.nan_to_num(rhat, nan=np.inf), 1.0)
    ess = xp.where(moving, xp.nan_to_num(ess), np.inf)
    owner = xp.asarray(np.repeat(np.arange(len(flats)), [flat.shape[2] for flat in flats]))
    summary = {"r_hat": rhat.max(), "ess": ess.min()}
    if "reached_max_treedepth" in stats:
        summary["reached_max_treedepth"] = stats["reached_max_treedepth"].astype(float).mean()
        summary["diverged_at_first"] = stats["diverged_at_first"].sum()
    if "diverging" in stats:
        summary["divergences"] = stats["diverging"].sum()
    wrong = xp.array(
        [
            summary["r_hat"] > MAX_RHAT,
            summary["ess"] < MIN_ESS_PER_CHAIN * chains,
            summary.get("divergences", 0) > 0,
        ]
    )
    names = [Label(), *map(Label, arrays)]
    return (
        summary,
        wrong.any(),
        Partial(_listed, wrong, summary, names, owner[rhat.argmax()], owner[ess.argmin()]),
    )


def _too_few() -> list[str]:
    return ["there are too few draws to judge"]


def _listed(wrong: Any, summary: dict[str, Any], names: list[str], highest: int, least: int) -> list[str]:
    words = (
        f"R-hat is {summary['r_hat']:.3f} for {names[highest]}",
        f"the effective sample size (ESS) is {summary['ess']:.0f} for {names[least]}",
        f"{summary.get('divergences')} of the transitions diverged",
    )
    return [text for text, is_wrong in zip(words, wrong, strict=True) if is_wrong]


def diagnose(arrays: Mapping[str, Any], stats: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The summary of ``judge``, and the list of what is wrong."""
    summary, _, listed = judge(arrays, stats)
    return summary, listed()
