"""Several populations as one, by indirect standardisation."""

from dataclasses import replace

import numpy as np

from mortjax.modelling.cells import Cells
from mortjax.statespace.families import Counts

_ROUNDS = 30
#: With this many expected deaths, a population's level at one age is half its own and half that over all ages.
_CREDIBILITY = 50.0


def pooled(cells: Cells) -> Cells:
    """The sum of the populations, with each one's exposure scaled by its relative mortality.

    The pooled rate then holds steady when a population grows, or enters or leaves the data.
    """
    seen = cells.weight > 0
    deaths, exposure = seen * cells.deaths, seen * cells.exposure
    relative = np.ones((len(deaths), 1, cells.n_ages))
    for _ in range(_ROUNDS):
        lived = (relative * exposure).sum(0)
        expected = (exposure * deaths.sum(0) / np.where(lived > 0, lived, 1)).sum(1, keepdims=True)
        actual = deaths.sum(1, keepdims=True)
        overall = (actual.sum(2, keepdims=True) + 0.5) / (expected.sum(2, keepdims=True) + 0.5)
        relative = (actual + _CREDIBILITY * overall) / (expected + _CREDIBILITY)
        relative /= np.average(relative, 0, exposure.sum(1, keepdims=True) + 1e-300, keepdims=True)
    lived = (relative * exposure).sum(0)
    # A cell counts in full only if all of its data do, and not at all only if none do.
    weight = (cells.weight * relative * exposure).sum(0) / np.where(lived > 0, lived, 1)
    return replace(cells, counts=Counts.build(deaths.sum(0), lived, weight.round(12)), n_populations=None)
