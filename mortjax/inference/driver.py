"""The one driver of the engines' pure functions, for one population or a stack.

An engine's ``init`` makes a state, each ``step`` does a chunk of work on it, and ``finish`` turns it into an outcome.
A stack's state stays on the device. Between steps the host only draws progress, saves checkpoints and notices signals.
"""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from mortjax.inference import checkpoint
from mortjax.inference.checkpoint import Arrays, Progress
from mortjax.inference.job import Job
from mortjax.modelling.stacks import set_apart
from mortjax.results.outcome import Outcome
from mortjax.runtime.cancellation import Terminated, terminated
from mortjax.runtime.compile import take, to_host
from mortjax.runtime.pure import stack


class Fault(NamedTuple):
    """A way in which a fit may not have converged, as a pure function can return it."""

    found: Any
    words: Partial  # with its numbers bound; given the years, it says what is wrong and what to try


def converge(job: Job, step: Callable[..., Any], state: Any) -> Any:
    """Take steps until each member's state is ``done``."""
    while not to_host(state.done).all():
        state = job.each(step, state)
    return state


def resumed(job: Job, state: Any, older: Any = None) -> Progress:
    """The job's saved progress, or else none, from ``state``. A file of an earlier format is completed by ``older``."""
    if not job.checkpoints:
        return Progress(0, state, [])
    older = state if older is None else older
    if not job.cells.stacked:
        return job.checkpoints[0].restore(older) or Progress(0, state, [])
    older = to_host(older)
    saved = [one.restore(take(older, index)) for index, one in enumerate(job.checkpoints)]
    if not (done := job.common(np.array([one.done if one else 0 for one in saved]))):
        return Progress(0, state, [])
    return Progress(done, *stack([one[1:] for one in saved if one]))


def iterate(
    job: Job, advance: Callable[[Any, int], tuple[Any, Arrays | None]], progress: Progress, chunks: int
) -> tuple[Any, list[Arrays]]:
    """Call ``advance(state, index)`` for each chunk that is left. Return the last state and all the outputs."""
    (done, state, outputs), due = progress, 0.0
    if job.cells.stacked:  # a member that could not start leaves before the others' work, and not after it
        leaves = jax.tree.leaves(to_host(state))
        set_apart(job.cells, np.hstack([np.isnan(leaf).reshape(len(leaf), -1) for leaf in leaves]))
    job.tick(done / chunks)
    for index in range(done, chunks):
        state, output = advance(state, index)
        outputs += [] if output is None else [to_host(output)]
        job.tick(1 / chunks)
        stop, now = terminated(), time.monotonic()
        if job.checkpoints and (stop or now >= due or index == chunks - 1):
            _save(job, index + 1, to_host(state), outputs)
            due = time.monotonic() + max(checkpoint.SECONDS_BETWEEN_SAVES, 20 * (time.monotonic() - now))
        if stop:
            raise Terminated
    return state, outputs


def _save(job: Job, done: int, *arrays: Any) -> None:
    places = {one: index for index, one in enumerate(job.checkpoints)}  # a stack may repeat some
    for one, index in places.items():
        one.save(done, *(take(arrays, index) if job.cells.stacked else arrays))


def finished(
    job: Job, finish: Callable[..., tuple[Outcome, Sequence[Fault]]], *arrays: Any, **options: Any
) -> Outcome:
    """The outcome of an engine's ``finish``, with each member's first fault in words."""
    outcome, faults = to_host(job.each(finish, *arrays, **options))
    return outcome.placed(lambda arrays, axis: job.moved(arrays, 0, axis))._replace(
        problem=in_words(job, faults)
    )


def in_words(job: Job, faults: Sequence[Fault]) -> Any:
    """What the first fault that was found says, or ``""``. For a stack, an array with that of each member."""
    if not job.cells.stacked:
        return next((fault.words(job.years) for fault in faults if fault.found), "")
    problems = np.full(len(job.stream), "", object)
    for found, words in faults:
        for index in np.flatnonzero(found & (problems == "")).tolist():
            problems[index] = take(words, index)(job.years[index])
    return problems
