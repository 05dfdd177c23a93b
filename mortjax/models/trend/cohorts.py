"""A cohort effect: one value for each birth cohort, which it carries up an age each year."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from mortjax.models.trend.basis import OPEN_WIDTH

#: The correlation between the effects of cohorts born a year apart.
CORRELATION = 0.9


class Cohorts:
    """The cohorts that pass through a grid of ages and periods. An age group takes the mean of those in it."""

    def __init__(self, ages: ArrayLike, widths: ArrayLike, step: int) -> None:
        ends = np.add(ages, np.where(np.isfinite(widths), widths, OPEN_WIDTH))
        youngest = np.round(np.divide(ages, step)).astype(int)
        oldest = np.maximum(np.round(ends / step).astype(int), youngest + 1)
        self.step, self._top = step, oldest.max()
        self._first, self._end = self._top - oldest, self._top - youngest

    def count(self, periods: int) -> int:
        """How many cohorts are seen in so many periods."""
        return int(self._end.max()) + periods - 1

    def births(self, years: np.ndarray) -> np.ndarray:
        """Each cohort's year of birth, as the year less the age."""
        return years[0] + self.step * (np.arange(self.count(len(years))) + 1 - self._top)

    def effect(self, steps: Any) -> Any:
        """The stationary AR(1) process ``(..., cohort)`` of unit variance that standard normal ``steps`` drive."""
        order, kept = np.arange(steps.shape[-1]), CORRELATION**self.step
        factor = np.tril(kept ** np.abs(order[:, None] - order)) * np.where(order, (1 - kept**2) ** 0.5, 1)
        return jnp.matmul(steps, factor.T, precision="highest")

    def on_grid(self, effect: Any) -> Any:
        """An ``effect (cohort,)`` in each cell ``(period, age)``."""
        periods = np.arange(len(effect) - self.count(0))[:, None]
        if (self._end - self._first == 1).all():
            return effect[periods + self._first]
        total = jnp.append(0.0, effect.cumsum())
        return (total[periods + self._end] - total[periods + self._first]) / (self._end - self._first)
