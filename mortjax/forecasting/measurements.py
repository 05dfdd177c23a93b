"""One population's data beside its forecast, and the measurements that the checks make of them. NumPy."""

import statistics
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mortjax.data.labels import span_label
from mortjax.lifetables.closure import Closure, close, closed_groups, is_closable
from mortjax.statespace.weights import year_weights

#: A few draws show cheaply that all is well. Many are used where an interval comes near its limit.
_FEW_DRAWS, _MANY_DRAWS = 125, 2000
_RECENT_YEARS, _TREND_PERIODS, _BAND_YEARS = 3, 12, 5
#: Stands in for the births of a table of rates alone, whose noise is then judged from the rates themselves.
_RADIX = 1e6


class Gap(NamedTuple):
    """The first projected rates against the last observed ones, for each of some ranges of age."""

    first: np.ndarray  # the position of each range's first age
    log_ratio: np.ndarray  # of projected to observed deaths
    error: np.ndarray  # its standard error by chance alone
    deaths: np.ndarray  # observed or projected, whichever are more


class Break(NamedTuple):
    """How far the last year, and then the projection, lie from the trend before it, in log rates."""

    year: int
    observed: float
    projected: float

    @property
    def is_followed(self) -> bool:
        """Whether the forecast keeps much of the departure."""
        return bool(self.projected / self.observed > 0.3)


@dataclass(frozen=True)
class Measurements:
    """Data ``(year, age)``, and draws ``(draw, year, age)`` of the rates in the years ``ahead``.

    ``exposure`` is None for rates alone.
    """

    years: np.ndarray
    step: int
    ages: np.ndarray
    widths: np.ndarray
    observed: np.ndarray
    exposure: np.ndarray | None
    weight: np.ndarray
    ahead: np.ndarray
    rates: np.ndarray
    has_intervals: bool
    from_observed: bool  # whether the forecast starts from the last observed rates
    extremes: np.ndarray  # the least and the greatest rate of the forecast
    borrows: bool = False  # whether it takes its trend and its old ages from a population with more data

    @cached_property
    def used(self) -> np.ndarray:
        """The cells to judge by: those that were fitted, and any that were dropped for having no deaths."""
        fitted = self.weight > 0
        empty = (self.observed == 0) & fitted.any(1, keepdims=True)
        return fitted if self.exposure is None else fitted | (empty & (self.exposure > 0))

    @cached_property
    def seen(self) -> np.ndarray:
        """The positions of the years with data."""
        return np.flatnonzero(self.used.any(1))

    @cached_property
    def counts(self) -> tuple[np.ndarray, np.ndarray]:
        """Deaths and exposure ``(year, age)``, zero where they are not used."""
        if self.exposure is not None:
            return np.where(self.used, self.observed, 0.0), np.where(self.used, self.exposure, 0.0)
        lived = _RADIX * _lived(self.start, self.widths) * self.used
        return lived * np.where(self.used, self.observed, 0.0), lived

    @property
    def horizon(self) -> int:
        """Years from the last data to the end of the projection."""
        return int(self.ahead[-1] - self.years[self.seen[-1]])

    @cached_property
    def _sorted(self) -> np.ndarray:
        return np.sort(self.some_draws.transpose(1, 2, 0), axis=-1)

    @cached_property
    def some_draws(self) -> np.ndarray:
        """The rates ``(draw, 2, age)`` of the first and the last year ahead."""
        return self.rates[:: -(-len(self.rates) // _FEW_DRAWS), [0, -1]]

    def quantile(self, probability: float) -> np.ndarray:
        """Of the rates ``(2, age)`` in the first and the last year ahead."""
        return self._sorted[..., round(probability * (self._sorted.shape[-1] - 1))]

    @property
    def start(self) -> np.ndarray:
        """The median rates ``(age,)`` of the first year ahead."""
        return self.quantile(0.5)[0]

    @cached_property
    def last_age(self) -> float:
        """The age at which the data end."""
        last = np.flatnonzero(self.used.any(0))[-1]
        return float(self.ages[last] + self.widths[last])

    def expectancy(self, rates: np.ndarray) -> np.ndarray:
        """Life expectancy at the first age under ``(schedule, age)``; temporary if they cannot be closed."""
        closure: Closure = "kannisto" if is_closable(self.ages, self.widths) else "truncate"
        widths = closed_groups(self.ages, self.widths, closure)[1]
        return _lived(close(rates, self.ages, self.widths, closure), widths).sum(-1)

    @cached_property
    def expectancies(self) -> tuple[float, float, np.ndarray]:
        """That in the first year ahead, its gain for a unit fall in all log rates, and draws of the last year's."""
        found = self.expectancy(
            np.vstack([self.start * np.exp([[0.0], [-0.1], [0.1]]), self.some_draws[:, 1]])
        )
        return found[0], max((found[1] - found[2]) / 0.2, 1e-9), found[3:]

    def last_intervals(self, closely: bool) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the last year's 95% intervals, of life expectancy ``(2,)`` and of the rates ``(2, age)``."""
        rates = np.sort(self.rates[:_MANY_DRAWS, -1], axis=0) if closely else self._sorted[1].T
        years = self.expectancy(self.rates[:_MANY_DRAWS, -1]) if closely else self.expectancies[2]
        ends = [round(probability * (len(years) - 1)) for probability in (0.025, 0.975)]
        return np.sort(years)[ends], rates[ends]

    @cached_property
    def ordinary(self) -> np.ndarray:
        """The positions of the years with data, less an odd last one that the forecast passes over."""
        return self.seen[:-1] if self.trend_break and not self.trend_break.is_followed else self.seen

    @cached_property
    def recent(self) -> np.ndarray:
        """The last of those, which span three years; or the one year from which the forecast started."""
        return self.ordinary[-(1 if self.from_observed else max(_RECENT_YEARS // self.step, 1)) :]

    @cached_property
    def by_age(self) -> Gap:
        """The gap at each age."""
        return self._gap(np.arange(len(self.ages)))

    @cached_property
    def by_band(self) -> Gap:
        """The gap in bands of five years of age, with infants apart."""
        return self._gap(np.unique(self.ages // _BAND_YEARS + (self.ages > 0), return_index=True)[1])

    @cached_property
    def overall(self) -> Gap:
        """The gap over all ages."""
        return self._gap(np.zeros(1, int))

    @cached_property
    def _year_weight(self) -> np.ndarray:
        return year_weights(self.weight)

    def _gap(self, first: np.ndarray) -> Gap:
        rows = self.ordinary[-_TREND_PERIODS:]
        deaths, exposure = (array[rows] for array in self.counts)
        deaths, expected = (np.add.reduceat(a, first, axis=1) for a in (deaths, exposure * self.start))
        count = len(self.recent)
        share = self._year_weight[self.recent, None]
        died, due = ((share * a[-count:]).sum(0) for a in (deaths, expected))
        error = 2 / (np.sqrt(died + 0.5) + np.sqrt(due + 0.5))
        if self.exposure is None and len(rows) > 2:
            bends = np.diff(np.log((deaths + 0.5) / (expected + 0.5)), 2, axis=0)
            error = np.hypot(error, np.median(np.abs(bends), axis=0) / (0.6745 * np.sqrt(6 * count)))
        # Mortality goes on changing between the middle of those years and the first one ahead.
        ratio, waited = np.log((due + 0.5) / (died + 0.5)), self.ahead[0] - self.years[self.recent].mean()
        ratio -= np.clip(ratio, -0.02 * waited, 0.0)
        return Gap(first, ratio, error, np.maximum(died, due))

    def ages_of(self, gap: Gap, index: int) -> str:
        """One of the ranges of ``gap``, in words."""
        first, last = gap.first[index], np.append(gap.first[1:], len(self.ages))[index] - 1
        return self.age_range(first, last)

    def age_range(self, first: int, last: int) -> str:
        """The ages from one position to another, in words."""
        width = self.ages[last] + self.widths[last] - self.ages[first]
        return f"age{'s' * int(width != 1)} {span_label(self.ages[first], width)}"

    @cached_property
    def trend_break(self) -> Break | None:
        """The last year against a robust line through the years before, if it lies far from that."""
        rows = self.seen[-_TREND_PERIODS:]
        if len(rows) < 4:
            return None
        (left, slope, due), years = self._detrended(rows), self.years[rows]
        centre = _median(left[:-1])
        error = max(_median(np.abs(left[:-1] - centre)) / 0.6745, due[-1] ** -0.5)
        if abs(left[-1] - centre) < max(0.07, 3.5 * error):
            return None
        first = self.counts[1][rows[-1]] @ self.start + 0.5
        projected = np.log(first / due[-1]) - slope * (self.ahead[0] - years[-1])
        return Break(int(years[-1]), left[-1] - centre, projected - centre)

    def odd_years(self) -> list[int]:
        """The years whose deaths lie far from those of the years around them."""
        if len(self.seen) < 5:
            return []
        left, _, due = self._detrended(self.seen)
        around = np.median(sliding_window_view(np.pad(left, 2, "reflect"), 5), axis=1)
        return self.years[self.seen][np.abs(left - around) > np.maximum(0.15, 5 / np.sqrt(due))].tolist()

    def _detrended(self, rows: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        """Log standardised mortality less its Theil-Sen trend, that slope, and the standard's deaths.

        The last year has no say in the standard or the slope.
        """
        deaths, exposure = (array[rows] for array in self.counts)
        due = exposure @ (deaths[:-1].sum(0) / np.maximum(exposure[:-1].sum(0), 1e-300)) + 0.5
        level, years = np.log((deaths.sum(1) + 0.5) / due), self.years[rows]
        rise, run = (a[:-1, None] - a[:-1] for a in (level, years))
        slope = _median(rise[run > 0] / run[run > 0])
        return level - slope * (years - years[-1]), slope, due


def _median(values: np.ndarray) -> float:
    """For a few values, several times quicker than NumPy's."""
    return statistics.median(values.tolist())


def _lived(rates: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Years lived in each group ``(..., age)`` by one who starts the first, at a constant force in each."""
    rates = np.maximum(rates, 1e-12)
    alive = np.exp(-np.cumsum(rates * widths, axis=-1))
    return -np.diff(alive, prepend=1.0) / rates
