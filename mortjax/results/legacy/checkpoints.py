"""How earlier releases named a run in its checkpoints and receipts."""

import itertools
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from numpyro.distributions import Distribution

from mortjax.modelling.model import Model
from mortjax.models.smooth_trend import SmoothTrend
from mortjax.results.legacy.revisions import REVISION, at_revision
from mortjax.results.legacy.trend import REVERSION
from mortjax.results.saved_model import to_json
from mortjax.runtime.fields import fields

#: What describes a backtest's window today, and did not up to revision 2.
LATER_FIELDS = ("interest",)
_MOST_DESCRIPTIONS = 1000


def as_released(model: Model) -> tuple[Model, list[str]]:
    """The options that the same call gave up to revision 2, and each JSON by which they may have been recorded."""
    if isinstance(model, SmoothTrend) and model.reversion == SmoothTrend.reversion:
        model = replace(model, reversion=REVERSION)
    recorded, texts = json.loads(to_json(model)), []
    if isinstance(model, SmoothTrend) and not model.cohort:
        del recorded["options"]["cohort"]
    for priors in itertools.islice(_descriptions(model.priors), _MOST_DESCRIPTIONS):
        recorded["options"]["priors"]["priors"] = priors
        texts.append(json.dumps(recorded))
    return model, [*dict.fromkeys(texts)]


def _descriptions(priors: Mapping[str, Any]) -> Iterator[dict[str, str]]:
    """A process listed the fields of each class of distribution in one order, which could be any."""
    names: dict[type, list[str]] = {}

    def listed(tree: Any, orders: Mapping[type, Sequence[str]]) -> Iterator[str]:
        for leaf in jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Distribution)):
            if isinstance(leaf, Distribution):
                own = fields(leaf)
                usual = names.setdefault(type(leaf), [*own])
                yield from listed([own[name] for name in orders.get(type(leaf), usual)], orders)
            else:
                yield str(np.asarray(leaf).tolist())

    def described(orders: Mapping[type, Sequence[str]]) -> dict[str, str]:
        return {name: f"{type(x).__name__}({', '.join(listed(x, orders))})" for name, x in priors.items()}

    described({})  # finds the classes
    for chosen in itertools.product(*map(itertools.permutations, names.values())):
        yield described(dict(zip(names, chosen, strict=True)))


def resumed(model: Model, saved: dict[str, Any] | None) -> tuple[Model, dict[str, Any]]:
    """The model with which a run goes on, given its checkpoint's options, and the options that name that model."""
    revision, text = REVISION if saved is None else saved.get("default_priors", 1), to_json(model)
    if saved is not None and revision < 3:
        model, texts = as_released(model)
        text = saved["model"] if saved.get("model") in texts else texts[0]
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
