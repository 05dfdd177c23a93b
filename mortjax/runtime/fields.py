"""A NumPyro distribution's fields by name. As a pytree it lists them in an order that differs between processes."""

from collections.abc import Iterator
from typing import Any

import jax
from numpyro.distributions import Distribution


def fields(distribution: Distribution) -> dict[str, Any]:
    """Its arrays and inner distributions: its parameters in their usual order, and then any others."""
    found = dict(zip(distribution.gather_pytree_data_fields(), distribution.tree_flatten()[0], strict=True))
    usual = [name for name in distribution.arg_constraints if name in found]
    return {name: found[name] for name in (*usual, *sorted(found))}


def leaves(tree: Any) -> Iterator[Any]:
    """The arrays of a pytree that may hold distributions, in the same order in every process."""
    for leaf in jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Distribution)):
        yield from leaves([*fields(leaf).values()]) if isinstance(leaf, Distribution) else [leaf]
