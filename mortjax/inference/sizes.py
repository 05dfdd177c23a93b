"""The memory that a fit's options ask for, so that too much is refused before the fit starts."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mortjax.inference.job import Job
from mortjax.inference.mcmc.chains import CHUNK
from mortjax.runtime.memory import require_memory
from mortjax.runtime.parallel import running, workers

# What Python spends on the objects around one start's or one iteration's arrays, in numbers of 8 bytes.
_BOOKKEEPING = 100


def require_room(job: Job, method: str, options: Mapping[str, Any], fits: int, log_likelihood: bool) -> None:
    """Refuse options under which ``fits`` fits like this one could not be held in memory."""

    def option(name: str) -> float:
        """The largest value, or zero for one that is not set or that its engine will refuse."""
        values = np.ravel(np.array(options.get(name), object))
        return float(max((value for value in values if isinstance(value, int | np.integer)), default=0))

    cells, at_once = np.size(job.cells.weight) // np.size(job.stream), running()
    if starts := option("starts"):
        effects = 4 * (job.cells.n_ages + job.cells.n_years) + _BOOKKEEPING
        require_memory(at_once * starts * effects, "The starting points", "Lower starts=.")
    if method in ("two_stage", "moments"):  # these never run the program, whose outline costs a compilation
        return

    draws = fits * option("chains") * option("draws")
    if log_likelihood:
        cure = "Lower draws= or chains=, or pass log_likelihood=False."
        require_memory(draws * cells, "The pointwise log-likelihood", cure)
    n, (steps, states) = job.size, job.outline.shape
    chunked = fits * option("chains") * CHUNK * math.ceil(option("draws") / CHUNK)
    require_memory(2 * chunked * (n + steps * (states + 1)), "The draws", "Lower draws= or chains=.")
    require_memory(fits * option("iterations") * (n + _BOOKKEEPING), "The trace", "Lower iterations=.")

    # The rest is held inside compiled calls, of which several run at once.
    chains = max(option("chains"), 1)
    at_once *= int(min(chains, workers()))

    def require(numbers: float, what: str, names: str) -> None:
        require_memory(at_once * numbers, what, f"Lower {names}.", on_device=True)

    require(CHUNK * option("thin") * (n + 4 if method == "pmmh" else 1), "The random numbers", "thin=")
    require(option("max_depth") * (n + steps * states), "A trajectory", "max_depth=")
    if not (method in ("pmmh", "saem") or "particle" in (job.outline.likelihood, options.get("likelihood"))):
        return
    # XLA's own accounts of these programs come to between one and two times these counts.
    particles, ages = option("particles"), cells / steps
    each: float = steps * (2 * states + 1)
    if method == "mle":  # the gradient keeps every step's intermediate values
        each += steps * (ages + states**2)
    require(particles * each, "The particles", "particles=")
    paths = option("paths")
    require(paths * (2 * particles + 20 * steps * states), "The smoothed paths", "paths= or particles=")
    require(option("steps") * 2 * n, "The optimiser's history", "steps=")
