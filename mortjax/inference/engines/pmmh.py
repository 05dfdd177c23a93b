"""The engine ``pmmh``: particle marginal Metropolis-Hastings in whitened, unconstrained coordinates.

Two proposals take turns. One is a random walk. The other is a Crank-Nicolson step, which keeps the normal
approximation to the posterior invariant, and so can move far in many dimensions when that is good.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mortjax.inference import adaptation
from mortjax.inference.adaptation import Sums
from mortjax.inference.chains import CHUNK, advance, chunks_of, collect
from mortjax.inference.checkpoint import Arrays, iterate
from mortjax.inference.job import Job
from mortjax.inference.mode import locate
from mortjax.inference.particle_likelihood import collapse, repeated
from mortjax.inference.whitening import Whitening
from mortjax.models.base import Model
from mortjax.models.cells import Cells
from mortjax.programs.draws import Draws
from mortjax.programs.handlers import Unconstrained
from mortjax.results.outcome import Outcome
from mortjax.runtime.compile import compiled, take
from mortjax.runtime.parallel import in_chunks
from mortjax.statespace.particles import particle_smoother

TARGET_ACCEPT = 0.25
PILOT, MOST_PARTICLES = 32, 2048


class Chain(NamedTuple):
    position: Any  # whitened
    log_density: Any  # the estimate made when the position was accepted, which is never refreshed
    key: Any  # of the filter that made it, from which the path is drawn afterwards
    log_steps: Any  # (2,), of the two proposals


class State(NamedTuple):
    chains: Chain
    whitening: Whitening
    positions: Sums
    particles: Any  # kept, since a key gives back its path only under the same number


@compiled
def _chunk(
    key: Array,
    chain: Chain,
    cells: Cells,
    whitening: Whitening,
    rate: Array,
    *,
    model: Model,
    particles: int,
    proposal: str,
    thin: int,
) -> tuple[Chain, dict[str, Array]]:
    def transition(chain: Chain, inputs: tuple) -> tuple[Chain, Array]:
        kind, noise, uniform, key = inputs
        size = jnp.exp(chain.log_steps[kind])
        proposed = jnp.where(kind, jnp.sqrt(jnp.maximum(1 - size**2, 0)), 1.0) * chain.position + size * noise
        run = Unconstrained(model, cells, whitening(proposed))
        value = particle_smoother(key, run.system, particles, proposal)[1].loglik + run.log_weight(
            True, False
        )
        log_ratio = value - chain.log_density + kind * 0.5 * (proposed**2 - chain.position**2).sum()
        chance = jnp.where(jnp.isnan(log_ratio), 0.0, jnp.exp(jnp.minimum(log_ratio, 0.0)))
        log_steps = jnp.minimum(
            chain.log_steps.at[kind].add(rate * (chance - TARGET_ACCEPT)), jnp.array([2.0, 0.0])
        )
        moved = Chain(proposed, value, key, log_steps)
        return jax.tree.map(
            lambda a, b: jnp.where(uniform < chance, a, b), moved, chain._replace(log_steps=log_steps)
        ), chance

    def draw(chain: Chain, inputs: tuple) -> tuple[Chain, dict[str, Array]]:
        chain, chances = jax.lax.scan(transition, chain, inputs)
        return chain, {
            "position": chain.position,
            "key": chain.key,
            "lp": chain.log_density,
            "acceptance_rate": chances.mean(),
        }

    shape, keys = (CHUNK, thin), jax.random.split(key, 3)
    inputs = (
        np.arange(CHUNK * thin).reshape(shape) % 2,
        jax.random.normal(keys[0], shape + chain.position.shape),
        jax.random.uniform(keys[1], shape),
        jax.random.bits(keys[2], (*shape, 2), jnp.uint32),
    )
    return jax.lax.scan(draw, chain, inputs)


@compiled
def _decode(
    keys: Array, vectors: Array, cells: Cells, *, model: Model, particles: int, proposal: str
) -> Draws:
    def one(row: tuple[Array, Array]) -> Draws:
        run = Unconstrained(model, cells, row[1])
        return Draws(run.values, take(particle_smoother(row[0], run.system, particles, proposal)[0], 0))

    return jax.lax.map(one, (keys, vectors))


def run(
    job: Job,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 400,
    thin: int = 5,
    particles: int | None = None,
    proposal: str = "laplace",
) -> Outcome:
    """Sample the exact posterior with a particle estimate of the likelihood.

    Parameters
    ----------
    chains, draws, warmup : int
        Draws and warm-up draws are counted for each chain.
    thin : int
        Proposals for each draw.
    particles : int, optional
        By default the fewest that keep the variance of the log-likelihood near a half.
    proposal : {"laplace", "t", "bootstrap"}
    """
    n, warm = len(job.start), chunks_of(warmup)
    centre, dense, _ = locate(job).optimum.whitening
    whitening, empty = Whitening(centre[:n], dense[:n], np.zeros(n)), Sums.empty(n, n)
    count = particles or PILOT
    pilot = repeated(job, job.keys(50, 3), whitening.centre, count, proposal)
    if particles is None:
        while (needed := count * _variance(pilot.loglik) / 0.5) > count and count < MOST_PARTICLES:
            count = int(min(2 ** np.ceil(np.log2(needed)), MOST_PARTICLES))
            pilot = repeated(job, job.keys(50, 3), whitening.centre, count, proposal)
        particles = int(np.clip(2 ** np.ceil(np.log2(max(needed, 4))), 4, count))

    def statics(state: State) -> dict[str, Any]:
        return {"model": job.model, "particles": int(state.particles), "proposal": proposal}

    def step(state: State, index: int) -> tuple[State, Arrays | None]:
        shared = (job.arrays, state.whitening, np.float64((index < warm) * 0.3 / (1 + index) ** 0.6))
        keys = job.keys(chains, 1, index)
        moved, out = advance(_chunk, keys, state.chains, *shared, thin=thin, **statics(state))
        state = state._replace(chains=moved)
        if index >= warm:
            return state, out
        if n:
            state = state._replace(positions=state.positions.plus(out["position"]))
        if n and index in adaptation.windows(warm):
            inner = adaptation.from_draws(state.positions)
            moved = moved._replace(position=adaptation.invert(inner, moved.position))
            state = State(moved, adaptation.compose(state.whitening, inner), empty, state.particles)
        return state, None

    # A density of minus infinity makes each chain accept its first proposal.
    steps = np.tile(np.log(np.minimum([2.4 / np.sqrt(n + 1), 0.5], 1)), (chains, 1))
    first = Chain(
        0.5 * job.rng(0).standard_normal((chains, n)), np.full(chains, -np.inf), job.keys(chains, 2), steps
    )
    state = State(first, whitening, empty, particles)
    state, outputs = iterate(step, state, warm + chunks_of(draws), job.checkpoint, job.tick)
    stats, particles = collect(outputs, draws), int(state.particles)
    rows = stats.pop("key").reshape(-1, 2), state.whitening(stats.pop("position").reshape(chains * draws, n))
    decoded = in_chunks(
        lambda chunk: _decode(*chunk, job.arrays, **statics(state)), rows, math.prod(job.outline.shape) + n
    )
    summary = {"particles": particles, "loglik_sd": np.sqrt(_variance(pilot.loglik) * count / particles)}
    return Outcome(
        decoded.reshape(1, (chains, draws)), collapse(job, pilot.ess, count, proposal), stats, summary
    )


def _variance(logliks: np.ndarray) -> float:
    return float(logliks.var(ddof=1)) if np.isfinite(logliks).all() else np.inf


def advice(job: Job, summary: Mapping[str, float]) -> str:
    """What to try when the chains have not converged."""
    if len(job.start) > 20:
        return (
            f"PMMH cannot mix well over {len(job.start)} parameters at once. Hold most of them with fixed=, "
            "or use method='nuts'."
        )
    return "Raise thin= or draws=, hold parameters with fixed=, or use method='nuts'."
