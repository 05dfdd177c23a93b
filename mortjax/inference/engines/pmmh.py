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

from mortjax.inference.checkpoint import Arrays
from mortjax.inference.driver import Fault, finished, iterate, resumed
from mortjax.inference.job import Job
from mortjax.inference.mcmc import adaptation
from mortjax.inference.mcmc.adaptation import Sums
from mortjax.inference.mcmc.chains import CHUNK, chunks_of, collect
from mortjax.inference.mcmc.rotation import rotate
from mortjax.inference.optimise.effects import suitably_centred
from mortjax.inference.optimise.mode import locate
from mortjax.inference.optimise.whitening import Whitening
from mortjax.inference.particle_likelihood import collapse, repeated, variance
from mortjax.modelling.cells import Cells
from mortjax.modelling.checks import check_choice
from mortjax.modelling.draws import Draws
from mortjax.modelling.handlers import Unconstrained
from mortjax.modelling.model import Model
from mortjax.modelling.target import Linearisation, log_density
from mortjax.results.outcome import Outcome
from mortjax.runtime.compile import compiled, compiled_lightly, take
from mortjax.runtime.pure import when, xp
from mortjax.runtime.rows import in_chunks, side_by_side
from mortjax.statespace.particles import particle_smoother
from mortjax.statespace.proposals import PROPOSALS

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
    check_choice("proposal", proposal, PROPOSALS)
    job, warm = suitably_centred(job), chunks_of(warmup)
    state, around, own = job.each(init, chains=chains)
    count, needed = 0, particles or PILOT
    while needed > count:
        count, (pilot, enough) = needed, job.each(_pilot, state, particles=needed, proposal=proposal)
        needed = particles or job.common(enough)
    state = state._replace(particles=np.full(np.shape(job.stream), needed))
    progress = resumed(job, state, state._replace(guided=np.zeros(np.shape(job.stream), bool)))
    filtering = {"particles": job.common(progress.state.particles), "proposal": proposal}
    guided = job.common(progress.state.guided)
    moves = {"guided": guided, "own": tuple(job.common(own)), "thin": thin, "warm": warm}

    def advance(state: State, index: int) -> tuple[State, Arrays | None]:
        state, out = job.each(step, state, around, shared=(np.int32(index),), **filtering, **moves)
        return state, None if index < warm else out

    state, outputs = iterate(job, advance, progress, warm + chunks_of(draws))
    return finished(job, finish, state, collect(job, outputs, draws), pilot, **filtering)


def init(job: Job, chains: int) -> tuple[State, Linearisation, Any]:
    """Chains near the mode, the approximation there, and which parameters are a volatility's own."""
    n, found = job.size, locate(job)
    centre, dense, _ = found.optimum.whitening
    own = np.zeros(n, bool)
    if job.outline.carried == "volatility":
        own = _moves_volatility(centre[:n], found.around.reference[:, 0], job.arrays, model=job.model)
    # A density of minus infinity makes each chain accept its first proposal.
    steps = np.tile(np.log(np.minimum([2.4 / np.sqrt(n + 1), 0.5], 1)), (chains, 1))
    first = Chain(0.5 * job.normals((chains, n), 0), np.full(chains, -np.inf), job.keys(chains, 2), steps)
    whitening = Whitening(centre[:n], dense[:n], np.zeros(n))
    return State(first, whitening, Sums.empty(n, n), PILOT, np.bool_(n > _FEW)), found.around, own


def _pilot(job: Job, state: State, particles: int, proposal: str) -> tuple[tuple[Any, Fault], Any]:
    """The log-likelihood's variance for one particle, any collapse, and the fewest that make that a half."""
    runs = repeated(job, job.keys(50, 3), state.whitening.centre, particles, proposal)
    of_one = particles * variance(runs.loglik)
    enough = 2 ** xp.ceil(xp.log2(xp.clip(of_one / 0.5, 4, MOST_PARTICLES))).astype(int)
    return (of_one, collapse(runs.ess, particles, proposal)), enough


def step(
    job: Job,
    state: State,
    around: Linearisation,
    index: Any,
    warm: int,
    own: tuple[bool, ...],
    **options: Any,
) -> tuple[State, Arrays]:
    """Chunk number ``index`` of every chain. The first ``warm`` chunks tune the sampler."""
    rate, held = xp.asarray((index < warm) * 0.3 / (1 + index) ** 0.6, float), None
    if options["guided"] and any(own):
        axes = state.whitening.dense[np.array(own)]
        held = xp.linalg.pinv(axes) @ axes
    rows = job.keys(len(state.chains.position), 1, index), state.chains
    moved, out = side_by_side(
        _chunk, rows, job.arrays, around, state.whitening, rate, held, model=job.model, **options
    )

    def adapted(state: State) -> State:
        state = state._replace(positions=state.positions.plus(out["position"]))
        return when((index == np.array(adaptation.windows(warm))).any(), _rewhiten, state)

    return when(len(own) and index < warm, adapted, state._replace(chains=moved)), out


def _rewhiten(state: State) -> State:
    inner = adaptation.from_draws(state.positions)
    return state._replace(
        chains=state.chains._replace(position=adaptation.invert(inner, state.chains.position)),
        whitening=adaptation.compose(state.whitening, inner),
        positions=jax.tree.map(xp.zeros_like, state.positions),
    )


def finish(
    job: Job, state: State, stats: Arrays, pilot: tuple[Any, Fault], particles: int, proposal: str
) -> tuple[Outcome, list[Fault]]:
    """The parameters at the positions ``(chain, draw, size)`` in ``stats``, and the paths of their filters."""
    stats, (chains, draws, n) = dict(stats), stats["position"].shape
    rows = stats.pop("key").reshape(-1, 2), state.whitening(stats.pop("position").reshape(chains * draws, n))
    decoded = in_chunks(
        lambda chunk: _decode(*chunk, job.arrays, model=job.model, particles=particles, proposal=proposal),
        rows,
        math.prod(job.outline.shape) + n,
    )
    summary = {"particles": particles, "loglik_sd": xp.sqrt(pilot[0] / particles)}
    return Outcome(decoded.reshape(1, (chains, draws)), stats=stats, summary=summary), [pilot[1]]


def advice(summary: Mapping[str, float]) -> str:
    """What to try when the chains have not converged."""
    return "Raise thin= or draws=, hold parameters with fixed=, or use method='nuts'."
