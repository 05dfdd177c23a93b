"""A user's priors in format 2, which stored their fields without names, in an order that only that process knew."""

import inspect
import itertools
import json
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from numpyro.distributions import Distribution

from mortjax.modelling.priors import Priors
from mortjax.results.saved_priors import class_named, decode


def best_reading(
    text: str, wrong_in: Callable[[dict[str, Distribution]], list[str]]
) -> tuple[dict[str, Distribution], list[str]]:
    """The stored priors, each read again until ``wrong_in`` no longer names it, and the names that it still gives."""
    choices = readings(text)

    def next_for(names: Iterable[str]) -> dict[str, Distribution]:
        found = {name: next(choices[name], None) for name in names if name in choices}
        return {name: prior for name, prior in found.items() if isinstance(prior, Distribution)}

    priors = next_for(choices)
    while (wrong := wrong_in(priors)) and (others := next_for(wrong)):
        priors |= others
    return priors, wrong


def readings(text: str) -> dict[str, Iterator[Distribution]]:
    """Each distribution that a stored prior may stand for. A result's ``log_prior`` tells which of them it is."""
    return {name: _readings(stored) for name, stored in json.loads(text).items()}


def _readings(stored: Any) -> Iterator[Any]:
    try:
        kind = class_named(stored["class"]) if isinstance(stored, dict) and "fields" in stored else object
        if not issubclass(kind, Distribution):
            yield decode(stored)
            return
        arrays, others = (_orders(part["tuple"]) for part in stored["fields"]["tuple"])
        seen = set()
        for order, rest in itertools.product(arrays, others):
            for parts in itertools.product(*map(_readings, order)):
                found = _built(kind, parts, tuple(map(decode, rest)))
                if found is not None and (key := Priors({"": found})) not in seen:
                    seen.add(key)
                    yield found
    except (LookupError, TypeError, ValueError):  # its class is not imported
        return


def _orders(items: list[Any]) -> list[tuple]:
    return [*{json.dumps(order): order for order in itertools.permutations(items)}.values()]


def _built(kind: type[Distribution], arrays: tuple, others: tuple) -> Distribution | None:
    """The distribution with these fields, if they make one."""
    named = dict(zip(kind.gather_pytree_aux_fields(), others, strict=True))
    if not all(
        isinstance(named.get(flag), bool | None) for flag in ("_validate_args", "has_enumerate_support")
    ):
        return None
    try:
        stored = found = kind.tree_unflatten(others, arrays)
        names = [name for name in inspect.signature(kind).parameters if name != "validate_args"]
        if kind.__module__.startswith("numpyro.") and all(hasattr(stored, name) for name in names):
            # What it derives from its arguments may serve only its sampler, and so not show in its density.
            found = kind(**{name: getattr(stored, name) for name in names})
        density = jax.eval_shape(lambda value: found.log_prob(value), np.zeros(found.shape()))
    except Exception:  # fields out of order may fail in any way
        return None
    return found if density.shape == found.batch_shape and _shapes(found) == _shapes(stored) else None


def _shapes(distribution: Distribution) -> tuple:
    return distribution.batch_shape, distribution.event_shape
