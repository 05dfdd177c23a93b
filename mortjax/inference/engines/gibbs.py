"""The engine ``gibbs``: FFBS for the path, PIMH for a volatility, and conjugate or Metropolis updates."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mortjax.inference.checkpoint import Arrays
from mortjax.inference.driver import Fault, finished, iterate, resumed
from mortjax.inference.job import Job
from mortjax.inference.mcmc.chains import CHUNK, chunks_of, collect
from mortjax.inference.mcmc.conjugate import draw_location, draw_scale
from mortjax.inference.optimise.mode import locate
from mortjax.modelling.cells import Cells
from mortjax.modelling.checks import check_count
from mortjax.modelling.draws import Draws
from mortjax.modelling.handlers import given, in_support
from mortjax.modelling.model import Model, Values
from mortjax.modelling.primitives import RAW
from mortjax.modelling.protocols import Conjugate, Sweep
from mortjax.modelling.target import decode
from mortjax.results.outcome import Outcome
from mortjax.runtime.compile import compiled
from mortjax.runtime.rows import in_chunks, side_by_side
from mortjax.statespace.laplace import approximate
from mortjax.statespace.system import Latent
from mortjax.statespace.volatility import update_volatility

Move = Callable[[Any, Values, Latent], tuple[Values, Latent, Any]]
MOST_MOVES, TRIES, TARGET_ACCEPT = 16, 3, 0.44


class Chain(NamedTuple):
    draw: Draws
    log_steps: Any  # (MOST_MOVES,), of the Metropolis moves


def _plan(model: Model, cells: Cells) -> Sweep:
    return model.sweep(cells) if isinstance(model, Conjugate) else Sweep()


def _translation(name: str) -> Move:
    return lambda distance, values, latent: ({name: values[name] + distance}, latent, 0.0)


def _moves(model: Model, cells: Cells, draw: Draws, free: Mapping[str, Any]) -> list[Move]:
    """The model's own moves that leave fixed values alone, and a random walk for each site with no conjugate update."""
    plan = _plan(model, cells)
    others = [name for name in free if name not in plan.locations + plan.scales]
    if arrays := [name for name in others if free[name].shape()]:
        raise ValueError(f"method='gibbs' has no update for the array {arrays[0]!r}. Use method='nuts'.")
    own = [move for move in plan.moves if move(0.0, *draw)[0].keys() <= free.keys()]
    return own + [_translation(name) for name in others]


def _metropolis(
    key: Array, chain: Chain, moves: list[Move], log_joint: Callable[[Draws], Array], rate: Array
) -> Chain:
    def branch(move: Move) -> Callable[[Array, Draws], tuple[Draws, Array]]:
        def apply(distance: Array, draw: Draws) -> tuple[Draws, Array]:
            changed, latent, log_jacobian = move(distance, *draw)
            return Draws(draw.values | changed, latent), jnp.asarray(log_jacobian, float)

        return apply

    def attempt(state: tuple[Chain, Array], inputs: tuple) -> tuple[tuple[Chain, Array], None]:
        (chain, level), (index, noise, uniform) = state, inputs
        distance = noise * jnp.exp(chain.log_steps[index])
        proposed, log_jacobian = jax.lax.switch(index, [branch(move) for move in moves], distance, chain.draw)
        value = log_joint(proposed)
        accept = jnp.log(uniform) < value + log_jacobian - level
        draw, level = jax.tree.map(
            lambda a, b: jnp.where(accept, a, b), (proposed, value), (chain.draw, level)
        )
        return (Chain(draw, chain.log_steps.at[index].add(rate * (accept - TARGET_ACCEPT))), level), None

    # The first attempt has no length and is always accepted: it measures the level without a second trace.
    order = np.append(0, np.tile(np.arange(len(moves)), TRIES))
    keys = jax.random.split(key)
    noise = jax.random.normal(keys[0], order.shape).at[0].set(0.0)
    inputs = (order, noise, jax.random.uniform(keys[1], order.shape))
    start = chain._replace(log_steps=chain.log_steps.at[0].add(-rate * (1 - TARGET_ACCEPT)))
    return jax.lax.scan(attempt, (start, jnp.array(-jnp.inf, float)), inputs)[0][0]


def sweep(
    key: Array, chain: Chain, cells: Cells, rate: Array, model: Model, particles: int
) -> tuple[Chain, Array]:
    """Update everything once. Also return whether the volatility's independent proposal was accepted."""
    values, latent = chain.draw
    run, plan = given(model, cells, values), _plan(model, cells)
    system = run.system
    if not system.observation.linear_gaussian:
        raise ValueError("method='gibbs' needs Gaussian observations. Use method='nuts'.")
    keys = list(jax.random.split(key, 3 + len(run.priors)))
    noise = jax.random.normal(keys.pop(), system.shape)
    latent, accepted = (
        latent._replace(path=approximate(system.given(latent.log_volatility)).draw(noise)[0]),
        True,
    )
    if system.volatility is not None:
        log_volatility, accepted = update_volatility(keys.pop(), system, latent, particles)  # type: ignore[assignment]
        latent = latent._replace(log_volatility=log_volatility)

    for name, prior in run.priors.items():

        def density(value: Array, name: str = name, others: Values = values) -> Array:
            return given(model, cells, others | {name: value}).system.log_prob(latent)

        if name in plan.locations + plan.scales:
            update = draw_location if name in plan.locations else draw_scale
            values = values | {name: update(keys.pop(), name.removesuffix(RAW), prior, density, values[name])}

    def log_joint(draw: Draws) -> Array:
        run = given(model, cells, draw.values)
        possible = jnp.stack(
            [in_support(prior, draw.values[name]) for name, prior in run.priors.items()]
        ).all()
        return jnp.where(possible, run.log_prior() + run.system.log_prob(draw.latent), -jnp.inf)

    chain = chain._replace(draw=Draws(values, latent))
    if moves := _moves(model, cells, chain.draw, run.priors):
        chain = _metropolis(keys.pop(), chain, moves, log_joint, rate)
    return chain, jnp.asarray(accepted, float)


@compiled
def _chunk(
    key: Array, chain: Chain, cells: Cells, rate: Array, *, model: Model, particles: int, thin: int
) -> tuple[Chain, tuple[Draws, Array]]:
    def draw(chain: Chain, keys: Array) -> tuple[Chain, tuple[Draws, Array]]:
        chain, accepted = jax.lax.scan(
            lambda chain, key: sweep(key, chain, cells, rate, model, particles), chain, keys
        )
        return chain, (chain.draw, accepted.mean())

    return jax.lax.scan(draw, chain, jax.random.split(key, (CHUNK, thin)))


def run(
    job: Job, chains: int = 4, draws: int = 1000, warmup: int = 200, thin: int = 5, particles: int = 32
) -> Outcome:
    """Sample the exact posterior of a model that is linear and Gaussian given its volatility.

    Parameters
    ----------
    chains, draws, warmup : int
        Draws and warm-up draws are counted for each chain.
    thin : int
        Sweeps for each draw.
    particles : int
        For the volatility.
    """
    check_count("particles", particles, least=2)
    warm = chunks_of(warmup)

    def advance(state: Chain, index: int) -> tuple[Chain, Arrays | None]:
        shared = np.int32(index), np.float64((index < warm) * 0.2 / (1 + index))
        state, out = job.each(step, state, shared=shared, particles=particles, thin=thin)
        return state, None if index < warm else out

    state, outputs = iterate(
        job, advance, resumed(job, job.each(init, chains=chains)), warm + chunks_of(draws)
    )
    return finished(job, finish, state, collect(job, outputs, draws))


def init(job: Job, chains: int) -> Chain:
    """Chains near the mode."""
    found = locate(job)
    whitening = found.optimum.whitening
    rows = job.keys(chains, 2), whitening(0.5 * job.normals((chains, len(whitening.centre)), 0))
    first = in_chunks(lambda chunk: decode(*chunk, job.arrays, found.around, model=job.model), rows)
    return Chain(first, np.full((chains, MOST_MOVES), -3.0))


def step(job: Job, state: Chain, index: Any, rate: Any, particles: int, thin: int) -> tuple[Chain, Arrays]:
    """Chunk number ``index`` of every chain, whose Metropolis moves adapt at this ``rate``."""
    rows, options = (job.keys(len(state.log_steps), 1, index), state), {"particles": particles, "thin": thin}
    state, (drawn, accepted) = side_by_side(_chunk, rows, job.arrays, rate, model=job.model, **options)
    return state, {str(i): leaf for i, leaf in enumerate(jax.tree.leaves(drawn))} | {
        "acceptance_rate": accepted
    }


def finish(_: Job, state: Chain, outputs: Arrays) -> tuple[Outcome, list[Fault]]:
    """The draws, from their numbered leaves in ``outputs``."""
    leaves, structure = jax.tree.flatten(state.draw)
    drawn = jax.tree.unflatten(structure, [outputs[str(i)] for i in range(len(leaves))])
    stats = {} if drawn.latent.log_volatility is None else {"acceptance_rate": outputs["acceptance_rate"]}
    return Outcome(drawn, stats=stats), []


def advice(summary: Mapping[str, float]) -> str:
    """What to try when the chains have not converged."""
    return "Raise thin= or draws=, or use method='nuts', which integrates the path out."
