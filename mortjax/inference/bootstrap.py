"""``bootstrap``: refit a classical estimate to resampled deaths."""

import json
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mortjax.errors import ConvergenceWarning
from mortjax.inference.optimise.uncertainty import square_root
from mortjax.modelling.checks import check_choice, check_count
from mortjax.modelling.draws import Draws
from mortjax.modelling.replay import replay
from mortjax.results.groups import Result, record
from mortjax.results.outcome import Outcome
from mortjax.results.packing import Fitted, pack
from mortjax.results.stored import Part, unpack
from mortjax.runtime.cancellation import interruptible
from mortjax.runtime.compile import precision, take
from mortjax.runtime.memory import CHUNK_BYTES, require_memory
from mortjax.runtime.parallel import BATCHINGS, batched_by, parallel_map, serial_blas
from mortjax.runtime.progress import progress_bar
from mortjax.statespace.system import Latent

KINDS = ("semiparametric", "parametric", "residual")
_BATCH = 125


def bootstrap(
    fit: Result,
    draws: int = 1000,
    seed: int = 0,
    *,
    kind: str = "semiparametric",
    batching: str = "auto",
    progress: bool | None = None,
) -> Result:
    """Measure the sampling error of a two-stage fit by refitting it to resampled deaths.

    Parameters
    ----------
    fit : InferenceData or DataTree
        An age-period-cohort or multi-population model fitted by ``method="two_stage"``.
    draws : int
        The number of refits.
    seed : int
    kind : {"semiparametric", "parametric", "residual"}
        Draw deaths from the model's family around the observed deaths, or around the fitted ones; or
        resample the deviance residuals, which also carries any overdispersion.
    batching : {"auto", "vmap", "threads"}
        How the refits run together, as in ``fit``.
    progress : bool, optional
        Whether to show a progress bar. By default it shows in terminals and notebooks.

    Returns
    -------
    InferenceData or DataTree
        One chain with a draw for each refit, for ``forecast``, ``fitted_rates`` and the plots. Each refit's
        drifts are drawn around their estimates, since new deaths alone say little of their error.

    Warns
    -----
    ConvergenceWarning
        If some refits have no finite maximum. Other refits are repeated in their place.
    """
    check_count("draws", draws)
    check_count("seed", seed, least=0)
    check_choice("kind", kind, KINDS)
    check_choice("batching", batching, BATCHINGS)
    stored, attrs = unpack(fit), record(fit)
    model: Any = stored.model
    if attrs["method"] != "two_stage" or not hasattr(model, "refit"):
        raise ValueError(
            "bootstrap takes an age-period-cohort or multi-population model fitted by method='two_stage', "
            f"and this is {attrs['model']} by {attrs['method']!r}. A fit by 'mle' or by a sampler carries "
            "its own parameter uncertainty into forecast."
        )
    size = sum(leaf.size for leaf in jax.tree.leaves(stored.draws))
    require_memory(3.0 * draws * size, "The bootstrap", "Lower draws=.")
    options = json.loads(attrs["options"])

    fits = []
    with (
        interruptible(),
        precision(),
        batched_by(batching),
        serial_blas(),
        progress_bar("Bootstrap", draws * len(stored.parts), progress) as tick,
    ):
        for index, part in enumerate(stored.parts):
            outcome = _refits(model, part, draws, (int(seed), index), kind, options, tick)
            fits.append(Fitted(index, part.cells, outcome, replay(model, part.cells, outcome.draws.flat())))

    for part, (_, _, outcome, _) in zip(stored.parts, fits, strict=True):
        if outcome.problem:
            where = "" if part.data is stored.data else f"{part.data['population'].item()}: "
            warnings.warn(where + outcome.problem, ConvergenceWarning, stacklevel=2)
    settings = {"method": "bootstrap", "estimate": "bootstrap", "seed": int(seed), "precision": "float64"}
    settings["options"] = json.dumps(options | {"draws": int(draws), "kind": kind})
    return pack(model, stored.data, fits, settings)


def _refits(
    model: Any,
    part: Part,
    count: int,
    stream: tuple[int, int],
    kind: str,
    options: dict[str, Any],
    tick: Callable[[float], None],
) -> Outcome:
    """Refit in batches, each with its own random numbers, so that the draws do not depend on the devices."""
    point = take(part.draws, (0, 0))
    size = int(np.clip(CHUNK_BYTES // (8 * part.cells.weight.size), 1, _BATCH))

    def batch(first: int) -> tuple[Draws, np.ndarray]:
        rng, rows = np.random.default_rng([*stream, first]), min(size, count - first)
        found = model.refit(part.cells, point.values, point.latent.path, kind, rng, rows, **options)
        values = dict(found.values)
        for name, covariance in found.covariance.items():
            error = square_root(covariance) @ rng.standard_normal((*covariance.shape[:-1], 1))
            values[name] = values[name] + error.reshape(values[name].shape)
        tick(rows)
        return Draws(values, Latent(found.path)), found.converged

    batches = parallel_map(batch, range(0, count, size))
    refits, converged = jax.tree.map(lambda *pieces: np.concatenate(pieces), *batches)
    failed, problem = int((~converged).sum()), ""
    if failed:
        problem = (
            f"{failed} of {count} refits found no finite maximum. The data are too sparse for this model: "
            "narrow ages=, merge ages by group_ages, use fewer terms, or fit by method='nuts'."
        )
        if failed == count:
            raise ValueError(problem)
        problem += " Other refits stand in for those, so the intervals may be too narrow."
    kept = take(refits, np.resize(np.flatnonzero(converged), count))
    return Outcome(kept.reshape(1, (1, count)), problem, summary={"failed_refits": failed})
