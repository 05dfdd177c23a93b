"""Convergence of Markov chains: the rank-normalised R-hat and bulk ESS that ArviZ reports, for whole arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri

MAX_RHAT = 1.01
MIN_ESS_PER_CHAIN = 100
_BLOCK = 256


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Replace ``(chain, draw, element)`` by the normal quantiles of each element's ranks."""
    from scipy.stats import rankdata

    rows = np.ascontiguousarray(draws.reshape(-1, draws.shape[-1]).T)
    count = rows.shape[1]
    table = ndtri((np.arange(2 * count + 1) / 2 - 3 / 8).clip(1 / 8) / (count + 1 / 4))
    return table[(2 * rankdata(rows, axis=1)).astype(int)].T.reshape(draws.shape)


def rhat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both diagnostics for each element of ``draws (chain, draw, element)``."""
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    bulk, tails = _normal_scores(split), _normal_scores(np.abs(split - np.median(split, axis=(0, 1))))
    with np.errstate(all="ignore"):
        rhat, ess = np.fmax(gelman_rubin(bulk), gelman_rubin(tails)), effective_sample_size(bulk)
    # Chains that alternate about the mean can make the estimated autocorrelation time negative.
    most = split[..., 0].size * np.log10(split[..., 0].size)
    return rhat, np.where(ess < 0, most, np.minimum(ess, most))


def diagnose(
    arrays: Mapping[str, np.ndarray], stats: Mapping[str, Any]
) -> tuple[dict[str, float], list[str]]:
    """Summarise arrays ``(chain, draw, ...)``, skipping constant elements, and list what is wrong."""
    worst_rhat, worst_ess, chains = (1.0, ""), (np.inf, ""), 1
    for name, array in arrays.items():
        chains, length = array.shape[:2]
        if length < 4:
            return {"r_hat": np.inf, "ess": 0.0}, ["there are too few draws to judge"]
        flat = array.reshape(chains, length, -1)
        rounding = 100 * np.finfo(flat.dtype if flat.dtype.kind == "f" else float).eps
        moving = np.flatnonzero(np.ptp(flat.astype(float), axis=(0, 1)) > rounding * np.abs(flat).max())
        for start in range(0, len(moving), _BLOCK):
            rhat, ess = rhat_and_ess(flat[..., moving[start : start + _BLOCK]])
            worst_rhat = max(worst_rhat, (float(np.nan_to_num(rhat, nan=np.inf).max()), name))
            worst_ess = min(worst_ess, (float(np.nan_to_num(ess).min()), name))
    summary, faults = {"r_hat": worst_rhat[0], "ess": worst_ess[0]}, []
    if worst_rhat[0] > MAX_RHAT:
        faults.append(f"R-hat is {worst_rhat[0]:.3f} for {worst_rhat[1]}")
    if worst_ess[0] < MIN_ESS_PER_CHAIN * chains:
        faults.append(f"the effective sample size (ESS) is {worst_ess[0]:.0f} for {worst_ess[1]}")
    if "reached_max_treedepth" in stats:
        summary["reached_max_treedepth"] = float(stats["reached_max_treedepth"].mean())
        summary["diverged_at_first"] = int(stats["diverged_at_first"].sum())
    if "diverging" in stats:
        summary["divergences"] = int(stats["diverging"].sum())
        if summary["divergences"]:
            faults.append(f"{summary['divergences']} of the transitions diverged")
    return summary, faults
