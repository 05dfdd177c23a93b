"""The base of the age-period-cohort and multi-population models."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mortjax.bilinear.newton import Maximum
from mortjax.bilinear.predictor import Effects, predictor
from mortjax.bilinear.rank import jacobian_rank
from mortjax.bilinear.resampling import resample
from mortjax.bilinear.starts import has_rival_terms, perturbed
from mortjax.bilinear.working import Table
from mortjax.errors import DataWarning, ModelWarning, warn
from mortjax.modelling.cells import Cells
from mortjax.modelling.checks import check_choice, check_count
from mortjax.modelling.model import Estimate, Model, Values
from mortjax.modelling.primitives import PROJECTED, PROJECTED_PATH, RAW
from mortjax.modelling.protocols import in_zoo
from mortjax.modelling.stacks import set_apart
from mortjax.models.age_period import anchors, program
from mortjax.models.age_period.classical import RUNAWAY_RANGE, Classical, shrunk
from mortjax.models.age_period.layout import Layout
from mortjax.models.age_period.period import VAR, RandomWalk
from mortjax.models.age_period.reparam import ShiftedPath, probit_slopes
from mortjax.models.age_period.screening import birth_years, check_loadings, check_size, screen
from mortjax.models.age_period.separation import can_cancel, needs_separating, separate
from mortjax.runtime.compile import take
from mortjax.runtime.pure import stack


class Refits(NamedTuple):
    """Two-stage fits to resampled data; every array has a leading axis of draws."""

    values: Values
    path: np.ndarray
    covariance: Values  # of the drifts
    converged: np.ndarray


@dataclass(frozen=True)
class Bilinear(Model):
    """A sum of age-by-period terms and perhaps a cohort term. A subclass gives the `layout`."""

    family: str = field(default="poisson", kw_only=True)
    clip: int = field(default=0, kw_only=True)

    methods = ("two_stage", "mle", "nuts", "saem", "pmmh")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("family", self.family, tuple(program.FAMILIES))
        check_count("clip", self.clip, least=0)

    @property
    def layout(self) -> Layout:
        """The terms, and the time series that move them."""
        raise NotImplementedError

    def age_functions(self, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The loadings of the period terms (I, X) and of the cohort term (X,), with ones for a free one."""
        return np.ones((len(self.layout.structure.factors), len(ages))), np.ones(len(ages))

    @property
    def on_log_rates(self) -> bool:
        return self.family == "gaussian"

    @property
    def dims(self) -> Mapping[str, tuple[str, ...]]:
        found: dict[str, tuple[str, ...]] = {
            "alpha": ("population", "age") if self.joint else ("age",),
            "gamma": ("cohort",),
            "beta_cohort": ("age",),
        }
        for part in self.layout.parts(
            3 if self.joint else 1
        ):  # the names are the same for any number from 3 up
            found[part.series.name("kappa")] = (*part.series.dims, "year")
            found[part.series.name("beta")] = part.beta_dims
            found |= part.component.dynamics.dims(part.series)
        return found

    def takes_stacks(self, starts: int | None = None, **options: Any) -> bool:
        """Whether one start is enough, and the time series can give no warning. A user's subclass may need more."""
        layout = self.layout
        walks = all(isinstance(component.dynamics, RandomWalk) for component in layout.components)
        plain = walks and (layout.structure.is_linear or not layout.cohort)
        return plain and starts is None and in_zoo(self)

    def coords(self, data: xr.Dataset) -> Values:
        if self.joint:
            return {"other_population": data["population"].values}
        part = self.layout.parts(1)[0]
        factors = np.array(part.terms) + 1
        found = {"factor": factors, "other_factor": factors, "free_factor": factors[part.free]}
        return found | ({"cohort": birth_years(data)} if self.layout.cohort else {})

    def select(self, cells: Cells, data: xr.Dataset) -> np.ndarray:
        weight, has_cohort = super().select(cells, data), self.layout.cohort is not None
        return screen(cells, data, weight, self.family, self.clip, has_cohort, self._span(weight))

    def _span(self, weight: np.ndarray) -> range:
        """The first to the last year with data. Empty ones beyond would use up ``clip``, and move a VAR's level."""
        years = np.flatnonzero(weight.any(-1).reshape(-1, weight.shape[-2]).any(0))
        return range(years[0], years[-1] + 1) if years.size else range(weight.shape[-2])

    def prepare(self, cells: Cells, data: xr.Dataset) -> Values:
        # Every method needs the classical fit: it is where they start, and what their constraints refer to.
        functions = self._fixed_loadings(cells)
        sparse = np.zeros(functions.beta_cohort.shape, bool)
        limit = np.where(np.array(cells.ages) > 100, 2.0, RUNAWAY_RANGE)  # centenarians' rates barely move
        while True:
            fit = Classical(
                self.layout, self.family, self.clip, cells, functions, sparse, self._span(cells.weight)
            )
            (found, heights), structure = fit.search(fit.problem), fit.problem.structure
            effects = fit.identified(found.effects)
            runaway = fit.runaway_ages(effects, limit)
            set_apart(cells, runaway)
            if (
                not runaway.any()
                or structure.is_linear
                or not structure.alpha
                or (sparse | runaway).mean() > 0.25
            ):
                break
            sparse = sparse | runaway
        if runaway.any() and self._has_run_away(fit, effects):
            # Priors and constraints need a finite fit to refer to.
            effects = fit.identified(fit.search(shrunk(fit.problem))[0].effects)
            found = found._replace(converged=np.False_, steps=np.int32(0))
        outcome = np.stack([found.dispersion, found.converged, found.steps], -1, dtype=float)
        sparse = np.broadcast_to(sparse, runaway.shape)
        return anchors.constants(fit, effects) | {"outcome": outcome, "heights": heights, "sparse": sparse}

    def _has_run_away(self, fit: Classical, effects: Effects) -> bool:
        return self.family != "gaussian" and bool(fit.runaway_ages(effects).any())

    def _fixed_loadings(self, cells: Cells) -> Effects:
        """The age functions at the middle of each age group, for every population."""
        fixed = [factor.age == "fixed" for factor in self.layout.structure.factors]
        check_size(fixed, cells.n_years, cells.n_ages, type(self).__name__)
        widths = np.array(cells.widths)
        widths[~np.isfinite(widths)] = widths[-2] if len(widths) > 1 else 1
        loadings, cohort_loading = self.age_functions(np.array(cells.ages) + (widths - 1) / 2)
        check_loadings(loadings, fixed, type(self).__name__)
        count = cells.n_populations or 1
        return Effects(
            None, np.tile(loadings, (count, 1, 1)), None, np.tile(cohort_loading, (count, 1)), None
        )

    def define(self, cells: Cells) -> None:
        with ShiftedPath(cells), probit_slopes():
            program.define(self.layout, self.family, self.clip, cells)

    def start(self, cells: Cells) -> Values:
        fit, found = self._classical(cells)
        values = fit.sites(found.effects, found.dispersion, fit.problem.table)[0]
        for name, value in values.items():
            if name.startswith("transition"):
                values[name] = np.clip(value, -0.95, 0.95)
            elif name.startswith("sigma"):
                values[name] = np.maximum(value, 1e-3)
            elif name.startswith("correlation"):
                values[name] = np.linalg.cholesky(0.95 * value @ value.mT + 0.05 * np.eye(value.shape[-1]))
        return values

    def two_stage(self, cells: Cells, seed: int, starts: int | None = None) -> Estimate:
        """Maximise the likelihood over all effects, and then fit their time series.

        Parameters
        ----------
        starts : int, optional
            How many starting points to search from. Those beyond the model's planned ones (three where
            two terms can both carry the trend, otherwise one) are random. Li and Lee's model adds two.
        """
        fit, found = self._classical(cells)
        problem, heights = fit.problem, cells.constants["heights"]
        if _is_shrunk(cells):
            found = fit.search(problem)[0]
            found = found._replace(effects=fit.identified(found.effects))
        planned = heights.shape[-1]
        if starts is None:
            starts = planned + 2 * has_rival_terms(problem.structure)
        check_count("starts", starts)
        if starts > planned and not problem.structure.is_linear:
            rng, best = np.random.default_rng(seed), fit.merged(found.effects)
            others = [perturbed(problem.structure, best, rng) for _ in range(starts - planned)]
            found, more = problem.search(others, found._replace(effects=best))
            found, heights = found._replace(effects=fit.identified(found.effects)), np.append(heights, more)
        return self._estimate(cells, fit, found, heights)

    def refit(
        self,
        cells: Cells,
        values: Values,
        path: np.ndarray,
        kind: str,
        rng: np.random.Generator,
        count: int,
        **options: Any,
    ) -> Refits:
        """Repeat the two-stage fit, which had these ``options``, on ``count`` resamples of its data."""
        fit, found = self._classical(cells)
        effects = self.layout.with_age_sites(found.effects, values)
        kappa = self.layout.state_map(len(effects.alpha)) @ (path - anchors.level_shift(cells, values)).T
        effects = effects._replace(kappa=kappa, gamma=effects.gamma.copy())
        if self.layout.cohort:
            effects.gamma[0, fit.cohorts] = values["gamma" + RAW]
        start, problem = found._replace(effects=fit.merged(effects)), fit.problem
        eta = predictor(problem.structure, start.effects)
        responses = resample(self.family, kind, problem.table, eta, float(found.dispersion), rng, count)

        ends = self._maximise_again(fit, responses, start, options)
        ends = ends._replace(effects=fit.identified(ends.effects, like=start.effects))
        table = problem.table._replace(response=responses)
        return Refits(*self._sites(cells, fit, ends, table, effects), fit.is_sound(ends))

    def _maximise_again(
        self, fit: Classical, responses: np.ndarray, start: Maximum, options: Values
    ) -> Maximum:
        return fit.problem.maximise_each(responses, [start.effects] * len(responses), float(start.dispersion))

    def cautions(self, cells: Cells, draws: Values) -> list[str]:
        parts = self.layout.parts(cells.n_populations or 1)
        found = [text for part in parts for text in part.component.dynamics.cautions(part.series, draws)]
        is_point = all(len(value) == 1 for value in draws.values())
        if is_point and not self.layout.structure.is_linear and _is_shrunk(cells):
            found.append(
                "The deaths are too few to estimate a trend for each age without priors, so some fitted rates "
                "may be far too low. Use method='nuts', or SmoothTrend."
            )
        return found

    def _sites(
        self, cells: Cells, fit: Classical, every: Maximum, table: Table, first: Effects
    ) -> tuple[Values, np.ndarray, Values]:
        """The sites, the path and the drifts' covariance of identified maxima, which have a leading axis.

        Where the terms of the ``first`` fit cancel, the period effects' time series is that of separated ones.
        """
        values, covariance = fit.sites(every.effects, every.dispersion, table)
        path = self._path(cells, every.effects, values)
        if not can_cancel(fit):
            return values, path, _free(covariance, cells)
        # Populations that are fitted one by one are stored together, so all need the projected sites.
        effects, others, errors = every.effects, values, covariance
        if needs_separating(fit, first):
            effects = stack([separate(fit, take(effects, i)) for i in range(len(path))])
            others, errors = fit.sites(effects, every.dispersion, table)
        own = {*self.layout.age_sites(effects), *(name for name in values if "gamma" in name)}
        shared = {name: others[name] for name in values if name not in own and name != "sigma_obs"}
        values = values | shared | {name + PROJECTED: others[name] for name in sorted(own)}
        values[PROJECTED_PATH] = self._path(cells, effects, others)
        errors = {name + PROJECTED * (name in own): error for name, error in _free(errors, cells).items()}
        return values, path, _free(covariance, cells) | errors

    def _path(self, cells: Cells, effects: Effects, sites: Values) -> np.ndarray:
        return self.layout.path(effects) + anchors.level_shift(cells, sites)[..., None, :]

    def _classical(self, cells: Cells) -> tuple[Classical, Maximum]:
        """The fit that `prepare` made."""
        effects = anchors.stored_effects(cells)
        dispersion, converged, steps = cells.constants["outcome"].T
        loadings, sparse = take((effects, cells.constants["sparse"]), (0,) * cells.stacked)
        fit = Classical(
            self.layout, self.family, self.clip, cells, loadings, sparse, self._span(cells.weight)
        )
        return fit, Maximum(effects, dispersion, converged > 0, steps)

    def _estimate(self, cells: Cells, fit: Classical, found: Maximum, heights: np.ndarray) -> Estimate:
        problem = fit.problem
        for name in ("gamma", "sigma_obs") if self.family == "negative_binomial" else ("gamma",):
            if name in cells.fixed:
                raise ValueError(
                    f"method='two_stage' cannot hold {name!r} fixed. Use method='mle' or 'nuts'."
                )
        for part in fit.parts:
            if not isinstance(var := part.component.dynamics, VAR):
                continue
            if var.intercept and not self.layout.alpha and len({"drift", "transition"} & {*cells.fixed}) == 1:
                raise ValueError(
                    "With no alpha, a VAR's drift and transition set the level of the rates together, so "
                    "method='two_stage' cannot hold just one of them fixed. Hold both, or use method='mle'."
                )
            if not var.is_estimable(part.series, fit.seen(part)):
                _warn(
                    f"There are too few years to estimate a full VAR of {part.series.size} series, so only "
                    "its diagonal is estimated. Pass VAR(diagonal=True) to ask for that, or fit more years."
                )
        if fit.sparse.any():
            ages = ", ".join(map(str, np.array(cells.ages)[fit.sparse.any(0)]))
            warn(
                f"Age {ages} has too few deaths to estimate a trend, so it takes that of its neighbours. "
                "Narrow ages=, or merge it with a neighbour by group_ages.",
                DataWarning,
            )
        sound = fit.is_sound(found)
        set_apart(cells, ~sound)
        spread = np.nan_to_num(np.fmax.reduce(heights, -1) - np.fmin.reduce(heights, -1))
        if spread.max() > 0.01:
            _warn(
                f"The likelihood has several maxima: {len(heights)} starts ended up to {spread:.2f} apart in "
                "log-likelihood, and the highest is kept. Raise starts= to look further."
            )
        values, path, covariance = take(
            self._sites(cells, fit, stack([found]), problem.table, found.effects), 0
        )
        return Estimate(
            values,
            path,
            jacobian_rank(problem.structure, problem.table.weight > 0, fit.held, problem.projector)
            + int(fit.sparse.sum()),
            covariance,
            "" if sound.all() else fit.trouble(found, cells.ages),
            {
                "iterations": np.asarray(found.steps, int),
                "starts": heights.shape[-1],
                "spread_of_maxima": spread,
            },
        )


def _is_shrunk(cells: Cells) -> bool:
    """Whether `prepare` kept a fit to shrunk deaths, which has taken no step on the real ones."""
    return not cells.constants["outcome"][..., 1:].any(-1).all()


def _free(by_site: Values, cells: Cells) -> Values:
    return {name: value for name, value in by_site.items() if name not in cells.fixed}


def _warn(message: str) -> None:
    warn(message, ModelWarning)
