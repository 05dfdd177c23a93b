"""The hazard of lives at any age and date, whose force changes on each birthday and each 1 January."""

import numpy as np

from mortjax.lifetables.forces import Array

_OLDER, _LATER = np.array([0, 1, 0, 1]), np.array([0, 0, 1, 1])


def cumulative_hazard(table: Array, ages: np.ndarray, time: float, years: int, offsets: np.ndarray) -> Array:
    """The hazard ``(..., life, year, offset)`` up to each of ``offsets``, from 0 to 1, in each of the next years.

    ``ages (life,)`` and ``time`` are counted from the first cell of ``table (..., year, age)``, whose edges hold
    beyond it.
    """
    xp, ends = table.__array_namespace__(), np.append(offsets, 1.0)
    birthday, new_year = 1 - ages[:, None] % 1, 1 - time % 1
    first, second = np.minimum(birthday, new_year), np.maximum(birthday, new_year)
    between = np.clip(ends, first, second) - first
    # Each year from now passes through three of four cells, and for the same spells.
    spells = [np.minimum(ends, first), between * (birthday < new_year), between * (birthday > new_year)]
    spells.append(np.maximum(ends - second, 0))
    used = np.any(spells, axis=(1, 2)) | (not len(ages))
    whole, which = np.unique(ages // 1, return_inverse=True)
    step = np.arange(years)[:, None]
    rows = np.clip(int(time // 1) + step + _LATER[used], 0, table.shape[-2] - 1)
    columns = np.clip(whole.astype(int)[:, None, None] + step + _OLDER[used], 0, table.shape[-1] - 1)
    cells = xp.take(table.reshape(*table.shape[:-2], -1), (rows * table.shape[-1] + columns)[which], axis=-1)
    lengths = np.stack(spells, axis=1)[:, used]
    yearly = (cells[..., :-1, :] @ lengths[..., -1:])[..., 0]
    start = xp.cumsum(xp.concatenate([xp.zeros_like(cells[..., :1, 0]), yearly], axis=-1), axis=-1)[..., None]
    return start + cells @ lengths[..., :-1] if offsets.any() else xp.repeat(start, len(offsets), axis=-1)
