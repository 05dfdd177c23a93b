"""Draws to and from NumPyro's form: a dict with an array for each site of ``model.program(data)``."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr
from jax import Array

from mortjax.errors import ConvergenceWarning, ModelWarning, warn
from mortjax.inference.job import Job
from mortjax.inference.mcmc.diagnostics import diagnose
from mortjax.inference.review import with_ignored_bounds
from mortjax.modelling.cells import Cells
from mortjax.modelling.checks import check_count
from mortjax.modelling.draws import Draws
from mortjax.modelling.handlers import given, in_support
from mortjax.modelling.model import Model, Values
from mortjax.modelling.primitives import INNOVATIONS
from mortjax.modelling.priors import elementwise
from mortjax.modelling.replay import replay
from mortjax.results.groups import Result
from mortjax.results.outcome import Outcome
from mortjax.results.packing import Fitted, pack, reported
from mortjax.results.stored import unpack
from mortjax.runtime.compile import compiled, compiled_lightly, precision
from mortjax.runtime.rows import in_chunks
from mortjax.statespace.laplace import approximate
from mortjax.statespace.particles import particle_smoother
from mortjax.statespace.system import Latent

_PARTICLES = 200


@compiled
def _paths(keys: Array, values: Values, others: Values, cells: Cells, *, model: Model) -> Latent:
    """The paths that ``others`` hold, or else a draw of each given the parameters and the data."""

    def one(row: tuple[Array, Values, Values]) -> Latent:
        key, values, others = row
        run = given(model, cells, values)
        system, name, volatility = run.system, run.path_name, others.get("log_volatility")
        if system.carried != "regimes" and (system.volatility is None or volatility is not None):
            if name in others:
                return Latent(others[name], volatility)
            if name + INNOVATIONS in others:
                return Latent(system.given(volatility).steps.simulate(others[name + INNOVATIONS]), volatility)
        if system.likelihood == "kalman":
            return Latent(approximate(system).draw(jax.random.normal(key, system.shape))[0])
        return jax.tree.map(lambda draws: draws[0], particle_smoother(key, system, _PARTICLES)[0])

    return jax.lax.map(one, (keys, values, others))


@compiled_lightly
def _possible(values: Values, cells: Cells, *, model: Model) -> Values:
    """Whether each draw is within its prior's bounds. Joint constraints are left, since float32 draws miss them."""

    def one(values: Values) -> Values:
        priors = given(model, cells, values).priors
        names = [name for name, prior in priors.items() if not elementwise(prior).event_shape]
        return {name: in_support(priors[name], values[name]) for name in names}

    return jax.vmap(one)(values)


def from_draws(model: Model, data: xr.Dataset, samples: Mapping[str, Any], seed: int = 0) -> Result:
    """Turn another sampler's draws into a fit, which can be forecast, checked and saved like any other.

    Parameters
    ----------
    model : Model
    data : xarray.Dataset
        As for ``model.program``.
    samples : mapping of str to array (draw, ...) or (chain, draw, ...)
        Each sample site of ``model.program(data)``, as from ``MCMC.get_samples``. Without the path, one is drawn
        for each draw of the parameters.
    seed : int
        For those paths.

    Returns
    -------
    InferenceData or DataTree

    Warns
    -----
    ConvergenceWarning
        If there are several chains, and they have not converged.
    ModelWarning
        If draws lie where the priors rule them out, as unconstrained ones may.
    """
    check_count("seed", seed, least=0)
    data, arrays = model.alone(data), {name: np.asarray(value, float) for name, value in samples.items()}
    with precision():
        job = Job(model, model.cells(data), data["year"].values, int(seed))
        shapes = {name: value.shape[1:] for name, value in job.constrain(job.start[None]).items()}
        lead = _leading_shape(arrays, shapes)
        count, path = int(np.prod(lead)), job.outline.path_name

        def flat(names: Any) -> Values:
            return {n: arrays[n].reshape(count, *arrays[n].shape[len(lead) :]) for n in names if n in arrays}

        values, others = flat(shapes), flat((path, path + INNOVATIONS, "log_volatility"))
        rows = job.keys(count, 0), values, others
        draws = Draws(values, in_chunks(lambda part: _paths(*part, job.arrays, model=model), rows))
        possible = in_chunks(lambda part: _possible(part, job.arrays, model=model), values)
        replayed = replay(model, job.cells, draws, "pointwise", priors=True)
    if not np.isfinite(replayed.loglik).all():
        raise ValueError(
            "Some draws have no finite likelihood. Are they constrained values, and of these data?"
        )
    if outside := [repr(name) for name, inside in possible.items() if not inside.all()]:
        warn(
            f"Some draws of {', '.join(outside)} are outside the support of the prior. If they are positions of "
            "log_density, pass them through its constrain first.",
            ModelWarning,
        )
    shape = (*[1] * (2 - len(lead)), *lead)
    sites = reported(replayed.values | replayed.derived)
    summary, faults = diagnose({name: a.reshape(shape + a.shape[1:]) for name, a in sites.items()}, {})
    problem = f"The chains have not converged: {'; '.join(faults)}. Sample for longer." * bool(
        faults and shape[0] > 1
    )
    outcome = with_ignored_bounds(Outcome(draws.reshape(1, shape), problem, summary=summary), replayed)
    if problem := outcome.problem:
        warnings.warn(problem, ConvergenceWarning, stacklevel=2)
    attrs = {"method": "from_draws", "estimate": "posterior", "seed": int(seed), "precision": "float64"}
    return pack(
        model, data, [Fitted(0, job.cells, outcome, replayed)], attrs | {"problem": problem, "options": "{}"}
    )


def _leading_shape(arrays: Values, shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The axes of chains and draws, which all sites must share."""
    if lacking := [name for name in shapes if name not in arrays]:
        raise ValueError(
            f"The samples lack {', '.join(map(repr, lacking))}. They need every parameter of model.program(data), "
            "at constrained values."
        )
    leads = {name: arrays[name].shape[: arrays[name].ndim - len(shape)] for name, shape in shapes.items()}
    lead = next(iter(leads.values()), ())
    for name, shape in shapes.items():
        if len(lead) not in (1, 2) or arrays[name].shape != lead + shape:
            raise ValueError(
                f"{name!r} has shape {arrays[name].shape}. Each site needs the same leading axes, of draws or of "
                f"chains and draws, and then its own shape, here {shape}."
            )
    return lead


@compiled_lightly
def _sites(draws: Draws, cells: Cells, *, model: Model) -> Values:
    def one(draw: Draws) -> Values:
        run, (path, volatility, regime) = given(model, cells, draw.values), draw.latent
        sites = (
            run.values
            | {run.path_name: path}
            | ({} if volatility is None else {"log_volatility": volatility})
        )
        sites |= {} if regime is None else {"regime": regime}
        if run.system.full_rank:
            return sites
        return sites | {run.path_name + INNOVATIONS: run.system.given(volatility).steps.innovations(path)}

    return jax.vmap(one)(draws)


def to_draws(fit: Result) -> dict[str, np.ndarray]:
    """A fit's draws of every site of ``model.program(data)``, as ``numpyro.infer.Predictive`` takes them.

    Parameters
    ----------
    fit : InferenceData or DataTree
        Of one population, or of several that were fitted together.

    Returns
    -------
    dict of arrays (draw, ...)
        The chains one after another. A point estimate is one draw.
    """
    stored = unpack(fit)
    if len(stored.parts) > 1:
        raise ValueError(
            "These populations were fitted one by one, and a program covers one. Fit one of them alone."
        )
    part = stored.parts[0]
    with precision():
        return in_chunks(lambda rows: _sites(rows, part.cells, model=stored.model), part.draws.flat())
