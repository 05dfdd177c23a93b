"""The named age-period-cohort models. Each takes ``family``, ``clip`` and ``dynamics``, as `GAPC` does."""

from dataclasses import dataclass, field
from numbers import Real

import numpy as np

from mortjax.modelling.checks import check_choice, check_count
from mortjax.models.age_period.cohort import ARIMA
from mortjax.models.gapc import AgePeriodCohort, Cohort, Term

Equation = tuple[bool, list[Term], Cohort | None]

_LEVEL = Term("constant")
_SLOPE = Term(lambda x: x - x.mean())
_CURVE = Term(lambda x: (x - x.mean()) ** 2 - x.var())


@dataclass(frozen=True)
class LeeCarter(AgePeriodCohort):
    """Lee and Carter's model: ``alpha(x) + beta(x) kappa(t)``.

    Parameters
    ----------
    factors : int
        The number of ``beta kappa`` terms.
    family, clip, dynamics
        As for `GAPC`. With ``family="gaussian"`` the two-stage fit is the singular value decomposition.
    """

    factors: int = 1

    def __post_init__(self) -> None:
        check_count("factors", self.factors)
        super().__post_init__()

    def equation(self) -> Equation:
        return True, [Term("free")] * self.factors, None


@dataclass(frozen=True)
class CBD(AgePeriodCohort):
    """The Cairns-Blake-Dowd model for older ages: ``kappa1(t) + (x - mean x) kappa2(t)``.

    Parameters
    ----------
    family, clip, dynamics
        As for `GAPC`. The original model has ``family="binomial"``.
    """

    def equation(self) -> Equation:
        return False, [_LEVEL, _SLOPE], None


@dataclass(frozen=True)
class _WithCohort(AgePeriodCohort):
    cohort_dynamics: ARIMA = field(default_factory=ARIMA, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.equation()  # checks cohort_dynamics


@dataclass(frozen=True)
class APC(_WithCohort):
    """The age-period-cohort model: ``alpha(x) + kappa(t) + gamma(t - x)``.

    Parameters
    ----------
    family, clip, dynamics
        As for `GAPC`.
    cohort_dynamics : ARIMA
    """

    def equation(self) -> Equation:
        return True, [_LEVEL], Cohort(dynamics=self.cohort_dynamics)


@dataclass(frozen=True)
class RenshawHaberman(_WithCohort):
    """Lee-Carter with a cohort effect: ``alpha(x) + beta(x) kappa(t) + gamma(t - x)``.

    Parameters
    ----------
    hunt_villegas : bool
        Constrain ``gamma`` to have no linear trend. That lowers the likelihood a little, and stops the
        period and cohort trends from growing to cancel each other.
    family, clip, dynamics, cohort_dynamics
        As for `APC`.
    """

    hunt_villegas: bool = False

    def __post_init__(self) -> None:
        check_choice("hunt_villegas", self.hunt_villegas, (False, True))
        super().__post_init__()

    def equation(self) -> Equation:
        return True, [Term("free")], Cohort(dynamics=self.cohort_dynamics, no_trend=self.hunt_villegas)


@dataclass(frozen=True)
class M6(_WithCohort):
    """`CBD` with a cohort effect: ``kappa1(t) + (x - mean x) kappa2(t) + gamma(t - x)``.

    Parameters
    ----------
    family, clip, dynamics, cohort_dynamics
        As for `APC`.
    """

    def equation(self) -> Equation:
        return False, [_LEVEL, _SLOPE], Cohort(dynamics=self.cohort_dynamics)


@dataclass(frozen=True)
class M7(_WithCohort):
    """`M6` with a quadratic term in age: it adds ``((x - mean x)^2 - var x) kappa3(t)``.

    Parameters
    ----------
    family, clip, dynamics, cohort_dynamics
        As for `APC`.
    """

    def equation(self) -> Equation:
        return False, [_LEVEL, _SLOPE, _CURVE], Cohort(dynamics=self.cohort_dynamics)


@dataclass(frozen=True)
class M8(_WithCohort):
    """`CBD` with a cohort effect that fades with age: it adds ``(xc - x) gamma(t - x)``.

    Parameters
    ----------
    xc : float, optional
        The age at which the cohort effect is gone. By default the oldest age of the data.
    family, clip, dynamics, cohort_dynamics
        As for `APC`.
    """

    xc: float | None = None

    def __post_init__(self) -> None:
        if self.xc is not None and not (isinstance(self.xc, Real) and np.isfinite(self.xc)):
            raise ValueError(f"xc must be an age, or None for the oldest one, not {self.xc!r}.")
        super().__post_init__()

    def equation(self) -> Equation:
        fading = Cohort(lambda x: (x[-1] if self.xc is None else self.xc) - x, self.cohort_dynamics)
        return False, [_LEVEL, _SLOPE], fading


@dataclass(frozen=True)
class Plat(_WithCohort):
    """Plat's model: ``alpha(x) + kappa1(t) - c kappa2(t) + max(-c, 0) kappa3(t) + gamma(t - x)``.

    Here ``c = x - mean x``.

    Parameters
    ----------
    family, clip, dynamics, cohort_dynamics
        As for `APC`.
    """

    def equation(self) -> Equation:
        terms = [_LEVEL, Term(lambda x: x.mean() - x), Term(lambda x: np.maximum(x.mean() - x, 0))]
        return True, terms, Cohort(dynamics=self.cohort_dynamics)
