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

from mortjax.inference.checkpoint import Arrays
from mortjax.inference.driver import Fault, finished, iterate, resumed
from mortjax.inference.job import Job
from mortjax.inference.mcmc import adaptation
from mortjax.inference.mcmc.adaptation import Sums
from mortjax.inference.mcmc.chains import CHUNK, chunks_of, collect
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
from mortjax.runtime.compile import compiled, to_host
from mortjax.runtime.parallel import vectorised
from mortjax.runtime.pure import when, xp
from mortjax.runtime.rows import in_chunks, side_by_side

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
    stiffness: Any  # of ``rotate``: zero from a checkpoint whose step size was tuned for the leapfrog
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
    if not job.size and job.outline.likelihood == "kalman":
        raise ValueError(
            "Every parameter is fixed and the path is Gaussian, so there is nothing to sample. Use method='mle'."
        )
    job, warm = suitably_centred(job), chunks_of(warmup)

    def advance(state: State, index: int) -> tuple[State, Arrays | None]:
        def chunk(state: State) -> tuple[State, Arrays]:
            shared = np.int32(index), np.float64(target_accept)
            return job.each(step, state, shared=shared, warm=warm, max_depth=max_depth)

        moved, out = chunk(state)
        if index < warm:
            return moved, None
        # The warm-up is too short to meet the steepest tails, which long steps cannot follow.
        first = to_host(out["diverging"]) & to_host(state.provisional)[..., None, None]
        if first.any():
            moved, out = chunk(job.each(_shortened, state, out["step_size"], first))
        return moved, out | {_REDRAWN: first}

    state = job.each(init, chains=chains, max_depth=max_depth)
    older = state._replace(stiffness=0 * to_host(state.stiffness), provisional=~to_host(state.provisional))
    state, outputs = iterate(job, advance, resumed(job, state, older), warm + chunks_of(draws))
    return finished(job, finish, state, collect(job, outputs, draws), max_depth=max_depth)


def init(job: Job, chains: int, max_depth: int) -> State:
    """Chains around the mode, in coordinates that its curvature has whitened."""

    def rehearsal(whitening: Whitening, around: Linearisation) -> None:
        zeros = np.zeros((chains if vectorised() else 1, len(whitening.centre)))
        state = _first_state(HMCState(zeros, zeros[:, 0], zeros), _widened(whitening), around)
        step(job, state, np.int32(0), np.float64(0), 0, max_depth)

    found = locate(job, afterwards=rehearsal)
    whitening = _widened(found.optimum.whitening)
    points = _first_points(found.optimum, whitening, job.normals((chains, len(whitening.centre)), 0))
    return _first_state(points, whitening, found.around)


def _widened(whitening: Whitening) -> Whitening:
    centre, dense, _ = whitening
    size, n = dense.shape
    if size > _ALL_DENSE:
        return whitening
    return Whitening(centre, xp.hstack([dense, np.eye(size)[:, n:]]), np.zeros(size))


def _first_state(points: HMCState, whitening: Whitening, around: Linearisation) -> State:
    chains, size = points.position.shape
    empty, still = Sums.empty(*whitening.dense.shape), Sums.empty(size, 0)
    first = Chain(points, _restart(chains, np.log(size**-0.25)))
    return State(first, whitening, around, empty, empty, still, np.float64(1), np.True_)


def step(
    job: Job, state: State, index: Any, target_accept: Any, warm: int, max_depth: int
) -> tuple[State, Arrays]:
    """Chunk number ``index`` of every chain. The first ``warm`` chunks tune the sampler."""
    rows = job.keys(len(state.chains.point.position), 1, index), state.chains
    shared = job.arrays, state.around, state.whitening, (index < warm, target_accept, state.stiffness)
    moved, out = side_by_side(_chunk, rows, *shared, model=job.model, max_depth=max_depth)
    gradient = out.pop("gradient")

    def adapted(state: State) -> State:
        state = state._replace(
            positions=state.positions.plus(out["position"]),
            gradients=state.gradients.plus(gradient),
            jumps=state.jumps.plus(xp.diff(out["position"], axis=1)),
        )
        refined, last = (index == np.array(adaptation.windows(warm))).any(), index == warm - 1
        return when(refined | last, lambda state: _retuned(state, last), when(refined, _rewhiten, state))

    return when(index < warm, adapted, state._replace(chains=moved)), out


def finish(job: Job, state: State, stats: Arrays, max_depth: int) -> tuple[Outcome, list[Fault]]:
    """The parameters and paths at the positions ``(chain, draw, size)`` in ``stats``."""
    stats = stats | {"reached_max_treedepth": stats["tree_depth"] >= max_depth}
    chains, draws, size = stats["position"].shape
    rows = job.keys(chains * draws, 2), state.whitening(stats.pop("position").reshape(-1, size))
    decoded = in_chunks(
        lambda chunk: decode(*chunk, job.arrays, state.around, model=job.model), rows, 10 * size
    )
    return Outcome(decoded.reshape(1, (chains, draws)), stats=stats), []


def _first_points(optimum: Optimum, whitening: Whitening, white: Any) -> HMCState:
    """Draws ``white (chain, size)`` from the normal at the mode, each pulled in until the posterior bears it out."""
    centre = whitening.centre
    floor = optimum.follow(centre, 0 * white[:1], slopes=False).values[0] - 10 - len(centre)
    lengths, values, gradients = optimum.follow(centre, whitening(white) - centre, floor=floor, tries=40)
    return HMCState(
        lengths[:, None] * white, values, xp.stack([whitening.pullback(row) for row in gradients])
    )


def _restart(chains: int, log_step_size: Any) -> DualAveragingAdaptationState:
    fields = log_step_size, log_step_size, 1, 0, log_step_size + 0.5
    return DualAveragingAdaptationState(*(xp.full(chains, x, float) for x in fields))


def _with_step(state: State, log_step_size: Any) -> State:
    restarted = _restart(len(state.chains.point.position), log_step_size)
    return state._replace(chains=state.chains._replace(step=restarted))


def _retuned(state: State, last: Any) -> State:
    """Start from the chains' mean step. At the ``last``, shorten it if every coordinate swings past its mirror image.

    A trajectory doubles until it has turned, so it can end at twice the angle that it needs. It then returns nearly
    minus its start: good for means, but poor for spreads and for R-hat.
    """

    def without_overshoot(tuned: Any) -> Any:
        overshoots = (state.jumps.squares / state.jumps.rows > 2 * state.positions.moments(0.0)[1]).all()
        steps = 2 ** xp.ceil(xp.log2(_ENOUGH / xp.exp(tuned) + 1)) - 1
        return xp.where(overshoots, xp.minimum(tuned, xp.log(_TURN / steps)), tuned)

    longest = xp.where(state.stiffness, np.log(_LONGEST_STEP), np.inf)
    return _with_step(
        state, when(last, without_overshoot, xp.minimum(state.chains.step.log_step_size_avg.mean(), longest))
    )


def _shortened(_: Job, state: State, sizes: Any, diverged: Any) -> State:
    """If any draw ``diverged``, take the longest step under 3/4 of ``sizes`` that ends a trajectory at ``_TURN``."""
    shorter = xp.log(_TURN / (2 ** xp.ceil(xp.log2(_TURN / (0.75 * sizes.max()) + 1)) - 1))
    return when(
        diverged.any(), lambda state: _with_step(state, shorter)._replace(provisional=np.False_), state
    )


def _rewhiten(state: State) -> State:
    inner, point = adaptation.from_gradients(state.positions, state.gradients), state.chains.point
    gradient = xp.stack([inner.pullback(row) for row in point.logdensity_grad])
    point = point._replace(position=adaptation.invert(inner, point.position), logdensity_grad=gradient)
    positions, gradients, jumps = jax.tree.map(xp.zeros_like, (state.positions, state.gradients, state.jumps))
    chains, whitening = state.chains._replace(point=point), adaptation.compose(state.whitening, inner)
    return State(
        chains, whitening, state.around, positions, gradients, jumps, state.stiffness, state.provisional
    )


def advice(summary: Mapping[str, float]) -> str:
    """What to try when the chains have not converged."""
    if summary.get("divergences"):
        return "Raise target_accept= towards 0.99, or give tighter priors=."
    if summary.get("reached_max_treedepth", 0) > 0.1:
        return f"{summary['reached_max_treedepth']:.0%} of trajectories were cut short. Raise max_depth=."
    return "Raise draws= and warmup=, or hold weakly identified parameters with fixed=."
