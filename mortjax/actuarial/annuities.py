"""Annuities on one life or two, and assurances, for every draw of the rates."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np
import xarray as xr

from mortjax.actuarial import lives, schedules
from mortjax.actuarial.discounting import Curve, Interest
from mortjax.actuarial.life_tables import Kind
from mortjax.data.plausibility import check_number, warn_of_long_span, warn_of_percentage
from mortjax.errors import SlipWarning
from mortjax.lifetables.closure import Closure
from mortjax.lifetables.contingencies import present_value, year_of_annuity, year_of_assurance
from mortjax.lifetables.forces import scaled

Timing = Literal["advance", "arrears"]
Frequency = float | Literal["continuous"]
_YOUNGEST_PENSION_AGE, _OLDEST_PENSION_AGE = 55, 90
_LONGEST_TERM = 1000


def annuity(
    rates: Any,
    age: int | Sequence[int],
    interest: Interest,
    *,
    timing: Timing = "advance",
    deferral: int = 0,
    term: int | None = None,
    frequency: Frequency = 1,
    escalation: float = 0.0,
    kind: Kind = "cohort",
    year: int | None = None,
    closure: Closure = "kannisto",
) -> xr.DataArray:
    """Value payments of one a year while alive, for every draw of the rates.

    The force of mortality is constant within each year of age, so a year's survival is ``exp(-rate)``.

    Parameters
    ----------
    rates, kind, year, closure
        As in `life_table`, but following the cohort by default. A forecast that ends before the
        cohort reaches its last age is refused with the horizon that it needs. Its last year holds for ever.
    age
        The exact age at valuation. A list keeps an ``age`` dimension.
    interest
        A flat effective annual rate, such as 0.02, or a curve of spot rates: a sequence for maturities of
        1, 2, ... years, or a mapping, Series or DataArray of rates by maturity. A curve is interpolated
        linearly, and is flat beyond its ends.
    timing
        Whether each payment falls at the start of its period or at the end.
    deferral
        Years before the first year of payment.
    term
        The greatest number of years of payment; for life by default.
    frequency
        The number of equal payments in a year, such as 12; or ``"continuous"``.
    escalation
        The share by which payments rise after each year of payment, such as 0.01.

    Returns
    -------
    xarray.DataArray
        Expected present values, over the rates' dimensions other than age (and year, for a cohort).
    """
    terms = _Annuity(Curve.of(interest), deferral, term, escalation, timing, frequency)
    return _at_ages(terms, rates, age, kind, year, closure).rename("annuity")


def assurance(
    rates: Any,
    age: int | Sequence[int],
    interest: Interest,
    term: int | None = None,
    *,
    deferral: int = 0,
    kind: Kind = "cohort",
    year: int | None = None,
    closure: Closure = "kannisto",
) -> xr.DataArray:
    """Value a payment of one at the end of the year of death, for every draw of the rates.

    Parameters
    ----------
    rates, age, interest, kind, year, closure
        As in `annuity`.
    term
        The years of cover; the whole of life by default.
    deferral
        Years before the cover starts.

    Returns
    -------
    xarray.DataArray
        Expected present values, with dimensions as in `annuity`.
    """
    terms = _Assurance(Curve.of(interest), deferral, term, 0.0)
    return _at_ages(terms, rates, age, kind, year, closure).rename("assurance")


def joint_annuity(
    first: Any,
    second: Any,
    ages: tuple[int, int],
    interest: Interest,
    to_first: float = 0.0,
    to_second: float = 0.0,
    *,
    timing: Timing = "advance",
    deferral: int = 0,
    term: int | None = None,
    frequency: Frequency = 1,
    escalation: float = 0.0,
    kind: Kind = "cohort",
    year: int | None = None,
    closure: Closure = "kannisto",
) -> xr.DataArray:
    """Value payments of one a year while two people both live, with a pension for whichever survives.

    The lives are independent given the rates. Their rates are paired draw by draw, so two populations of one
    forecast keep their dependence.

    Parameters
    ----------
    first, second
        Each life's rates, as in `annuity`.
    ages
        The two exact ages at valuation.
    to_first, to_second
        The yearly amount while only that life is alive. Both at 1 give a last-survivor annuity, and
        ``to_first=1, to_second=0.5`` a pension with half for a spouse.
    interest, timing, deferral, term, frequency, escalation, kind, year, closure
        As in `annuity`.

    Returns
    -------
    xarray.DataArray
        Expected present values, over the dimensions of both rates other than age (and year, for a cohort).
    """
    if not np.iterable(ages) or [np.ndim(age) for age in ages] != [0, 0]:
        raise ValueError(f"ages must be the two lives' ages, such as (67, 62), not {ages!r}.")
    if not all(isinstance(amount, Real) and 0 <= amount < np.inf for amount in (to_first, to_second)):
        raise ValueError("to_first and to_second are yearly amounts of zero or more; half a pension is 0.5.")
    if (most := max(to_first, to_second)) > 1:
        warnings.warn(
            f"A survivor gets {most:g} times the couple's pension. If you meant {most:g}%, pass {most / 100:g}.",
            SlipWarning,
            stacklevel=2,
        )
    terms = _Annuity(Curve.of(interest), deferral, term, escalation, timing, frequency)
    one, other = lives.paired(
        *(
            _paths(terms, rates, age, kind, year, closure).of_first()
            for rates, age in zip((first, second), ages, strict=True)
        )
    )

    def worth(force: xr.DataArray) -> xr.DataArray:
        return force.transpose(..., "time").reduce(lambda values, axis: terms.value(values), "time")

    value = both = worth(one + other)
    for amount, life in ((to_first, one), (to_second, other)):
        if amount:
            value = value + amount * (worth(life) - both)
    schedules.warn_if_missing(value.values, "value(s)")
    return value.rename("joint_annuity")


@dataclass(frozen=True)
class _Contract:
    """Benefits that depend on a life's survival. A subclass says what one year of them is worth."""

    curve: Curve
    deferral: int
    term: int | None
    escalation: float

    def __post_init__(self) -> None:
        for name, example in (("deferral", 5), ("term", 10), ("escalation", 0.01)):
            if getattr(self, name) is not None or name != "term":
                check_number(name, getattr(self, name), example)
        whole = (self.deferral, 0), (1 if self.term is None else self.term, 1)
        if not all(least <= years <= _LONGEST_TERM and years % 1 == 0 for years, least in whole):
            raise ValueError(
                f"deferral must be a whole number of years from 0, and term one from 1, up to {_LONGEST_TERM}."
            )
        warn_of_long_span("term", self.term or 0)
        if not abs(self.escalation) < 1:
            raise ValueError("escalation must be a yearly rate between -1 and 1; 1% is 0.01.")
        warn_of_percentage("escalation", self.escalation)

    @property
    def span(self) -> int | None:
        """How many years of mortality bear on the value; None for all."""
        return None if self.term is None else int(self.deferral + self.term)

    def one_year(self, mortality: np.ndarray, interest: np.ndarray) -> np.ndarray:
        """The value of a year's benefits at its start, to one then alive, under these constant forces."""
        raise NotImplementedError

    def value(self, force: np.ndarray) -> np.ndarray:
        """The expected present value under each path of ``force (..., time)``."""
        if self.term is None:  # go on until every later year is like the last
            years = int(max(force.shape[-1], self.curve.flat_from + 1, self.deferral + 1))
        else:
            years = int(self.deferral + self.term)
        interest, paid_for = self.curve.forces(years), np.arange(years) - self.deferral
        amounts = np.where(paid_for >= 0, (1.0 + self.escalation) ** np.maximum(paid_for, 0), 0)
        mortality, growth = lives.lengthened(force, years), None if self.term else 1 + self.escalation
        value = present_value(mortality + interest, amounts * self.one_year(mortality, interest), growth)
        if np.isinf(value).any():
            raise ValueError(
                "The value is infinite: negative interest or escalation outweighs mortality. Give a term."
            )
        return value


@dataclass(frozen=True)
class _Annuity(_Contract):
    timing: Timing
    frequency: Frequency

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.timing not in ("advance", "arrears"):
            raise ValueError(f"timing must be 'advance' or 'arrears', not {self.timing!r}.")
        count = self.frequency
        if np.ndim(count) or not (
            count in ("continuous", np.inf) or (isinstance(count, Real) and count >= 1 and not count % 1)
        ):
            raise ValueError(
                f"frequency must be a whole number of payments a year, or 'continuous', not {count!r}."
            )

    @property
    def span(self) -> int | None:
        span = super().span
        # A yearly payment in advance does not depend on surviving its year.
        return max(span - 1, 1) if span and (self.timing, self.frequency) == ("advance", 1) else span

    def one_year(self, mortality: np.ndarray, interest: np.ndarray) -> np.ndarray:
        gap = 0.0 if self.frequency == "continuous" else 1 / self.frequency
        return year_of_annuity(mortality, interest, gap, gap * (self.timing == "arrears"))


@dataclass(frozen=True)
class _Assurance(_Contract):
    def one_year(self, mortality: np.ndarray, interest: np.ndarray) -> np.ndarray:
        return year_of_assurance(mortality, interest)


def _paths(terms: _Contract, source: Any, ages: Any, kind: str, year: Any, closure: Closure) -> lives.Paths:
    rates = schedules.as_rates(source)
    if np.asarray(ages).dtype.kind not in "iuf":
        raise ValueError(f"An age must be a whole number, not {ages!r}.")
    # Payments that end within the given ages owe nothing to the closure.
    needs_closure = terms.span is None or np.max(ages) + terms.span > rates["age"].values[-1]
    grid = (schedules.checked_grid if needs_closure else schedules.grid_of)(rates, closure)
    if terms.deferral >= _YOUNGEST_PENSION_AGE and np.min(ages) + terms.deferral > _OLDEST_PENSION_AGE:
        warnings.warn(
            f"deferral={terms.deferral} is a number of years, so benefits start at age "
            f"{np.min(ages) + terms.deferral}. To start at a given age, subtract the present age from it.",
            SlipWarning,
            stacklevel=4,
        )
    found = lives.paths(rates, grid, ages, kind, year, terms.span)
    lives.warn_if_long_ago(source, rates, kind, year)
    return found


def _at_ages(terms: _Contract, rates: Any, age: Any, kind: str, year: Any, closure: Closure) -> xr.DataArray:
    ages = np.asarray(age)
    if ages.ndim > 1 or not ages.size or ages.dtype.kind not in "iuf":
        raise ValueError(f"age must be a whole age or a list of them, not {age!r}.")
    distinct, position = np.unique(ages, return_inverse=True)  # a list may hold every member of a fund
    paths = _paths(terms, rates, distinct, kind, year, closure)

    def worth(force: np.ndarray) -> np.ndarray:
        if not paths.grid.shock:
            return terms.value(force)
        # The standard formula shocks only the policies whose value it raises.
        return np.maximum(terms.value(force), terms.value(scaled(force, 1 / (1 - paths.grid.shock))))

    each = [[worth(force[:, i, :n]) for i, n in enumerate(paths.lengths)] for _, force in paths.blocks()]
    values = np.concatenate(each, axis=1).T[:, position.reshape(ages.shape)]
    schedules.warn_if_missing(values, "value(s)")
    return schedules.labelled(values, paths.like, age=ages)
