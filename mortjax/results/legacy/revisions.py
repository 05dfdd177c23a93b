"""A model as an earlier revision defined it."""

import functools
from typing import Any

from mortjax.modelling.model import Model
from mortjax.runtime.digest import is_ours

#: Today's. Raise it with any change to a default prior or to a model's form, and freeze the old one in this folder.
REVISION = 3


def at_revision(model: Model, revision: int) -> Model:
    """``model``, or a twin of it that runs as it did at ``revision``."""
    kind: type = type(model)
    return model if revision == REVISION else _recast(model, _twin(kind, revision))


def revision_of(model: Model) -> int:
    """The revision under which ``model`` runs."""
    return getattr(model, "_revision", REVISION)


def without_revision(model: Model) -> Model:
    """The model of which this is a twin, or else itself."""
    return model if revision_of(model) == REVISION else _recast(model, model._today)  # type: ignore[attr-defined]


@functools.cache  # one class, so that twins share compiled programs
def _twin(kind: type, revision: int) -> type:
    from mortjax.models.age_period.model import Bilinear
    from mortjax.results.legacy import priors, trend  # they import most of the zoo

    mixins: list[Any] = [trend.UniformSmoothTrend, trend.UniformCoherentTrend, priors.EveryYear]
    mixins += [priors.PlainCoordinates] * (issubclass(kind, Bilinear) or not is_ours(kind))
    mixins += [priors.VagueDYSM, priors.VaguePriors] * (revision == 1)
    mixins = [mixin for mixin in mixins if issubclass(kind, mixin.__base__)]
    if not mixins:
        return kind
    # A user's subclass keeps its own methods, so it comes first unless it is what a mixin extends.
    before = [mixin for mixin in mixins if mixin.__base__ is kind]
    bases = (*before, *[kind] * (not before), *(mixin for mixin in mixins if mixin not in before))
    return type(kind.__name__, bases, {"_revision": revision, "_today": kind, "__module__": __name__})


def _recast(model: Model, kind: type) -> Any:
    twin: Model = object.__new__(kind)
    vars(twin).update(vars(model))
    return twin
