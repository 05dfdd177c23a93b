"""Fits as independent tasks: their checks, seeds and identities, and where they run."""

import dataclasses
import hashlib
import inspect
import json
import sys
import threading
import zlib
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import as_completed
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from mortjax import __version__
from mortjax.inference.fit import RESUMABLE, check_settings, choose_engine, fit
from mortjax.models.base import Model
from mortjax.models.record import to_json
from mortjax.runtime.parallel import spread

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


def run_tasks(
    work: Callable[[Task], Outcome],
    tasks: Sequence[Task],
    done: Callable[[Task, Outcome], None],
    executor: Any = None,
) -> None:
    """Run ``work`` on each task, and hand its outcome to ``done`` in this process, one at a time.

    ``executor`` is a ``dask.distributed.Client`` or a ``concurrent.futures.Executor``. Without one, the tasks
    share this process's cores and its compiled programs.
    """
    if executor is None:
        turn = threading.Lock()

        def run(task: Task) -> None:
            outcome = work(task)
            with turn:
                done(task, outcome)

        spread(run, tasks)
        return
    if not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be a dask.distributed.Client or a concurrent.futures.Executor, not {executor!r}."
        )
    finishing, options = as_completed, {}
    if "distributed" in sys.modules and isinstance(executor, sys.modules["distributed"].Client):
        # Dask's own futures leave each result on its worker until its turn here.
        finishing, options = sys.modules["distributed"].as_completed, {"pure": False}
    pending = {executor.submit(work, task, **options): task for task in tasks}
    try:
        for future in finishing(pending.keys()):
            done(pending.pop(future), future.result())
    finally:
        for future in pending:
            future.cancel()


def check_fit(model: Model, options: Mapping[str, Any]) -> None:
    """Refuse now the options that `fit` would refuse only when its task's turn came."""
    shared = inspect.signature(fit).parameters
    method, *_ = choose_engine(
        model, options.get("method"), {key: options[key] for key in options if key not in shared}
    )
    check_settings(model, method, options.get("precision", "float64"))


def with_checkpoint(model: Model, options: Mapping[str, Any], path: Path) -> dict[str, Any]:
    """Options of `fit`, with a checkpoint if the method keeps one."""
    resumable = (options.get("method") or model.methods[0]) in RESUMABLE
    return {**options, "checkpoint": path} if resumable else dict(options)


def derived_seed(seed: int, *labels: Any) -> int:
    """A seed for one task, which does not depend on what other tasks there are."""
    entropy = [seed, zlib.crc32(json.dumps(labels).encode())]
    return int(np.random.SeedSequence(entropy).generate_state(1)[0] >> 1)


def fingerprint(*inputs: Any) -> str:
    """A digest of models, data and options, which changes when any of them or mortjax's version does."""

    def encode(value: Any) -> Any:
        if isinstance(value, Model):
            return to_json(value)
        if dataclasses.is_dataclass(value):
            return vars(value)
        if isinstance(value, xr.Dataset):
            return {str(name): variable.values for name, variable in value.variables.items()}
        if hasattr(value, "__array__"):
            array = np.asarray(value)
            if array.dtype.kind in "OU":
                return array.tolist()
            return [array.shape, hashlib.sha256(array.astype(float).tobytes()).hexdigest()]
        return str(value)

    text = json.dumps([__version__, *inputs], default=encode, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]
