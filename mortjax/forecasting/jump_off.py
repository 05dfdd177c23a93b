"""The graduated jump-off, for a model that follows where most deaths fall and says little of other ages. NumPy."""

import numpy as np

from mortjax.modelling.cells import Cells

JUMP_OFFS = ("fitted", "observed", "graduated")
#: Graduation pools so many of the last years, and then neighbouring ages until they hold so many deaths.
_YEARS, _DEATHS = 3, 40
#: An age shares its change with those that hold about this share of a life table's deaths on either side.
_POOLED_SHARE = 0.05
#: The weight of all other ages, so that a future in which a band of ages is left empty still has deaths there.
_DISTANT = 0.003


def graduated(cells: Cells, fitted: np.ndarray, future: np.ndarray) -> np.ndarray:
    """Start ``future (draw, [population], year, age)`` from graduated rates, and pool its changes where few die.

    ``fitted ([population], year, age)`` are the central rates of the years of the data.
    """
    rebased, widths = np.empty_like(future), np.array(cells.widths)
    for index in np.ndindex(fitted.shape[:-2]):
        weight, own = cells.weight[index], fitted[index]
        recent = np.flatnonzero(weight.any(1))[-max(_YEARS // cells.step, 1) :]
        actual, expected = (
            (weight * a)[recent].sum(0) for a in (cells.deaths[index], cells.exposure[index] * own)
        )
        start = own[-1] * _ratio(
            actual, expected, cells.ages[0] == 0, _DEATHS if cells.has_counts else 1e-300
        )
        pool = _pooling(start, widths)
        rebased[:, *index] = start * (future[:, *index] @ pool) / (own[-1] @ pool)
    return rebased


def _ratio(actual: np.ndarray, expected: np.ndarray, has_infants: bool, enough: float) -> np.ndarray:
    """Actual over expected deaths ``(age,)``, each in the narrowest band of ages around it with ``enough``."""
    at = np.arange(len(actual))
    alike = ((at == 0) == (at[:, None] == 0)) | (not has_infants) | (actual[0] == 0)
    bands = (np.abs(at - at[:, None]) <= at[:, None, None]) & alike  # (half-width, age, age)
    died, due = bands @ actual, bands @ expected
    half = (died >= np.minimum(enough, died[-1])).argmax(0)
    return np.where(died[half, at] > 0, died[half, at] / np.maximum(due[half, at], 1e-300), 1.0)


def _pooling(rates: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Weights ``(age, age)`` whose columns add up the deaths around each age, in the life table of ``rates``."""
    alive = np.exp(-np.cumsum(rates * widths))
    deaths = -np.diff(alive, prepend=1.0)
    place = (deaths.cumsum() - deaths / 2) / deaths.sum()
    near = np.exp(-0.5 * ((place - place[:, None]) / _POOLED_SHARE) ** 2)
    return (deaths / rates)[:, None] * (near + _DISTANT)
