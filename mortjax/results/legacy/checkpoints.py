"""How earlier releases named a run in its checkpoints and receipts."""

import json
from dataclasses import replace
from typing import Any

import numpy as np

from mortjax.modelling.model import Model
from mortjax.models.smooth_trend import SmoothTrend
from mortjax.results.legacy.revisions import REVISION, at_revision
from mortjax.results.legacy.trend import REVERSION
from mortjax.results.saved_model import to_json

#: What describes a backtest's window today, and did not up to revision 2.
LATER_FIELDS = ("interest",)


def as_released(model: Model) -> tuple[Model, str]:
    """The options that the same call gave up to revision 2, and the JSON by which they were recorded."""
    if not isinstance(model, SmoothTrend):
        return model, to_json(model)
    if model.reversion == SmoothTrend.reversion:
        model = replace(model, reversion=REVERSION)
    recorded = json.loads(to_json(model))
    if not model.cohort:
        del recorded["options"]["cohort"]
    return model, json.dumps(recorded)


def resumed(model: Model, saved: dict[str, Any] | None) -> tuple[Model, dict[str, Any]]:
    """The model with which a run goes on, given its checkpoint's options, and the options that name that model."""
    revision, text = REVISION if saved is None else saved.get("default_priors", 1), to_json(model)
    if revision < 3:
        model, text = as_released(model)
    return at_revision(model, revision), {"model": text, "default_priors": revision}


def binding(options: dict[str, Any], version: int) -> dict[str, Any]:
    """Those of a checkpoint's options that a call must repeat to resume it."""
    # In format 1 that was every model's default, so the call that wrote the file may ask for another now.
    if version == 1 and options.get("target_accept") == 0.85:
        return {name: value for name, value in options.items() if name != "target_accept"}
    return options


def with_later_outputs(outputs: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A checkpoint's statistics, with the one that NUTS did not record up to revision 2."""
    if "diverging" not in outputs:
        return outputs
    return {"diverged_at_first": np.zeros_like(outputs["diverging"])} | outputs
