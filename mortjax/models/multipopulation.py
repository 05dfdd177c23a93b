"""The multi-population models that Enchev, Kleinow and Cairns compare."""

from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from mortjax.bilinear.newton import Maximum
from mortjax.bilinear.predictor import Effects, Factor, Structure
from mortjax.bilinear.solver import Problem
from mortjax.bilinear.starts import first_guess
from mortjax.bilinear.working import Table
from mortjax.errors import DataError
from mortjax.models.age_period.classical import Classical
from mortjax.models.age_period.layout import Component, Layout
from mortjax.models.age_period.model import Bilinear
from mortjax.models.age_period.period import VAR, PeriodDynamics, RandomWalk, StationaryVAR
from mortjax.models.base import Estimate, Values
from mortjax.models.cells import Cells
from mortjax.models.checks import check_choice
from mortjax.models.gapc import check_dynamics

SPECIFIC = "_specific"


@dataclass(frozen=True)
class _MultiPopulation(Bilinear):
    """A trend term ``beta kappa`` and a term ``beta_specific kappa_specific`` for deviations from it."""

    quasi_constraint: bool = field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("quasi_constraint", self.quasi_constraint, (False, True))
        for name, component in zip(("dynamics", "specific_dynamics"), self.layout.components, strict=True):
            check_dynamics(name, component.dynamics)

    @property
    def joint(self) -> bool:
        return True

    def select(self, cells: Cells, data: xr.Dataset) -> np.ndarray:
        if (cells.n_populations or 1) < 2:
            raise DataError(
                f"{type(self).__name__} fits two or more populations together, and these data hold one. Read "
                "several, as in read_hmd([folder, folder]), or use LeeCarter()."
            )
        return super().select(cells, data)


@dataclass(frozen=True)
class LiLee(_MultiPopulation):
    """Li and Lee's model: ``alpha(x, i) + beta(x) kappa(t) + beta_specific(x, i) kappa_specific(t, i)``.

    Parameters
    ----------
    loadings : {"by_population", "shared", "same_as_trend"}
        Whether ``beta_specific`` differs by population, is one curve for all, or is ``beta``. These are
        Models 0, 1 and 2 of Enchev, Kleinow and Cairns.
    quasi_constraint : bool
        For ``"shared"``: make ``kappa_specific`` sum to zero over populations, which lowers the likelihood.
        ``"same_as_trend"`` always has that constraint, at no cost, and ``"by_population"`` never.
    dynamics : RandomWalk or VAR
        Of ``kappa``.
    specific_dynamics : RandomWalk or VAR, optional
        Of ``kappa_specific``. By default a VAR for ``"by_population"``, which ``two_stage`` keeps stationary,
        and otherwise ``RandomWalk()``.
    family, clip
        As for `GAPC`.
    """

    loadings: str = "by_population"
    dynamics: PeriodDynamics = field(default_factory=RandomWalk, kw_only=True)
    specific_dynamics: PeriodDynamics | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        check_choice("loadings", self.loadings, ("by_population", "shared", "same_as_trend"))
        super().__post_init__()

    @property
    def layout(self) -> Layout:
        own, tied = self.loadings == "by_population", self.loadings == "same_as_trend"
        factor = Factor() if own else Factor("shared", "contrast" if tied or self.quasi_constraint else "own")
        dynamics = self.specific_dynamics or (StationaryVAR() if own else RandomWalk())
        trend = Component((Factor("shared", "shared"),), self.dynamics)
        return Layout((trend, Component((factor,), dynamics, SPECIFIC, tied)))

    def two_stage(
        self, cells: Cells, seed: int, starts: int | None = None, estimation: str = "one_step"
    ) -> Estimate:
        """Maximise the likelihood, and then fit the time series.

        Parameters
        ----------
        starts : int, optional
            How many starting points to climb from; five for ``"by_population"``, and otherwise one.
        estimation : {"one_step", "two_step"}
            Estimate everything at once, or first ``beta kappa`` on the pooled populations and then the rest.
        """
        check_choice("estimation", estimation, ("one_step", "two_step"))
        if estimation == "one_step":
            return super().two_stage(cells, seed, starts)
        if self.loadings != "by_population" or starts is not None or set(cells.fixed) & {"alpha", "beta"}:
            raise ValueError(
                "estimation='two_step' is for LiLee(loadings='by_population'), with no starts= and with "
                "alpha and beta free. Use estimation='one_step'."
            )
        fit = self._classical(cells)[0]
        found = _two_steps(fit.problem, fit.held)
        return self._estimate(cells, fit, found._replace(effects=fit.identified(found.effects)), np.zeros(1))

    def _maximise_again(
        self, fit: Classical, responses: np.ndarray, start: Maximum, options: Values
    ) -> list[Maximum]:
        if options.get("estimation") == "two_step":
            return [_two_steps(fit.problem.given(response), fit.held) for response in responses]
        return super()._maximise_again(fit, responses, start, options)


def _two_steps(problem: Problem, held: Effects) -> Maximum:
    """Lee-Carter on the pooled populations, and then each population's own term with that one held."""
    response, exposure, weight = problem.table
    total = weight.sum(0, keepdims=True)
    # Weighted means with the total weight: for counts, the same likelihood as that of their sums.
    means = [(weight * x).sum(0, keepdims=True) / np.where(total > 0, total, 1) for x in (response, exposure)]
    pooled = Table(means[0], np.where(total > 0, means[1], 1.0), total)
    first = _maximise(
        replace(problem, structure=Structure((Factor(),)), table=pooled), Effects.empty(total.shape, 1)
    )

    held = held._replace(beta=held.beta.copy(), kappa=held.kappa.copy())
    held.beta[:, 0], held.kappa[:, 0] = first.effects.beta[0], first.effects.kappa[0]
    factors = (Factor("fixed", "fixed"), problem.structure.factors[1])
    second = _maximise(replace(problem, structure=Structure(factors)), held)
    return second._replace(converged=first.converged & second.converged)


def _maximise(problem: Problem, held: Effects) -> Maximum:
    return problem.maximise(first_guess(problem.structure, problem.family, problem.table, held))


@dataclass(frozen=True)
class CommonAgeEffect(_MultiPopulation):
    """Kleinow's model: ``alpha(x, i) + beta(x) kappa(t, i) + beta_specific(x) kappa_specific(t, i)``.

    It is Model 3 of Enchev, Kleinow and Cairns.

    Parameters
    ----------
    quasi_constraint : bool
        Make ``kappa_specific`` sum to zero over populations, which lowers the likelihood.
    dynamics : RandomWalk or VAR
        Of ``kappa``; a random walk with one drift for all populations by default.
    specific_dynamics : RandomWalk or VAR
        Of ``kappa_specific``; a diagonal VAR by default.
    family, clip
        As for `GAPC`.
    """

    dynamics: PeriodDynamics = field(default=RandomWalk(drift="common"), kw_only=True)
    specific_dynamics: PeriodDynamics = field(default=VAR(diagonal=True), kw_only=True)

    def engine_options(self, method: str) -> Values:
        # Fifteen steps already cross the posterior; the U-turn rule would often take twice as many.
        return {"max_depth": 4} if method == "nuts" else {}

    @property
    def layout(self) -> Layout:
        specific = Factor("shared", "contrast" if self.quasi_constraint else "own")
        trend = Component((Factor("shared", "own"),), self.dynamics)
        return Layout((trend, Component((specific,), self.specific_dynamics, SPECIFIC)))
