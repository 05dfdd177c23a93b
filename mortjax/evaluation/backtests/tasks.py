"""Fits as independent tasks: their checks, seeds and identities."""

import dataclasses
import hashlib
import inspect
import json
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mortjax import __version__
from mortjax.data.validation import observations
from mortjax.inference.fit import fit
from mortjax.inference.request import RESUMABLE, check_settings, choose_engine
from mortjax.modelling.edits import edition
from mortjax.modelling.model import Model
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


def fingerprints(model: Model, *inputs: Any) -> list[str]:
    """Digests of ``inputs``, which hold ``model``: the one to save work under, and those that it may have already."""
    today = _digests([REVISION, *inputs], [to_json(model) + edition(model)])
    return today + _digests(inputs, as_released(model)[1], LATER_FIELDS)


def _digests(inputs: Sequence[Any], spellings: Sequence[str], without: Sequence[str] = ()) -> list[str]:
    """One for each way to spell the model."""
    gap = "\0model"

    def encode(value: Any) -> Any:
        if isinstance(value, Model):
            return gap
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
    texts = (text.replace(json.dumps(gap), json.dumps(one)) for one in spellings)
    return [hashlib.sha256(one.encode()).hexdigest()[:32] for one in texts]
