"""The engine ``saem``: stochastic approximation EM on paths from a particle smoother."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from mortjax.inference.checkpoint import Arrays
from mortjax.inference.driver import Fault, finished, iterate, resumed
from mortjax.inference.job import Job
from mortjax.inference.optimise.effects import flagged
from mortjax.inference.optimise.marginal import approximate_maximum, evaluate
from mortjax.inference.optimise.maximum import Maximiser, first_whitening
from mortjax.inference.optimise.objective import Objective
from mortjax.inference.optimise.search import Point
from mortjax.inference.optimise.whitening import Whitening
from mortjax.inference.particle_likelihood import (
    collapse,
    estimate_summary,
    scored,
    smoothed,
    smoothed_at_each,
)
from mortjax.modelling.cells import Cells
from mortjax.modelling.checks import check_choice, check_count
from mortjax.modelling.draws import Draws
from mortjax.modelling.handlers import Unconstrained
from mortjax.modelling.model import Model, Values
from mortjax.modelling.primitives import RAW
from mortjax.modelling.protocols import ClosedForm, in_zoo
from mortjax.results.outcome import Outcome
from mortjax.runtime.compile import compiled_lightly, take
from mortjax.runtime.pure import choose, stack, when, while_loop, xp
from mortjax.statespace.proposals import PROPOSALS
from mortjax.statespace.regression import Moments
from mortjax.statespace.system import Latent

DECAY = 0.6
#: In log-likelihood: a first phase that ends this near the maximum is continued, and a fit this far off has failed.
_NEAR_ENOUGH, _TOO_FAR = 0.2, 1.0
_MOST_DOUBLINGS = 6
#: Score steps make so many ascents, with a round for every so many iterations of the first phase.
_ASCENTS, _ITERATIONS_A_ROUND = 5, 8


class State(NamedTuple):
    vector: Any  # the unconstrained parameters
    products: Any  # the running mean of the paths' ``Moments``
    root: Any  # of the inverse curvature of the complete-data likelihood, for the numerical M-step


class Plan(NamedTuple):
    """What shapes the programs."""

    first: int  # the iterations of the first phase
    particles: tuple[int, int]
    paths: int
    proposal: str
    cold: bool
    numerical: bool  # whether some parameter has no closed form


def _complete(vector: Array, _: tuple, __: Array, paths: Latent, cells: Cells, *, model: Model) -> Point:
    def objective(vector: Array) -> Array:
        run = Unconstrained(model, cells, vector)
        return jax.vmap(run.system.log_prob)(paths).mean() + run.log_weight(False, model.penalised)

    return Point(*jax.value_and_grad(objective)(vector), ())


@compiled_lightly
def _penalty(vector: Array, cells: Cells, *, model: Model) -> Array:
    return Unconstrained(model, cells, vector).log_penalty(False)


def run(
    job: Job,
    iterations: Sequence[int] = (50, 100),
    particles: int | Sequence[int] | None = None,
    paths: int = 50,
    proposal: str = "laplace",
    start: str = "laplace",
) -> Outcome:
    """Maximise the likelihood by the two-phase schedule of Andersson and Lindholm.

    Parameters
    ----------
    iterations : (int, int)
        In the first phase each iteration forgets the last. In the second, iteration ``i`` has weight ``i**-0.6``.
    particles : int or (int, int), optional
        For each phase. By default 50, and then the model's own number: 350 as a rule.
    paths : int
        Smoothed paths drawn in each iteration.
    proposal : {"laplace", "t", "bootstrap"}
    start : {"laplace", "cold"}
        Whether to lean on the maximum of the Laplace approximation, or to run alone from the model's own start.
        Alone, the first phase is repeated while the likelihood rises, and score steps take over if EM crawls.
    """
    check_choice("start", start, ("laplace", "cold"))
    check_choice("proposal", proposal, PROPOSALS)
    model, (first, second) = job.model, _pair("iterations", iterations)
    sizes = _pair("particles", (50, getattr(model, "particles", 350)) if particles is None else particles)
    if isinstance(model, ClosedForm) and not in_zoo(model):
        job.require_alone()  # a user's formulas may be NumPy
    one, products = job.member(0), np.eye(2 * job.outline.shape[1] + 1)
    initial = take(one.constrain(one.start[None]), 0)
    numerical = not _free(one, initial).keys() <= _closed_form(one, products, initial).keys()
    plan = Plan(first, sizes, paths, proposal, start == "cold", numerical)
    state, best = job.each(init, plan=plan)

    def advance(state: State, index: int) -> tuple[State, Arrays]:
        if index == first:
            state = job.each(_between_phases, state, best, plan=plan)
        return job.each(step, state, shared=(np.int32(index),), plan=plan, particles=sizes[index >= first])

    state, outputs = iterate(job, advance, resumed(job, state), first + second)
    return flagged(job, finished(job, finish, state, best, job.moved(stack(outputs), 1, 0), plan=plan))


def init(job: Job, plan: Plan) -> tuple[State, tuple[Any, Any] | None]:
    """The first state; and, unless the start is cold, the vector and the value of the approximate maximum."""
    state = State(job.start, np.zeros((2 * job.outline.shape[1] + 1,) * 2), np.eye(job.size))
    if plan.cold:
        return state, None
    # EM crawls along ridges and towards boundaries, so in the end it is left only the approximation's error to remove.
    whitening, value = approximate_maximum(job)
    top = whitening.centre[: job.size]
    return state._replace(vector=top) if plan.numerical else state, (top, value)


def step(
    job: Job, state: State, index: Any, plan: Plan, particles: int, key: Any = None
) -> tuple[State, Arrays]:
    """Iteration number ``index``: draw paths, and move the parameters towards their maximum given those."""
    vector, products, root = state
    gain = xp.maximum(index - plan.first + 1, 1).astype(float) ** -DECAY
    key = job.key(1, index) if key is None else key
    latent, info = smoothed(job, key, vector, particles, plan.proposal, plan.paths)
    products = products + gain * (Moments.of(latent.path).products - products)
    if plan.numerical:
        objective = Objective(_complete, (latent, job.arrays), {"model": job.model}, job.budget)
        axes, measure = _axes(state), Maximiser(objective, tolerance=1.0, rounds=0)
        root = when((index == 0) | (index == plan.first), lambda _: measure(axes).whitening.dense, root)
        vector = vector + gain * _newton_step(objective, axes._replace(dense=root))
    values = take(job.constrain(vector[None]), 0)
    if exact := _closed_form(job, products, values):
        vector = job.unconstrain(values | exact)
    return State(vector, products, root), {"vector": vector, "loglik": info.loglik}


def _between_phases(job: Job, state: State, best: Any, plan: Plan) -> State:
    if plan.cold:
        return _climb(job, state, plan)
    if plan.numerical:
        return state
    return choose(_shortfall(job, state, best, plan) > _NEAR_ENOUGH, state._replace(vector=best[0]), state)


def _repeat(job: Job, state: State, plan: Plan, times: Any, *stream: Any) -> tuple[State, Any]:
    """The first phase so many times over, and the mean log-likelihood of the last time."""

    def iteration(carry: tuple) -> tuple:
        state, count, total = carry
        index = count % plan.first
        state, output = step(job, state, index, plan, plan.particles[0], job.key(*stream, count))
        return state, count + 1, xp.where(index, total, 0) + output["loglik"].astype(float)

    first = state, np.int32(0), np.float64(0)
    state, _, total = while_loop(lambda carry: carry[1] < plan.first * times, iteration, first)
    return state, total / plan.first


def _climb(job: Job, state: State, plan: Plan) -> State:
    """Repeat the first phase in ever longer stretches while the likelihood rises, or until score steps take over."""
    has_score = job.outline.likelihood != "particle"
    most, compared = (1, 2) if has_score else (_MOST_DOUBLINGS, 3)

    def stretch(carry: tuple) -> tuple:
        state, number, levels = carry
        state, level = _repeat(job, state, plan, 2**number, 3, number)
        return state, number + 1, xp.append(levels[1:], level)

    def rising(levels: Any) -> Any:
        return ~(levels[-1] < levels[0] + _NEAR_ENOUGH / 2)

    first = state, np.int32(0), np.full(compared, -np.inf)
    state, _, levels = while_loop(lambda carry: (carry[1] <= most) & rising(carry[2]), stretch, first)
    return when(has_score and rising(levels), lambda state: _score_steps(job, state, plan), state)


def _score_steps(job: Job, state: State, plan: Plan) -> State:
    """The highest of several ascents: from ``state``, and after new runs of the first phase.

    EM crawls towards a boundary, and there a likelihood often has several maxima.
    """

    def ascent(carry: tuple) -> tuple:
        number, best = carry
        start = when(number > 0, lambda _: _repeat(job, init(job, plan)[0], plan, 1, 4, number)[0], state)
        found = _by_score(job, plan, plan.first // _ITERATIONS_A_ROUND)(_axes(start))
        return number + 1, choose(found.value > best[0], (found.value, found.whitening.centre), best)

    first = np.int32(0), (np.float64(-np.inf), state.vector)
    return state._replace(vector=while_loop(lambda carry: carry[0] < _ASCENTS, ascent, first)[1][1])


def _by_score(job: Job, plan: Plan, rounds: int) -> Maximiser:
    """Quasi-Newton steps on the filter's own score, which is smooth under one key and nearly even weights."""
    options = {"model": job.model, "particles": plan.particles[0], "proposal": "laplace"}
    return Maximiser(Objective(scored, (job.key(5), job.arrays), options, job.budget // 8), 1e-3, rounds)


def _axes(state: State) -> Whitening:
    return first_whitening(state.vector, len(state.vector))


def finish(job: Job, state: State, best: Any, history: Arrays, plan: Plan) -> tuple[Outcome, list[Fault]]:
    """The estimate, paths drawn at it, and the trace of the iterations."""
    particles = plan.particles[1]
    latents, info = smoothed_at_each(job, job.keys(10, 2), state.vector, particles, plan.proposal, plan.paths)
    uncertainty = Draws({}, latents).flat()
    draws = Draws(job.constrain(state.vector[None]), uncertainty.mean().latent).reshape(1, (1, 1))
    penalty = xp.asarray(_penalty(state.vector, job.arrays, model=job.model), float)
    summary = {"n_params": job.outline.n_params, **estimate_summary(info.loglik, penalty)}
    trace = _free(job, job.constrain(history["vector"])) | {"loglik": history["loglik"]}
    gap = _shortfall(job, state, best, plan)
    return Outcome(draws, summary=summary, uncertainty=uncertainty, trace=trace), [
        collapse(info.ess, particles, plan.proposal),
        _still_rising(history["loglik"][plan.first :]),
        Fault(gap > _TOO_FAR, Partial(_too_far_in_words, gap)),
    ]


def _free(job: Job, values: Values) -> Values:
    return {name: value for name, value in values.items() if name.removesuffix(RAW) not in job.cells.fixed}


def _closed_form(job: Job, products: Any, values: Values) -> Values:
    return (
        job.model.closed_form(job.cells, Moments(products), values)
        if isinstance(job.model, ClosedForm)
        else {}
    )


def _shortfall(job: Job, state: State, best: Any, plan: Plan) -> Any:
    """How far below the maximum the state is: by the approximate one, or else by the score and the curvature."""
    if job.outline.likelihood == "particle":  # one evaluation cannot tell
        return 0.0
    if best is None:
        judge = _by_score(job, plan, rounds=0)
        return judge.step(judge.init(_axes(state))).shortfall
    return best[1] - evaluate(job, state.vector).value


def _pair(name: str, value: int | Sequence[int]) -> tuple[int, int]:
    pair = (value, value) if np.ndim(value) == 0 else tuple(value)  # type: ignore[arg-type]
    if len(pair) != 2:
        raise ValueError(f"{name} must be one number, or one for each of the two phases, not {value!r}.")
    for count in pair:
        check_count(name, count)
    return int(pair[0]), int(pair[1])  # type: ignore[arg-type]


def _newton_step(objective: Objective, axes: Whitening) -> Any:
    """The M-step to first order (Lange's EM gradient algorithm), halved until it ascends."""
    level, gradient, _ = objective.ascend(axes, np.inf)[1]
    step = axes.dense @ axes.pullback(gradient)
    length = objective.follow(
        axes, axes.centre, step[None], slopes=False, floor=level, shrink=0.5, tries=12
    ).lengths[0]
    return xp.where(length, length * step, 0)


def _still_rising(logliks: Any) -> Fault:
    """Compare the last two quarters of the second phase, allowing for Monte Carlo error."""
    quarter = len(logliks) // 4
    if quarter < 2:
        return Fault(True, Partial(_too_few_in_words))
    before, after = logliks[-2 * quarter : -quarter], logliks[-quarter:]
    rise, error = after.mean() - before.mean(), xp.diff(logliks[-2 * quarter :]).std() / np.sqrt(quarter)
    return Fault(~(rise < 0.5 + 3 * error), Partial(_rising_in_words, rise, quarter))


def _too_few_in_words(_: Any) -> str:
    return "There are too few iterations in the second phase to judge convergence. Raise iterations=."


def _rising_in_words(rise: float, quarter: int, _: Any) -> str:
    cure = "Raise iterations=, or use method='mle'."
    return f"The log-likelihood rose by {rise:.2g} over the last {quarter} iterations. {cure}"


def _too_far_in_words(gap: float, _: Any) -> str:
    return f"The log-likelihood is {gap:.2g} below its maximum. Raise paths= and iterations=, or use method='mle'."
