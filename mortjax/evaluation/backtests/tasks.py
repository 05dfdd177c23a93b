"""Fits as independent tasks: their checks, seeds and identities."""

import dataclasses
import hashlib
import inspect
import json
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mortjax import __version__
from mortjax.data.validation import observations
from mortjax.inference.fit import fit
from mortjax.inference.request import RESUMABLE, check_settings, choose_engine
from mortjax.modelling.model import Model
from mortjax.results.definitions import edition
from mortjax.results.legacy.checkpoints import LATER_FIELDS, as_released
from mortjax.results.legacy.revisions import REVISION
from mortjax.results.saved_model import to_json
from mortjax.runtime.memory import require_memory


def check_fit(model: Model, options: Mapping[str, Any]) -> None:
    """Refuse now the options that `fit` would refuse only when its task's turn came."""
    shared = inspect.signature(fit).parameters
    method, *_ = choose_engine(
        model, options.get("method"), {key: options[key] for key in options if key not in shared}
    )
    check_settings(
        model, method, options.get("precision", "float64"), batching=options.get("batching", "auto")
    )


def require_forecast_memory(data: xr.Dataset, horizon: int, draws: int) -> None:
    """Refuse before a task's fit the forecast that would be refused after it."""
    numbers = float(draws) * horizon * observations(data).size / data.sizes["year"]
    require_memory(numbers, "The forecast", "Lower draws= or horizon=.")


def with_checkpoint(model: Model, options: Mapping[str, Any], path: Path) -> dict[str, Any]:
    """Options of `fit`, with a checkpoint if the method keeps one."""
    resumable = (options.get("method") or model.methods[0]) in RESUMABLE
    return {**options, "checkpoint": path} if resumable else dict(options)


def derived_seed(seed: int, *labels: Any) -> int:
    """A seed for one task, which does not depend on what other tasks there are."""
    entropy = [seed, zlib.crc32(json.dumps(labels).encode())]
    return int(np.random.SeedSequence(entropy).generate_state(1)[0] >> 1)


def fingerprints(*inputs: Any) -> list[str]:
    """Digests of models, data and options: the one to save work under, and the one that it may have already."""
    return [
        _digest([REVISION, *inputs], lambda model: to_json(model) + edition(model)),
        _digest(inputs, lambda model: as_released(model)[1], LATER_FIELDS),
    ]


def _digest(inputs: Sequence[Any], spell: Callable[[Model], str], without: Sequence[str] = ()) -> str:
    def encode(value: Any) -> Any:
        if isinstance(value, Model):
            return spell(value)
        if dataclasses.is_dataclass(value):
            return {name: item for name, item in vars(value).items() if name not in without}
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
