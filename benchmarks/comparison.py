"""Measure the figures of docs/comparison.md: ``MORTJAX_HMD_DIR=hmd python benchmarks/comparison.py [CASE ...]``."""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import numpyro.distributions as dist
import scipy.stats
from measure import hmd

import mortjax as mj
from mortjax.evaluation.diagnostics.posterior_predictive import pit_values
from mortjax.models import DYSM, LeeCarter, StateSpaceLeeCarter

MODELS = {
    "Poisson Lee-Carter": LeeCarter(),
    "negative binomial Lee-Carter": LeeCarter(family="negative_binomial"),
    "LC-H": StateSpaceLeeCarter(heteroscedastic=True),
}
VARIANTS = {
    "DYSM": {},
    "Dirichlet-multinomial": {"family": "dirichlet_multinomial"},
    "half-normal infancy": {"infancy": "half_normal"},
    "no adult component": {"adult": False},
    "Beta old age": {"old_age": "beta"},
    "correlated steps": {"correlated": True},
    "Student-t steps": {"steps": "student_t"},
    "flat priors": {"flat_priors": True},
}


def cpu(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    """The CPU seconds of one call, and its result."""
    start = time.process_time()
    result = work(*arguments, **options)
    return time.process_time() - start, result


def americans() -> Any:
    """The data of most cases."""
    return hmd("USA", "male", (60, 89), (1990, 2019))


def evidence() -> None:
    """The evidence's cost beside the sampling's, its spread over seeds, and the LOO-PIT of the same fits."""
    for name, model in MODELS.items():
        rows = []
        for seed in range(6):
            sampling, fit = cpu(mj.fit, model, americans(), "nuts", seed=seed)
            bridging, found = cpu(mj.marginal_likelihood, fit, seed)
            rows.append((found["log_evidence"], found["se"], bridging / sampling))
        values, errors, shares = np.array(rows).T
        pit = pit_values(fit).values
        print(
            f"{name}: log evidence {values.mean():.2f}, spread {values.std(ddof=1):.3f}, se {errors.mean():.3f}; "
            f"share of the sampling's time {shares[0]:.2f} at first and {np.median(shares[1:]):.2f} later; "
            f"LOO-PIT outside 5-95% {np.mean(np.abs(pit - 0.5) > 0.45):.1%}, "
            f"Kolmogorov distance {scipy.stats.kstest(pit, 'uniform').statistic:.3f}"
        )


def priors() -> None:
    """How far the evidence moves under wider priors."""
    wider = {"default": {}, "drift": {"drift": dist.Normal(0, 6)}, "alpha": {"alpha": dist.Normal(-4, 5)}}
    for name, given in wider.items():
        fit = mj.fit(LeeCarter(family="negative_binomial", priors=given), americans(), "nuts")
        print(
            f"{name}: {mj.marginal_likelihood(fit)['log_evidence']:.2f}, drift {fit['posterior']['drift'].mean():.3f}"
        )


def future() -> None:
    """Leave-future-out over 20 years, against sampling for every one. The quick way pays for the compilation."""
    for name, model in MODELS.items():
        quick, moved = cpu(mj.leave_future_out, model, americans(), 2000)
        slow, refitted = cpu(mj.leave_future_out, model, americans(), 2000, refit_above=-np.inf, seed=1)
        gaps = moved["elpd"] - refitted["elpd"]
        errors = gaps / np.hypot(moved["se"], refitted["se"])
        print(
            f"{name}: {moved['refitted'].sum()} fits, highest k {moved['pareto_k'].max():.2f}, largest gap "
            f"{gaps.abs().max():.3f}, root mean square gap {np.mean(errors**2) ** 0.5:.2f} standard errors; "
            f"{quick:.0f} s against {slow:.0f} s"
        )


def dysm() -> None:
    """Leave each year out of each variant of DYSM."""
    data = hmd("SWE", "male", None, (1980, 1999))
    for name, options in VARIANTS.items():
        sampling, fit = cpu(mj.fit, DYSM(**options), data, chains=2)
        treating, years = cpu(mj.leave_one_out, fit)
        print(
            f"{name}: elpd {years['elpd'].sum():.1f}, {(years['untreated_k'] > 0.7).sum()} years above 0.7, "
            f"{(years['treatment'] == 'refitted').sum()} refitted, highest k left {years['pareto_k'].max():.2f}, "
            f"R-hat {mj.criteria(fit)['r_hat']:.3f}; {treating:.0f} s after {sampling:.0f} s of sampling"
        )


CASES = {case.__name__: case for case in (evidence, priors, future, dysm)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for chosen in sys.argv[1:] or CASES:
        CASES[chosen]()
