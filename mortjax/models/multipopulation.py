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
from mortjax.modelling.cells import Cells
from mortjax.modelling.checks import check_choice, check_count
from mortjax.modelling.model import Estimate, Values
from mortjax.models.age_period.alternating import Iteration, Run
from mortjax.models.age_period.classical import Classical
from mortjax.models.age_period.layout import Component, Layout
from mortjax.models.age_period.model import Bilinear
from mortjax.models.age_period.period import VAR, PeriodDynamics, RandomWalk, StationaryVAR
from mortjax.models.gapc import check_dynamics
from mortjax.runtime.pure import stack

SPECIFIC = "_specific"
_PASSES = 1000


@dataclass(frozen=True)
class _MultiPopulation(Bilinear):
    """A trend term ``beta kappa`` and a term ``beta_specific kappa_specific`` for deviations from it."""

    quasi_constraint: bool = field(default=True, kw_only=True)

    joint = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("quasi_constraint", self.quasi_constraint, (False, True))
        for name, component in zip(("dynamics", "specific_dynamics"), self.layout.components, strict=True):
            check_dynamics(name, component.dynamics)

    def select(self, cells: Cells, data: xr.Dataset) -> np.ndarray:
        if (cells.n_populations or 1) < 2:
            raise DataError(
                f"{type(self).__name__} fits two or more populations together, and these data hold one. Read "
                "several, as in read_hmd([folder, folder]), or use LeeCarter()."
            )
        return super().select(cells, data)

    def cautions(self, cells: Cells, draws: Values) -> list[str]:
        found, seen = super().cautions(cells, draws), cells.weight.any(-1)
        (trend,), (specific,) = (component.factors for component in self.layout.components)
        # With shared loadings, a shared trend or the quasi constraint ties each population's term to the others'.
        common = trend.period == "shared"
        tied = specific.age == "shared" and (common or self.quasi_constraint) and not self.layout.tied
        if tied and not seen[:, seen.any(0)][:, [0, -1]].all():
            cure = "loadings='same_as_trend'" if common else "quasi_constraint=False"
            found.append(
                "Some population lacks the first or the last year. Its rates are then inferred from the others' "
                "patterns by age, which can put its forecast far off. Fit the years that all of them have, or "
                f"use {cure}."
            )
        return found

    def two_stage(
        self,
        cells: Cells,
        seed: int,
        starts: int | None = None,
        estimation: str = "one_step",
        max_passes: int = _PASSES,
    ) -> Estimate:
        """Maximise the likelihood, and then fit the time series.

        Parameters
        ----------
        starts : int, optional
            How many starting points to search from; five for ``LiLee("by_population")`` in one step, and
            otherwise one.
        estimation : {"one_step", "two_step", "alternating"}
            Estimate everything at once; or first ``beta kappa`` on the pooled populations and then the rest; or one
            block of effects at a time, as Enchev, Kleinow and Cairns do. That starts from flat loadings and then
            from random ones, and keeps the highest of the runs that stop.
        max_passes : int
            The limit on each run of ``"alternating"``.
        """
        check_choice("estimation", estimation, ("one_step", "two_step", "alternating"))
        check_count("max_passes", max_passes)
        if estimation == "alternating":
            return self._alternating(cells, seed, 1 if starts is None else starts, max_passes)
        if max_passes != _PASSES:
            raise ValueError("max_passes= is for estimation='alternating'. Pass that too, or leave it out.")
        if estimation == "one_step":
            return super().two_stage(cells, seed, starts)
        has_own_terms = self.layout.components[1].factors[0] == Factor()
        if not has_own_terms or starts is not None or set(cells.fixed) & {"alpha", "beta"}:
            raise ValueError(
                "estimation='two_step' is for LiLee(loadings='by_population'), with no starts= and with "
                "alpha and beta free. Use estimation='one_step'."
            )
        fit = self._classical(cells)[0]
        found = _two_steps(fit.problem, fit.held)
        return self._estimate(cells, fit, found._replace(effects=fit.identified(found.effects)), np.zeros(1))

    def _alternating(self, cells: Cells, seed: int, starts: int, limit: int) -> Estimate:
        check_count("starts", starts)
        if self.family != "poisson" or any(name.startswith(("alpha", "beta")) for name in cells.fixed):
            raise ValueError(
                "estimation='alternating' is for family='poisson', with alpha and the loadings free. Use "
                "estimation='one_step'."
            )
        fit, rng = self._classical(cells)[0], np.random.default_rng(seed)
        scheme = Iteration(self.layout, fit.problem.table)
        runs = [scheme.run(scheme.start(rng if i else None), limit) for i in range(starts)]
        if not (finite := [run for run in runs if np.isfinite(run.heights[-1])]):
            raise DataError("estimation='alternating' diverged from every start. Use estimation='one_step'.")
        best = max(finite, key=lambda run: (run.stopped, run.heights[-1]))
        found = _as_maximum(fit, scheme, best)
        heights = np.array([run.heights[-1] if run.stopped else np.nan for run in runs])
        estimate = self._estimate(cells, fit, found._replace(effects=fit.identified(found.effects)), heights)
        if best.stopped:
            return estimate
        return estimate._replace(
            problem=f"The likelihood was still changing after {limit} passes. Raise max_passes= or starts=, or "
            "use estimation='one_step'."
        )

    def _maximise_again(
        self, fit: Classical, responses: np.ndarray, start: Maximum, options: Values
    ) -> Maximum:
        problems = map(fit.problem.given, responses)
        if options.get("estimation") == "two_step":
            return stack([_two_steps(problem, fit.held) for problem in problems])
        if options.get("estimation") == "alternating":
            first, limit = fit.identified(start.effects), options.get("max_passes", _PASSES)
            schemes = (Iteration(self.layout, problem.table) for problem in problems)
            return stack([_as_maximum(fit, one, one.run(one.as_blocks(first), limit)) for one in schemes])
        return super()._maximise_again(fit, responses, start, options)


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


def _as_maximum(fit: Classical, scheme: Iteration, run: Run) -> Maximum:
    return Maximum(fit.merged(scheme.as_effects(run.blocks)), np.inf, run.stopped, run.passes)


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
