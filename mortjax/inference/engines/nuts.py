"""The engine ``nuts``: BlackJAX's No-U-Turn sampler on the whitened, reparameterised posterior."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation
from blackjax.mcmc import metrics, nuts
from blackjax.mcmc.hmc import HMCState
from blackjax.mcmc.integrators import IntegratorState
from jax import Array

from mortjax.inference.checkpoint import Arrays, iterate
from mortjax.inference.job import Job
from mortjax.inference.mcmc import adaptation
from mortjax.inference.mcmc.adaptation import Sums
from mortjax.inference.mcmc.chains import CHUNK, advance, chunks_of, collect
from mortjax.inference.mcmc.rotation import rotate
from mortjax.inference.optimise.effects import suitably_centred
from mortjax.inference.optimise.maximum import Optimum
from mortjax.inference.optimise.mode import locate
from mortjax.inference.optimise.whitening import Whitening
from mortjax.modelling.cells import Cells
from mortjax.modelling.checks import check_count
from mortjax.modelling.model import Model
from mortjax.modelling.target import Linearisation, decode, log_density
from mortjax.results.outcome import Outcome
from mortjax.runtime.compile import compiled
from mortjax.runtime.parallel import in_chunks

# Up to this many coordinates, the correlations of the path's noise are adapted too.
_ALL_DENSE = 300
# On a normal target a trajectory ends once it is past this angle, and its steps aim a little further. At the usual
# half turn each draw is near the mirror image of the last, so spreads mix slowly and R-hat raises false alarms.
_ENOUGH, _TURN = 0.77 * np.pi, 0.87 * np.pi
_LONGEST_STEP = _TURN / 3
#: Marks a draw that was made again with a shorter step, because it diverged the first time.
_REDRAWN = "diverged_at_first"


class Chain(NamedTuple):
    point: HMCState  # in whitened coordinates
    step: DualAveragingAdaptationState


class State(NamedTuple):
    chains: Chain
    whitening: Whitening
    around: Linearisation
    positions: Sums
    gradients: Sums
    jumps: Sums
    stiffness: (
        Any  # of ``rotate``: zero in a run from a checkpoint whose step size was tuned for the leapfrog
    )
    provisional: Any  # whether the step may still be shortened, which happens once at most


@compiled
def _chunk(
    key: Array,
    chain: Chain,
    cells: Cells,
    around: Linearisation,
    whitening: Whitening,
    tuning: tuple[Array, Array, Array],
    *,
    model: Model,
    max_depth: int,
) -> tuple[Chain, dict[str, Array]]:
    warming, target_accept, stiffness = tuning

    def integrator(density: Callable, _: Any) -> Callable:
        evaluate = jax.value_and_grad(density)
        return lambda at, size: IntegratorState(
            *rotate(at.position, at.momentum, at.logdensity_grad, size, evaluate, stiffness)
        )

    kernel, update = nuts.build_kernel(integrator), dual_averaging_adaptation(target_accept)[1]

    euclidean = metrics.default_metric(jnp.ones_like(whitening.centre))

    def has_turned(left: Array, right: Array, total: Array, **ends: Any) -> Array:
        reversed_ = left @ right < np.cos(_ENOUGH) * jnp.sqrt((left @ left) * (right @ right))
        return euclidean.check_turning(left, right, total, **ends) | (reversed_ & (stiffness > 0))

    metric = euclidean._replace(check_turning=has_turned)

    def density(white: Array) -> Array:
        value = log_density(whitening(white), cells, around, model)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def transition(chain: Chain, key: Array) -> tuple[Chain, dict[str, Array]]:
        size = jnp.minimum(jnp.exp(chain.step.log_step_size), jnp.where(stiffness, _LONGEST_STEP, jnp.inf))
        point, info = kernel(key, chain.point, density, size, metric, max_depth)
        step = jax.tree.map(
            lambda a, b: jnp.where(warming, a, b), update(chain.step, info.acceptance_rate), chain.step
        )
        return Chain(point, step), {
            "position": point.position,
            "gradient": point.logdensity_grad,
            "lp": point.logdensity,
            "energy": info.energy,
            "diverging": info.is_divergent,
            "acceptance_rate": info.acceptance_rate,
            "step_size": size,
            "n_steps": info.num_integration_steps,
            "tree_depth": info.num_trajectory_expansions,
        }

    return jax.lax.scan(transition, chain, jax.random.split(key, CHUNK))


def run(
    job: Job,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 400,
    target_accept: float = 0.85,
    max_depth: int = 8,
) -> Outcome:
    """Sample the exact posterior.

    Parameters
    ----------
    chains, draws, warmup : int
        Draws and warm-up steps are counted for each chain. The chains warm up together, on pooled draws.
    target_accept : float
        The acceptance rate at which the step size aims. Raise it against divergences.
    max_depth : int
        A trajectory has at most ``2**max_depth`` steps.
    """
    if not 0 < target_accept < 1:
        raise ValueError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
    check_count("max_depth", max_depth)
    if job.outline.carried == "regimes":
        raise ValueError("NUTS cannot sample Regimes, which are discrete. Use method='pmmh' or method='mle'.")
    job = suitably_centred(job)
    warm, found = chunks_of(warmup), locate(job)
    whitening = found.optimum.whitening
    size, n = whitening.dense.shape
    if not size:
        raise ValueError(
            "Every parameter is fixed and the path is Gaussian, so there is nothing to sample. Use method='mle'."
        )
    if size <= _ALL_DENSE:
        whitening = Whitening(
            whitening.centre, np.hstack([whitening.dense, np.eye(size)[:, n:]]), np.zeros(size)
        )
    empty, still = Sums.empty(*whitening.dense.shape), Sums.empty(size, 0)
    white = np.stack([job.rng(0, chain).standard_normal(size) for chain in range(chains)])
    points = _first_points(found.optimum, whitening, white)
    first = Chain(points, _restart(chains, np.log(size**-0.25)))

    def step(state: State, index: int) -> tuple[State, Arrays | None]:
        tuning = (np.bool_(index < warm), np.float64(target_accept), state.stiffness)
        shared = (job.arrays, state.around, state.whitening, tuning)
        moved, out = advance(
            _chunk, job.keys(chains, 1, index), state.chains, *shared, model=job.model, max_depth=max_depth
        )
        if index >= warm and state.provisional and out["diverging"].any():
            # The warm-up is too short to meet the steepest tails, which long steps cannot follow.
            shorter = _restart(chains, _fitting_step(0.75 * out["step_size"].max()))
            state = state._replace(chains=state.chains._replace(step=shorter), provisional=np.False_)
            state, again = step(state, index)
            return state, (again or {}) | {_REDRAWN: out["diverging"]}
        state, gradient = state._replace(chains=moved), out.pop("gradient")
        if index >= warm:
            return state, out | {_REDRAWN: np.zeros_like(out["diverging"])}
        state = state._replace(
            positions=state.positions.plus(out["position"]),
            gradients=state.gradients.plus(gradient),
            jumps=state.jumps.plus(np.diff(out["position"], axis=1)),
        )
        if index in adaptation.windows(warm):
            state = _rewhiten(state)._replace(positions=empty, gradients=empty, jumps=still)
        if index in (*adaptation.windows(warm), warm - 1):
            tuned = min(
                moved.step.log_step_size_avg.mean(), np.log(_LONGEST_STEP) if state.stiffness else np.inf
            )
            restarted = _restart(chains, _without_overshoot(tuned, state) if index == warm - 1 else tuned)
            state = state._replace(chains=state.chains._replace(step=restarted))
        return state, None

    state = State(first, whitening, found.around, empty, empty, still, np.float64(1), np.True_)
    older = state._replace(stiffness=np.float64(0), provisional=np.False_)
    state, outputs = iterate(step, state, warm + chunks_of(draws), job.checkpoint, job.tick, older)
    stats = collect(outputs, draws)
    stats["reached_max_treedepth"] = stats["tree_depth"] >= max_depth
    rows = job.keys(chains * draws, 2), state.whitening(stats.pop("position").reshape(-1, size))
    decoded = in_chunks(
        lambda chunk: decode(*chunk, job.arrays, state.around, model=job.model), rows, 10 * size
    )
    return Outcome(decoded.reshape(1, (chains, draws)), stats=stats)


def _first_points(optimum: Optimum, whitening: Whitening, white: np.ndarray) -> HMCState:
    """Draws ``white (chain, size)`` from the normal at the mode, each pulled in until the posterior bears it out."""
    centre = whitening.centre
    floor = optimum.follow(centre, 0 * white[:1]).values[0] - 10 - len(centre)
    lengths, values, gradients = optimum.follow(centre, whitening(white) - centre, floor=floor, tries=40)
    return HMCState(
        lengths[:, None] * white, values, np.stack([whitening.pullback(row) for row in gradients])
    )


def _restart(chains: int, log_step_size: float) -> DualAveragingAdaptationState:
    fields: list[Any] = [
        np.full(chains, x, float) for x in (log_step_size, log_step_size, 1, 0, log_step_size + 0.5)
    ]
    return DualAveragingAdaptationState(*fields)


def _without_overshoot(log_step_size: float, state: State) -> float:
    """Shorten the step if every coordinate swings past its mirror image.

    A trajectory doubles until it has turned, so it can end at twice the angle that it needs. It then returns nearly
    minus its start: good for means, but poor for spreads and for R-hat.
    """
    variances = state.positions.moments(0.0)[1]
    if not (state.jumps.squares / state.jumps.rows > 2 * variances).all():
        return log_step_size
    steps = 2 ** np.ceil(np.log2(_ENOUGH / np.exp(log_step_size) + 1)) - 1
    return min(log_step_size, np.log(_TURN / steps))


def _fitting_step(longest: float) -> float:
    """The log of the longest step, up to ``longest``, at which a trajectory ends at the angle ``_TURN``."""
    return np.log(_TURN / (2 ** np.ceil(np.log2(_TURN / longest + 1)) - 1))


def _rewhiten(state: State) -> State:
    inner, point = adaptation.from_gradients(state.positions, state.gradients), state.chains.point
    gradient = np.stack([inner.pullback(np.asarray(row, float)) for row in point.logdensity_grad])
    point = point._replace(
        position=adaptation.invert(inner, np.asarray(point.position)), logdensity_grad=gradient
    )
    return state._replace(
        chains=state.chains._replace(point=point), whitening=adaptation.compose(state.whitening, inner)
    )


def advice(job: Job, summary: Mapping[str, float]) -> str:
    """What to try when the chains have not converged."""
    if summary.get("divergences"):
        return "Raise target_accept= towards 0.99, or give tighter priors=."
    if summary.get("reached_max_treedepth", 0) > 0.1:
        return f"{summary['reached_max_treedepth']:.0%} of trajectories were cut short. Raise max_depth=."
    return "Raise draws= and warmup=, or hold weakly identified parameters with fixed=."
