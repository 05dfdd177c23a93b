"""The engine ``pmmh``: particle marginal Metropolis-Hastings in whitened, unconstrained coordinates.

Two proposals take turns. One is a Crank-Nicolson step, which keeps the normal approximation to the posterior
invariant. The other is a random walk or, among many parameters, a Hamiltonian trajectory on Laplace's approximation.
Each is accepted by the particle estimate, so the approximations affect only how fast the chains mix.

That approximation is a poor guide to a volatility's own parameters. So trajectories hold them still, and a random
walk in those few takes the place of the Crank-Nicolson step.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mortjax.inference.checkpoint import Arrays, iterate
from mortjax.inference.job import Job
from mortjax.inference.mcmc import adaptation
from mortjax.inference.mcmc.adaptation import Sums
from mortjax.inference.mcmc.chains import CHUNK, advance, chunks_of, collect
from mortjax.inference.mcmc.rotation import rotate
from mortjax.inference.optimise.effects import suitably_centred
from mortjax.inference.optimise.mode import locate
from mortjax.inference.optimise.whitening import Whitening
from mortjax.inference.particle_likelihood import collapse, repeated
from mortjax.modelling.cells import Cells
from mortjax.modelling.draws import Draws
from mortjax.modelling.handlers import Unconstrained
from mortjax.modelling.model import Model
from mortjax.modelling.target import Linearisation, log_density
from mortjax.results.outcome import Outcome
from mortjax.runtime.compile import compiled, compiled_lightly, take
from mortjax.runtime.parallel import in_chunks
from mortjax.statespace.particles import particle_smoother

TARGET_ACCEPT, TRAJECTORY_ACCEPT = 0.25, 0.45
#: Up to this many parameters a random walk does as well as a trajectory, and compiles faster.
_FEW = 10
_STEPS = 4  # of a trajectory, which is at most a quarter turn long
_WALKS = 4  # of a volatility's own parameters for each trajectory, which moves the others far further
_DIVERGED = 1000.0  # a change in the kinetic energy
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
    guided: Any  # whether trajectories take the place of the random walk


def _trajectory(
    position: Array, momentum: Array, size: Array, density: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Where the trajectory ends, and the change in the momentum's log density."""

    def step(state: tuple[Array, Array, Array], size: Array) -> tuple[tuple[Array, Array, Array], None]:
        position, momentum, _, gradient = rotate(*state, size, jax.value_and_grad(density))
        return (position, momentum, gradient), None

    # A first step of no length finds the gradient without a second trace.
    sizes = size * (np.arange(_STEPS + 1) > 0)
    end, last, _ = jax.lax.scan(step, (position, momentum, jnp.zeros_like(position)), sizes)[0]
    return end, 0.5 * (momentum**2 - last**2).sum()


@compiled
def _chunk(
    key: Array,
    chain: Chain,
    cells: Cells,
    around: Linearisation,
    whitening: Whitening,
    rate: Array,
    held: Array | None,
    *,
    model: Model,
    particles: int,
    proposal: str,
    thin: int,
    guided: bool,
) -> tuple[Chain, dict[str, Array]]:
    """``held`` projects on the directions that trajectories do not take, if there are any."""
    targets = jnp.array([TRAJECTORY_ACCEPT if guided and held is None else TARGET_ACCEPT, TARGET_ACCEPT])
    longest = jnp.array([np.log(np.pi / 2 / _STEPS) if guided else 2.0, 0.0 if held is None else 2.0])

    def approximation(white: Array) -> Array:
        position = jnp.append(whitening(white), jnp.zeros(around.reference.size))
        return log_density(position, cells, around, model, exact=False)

    def trajectory(position: Array, noise: Array, size: Array) -> tuple[Array, Array]:
        if held is None:
            return _trajectory(position, noise, size, approximation)
        still = held @ position
        end, change = _trajectory(
            position - still,
            noise - held @ noise,
            size,
            lambda white: approximation(still + white - held @ white),
        )
        return still + end, change

    def transition(chain: Chain, inputs: tuple) -> tuple[Chain, Array]:
        kind, noise, uniform, key = inputs
        size = jnp.exp(chain.log_steps[kind])
        proposed = jnp.where(kind, jnp.sqrt(jnp.maximum(1 - size**2, 0)), 1.0) * chain.position + size * noise
        correction = kind * 0.5 * (proposed**2 - chain.position**2).sum()
        if held is not None:
            proposed, correction = chain.position + size * held @ noise, 0 * correction
        if guided:
            proposed, correction = jax.lax.cond(
                kind,
                lambda: (proposed, correction),
                lambda: trajectory(chain.position, noise, size),
            )
        run = Unconstrained(model, cells, whitening(proposed))
        value = particle_smoother(key, run.system, particles, proposal)[1].loglik + run.log_weight(
            True, False
        )
        log_ratio = value - chain.log_density + correction
        # A trajectory that diverged may end where rounding decides the likelihood. The rule is its own reverse.
        lost = jnp.isnan(log_ratio) | (jnp.abs(correction) > _DIVERGED)
        chance = jnp.where(lost, 0.0, jnp.exp(jnp.minimum(log_ratio, 0.0)))
        log_steps = jnp.minimum(chain.log_steps.at[kind].add(rate * (chance - targets[kind])), longest)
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
        np.minimum(np.arange(CHUNK * thin).reshape(shape) % (2 if held is None else 1 + _WALKS), 1),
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


@compiled_lightly
def _moves_volatility(vector: Array, values: Array, cells: Cells, *, model: Model) -> Array:
    """Which parameters the density of a volatility's ``values`` depends on."""

    def log_prob(vector: Array) -> Array:
        volatility = Unconstrained(model, cells, vector).system.volatility
        assert volatility is not None
        return volatility.path_log_prob(values)

    return jax.grad(log_prob)(vector) != 0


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
    job = suitably_centred(job)
    n, warm = len(job.start), chunks_of(warmup)
    found = locate(job)
    centre, dense, _ = found.optimum.whitening
    whitening, empty = Whitening(centre[:n], dense[:n], np.zeros(n)), Sums.empty(n, n)
    count = particles or PILOT
    pilot = repeated(job, job.keys(50, 3), whitening.centre, count, proposal)
    if particles is None:
        while (needed := count * _variance(pilot.loglik) / 0.5) > count and count < MOST_PARTICLES:
            count = int(min(2 ** np.ceil(np.log2(needed)), MOST_PARTICLES))
            pilot = repeated(job, job.keys(50, 3), whitening.centre, count, proposal)
        particles = int(np.clip(2 ** np.ceil(np.log2(max(needed, 4))), 4, count))

    own = np.zeros(n, bool)
    if job.outline.carried == "volatility":
        own = np.asarray(
            _moves_volatility(centre[:n], found.around.reference[:, 0], job.arrays, model=job.model)
        )

    def statics(state: State) -> dict[str, Any]:
        return {"model": job.model, "particles": int(state.particles), "proposal": proposal}

    def step(state: State, index: int) -> tuple[State, Arrays | None]:
        rate = np.float64((index < warm) * 0.3 / (1 + index) ** 0.6)
        keys, guided, rows = job.keys(chains, 1, index), bool(state.guided), state.whitening.dense[own]
        held = np.linalg.pinv(rows) @ rows if guided and own.any() else None
        shared = (job.arrays, found.around, state.whitening, rate, held)
        moved, out = advance(_chunk, keys, state.chains, *shared, thin=thin, guided=guided, **statics(state))
        state = state._replace(chains=moved)
        if index >= warm:
            return state, out
        if n:
            state = state._replace(positions=state.positions.plus(out["position"]))
        if n and index in adaptation.windows(warm):
            inner = adaptation.from_draws(state.positions)
            moved = moved._replace(position=adaptation.invert(inner, moved.position))
            state = state._replace(
                chains=moved, whitening=adaptation.compose(state.whitening, inner), positions=empty
            )
        return state, None

    # A density of minus infinity makes each chain accept its first proposal.
    steps = np.tile(np.log(np.minimum([2.4 / np.sqrt(n + 1), 0.5], 1)), (chains, 1))
    first = Chain(
        0.5 * job.rng(0).standard_normal((chains, n)), np.full(chains, -np.inf), job.keys(chains, 2), steps
    )
    state = State(first, whitening, empty, particles, np.bool_(n > _FEW))
    older = state._replace(guided=np.False_)
    state, outputs = iterate(step, state, warm + chunks_of(draws), job.checkpoint, job.tick, older)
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
    return "Raise thin= or draws=, hold parameters with fixed=, or use method='nuts'."
