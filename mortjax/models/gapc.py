"""The generalised age-period-cohort model, built from a user's own terms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from mortjax.bilinear.predictor import Factor
from mortjax.modelling.checks import check_choice
from mortjax.modelling.model import Options
from mortjax.models.age_period.cohort import ARIMA
from mortjax.models.age_period.layout import CohortPart, Component, Layout
from mortjax.models.age_period.model import Bilinear
from mortjax.models.age_period.period import VAR, PeriodDynamics, RandomWalk

AgeFunction = str | Callable[[np.ndarray], np.ndarray] | Sequence[float]


@dataclass(frozen=True)
class _Loaded(Options):
    """A time effect, multiplied by a function of age."""

    age: AgeFunction

    def __post_init__(self) -> None:
        if isinstance(self.age, str):
            check_choice("age", self.age, ("free", "constant"))
        elif not callable(self.age):
            object.__setattr__(self, "age", tuple(np.ravel(self.age).astype(float).tolist()))

    def loading(self, ages: np.ndarray) -> np.ndarray:
        """The function's values at these ages, or ones if it is free."""
        if isinstance(self.age, str):
            return np.ones(len(ages))
        values = np.asarray(self.age(ages) if callable(self.age) else self.age, float)
        if values.shape not in ((), ages.shape) or not np.isfinite(values).all() or not values.any():
            raise ValueError(
                f"An age function must give one finite number for each of the {len(ages)} ages, not all "
                f"zero. This one gave {np.array2string(values, threshold=8)}, of shape {values.shape}."
            )
        return np.broadcast_to(values, ages.shape)


@dataclass(frozen=True)
class Term(_Loaded):
    """One term ``beta(x) kappa(t)`` of a `GAPC` model.

    Parameters
    ----------
    age : "free", "constant", callable or sequence of float
        ``beta``: estimated, one, a function of the array of ages, or one value for each age. A function
        sees a group of ages as the mean of the whole ages in it.
    """

    age: AgeFunction = "free"


@dataclass(frozen=True)
class Cohort(_Loaded):
    """The term ``beta_cohort(x) gamma(t - x)`` of a `GAPC` model.

    Any polynomial trend in ``gamma`` that the other terms could take over is constrained to zero.

    Parameters
    ----------
    age : "constant", "free", callable or sequence of float
        As for `Term`. A free loading has a mean of one.
    dynamics : ARIMA
    no_trend : bool
        Constrain the level and the linear trend to zero even where that lowers the likelihood
        (Hunt and Villegas).
    """

    age: AgeFunction = "constant"
    dynamics: ARIMA = field(default_factory=ARIMA)
    no_trend: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("no_trend", self.no_trend, (False, True))
        if not isinstance(self.dynamics, ARIMA):
            raise TypeError(f"The dynamics of a cohort effect must be ARIMA(...), not {self.dynamics!r}.")


def check_dynamics(name: str, value: object) -> None:
    """Refuse anything but the dynamics of a period effect."""
    if not isinstance(value, PeriodDynamics):
        raise TypeError(f"{name} must be RandomWalk(...) or VAR(...), not {value!r}.")


@dataclass(frozen=True)
class AgePeriodCohort(Bilinear):
    """A single-population model of the family. A subclass gives `equation`."""

    dynamics: PeriodDynamics = field(default_factory=RandomWalk, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_dynamics("dynamics", self.dynamics)
        if isinstance(self.dynamics, VAR) and not self.dynamics.intercept and not self.layout.alpha:
            raise ValueError(
                "With no alpha the period effects do not revert to zero. Use VAR(intercept=True)."
            )

    def equation(self) -> tuple[bool, Sequence[Term], Cohort | None]:
        """Whether there is an alpha, the period terms, and the cohort term."""
        raise NotImplementedError

    @property
    def layout(self) -> Layout:
        alpha, terms, cohort = self.equation()
        factors = tuple(Factor("own" if term.age == "free" else "fixed") for term in terms)
        part = None if cohort is None else CohortPart(cohort.age == "free", cohort.dynamics, cohort.no_trend)
        return Layout((Component(factors, self.dynamics),), alpha, part)

    def age_functions(self, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, terms, cohort = self.equation()
        return np.stack([term.loading(ages) for term in terms]), (cohort or Cohort()).loading(ages)


@dataclass(frozen=True)
class GAPC(AgePeriodCohort):
    """The generalised age-period-cohort model, with your own terms.

    ``link(rate) = alpha(x) + sum_i beta_i(x) kappa_i(t) + beta_cohort(x) gamma(t - x)``

    Parameters
    ----------
    terms : sequence of Term
        The period terms, at least one.
    cohort : Cohort, optional
    alpha : bool
        Whether there is a static age effect.
    family : {"poisson", "negative_binomial", "binomial", "gaussian"}
        Counts with the log link, counts out of the initial exposure with the logit link, or log rates.
    clip : int
        Give zero weight to this many of the oldest and of the youngest cohorts.
    dynamics : RandomWalk or VAR
        The joint time series of the period effects.
    """

    terms: Sequence[Term] = (Term(),)
    cohort: Cohort | None = None
    alpha: bool = True

    def __post_init__(self) -> None:
        terms = tuple(self.terms) if isinstance(self.terms, list | tuple) else ()
        if not terms or not all(isinstance(term, Term) for term in terms):
            raise TypeError(f"terms must be a list of at least one Term(...), not {self.terms!r}.")
        if not isinstance(self.cohort, Cohort | None):
            raise TypeError(f"cohort must be Cohort(...) or None, not {self.cohort!r}.")
        check_choice("alpha", self.alpha, (False, True))
        object.__setattr__(self, "terms", terms)
        super().__post_init__()

    def equation(self) -> tuple[bool, Sequence[Term], Cohort | None]:
        return self.alpha, self.terms, self.cohort
