"""Arrays of separate populations, and of stacks of them, joined along one axis."""

import threading
from collections.abc import Mapping
from typing import Any

import numpy as np

from mortjax.modelling.stacks import Members


class Joined:
    """Collects named arrays whose population axis is ``axis``. With no ``count``, one part is the whole."""

    def __init__(self, count: int | None, axis: int) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self._count, self._axis, self._lock = count, axis, threading.Lock()

    def put(self, members: Members, arrays: Mapping[str, Any]) -> None:
        """Store the arrays of one population, which lack that axis, or of a stack. Threads may share this."""
        if self._count is None:
            self.arrays |= arrays
            return
        for name, array in arrays.items():
            array = np.asarray(array)
            with self._lock:
                if name not in self.arrays:
                    before, after = array.shape[: self._axis], array.shape[self._axis + np.ndim(members) :]
                    self.arrays[name] = np.empty((*before, self._count, *after), array.dtype)
                elif not np.can_cast(array.dtype, (whole := self.arrays[name]).dtype):
                    self.arrays[name] = whole.astype(np.promote_types(whole.dtype, array.dtype))
            self.arrays[name][*[slice(None)] * self._axis, members] = array
