"""The classical fit: effects as free parameters by maximum likelihood, then their time series. NumPy."""

from dataclasses import replace

import numpy as np

from mortjax.bilinear.constraints import absorbed_degrees, bridge, cohort_basis, standardise
from mortjax.bilinear.information import cohort_sums
from mortjax.bilinear.newton import Maximum
from mortjax.bilinear.predictor import Array, Effects, Factor, Structure, predictor
from mortjax.bilinear.solver import Problem
from mortjax.bilinear.starts import planned_starts
from mortjax.bilinear.working import Table
from mortjax.modelling.cells import Cells
from mortjax.modelling.model import Values
from mortjax.modelling.primitives import RAW
from mortjax.models.age_period.cohort import ARIMA
from mortjax.models.age_period.layout import Layout, Part
from mortjax.statespace.weights import year_weights

# On the scale of log rates: no real term is this large, and no real rate spans this range at one age.
_RUNAWAY_TERM, RUNAWAY_RANGE = 100.0, 15.0
_FEW_DEATHS = 500  # at one age in all years; with more, a runaway has some other cause
_PRIOR_DEATHS = 5  # a cell that expects as many is shrunk by half


def _tabulate(family: str, deaths: np.ndarray, exposure: np.ndarray, weight: np.ndarray) -> Table:
    """What the optimiser takes, from finite arrays (..., P, T, X) and their weight (P, T, X)."""
    if family == "gaussian":
        used = weight * (deaths > 0).reshape(-1, *weight.shape).all(0)
        return Table(np.log(np.where(deaths > 0, deaths, exposure) / exposure), exposure, used)
    return Table(deaths, exposure + deaths / 2 if family == "binomial" else exposure, weight)


def shrunk(problem: Problem) -> Problem:
    """The problem with no zero: small counts are drawn towards a rate for each age times a level for each year."""
    deaths, exposure, weight = problem.table
    mean = exposure
    for axis in (-2, -1):
        died, due = ((weight * cells).sum(axis, keepdims=True) for cells in (deaths, mean))
        mean = mean * (died + 0.5) / np.where(due > 0, due, np.inf)
    return problem.given(mean * (deaths + _PRIOR_DEATHS) / (mean + _PRIOR_DEATHS))


class Classical:
    """One model on one set of cells.

    ``loadings`` holds the fixed age functions. What the user holds fixed replaces the estimated effects.
    The ``sparse`` ages (P, X) have too few deaths for a loading of their own, and take their neighbours'.
    The constraints cover the years in ``span``.
    Of a stack, deaths and effects have a first axis of members, and all that follows from the weights is shared.
    """

    def __init__(
        self,
        layout: Layout,
        family: str,
        clip: int,
        cells: Cells,
        loadings: Effects,
        sparse: np.ndarray,
        span: range,
    ) -> None:
        self.layout, self.family, self.sparse, self.span = layout, family, sparse, span
        members, first = cells.counts.weight.shape[:-2], (0,) * cells.stacked
        deaths, self.exposure, weight = (
            a.reshape(*members, -1, cells.n_years, cells.n_ages)
            for a in (cells.deaths, cells.exposure, cells.weight)
        )
        self.weight = weight[first]
        self.parts = layout.parts(len(self.weight))

        empty = Effects.empty(self.weight.shape, loadings.beta.shape[1])
        self.held = self._hold(
            empty._replace(beta=loadings.beta, beta_cohort=loadings.beta_cohort), cells.fixed
        )
        structure = self._structure(cells.fixed)
        # An age with no deaths would send its alpha to minus infinity, and is filled in afterwards.
        self.deaths_by_age = (self.weight * deaths).sum(-2)
        self.seen_ages = ((self.deaths_by_age[first] > 0) & ~sparse) | (not structure.alpha)
        table = _tabulate(family, deaths, self.exposure, self.weight * self.seen_ages[:, None])
        self.seen_years = table.weight.any(2)

        projector = np.zeros((0, 0))
        if layout.cohort:
            count = self.held.gamma.shape[-1]
            self.cohorts = slice(clip, count - clip)
            self.seen_cohorts = self.by_cohort(table.weight * self.held.beta_cohort[0] ** 2) > 0
            degrees = absorbed_degrees(structure, self.held.beta[0], self.held.beta_cohort[0])
            self.cohort_basis = cohort_basis(self.seen_cohorts, max(degrees, 2 * layout.cohort.no_trend))
            rows = np.pad(self.cohort_basis * self.seen_cohorts[:, None], ((clip, clip), (0, 0)))
            projector = rows @ rows.T
        self.problem = Problem(structure, family, table, projector)

    def _hold(self, effects: Effects, fixed: Values) -> Effects:
        held = {}
        for site, value in self.layout.age_sites(effects).items():
            if (name := site.removesuffix(RAW)) in fixed:
                try:
                    held[site] = np.broadcast_to(np.asarray(fixed[name], float), value.shape)
                except ValueError as error:
                    raise ValueError(
                        f"{name!r} has shape {value.shape}; its fixed value must broadcast to that."
                    ) from error
        return self.merged(self.layout.with_age_sites(effects, held))

    def _structure(self, fixed: Values) -> Structure:
        factors = [
            factor._replace(age="fixed") if part.series.name("beta") in fixed else factor
            for part in self.parts
            for factor in part.component.factors
        ]
        if self.layout.tied:
            factors = [Factor(factors[0].age, "own")]
        structure = replace(
            self.layout.structure, factors=tuple(factors), alpha=self.layout.alpha and "alpha" not in fixed
        )
        return (
            replace(structure, cohort="fixed") if structure.cohort and "beta_cohort" in fixed else structure
        )

    def search(self, problem: Problem) -> tuple[Maximum, np.ndarray]:
        """The highest maximum from the planned starts, and their heights, for this model with any deaths."""
        starts = planned_starts(problem.structure, self.family, problem.table, self.held, problem.projector)
        return problem.search(starts)

    def by_cohort(self, cells: np.ndarray) -> np.ndarray:
        """Sum cells (..., 1, T, X) over each cohort that is not clipped."""
        return cohort_sums(cells[..., 0, :, :])[..., self.cohorts]

    def merged(self, effects: Effects) -> Effects:
        """Reported effects as the optimiser has them, with tied terms as one."""
        if not self.layout.tied:
            return effects
        return effects._replace(beta=effects.beta[..., :1, :], kappa=effects.kappa.sum(-2, keepdims=True))

    def identified(self, effects: Effects, like: Effects | None = None) -> Effects:
        """The optimiser's effects as they are reported: filled in where no data bear, and constrained."""
        structure = self.problem.structure
        first, end, count = self.span.start, self.span.stop, self.seen_years.shape[1]
        effects = self._filled(effects)
        effects = standardise(structure, effects._replace(kappa=effects.kappa[..., first:end]), like)
        inside = np.arange(count).clip(first, end - 1)
        kappa = bridge(effects.kappa[..., inside - first], inside == np.arange(count))
        effects = effects._replace(kappa=kappa)
        if not self.layout.tied:
            return effects
        common = effects.kappa.mean(-3, keepdims=True)
        kappa = np.concatenate(
            [np.broadcast_to(common, effects.kappa.shape), effects.kappa - common], axis=-2
        )
        return effects._replace(beta=np.repeat(effects.beta, 2, axis=-2), kappa=kappa)

    def _filled(self, effects: Effects) -> Effects:
        alpha, beta, kappa, beta_cohort, gamma = (effect.copy() for effect in effects)
        structure = self.problem.structure
        for i, factor in enumerate(structure.factors):
            # A contrast that is missing for some populations still follows from the others.
            years = self.seen_years if factor.period == "own" else self.seen_years.any(0, keepdims=True)
            kappa[..., i, :] = _bridge_rows(kappa[..., i, :], years)
            if factor.age != "fixed":
                ages = self.seen_ages if factor.age == "own" else self.seen_ages.any(0, keepdims=True)
                beta[..., i, :] = _bridge_rows(beta[..., i, :], ages)
        if structure.cohort:
            gamma[..., self.cohorts] = bridge(gamma[..., self.cohorts], self.seen_cohorts)
        filled = Effects(_bridge_rows(alpha, self.seen_ages), beta, kappa, beta_cohort, gamma)
        if self.seen_ages.all():
            return filled
        # A sparse age expects the deaths that it had; one where nobody died, no more than half a death.
        rates = np.exp(np.clip(predictor(structure, filled), -50, 50))
        excess = (self.weight * self.exposure * rates).sum(-2) / np.where(
            self.sparse, self.deaths_by_age, 0.5
        )
        excess = np.where(self.sparse, excess, np.maximum(excess, 1))
        return filled._replace(alpha=filled.alpha - ~self.seen_ages * np.log(excess))

    def sites(self, effects: Effects, dispersion: Array, table: Table) -> tuple[Values, Values]:
        """The sample sites and the drifts' covariance, from identified effects with any batch axes."""
        values = self.layout.age_sites(effects)
        covariance: Values = {}
        fits = [
            part.component.dynamics.fit(part.series, part.rows(effects.kappa), self.seen(part))
            for part in self.parts
        ]
        if self.layout.cohort:
            gamma, process = effects.gamma[..., 0, self.cohorts], self.layout.cohort.dynamics
            first, last = np.flatnonzero(self.seen_cohorts)[[0, -1]]
            fits.append(process.fit(gamma[..., first : last + 1]))
            values["gamma" + RAW] = _continued(process, fits[-1].values, gamma, last)
        for fit in fits:
            values |= fit.values
            covariance |= fit.covariance
        if self.family == "negative_binomial":
            values["sigma_obs"] = np.asarray(dispersion, float) ** -0.5
        elif self.family == "gaussian":
            squares = table.weight * (table.response - predictor(self.layout.structure, effects)) ** 2
            values["sigma_obs"] = np.sqrt(squares.sum((-3, -2, -1)) / table.weight.sum((-3, -2, -1)))
        return values, covariance

    def seen(self, part: Part) -> np.ndarray:
        """The weight (m, T) of each year in each of a part's series; zero where it rests on no data."""
        years = year_weights(self.problem.table.weight)
        return years if part.series.axis == "population" else np.tile(years.max(0), (part.series.size, 1))

    def runaway_ages(self, effects: Effects, limit: Array = RUNAWAY_RANGE) -> np.ndarray:
        """The ages (P, X) at which the log rates of identified effects span more than ``limit``."""
        thin = np.broadcast_to(self.seen_ages & (self.deaths_by_age < _FEW_DEATHS), effects.alpha.shape)
        if not thin.any():
            return thin
        eta, years = predictor(self.layout.structure, effects), self.seen_years[..., None]
        return thin & (np.where(years, eta, -np.inf).max(-2) - np.where(years, eta, np.inf).min(-2) > limit)

    def is_sound(self, found: Maximum) -> np.ndarray:
        """Whether identified effects, with any batch axes, are a finite maximum."""
        runaway = self.runaway_ages(found.effects).any((-2, -1))
        return found.converged & ~runaway & (_largest_term(found.effects) < _RUNAWAY_TERM)

    def trouble(self, found: Maximum, ages: tuple[int, ...]) -> str:
        """Why one fit is not sound, and what to try."""
        effects, structure = found.effects, self.layout.structure
        if (sparse := self.runaway_ages(effects).any(0)).any():
            return (
                "The likelihood has no finite maximum: at age "
                f"{', '.join(map(str, np.array(ages)[sparse]))} some fitted rates run to zero, because too "
                "few cells have deaths. Narrow ages=, merge ages by group_ages, or use method='nuts', "
                "whose priors keep them finite."
            )
        cure = "Try more starts with starts=, or a model with fewer terms."
        if self.layout.cohort and not structure.is_linear and not self.layout.cohort.no_trend:
            cure = (
                "Impose the Hunt-Villegas constraint of no trend in the cohort effect: "
                "RenshawHaberman(hunt_villegas=True), or Cohort(no_trend=True) in a GAPC."
            )
        if _largest_term(effects) >= _RUNAWAY_TERM:
            return f"The likelihood has no finite maximum: it rises as terms grow and cancel. {cure}"
        return f"The likelihood was still rising after {int(found.steps)} Newton steps. {cure}"


def _continued(process: ARIMA, values: Values, gamma: np.ndarray, last: int) -> np.ndarray:
    """Cohort effects (..., n), with those after the ``last`` that has data at their forecast's mean."""
    gamma, drift = gamma.copy(), values.get("drift_gamma", 0.0)
    for c in range(last + 1, gamma.shape[-1]):
        before = gamma[..., c - 1] - process.differences * gamma[..., c - 2] - drift
        gamma[..., c] = process.differences * gamma[..., c - 1] + drift + values["transition_gamma"] * before
    return gamma


def _largest_term(effects: Effects) -> np.ndarray:
    period = np.abs(effects.beta).max(-1) * np.abs(effects.kappa).max(-1)
    return np.maximum(period.max((-2, -1)), np.abs(effects.gamma).max((-2, -1)))


def _bridge_rows(rows: np.ndarray, seen: np.ndarray) -> np.ndarray:
    if seen.all():
        return rows
    each = np.broadcast_to(seen, rows.shape[-2:])
    return np.stack([bridge(rows[..., p, :], known) for p, known in enumerate(each)], -2)
