"""Where tasks run: in this process, on a ``concurrent.futures`` executor, or on a Dask cluster."""

import functools
import math
import os
import pickle
import sys
import threading
import time
import uuid
import warnings
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent import futures
from contextlib import contextmanager
from typing import Any, TypeVar

from mortjax.errors import noting
from mortjax.inference.stacking import MOST_MEMBERS
from mortjax.inference.together import fit_together
from mortjax.runtime.cancellation import interruptible, raise_if_cancelled, run_until
from mortjax.runtime.parallel import batched_by, parallel_map, vectorised

Task = TypeVar("Task")
Answer = TypeVar("Answer")

_WAIT_VARIABLE, _WAIT_SECONDS = "MORTJAX_WORKER_WAIT", 120
_QUIET_SECONDS = 10  # a worker that is starting, or being restarted, is not worth a warning
_POLL_SECONDS = 0.1
_KILLED = "Its worker died while running it, which most often means that it ran out of memory."
_calls: weakref.WeakValueDictionary[str, Callable[[], Any]] = weakref.WeakValueDictionary()


def run_tasks(
    work: Callable[..., Answer],
    tasks: Sequence[Task],
    done: Callable[[Task, Answer], None],
    lost: Callable[[Task, str], Answer],
    executor: Any = None,
    batching: str = "auto",
    fit_of: Callable[[Task], Mapping[str, Any]] | None = None,
) -> None:
    """Run ``work`` on each task, and hand its answer to ``done`` in this process, one at a time.

    ``executor`` is a ``dask.distributed.Client`` or a ``concurrent.futures.Executor``. Without one, the tasks
    share this process's cores and its compiled programs. For a task whose worker dies, ``lost`` makes the answer
    from the reason. ``batching`` holds among the tasks here, and within each task on any worker. ``fit_of``
    gives the arguments of a task's ``fit``. If that is made in a batch, ``work`` gets its result too.
    """
    turn, work = threading.Lock(), functools.partial(_batched, batching, work)

    def finish(task: Task, answer: Answer) -> None:
        with turn:
            raise_if_cancelled()
            done(task, answer)

    def fail(task: Task, reason: str) -> None:
        finish(task, lost(task, reason))

    with interruptible(), batched_by(batching):
        if executor is None and fit_of and vectorised():
            for start in range(0, len(tasks), MOST_MEMBERS):
                left = dict(enumerate(tasks[start : start + MOST_MEMBERS]))
                for index, result, notes in fit_together(
                    [functools.partial(fit_of, task) for task in left.values()]
                ):
                    task = left.pop(index)
                    with noting(notes):
                        finish(task, work(task, result))
                for task in left.values():
                    finish(task, work(task))
        elif executor is None:
            parallel_map(lambda task: finish(task, work(task)), tasks)
        elif "distributed" in sys.modules and isinstance(executor, sys.modules["distributed"].Client):
            _on_dask(executor, work, tasks, finish, fail)
        elif hasattr(executor, "submit"):
            _on_pool(executor, work, tasks, finish, fail)
        else:
            raise TypeError(
                f"executor must be a dask.distributed.Client or a concurrent.futures.Executor, not {executor!r}."
            )


def _batched(batching: str, work: Callable[..., Answer], *task: Any) -> Answer:
    with batched_by(batching):
        return work(*task)


def _on_pool(pool: Any, work: Callable, tasks: Sequence[Any], finish: Callable, fail: Callable) -> None:
    broken = (
        "A process of the pool died, most often for lack of memory, and a pool cannot go on after that. "
        "Run it again with a new pool, or on Dask, which replaces its workers."
    )
    pending, cancelled = {}, threading.Event()
    if isinstance(pool, futures.ThreadPoolExecutor):
        work = functools.partial(run_until, cancelled, work)
    try:
        for task in tasks:
            try:
                pending[pool.submit(work, task)] = task
            except futures.BrokenExecutor:
                fail(task, broken)
        while pending:
            raise_if_cancelled()
            for future in futures.wait(pending, _POLL_SECONDS, futures.FIRST_COMPLETED).done:
                if isinstance(future.exception(), futures.BrokenExecutor):
                    fail(pending.pop(future), broken)
                else:
                    finish(pending.pop(future), future.result())
    finally:
        cancelled.set()
        for future in pending:
            future.cancel()


def _on_dask(client: Any, work: Callable, tasks: Sequence[Any], finish: Callable, fail: Callable) -> None:
    suspects = _dask_round(client, work, tasks, finish)
    # Dask blames every task that a dying worker held, even those that only waited there. So each gets a turn alone.
    for task in suspects:
        if len(suspects) == 1 or _dask_round(client, work, [task], finish):
            fail(
                task,
                f"KilledWorker: {_KILLED} Give the workers more memory, or lower draws, chains or particles.",
            )


def _dask_round(client: Any, work: Callable, tasks: Sequence[Any], finish: Callable) -> list[Any]:
    """Run the tasks, and return those that Dask gave up on because their workers died."""
    from distributed import KilledWorker

    watch, suspects, patience = _watch_workers(client, _wait_seconds()), [], float(_QUIET_SECONDS)
    calls = [functools.partial(work, task) for task in tasks]  # ``_calls`` holds them only while this does
    # Dask's own futures leave each result on its worker until its turn here.
    with _loss_reported(client):
        pending = {
            client.submit(_run_sealed, *_sealed(call), pure=False): task
            for call, task in zip(calls, tasks, strict=True)
        }
    try:
        while pending:
            for future in [future for future in pending if future.done()]:
                try:
                    with _loss_reported(client, future):
                        answer = future.result(timeout=patience)
                except KilledWorker:
                    suspects.append(pending.pop(future))
                except TimeoutError:  # a large result, or one that went with its worker and is made again
                    if future.status == "error":
                        raise
                    patience *= 2
                    break
                else:
                    finish(pending.pop(future), answer)
            if pending:
                next(watch)
    finally:
        if pending and client.status == "running":
            client.cancel(list(pending))
    return suspects


def _sealed(call: Callable[[], Any]) -> tuple[str, bytes]:
    """A call that a scheduler or a worker in this process need not unpickle.

    That would replace the methods of a notebook's class with copies, which no longer see the notebook's edits.
    """
    import cloudpickle

    _calls[token := uuid.uuid4().hex] = call
    return token, cloudpickle.dumps(call)


def _run_sealed(token: str, pickled: bytes) -> Any:
    return (_calls.get(token) or pickle.loads(pickled))()


@contextmanager
def _loss_reported(client: Any, future: Any = None) -> Iterator[None]:
    """Explain a request that fails because the scheduler has gone, which the client may not have noticed yet."""
    try:
        yield
    except Exception as error:
        is_tasks_own = future is not None and future.status == "error"
        cut_off = isinstance(error, OSError | futures.CancelledError) and not isinstance(error, TimeoutError)
        # A client that is closing raises errors of many types.
        if is_tasks_own or (client.status == "running" and not cut_off):
            raise
        raise ConnectionError(
            f"The Dask scheduler has gone, or has cancelled the work ({error!r}). "
            "Start the cluster and run this again; what was saved is kept."
        ) from error


def _watch_workers(client: Any, limit: float) -> Iterator[None]:
    """Pause at each step. Warn when the cluster has had no workers for a while, and give up after ``limit`` s."""
    seen, warned = time.monotonic(), False
    while True:
        with _loss_reported(client):
            # A client that has lost its scheduler cancels its futures, which the caller reports.
            if client.status != "running" or client.nthreads():
                seen, warned = time.monotonic(), False
        waited = time.monotonic() - seen
        if waited > limit:
            raise TimeoutError(
                f"The Dask cluster has had no workers for {limit:g} s. Start some and run this again; what was "
                f"saved is kept. To wait longer, set {_WAIT_VARIABLE} to a number of seconds."
            )
        if not warned and waited > min(_QUIET_SECONDS, limit / 2):
            warned = True
            warnings.warn(
                f"The Dask cluster has no workers. Waiting up to {limit:g} s for one before giving up.",
                RuntimeWarning,
                stacklevel=1,
            )
        for _ in range(10):
            time.sleep(_POLL_SECONDS)
            raise_if_cancelled()
            yield


def _wait_seconds() -> float:
    text = os.environ.get(_WAIT_VARIABLE) or _WAIT_SECONDS
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not seconds > 0:
        raise ValueError(f"{_WAIT_VARIABLE} must be a positive number of seconds, or inf, not {text!r}.")
    return seconds
