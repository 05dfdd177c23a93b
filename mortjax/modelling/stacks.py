"""Stacks: populations that are modelled separately, and worked on as one array.

In a stack's ``Cells`` every array has a first axis of members. In its draws that axis follows those of the draws, as it
does in a result. A member that needs a warning, an error or a longer search is set apart, and worked on alone.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from mortjax.modelling.cells import Cells

#: The position of one population, or those of a stack. A stack is padded by repeating some of its members.
Members = int | np.ndarray
#: Fewer populations are not worth a compiled program of their own.
FEWEST = 8


class Apart(Exception):
    """Some members of a stack cannot stay in it. With ``regroup``, they may form a stack of their own."""

    def __init__(self, special: Any, regroup: bool = False) -> None:
        self.special, self.regroup = special, regroup


def set_apart(cells: Cells, special: Any) -> None:
    """In a stack, raise ``Apart`` for the members with any true value in ``special (member, ...)``."""
    if cells.stacked and np.any(special):
        raise Apart(np.reshape(special, (len(special), -1)).any(1))


def commonest(values: Any) -> Any:
    """The value that all of a stack's members have. Any with another than most have are set apart."""
    kinds, kind, counts = np.unique(values, axis=0, return_inverse=True, return_counts=True)
    if len(kinds) > 1:
        raise Apart(kind.ravel() != counts.argmax(), regroup=True)
    return kinds[0].tolist()


def alike(kinds: np.ndarray) -> list[np.ndarray]:
    """The ascending positions of each set of equal rows."""
    if (kinds == kinds[0]).all():
        return [np.arange(len(kinds))]
    rows = np.ascontiguousarray(kinds).reshape(len(kinds), -1)
    kind = np.unique(rows.view(f"V{rows[0].nbytes}").ravel(), return_inverse=True)[1]
    return np.split(np.argsort(kind, kind="stable"), np.bincount(kind).cumsum()[:-1])


def in_stacks(kinds: np.ndarray, most: float, fewest: float | None = None) -> list[Members]:
    """Stacks of the populations whose rows of ``kinds`` are equal, and the others one by one.

    A stack's size is a power of two, up to ``most``, so that few programs are compiled.
    """
    fewest = fewest or FEWEST
    if min(most, len(kinds)) < fewest:
        return list(range(len(kinds)))
    found: list[Members] = []
    for same in alike(kinds):
        if len(same) < fewest:
            found += same.tolist()
            continue
        size = 2 ** int(min(np.log2(most), np.ceil(np.log2(len(same)))))
        found += [np.resize(part, size) for part in np.array_split(same, -(-len(same) // size))]
    return found


def over_members(function: Callable[[Any, Cells], Any], rows: Any, cells: Cells) -> Any:
    """Inside a compiled function, ``function(rows, cells)``. Of a stack, it is given one member at a time."""
    if not cells.stacked:
        return function(rows, cells)
    return jax.vmap(function, (1, 0), 1)(rows, replace(cells, stacked=False))
