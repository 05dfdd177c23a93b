"""The engine ``saem``: stochastic approximation EM on paths from a particle smoother."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from mortjax.inference.checkpoint import Arrays, iterate
from mortjax.inference.job import Job
from mortjax.inference.optimise.effects import flagged
from mortjax.inference.optimise.marginal import approximate_maximum, evaluate
from mortjax.inference.optimise.maximum import Objective, first_whitening, maximise
from mortjax.inference.optimise.search import Point
from mortjax.inference.optimise.whitening import Whitening
from mortjax.inference.particle_likelihood import collapse, estimate_summary, smoothed
from mortjax.modelling.cells import Cells
from mortjax.modelling.checks import check_choice, check_count
from mortjax.modelling.draws import Draws
from mortjax.modelling.handlers import Unconstrained
from mortjax.modelling.model import Model, Values
from mortjax.modelling.primitives import RAW
from mortjax.modelling.protocols import ClosedForm
from mortjax.results.outcome import Outcome
from mortjax.runtime.compile import compiled_lightly, stack, take
from mortjax.statespace.regression import Moments
from mortjax.statespace.system import Latent

DECAY = 0.6
#: In log-likelihood: a first phase that ends this near the maximum is continued, and a fit this far off has failed.
_NEAR_ENOUGH, _TOO_FAR = 0.2, 1.0
_MOST_DOUBLINGS = 6


class State(NamedTuple):
    vector: np.ndarray  # the unconstrained parameters
    products: np.ndarray  # the running mean of the paths' ``Moments``
    root: np.ndarray  # of the inverse curvature of the complete-data likelihood, for the numerical M-step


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
        Alone, the first phase is repeated for as long as the likelihood rises.
    """
    check_choice("start", start, ("laplace", "cold"))
    model = job.model
    first, second = _pair("iterations", iterations)
    sizes = _pair("particles", (50, getattr(model, "particles", 350)) if particles is None else particles)
    vector, d = job.start, job.outline.shape[1]
    initial = take(job.constrain(vector[None]), 0)
    free = [name for name in initial if name.removesuffix(RAW) not in job.cells.fixed]

    def closed_form(products: np.ndarray, values: Values) -> Values:
        return (
            model.closed_form(job.cells, Moments(products), values) if isinstance(model, ClosedForm) else {}
        )

    numerical = not set(free) <= closed_form(np.eye(2 * d + 1), initial).keys()
    # EM crawls along ridges and towards boundaries, so in the end it is left only the approximation's error to remove.
    best = approximate_maximum(job) if start == "laplace" else None
    top = vector if best is None else best.whitening.centre[: len(vector)]
    if numerical:
        vector = top

    def shortfall(vector: np.ndarray) -> float:
        """How far below the approximate maximum this is, where there is one and one evaluation can tell."""
        if best is None or job.outline.likelihood == "particle":
            return 0.0
        return best.value - evaluate(job, vector).value

    def step(state: State, index: int) -> tuple[State, Arrays]:
        if index == first and best is None:
            state = climb(state)
        elif index == first and not numerical and shortfall(state.vector) > _NEAR_ENOUGH:
            state = state._replace(vector=top)
        return update(state, index, job.key(1, index))

    def climb(state: State) -> State:
        """Repeat the first phase in ever longer stretches, until two in a row have gained next to nothing."""
        levels = [-np.inf, -np.inf]
        for stretch in range(_MOST_DOUBLINGS + 1):
            logliks = []
            for count in range(first * 2**stretch):
                state, output = update(state, count % first, job.key(3, stretch, count))
                logliks.append(output["loglik"])
            levels.append(float(np.mean(logliks[-first:])))
            if levels[-1] < levels[-3] + _NEAR_ENOUGH / 2:
                break
        return state

    def update(state: State, index: int, key: np.ndarray) -> tuple[State, Arrays]:
        vector, products, root = state
        gain = max(index - first + 1, 1) ** -DECAY
        latent, info = smoothed(job, key, vector, sizes[index >= first], proposal, paths)
        products = products + gain * (Moments.of(latent.path).products - products)
        if numerical:
            objective = Objective(_complete, (latent, job.arrays), {"model": model}, job.budget)
            axes = first_whitening(vector, len(vector))
            if index in (0, first):
                root = maximise(objective, axes, tolerance=1.0, rounds=0).whitening.dense
            vector = vector + gain * _newton_step(objective, axes._replace(dense=root))
        values = take(job.constrain(vector[None]), 0)
        if exact := closed_form(products, values):
            vector = job.unconstrain(values | exact)
        return State(vector, products, root), {"vector": vector, "loglik": info.loglik}

    state = State(vector, np.zeros((2 * d + 1,) * 2), np.eye(len(vector)))
    state, outputs = iterate(step, state, first + second, job.checkpoint, job.tick)
    history, vector = stack(outputs), state.vector
    traces = {name: value for name, value in job.constrain(history["vector"]).items() if name in free}

    runs = [smoothed(job, key, vector, sizes[1], proposal, paths) for key in job.keys(10, 2)]
    latents, info = stack(runs)
    uncertainty = Draws({}, latents).flat()
    draws = Draws(job.constrain(vector[None]), uncertainty.mean().latent).reshape(1, (1, 1))
    problem = collapse(job, info.ess, sizes[1], proposal) or _still_rising(history["loglik"][first:])
    if not problem and (gap := shortfall(vector)) > _TOO_FAR:
        cure = "Raise paths= and iterations=, or use method='mle'."
        problem = f"The log-likelihood is {gap:.2g} below its maximum. {cure}"
    penalty = float(_penalty(vector, job.arrays, model=model))
    summary = {"n_params": job.outline.n_params, **estimate_summary(info.loglik, penalty)}
    trace = traces | {"loglik": history["loglik"]}
    return flagged(job, Outcome(draws, problem, summary=summary, uncertainty=uncertainty, trace=trace))


def _pair(name: str, value: int | Sequence[int]) -> tuple[int, int]:
    pair = (value, value) if np.ndim(value) == 0 else tuple(value)  # type: ignore[arg-type]
    if len(pair) != 2:
        raise ValueError(f"{name} must be one number, or one for each of the two phases, not {value!r}.")
    for count in pair:
        check_count(name, count)
    return int(pair[0]), int(pair[1])  # type: ignore[arg-type]


def _newton_step(objective: Objective, axes: Whitening) -> np.ndarray:
    """The M-step to first order (Lange's EM gradient algorithm), halved until it ascends."""
    level, gradient, _ = objective.ascend(axes, np.inf)[1]
    step = axes.dense @ axes.pullback(gradient)
    length = objective.follow(axes, axes.centre, step[None], floor=level, shrink=0.5, tries=12).lengths[0]
    return length * step if length else np.zeros_like(step)


def _still_rising(logliks: np.ndarray) -> str:
    """Compare the last two quarters of the second phase, allowing for Monte Carlo error."""
    quarter = len(logliks) // 4
    if quarter < 2:
        return "There are too few iterations in the second phase to judge convergence. Raise iterations=."
    before, after = logliks[-2 * quarter : -quarter], logliks[-quarter:]
    rise, error = after.mean() - before.mean(), np.diff(logliks[-2 * quarter :]).std() / np.sqrt(quarter)
    if rise < 0.5 + 3 * error:
        return ""
    cure = "Raise iterations=, or use method='mle'."
    return f"The log-likelihood rose by {rise:.2g} over the last {quarter} iterations. {cure}"
