"""Populations' data beside their forecasts, and the measurements that the checks make of them. NumPy."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mortjax.data.labels import span_label
from mortjax.lifetables.closure import Closure, close, closed_groups, is_closable

#: A few draws show cheaply that all is well. Many are used where an interval comes near its limit.
_FEW_DRAWS, MANY_DRAWS = 125, 2000
_RECENT_YEARS, _TREND_PERIODS, _BAND_YEARS = 3, 12, 5
#: In log rates, the least departure from the trend that makes a year odd.
_ODD = 0.07
_LONGEST_SHOCK, _FEWEST_PERIODS = 3, 4
PANDEMIC = (2020, 2021, 2022)
#: Stands in for the births of a table of rates alone, whose noise is then judged from the rates themselves.
_RADIX = 1e6


class Gap(NamedTuple):
    """The first projected rates against the last observed ones, for each of some ranges of age.

    All but ``first`` are ``(population, range)``.
    """

    first: np.ndarray  # the position of each range's first age
    log_ratio: np.ndarray  # of projected to observed deaths
    error: np.ndarray  # its standard error by chance alone
    deaths: np.ndarray  # observed or projected, whichever are more


class Break(NamedTuple):
    """How far the last year, and then the projection, lie from the trend before it, in log rates ``(population,)``."""

    found: np.ndarray  # whether the last year lies far from it
    observed: np.ndarray
    projected: np.ndarray

    @property
    def is_followed(self) -> np.ndarray:
        """Whether the forecast keeps much of the departure."""
        return self.projected * self.observed > 0.3 * self.observed**2


@dataclass(frozen=True)
class Measurements:
    """Data ``(population, year, age)``, and draws of the rates in the years ``ahead``.

    The populations have the same years with data, and the same oldest age. ``exposure`` is None for rates alone.
    """

    years: np.ndarray
    step: int
    ages: np.ndarray
    widths: np.ndarray
    observed: np.ndarray
    exposure: np.ndarray | None
    used: np.ndarray  # the cells to judge by
    year_weight: np.ndarray  # (population, year)
    ahead: np.ndarray
    every_rate: np.ndarray  # (draw, population, year, age), of the whole forecast
    members: np.ndarray  # the positions of these populations in it
    has_intervals: bool
    from_observed: bool  # whether the forecast starts from the last observed rates
    extremes: np.ndarray  # the least and the greatest rate of the forecast
    borrows: bool = False  # whether they take their trend and their old ages from a population with more data
    moved: float = 0.0  # how far the program moved the last fitted log rates, once it had the years to come

    def some(self, which: np.ndarray | list[int]) -> "Measurements":
        """Those of the populations at these ascending positions."""
        if len(which) == len(self.members):
            return self
        return replace(
            self,
            observed=self.observed[which],
            exposure=None if self.exposure is None else self.exposure[which],
            used=self.used[which],
            year_weight=self.year_weight[which],
            members=self.members[which],
        )

    def rates(self, draws: slice, year: int) -> np.ndarray:
        """Some draws ``(draw, population, age)`` of one of the years ahead."""
        return self.every_rate[draws, self.members, year]

    @cached_property
    def seen(self) -> np.ndarray:
        """The positions of the years with data."""
        return np.flatnonzero(self.used[0].any(1))

    @cached_property
    def counts(self) -> tuple[np.ndarray, np.ndarray]:
        """Deaths and exposure, zero where they are not used."""
        if self.exposure is not None:
            return np.where(self.used, self.observed, 0.0), np.where(self.used, self.exposure, 0.0)
        lived = _RADIX * _lived(self.start, self.widths)[:, None] * self.used
        return lived * np.where(self.used, self.observed, 0.0), lived

    @property
    def horizon(self) -> int:
        """Years from the last data to the end of the projection."""
        return int(self.ahead[-1] - self.years[self.seen[-1]])

    @cached_property
    def _sorted(self) -> np.ndarray:
        return np.sort(np.stack([np.moveaxis(one, 0, -1) for one in self._some_draws]), axis=-1)

    @cached_property
    def _some_draws(self) -> list[np.ndarray]:
        return [
            self.rates(slice(None, None, -(-len(self.every_rate) // _FEW_DRAWS)), year) for year in (0, -1)
        ]

    def quantile(self, probability: float) -> np.ndarray:
        """Of the rates ``(2, population, age)`` in the first and the last year ahead."""
        return self._sorted[..., round(probability * (self._sorted.shape[-1] - 1))]

    @property
    def start(self) -> np.ndarray:
        """The median rates ``(population, age)`` of the first year ahead."""
        return self.quantile(0.5)[0]

    @cached_property
    def last_age(self) -> float:
        """The age at which the data end."""
        last = np.flatnonzero(self.used[0].any(0))[-1]
        return float(self.ages[last] + self.widths[last])

    def expectancy(self, rates: np.ndarray) -> np.ndarray:
        """Life expectancy at the first age under ``(..., age)``; temporary if they cannot be closed."""
        closure: Closure = "kannisto" if is_closable(self.ages, self.widths) else "truncate"
        widths = closed_groups(self.ages, self.widths, closure)[1]
        return _lived(close(rates, self.ages, self.widths, closure), widths).sum(-1)

    @property
    def expectancy_name(self) -> str:
        """What ``expectancy`` gives, in words."""
        if is_closable(self.ages, self.widths):
            return f"life expectancy at age {self.ages[0]}"
        return f"life expectancy within {self.age_range(0, -1)}"

    @cached_property
    def expectancies(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """That in the first year ahead, its gain for a unit fall in all log rates, and the last year's sorted draws."""
        shifted = self.start * np.exp([0.0, -0.1, 0.1])[:, None, None]
        found = self.expectancy(np.concatenate([shifted, self._some_draws[1]]))
        return found[0], np.maximum((found[1] - found[2]) / 0.2, 1e-9), np.sort(found[3:], axis=0)

    def last_intervals(self, closely: bool) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the last year's 95% intervals: of life expectancy ``(2, population)``, and of the rates."""
        if not closely:
            return _ends(self.expectancies[2]), _ends(np.moveaxis(self._sorted[1], -1, 0))
        rates = self.rates(slice(MANY_DRAWS), -1)
        return _ends(np.sort(self.expectancy(rates), axis=0)), _ends(np.sort(rates, axis=0))

    @cached_property
    def passes_over(self) -> np.ndarray:
        """Whether each forecast passes over an odd last year. The gaps need all the populations to agree in this."""
        return self.trend_break.found & ~self.trend_break.is_followed

    @cached_property
    def ordinary(self) -> np.ndarray:
        """The positions of the years with data, less such a last one."""
        return self.seen[:-1] if self.passes_over[0] else self.seen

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

    def _gap(self, first: np.ndarray) -> Gap:
        rows = self.ordinary[-_TREND_PERIODS:]
        deaths, exposure = (array[:, rows] for array in self.counts)
        deaths, expected = (
            np.add.reduceat(a, first, axis=2) for a in (deaths, exposure * self.start[:, None])
        )
        count, share = len(self.recent), self.year_weight[:, self.recent, None]
        died, due = ((share * a[:, -count:]).sum(1) for a in (deaths, expected))
        error = 2 / (np.sqrt(died + 0.5) + np.sqrt(due + 0.5))
        if self.exposure is None and len(rows) > 2:
            bends = np.diff(np.log((deaths + 0.5) / (expected + 0.5)), 2, axis=1)
            error = np.hypot(error, _median(np.abs(bends)) / (0.6745 * np.sqrt(6 * count)))
        # Mortality goes on changing between the middle of those years and the first one ahead.
        ratio, waited = np.log((due + 0.5) / (died + 0.5)), self.ahead[0] - self.years[self.recent].mean()
        ratio -= np.clip(ratio, -0.02 * waited - self._passed_excess, 0.0)
        return Gap(first, ratio, error, np.maximum(died, due))

    @cached_property
    def _passed_excess(self) -> np.ndarray | float:
        """How far the pandemic lifts the ``recent`` log rates above those of the years since, ``(population, 1)``."""
        years = self.years[self.recent]
        if years[-1] < PANDEMIC[-1] or not np.isin(years[:-1], PANDEMIC).any():
            return 0.0
        since = years >= min(years[-1], PANDEMIC[-1] + 1)
        deaths, exposure = (array[:, self.recent] for array in self.counts)
        counts = np.stack([deaths.sum(2), (exposure * self.start[:, None]).sum(2)])
        whole, calm = (np.divide(*counts[..., rows].sum(2) + 0.5) for rows in (slice(None), since))
        return np.maximum(np.log(whole / calm), 0.0)[:, None]

    def ages_of(self, gap: Gap, index: int) -> str:
        """One of the ranges of ``gap``, in words."""
        first, last = gap.first[index], np.append(gap.first[1:], len(self.ages))[index] - 1
        return self.age_range(first, last)

    def age_range(self, first: int, last: int) -> str:
        """The ages from one position to another, in words."""
        width = self.ages[last] + self.widths[last] - self.ages[first]
        return f"age{'s' * int(width != 1)} {span_label(self.ages[first], width)}"

    @cached_property
    def trend_break(self) -> Break:
        """The last year against a robust line through the years before."""
        usual = self._break(self.seen)
        if self.step > 1 or not (is_low := usual.found & (usual.observed < 0)).any():
            return usual
        # Three bad years lift even a robust line, and a return to normal would then look like a year cut short.
        calm = self.seen[np.append(~np.isin(self.years[self.seen[:-1]], PANDEMIC), True)]
        if len(calm) < _FEWEST_PERIODS:
            return usual
        return Break(*(np.where(is_low, *pair) for pair in zip(self._break(calm), usual, strict=True)))

    def _break(self, seen: np.ndarray) -> Break:
        rows = seen[-_TREND_PERIODS:]
        if len(rows) < _FEWEST_PERIODS:
            nothing = np.zeros(len(self.members))
            return Break(nothing > 0, nothing, nothing)
        left, slope, due = self._detrended(rows)
        centre = _median(left[:, :-1])
        error = np.maximum(_median(np.abs(left[:, :-1] - centre[:, None])) / 0.6745, due[:, -1] ** -0.5)
        first = (self.counts[1][:, rows[-1]] * self.start).sum(1) + 0.5
        projected = np.log(first / due[:, -1]) - slope * (self.ahead[0] - self.years[rows[-1]])
        observed = left[:, -1] - centre
        return Break(np.abs(observed) >= np.maximum(_ODD, 3.5 * error), observed, projected - centre)

    @property
    def odd_run(self) -> list[int]:
        """For one population with an odd last year: that, and the years just before it that depart the same way."""
        rows = self.seen[-_TREND_PERIODS:]
        left = self._detrended(rows)[0]
        back = (left - _median(left[:, :-1]))[0, ::-1][:_LONGEST_SHOCK]
        count = 1 + np.cumprod(back[1:] * np.sign(back[0]) > _ODD).sum()
        return self.years[rows[-count:]].tolist()

    def odd_years(self, index: int) -> list[int]:
        """The years whose deaths in one population lie far from those of the years around them."""
        if len(self.seen) < 5:
            return []
        left, _, due = (array[0] for array in self.some([index])._detrended(self.seen))
        around = _median(sliding_window_view(np.pad(left, 2, "reflect"), 5))
        return self.years[self.seen][np.abs(left - around) > np.maximum(0.15, 5 / np.sqrt(due))].tolist()

    def _detrended(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Log standardised mortality less its Theil-Sen trend, that slope, and the standard's deaths.

        The last year has no say in the standard or the slope.
        """
        deaths, exposure = (array[:, rows] for array in self.counts)
        standard = deaths[:, :-1].sum(1) / np.maximum(exposure[:, :-1].sum(1), 1e-300)
        due = (exposure * standard[:, None]).sum(2) + 0.5
        level, years = np.log((deaths.sum(2) + 0.5) / due), self.years[rows]
        earlier, later = np.triu_indices(len(rows) - 1, 1)
        slope = _median((level[:, later] - level[:, earlier]) / (years[later] - years[earlier]))
        return level - slope[:, None] * (years - years[-1]), slope, due


def _median(values: np.ndarray) -> np.ndarray:
    """Along the second axis. For a few values, several times quicker than NumPy's."""
    ordered, count = np.sort(values, axis=1), values.shape[1]
    return (ordered[:, count // 2] + ordered[:, (count - 1) // 2]) / 2


def _ends(ordered: np.ndarray) -> np.ndarray:
    return ordered[[round(probability * (len(ordered) - 1)) for probability in (0.025, 0.975)]]


def _lived(rates: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Years lived in each group ``(..., age)`` by one who starts the first, at a constant force in each."""
    rates = np.maximum(rates, 1e-12)
    alive = np.exp(-np.cumsum(rates * widths, axis=-1))
    return -np.diff(alive, prepend=1.0) / rates
