"""What follows every engine: the program is run again at its draws, and chains are judged."""

import importlib
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from mortjax.errors import NotFiniteError
from mortjax.inference.driver import Fault, in_words
from mortjax.inference.job import Job
from mortjax.inference.mcmc.diagnostics import judge
from mortjax.inference.request import BAYESIAN, SAMPLERS
from mortjax.modelling.draws import Draws
from mortjax.modelling.replay import Replayed, replay
from mortjax.modelling.stacks import set_apart
from mortjax.results.outcome import Outcome
from mortjax.results.packing import reported
from mortjax.runtime.compile import to_host
from mortjax.runtime.pure import Label


def reviewed(job: Job, method: str, outcome: Outcome, log_likelihood: bool) -> tuple[Outcome, Replayed]:
    """The outcome with its chains' diagnostics, and the program's values at its draws. It refuses any not finite."""
    grids = ("pointwise",) * bool(log_likelihood)
    if method in SAMPLERS:
        arrays = job.moved((outcome.draws, outcome.stats), 2, 0)
        replayed, summary, fault = to_host(job.each(_of_chains, *arrays, method=method, grids=grids))
        problem = np.strings.strip(
            np.strings.add(*(np.asarray(x, str) for x in (in_words(job, [fault]), outcome.problem)))
        )
        outcome = outcome._replace(problem=problem.tolist(), summary={**outcome.summary, **summary})
        replayed = job.moved(replayed, 0, 1)
    else:
        replayed = replay(job.model, job.cells, outcome.draws.flat(), *grids, priors=method in BAYESIAN)
    sites = replayed.values | replayed.derived
    for name in (broken := [name for name, value in sites.items() if not np.isfinite(value).all()]):
        set_apart(job.cells, ~np.isfinite(job.moved(sites[name], 1, 0)))
    if broken:
        raise NotFiniteError(
            f"method={method!r} ended with values of {', '.join(broken)} that are not finite. {outcome.problem} "
            "Check the priors and fixed values, or fit a simpler model or a narrower range of ages."
        )
    for beyond in replayed.out_of_bounds.values():
        set_apart(job.cells, job.moved(beyond, 1, 0))
    return with_ignored_bounds(outcome, replayed), replayed


def with_ignored_bounds(outcome: Outcome, replayed: Replayed) -> Outcome:
    """The outcome, whose problem names any factor that NumPyro's validation would have made rule out its draws."""
    if not (names := [name for name, beyond in replayed.out_of_bounds.items() if beyond.any()]):
        return outcome
    problem = (
        f"The factor {names[0]!r} takes a log_prob outside its distribution's support, and the fit has ignored that "
        "bound. Give the distribution validate_args=True to enforce it, or validate_args=False to accept this. "
    )
    return outcome._replace(problem=(problem + outcome.problem).strip())


def _of_chains(
    job: Job, draws: Draws, stats: Any, method: str, grids: tuple[str, ...]
) -> tuple[Replayed, Any, Fault]:
    replayed = replay(job.model, job.cells, draws.flat(), *grids, priors=True)
    shape = draws.latent.path.shape[:2]
    sites = jax.tree.map(
        lambda a: a.reshape(shape + a.shape[1:]), reported(replayed.values | replayed.derived)
    )
    summary, wrong, listed = judge(sites, stats)
    return replayed, summary, Fault(wrong, Partial(_in_words, listed, summary, Label(method)))


def _in_words(listed: Partial, summary: dict[str, Any], method: str, _: Any) -> str:
    advice = importlib.import_module(f".engines.{method}", __package__).advice(summary)
    return f"The chains have not converged: {'; '.join(listed())}. {advice} "
