"""Any rates as the closed table by single ages, whose last age stands for all older ones."""

from typing import NamedTuple

import numpy as np

from mortjax.lifetables.closure import OPEN_AGE, Closure, close, closed_groups
from mortjax.lifetables.forces import CERTAIN_DEATH, Array, scaled
from mortjax.lifetables.spreading import spread_groups, spread_open_group


class Grid(NamedTuple):
    """The age groups of some rates, and how their table is to be made."""

    ages: np.ndarray  # lower bounds
    widths: np.ndarray  # inf for an open last group
    closure: Closure = "kannisto"
    force: bool = False  # whether the rates stand for probabilities, as -ln(1 - q) / width
    ends: bool = False  # whether all die in the last group, so that nothing follows it
    shock: float = 0.0  # the share by which each given q was lowered, as those of the closure must be

    @property
    def groups(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower bounds and widths of `closed_table`."""
        return closed_groups(self.ages, self.widths, self._closure)

    @property
    def is_grouped(self) -> bool:
        """Whether any group but an open one is wider than a year."""
        return bool((self.widths[np.isfinite(self.widths)] > 1).any())

    @property
    def is_truncated(self) -> bool:
        """Whether some outlive the rates, and so die at the age that follows them."""
        return self.closure == "truncate" and not self.ends and bool(np.isfinite(self.widths[-1]))

    @property
    def spreads_open_group(self) -> bool:
        """Whether rates rise through an open last group. A q that was given for one holds at all its ages."""
        held = self.closure == "constant" or (self.force and not self.is_grouped)
        return bool(np.isinf(self.widths[-1]) and self.ages[-1] < OPEN_AGE and not held)

    @property
    def last_given(self) -> int:
        """The oldest single age of the rates, or the age at which their last group is open."""
        return int(self.ages[-1] + (self.widths[-1] - 1 if np.isfinite(self.widths[-1]) else 0))

    @property
    def single_ages(self) -> np.ndarray:
        """The ages of `single_age_table`."""
        ages, widths = self.groups
        last = ages[-1] if np.isinf(widths[-1]) else self.last_given + self.is_truncated
        return np.arange(ages[0], (OPEN_AGE if self.spreads_open_group else last) + 1)

    @property
    def _closure(self) -> Closure:
        return "truncate" if self.ends else self.closure


def closed_table(rates: Array, grid: Grid) -> Array:
    """``rates (..., age)`` in their own groups, followed by the single ages of the closure."""
    return _shocked(close(_unshocked(rates, grid), grid.ages, grid.widths, grid._closure), grid)


def single_age_table(rates: Array, grid: Grid) -> Array:
    """The forces of mortality ``(..., age)`` at ``grid.single_ages``, from ``rates (..., age)``."""
    xp, rates = rates.__array_namespace__(), _unshocked(rates, grid)
    closed = close(rates, grid.ages, grid.widths, grid._closure)
    table = spread_groups(closed, *grid.groups, grid.force)
    if grid.spreads_open_group:
        known = xp.concatenate([table[..., :-1], rates[..., -1:]], axis=-1)
        table = xp.concatenate([table[..., :-1], spread_open_group(known, grid.ages[0])], axis=-1)
    if grid.is_truncated:
        table = xp.concatenate([table, xp.full_like(table[..., :1], CERTAIN_DEATH)], axis=-1)
    return _shocked(table, grid)


def _shocked(rates: Array, grid: Grid) -> Array:
    return scaled(rates, 1 - grid.shock) if grid.shock else rates


def _unshocked(rates: Array, grid: Grid) -> Array:
    return scaled(rates, 1 / (1 - grid.shock)) if grid.shock else rates
