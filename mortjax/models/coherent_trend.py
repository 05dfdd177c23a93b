"""CoherentTrend: several populations share one SmoothTrend, from which each departs but does not drift away."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from mortjax.errors import DataError
from mortjax.modelling.cells import LEFT_OUT, Cells
from mortjax.modelling.checks import check_cells, check_choice
from mortjax.modelling.model import Model, Values
from mortjax.modelling.primitives import RAW, latent_path
from mortjax.modelling.protocols import Stage
from mortjax.models.smooth_trend import SmoothTrend
from mortjax.models.trend import surface
from mortjax.models.trend.deviation import OWN, Deviation
from mortjax.models.trend.pooling import pooled
from mortjax.statespace.dynamics import Dynamics
from mortjax.statespace.families import Counts, NegativeBinomial
from mortjax.statespace.observation import ALL


@dataclass(frozen=True)
class CoherentTrend(Model):
    """A common ``SmoothTrend``, and for each population a lasting gap and a deviation that reverts.

    Use it for the two sexes, for related countries or regions, or for a small fund beside its nation. A population
    may cover fewer years and ages than the others.

    Parameters
    ----------
    reference : str, optional
        The population whose own trend is the common one. By default that is the trend of all of them pooled.
    cohort : bool
        Whether the common trend and each deviation have a cohort effect.
    """

    reference: str | None = None
    cohort: bool = True

    methods = ("mle", "nuts")
    joint = True
    penalised = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.reference, str | None):
            raise ValueError(f"reference must be the name of one of the populations, not {self.reference!r}.")
        check_choice("cohort", self.cohort, (False, True))

    @property
    def dims(self) -> Mapping[str, tuple[str, ...]]:
        return {**self._common.dims, "gap": ("member", "age"), **surface.dims(OWN, "member")}

    def coords(self, data: xr.Dataset) -> Values:
        names = data["population"].values
        return self._common.coords(data) | {"member": names[names.astype(str) != self.reference]}

    @property
    def _common(self) -> SmoothTrend:
        return SmoothTrend(cohort=self.cohort, priors=_of_stage(self.priors, own=False))

    @property
    def _deviation(self) -> Deviation:
        return Deviation(self.cohort, priors=_of_stage(self.priors, own=True))

    def define(self, cells: Cells) -> None:
        order = cells.constants["order"]
        members = len(order) - 1
        trend, alpha, common = self._common.sample(cells)
        deviation, gap, own = self._deviation.sample(cells, (members,))

        def by_series(first: Any, rest: Any) -> Array:
            return jnp.concatenate([jnp.asarray(first, float)[None], rest])[order]

        def rows(first: Any, rest: Any) -> Array:
            grid = (cells.n_years, cells.n_ages)
            first, rest = jnp.broadcast_to(first, grid), jnp.broadcast_to(rest, (members, *grid))
            return by_series(first, rest).reshape(-1, cells.n_ages)

        def parts(one: surface.Surface, values: Values) -> tuple[Any, ...]:
            return *vars(one.dynamics(values)).values(), one.offset(values) + jnp.zeros((1, 1))

        *first, offset = parts(trend, common)
        *rest, own_offset = jax.vmap(lambda values: parts(deviation, values))(own)
        mean, scale, transition, intercept, noise = map(by_series, first, rest)
        deaths = _Coupled(
            _series_counts(cells, len(order)),
            rows(alpha + offset, gap[:, None] + own_offset),
            trend.loadings,
            rows(common["sigma_obs"], own["sigma_obs"][:, None, None]),
            order == 0,
        )
        dynamics = Dynamics(mean, scale, transition, intercept[:, None], noise)
        path = latent_path("state" + RAW, dynamics, deaths)
        paths = path.reshape(len(order), cells.n_years, -1)[jnp.argsort(order)]
        trend.report(common, paths[0], alpha)
        deviation.report(own, paths[1:], gap)

    def select(self, cells: Cells, data: xr.Dataset) -> np.ndarray:
        names = data["population"].values.astype(str).tolist() if "population" in data.dims else []
        if len(names) < 2:
            raise DataError(
                "CoherentTrend needs at least two populations. Read several, as with sex=['female', 'male'], or "
                "fit SmoothTrend(cohort=True) to one."
            )
        if self.reference not in (None, *names):
            raise DataError(
                f"reference={self.reference!r} is not one of the populations: {', '.join(names)}."
            )
        return super().select(cells, data)

    def _check(self, cells: Cells, data: xr.Dataset) -> None:
        """Only the common trend needs every age and enough years, since the others borrow them from it."""
        names, empty = data["population"].values, ~(cells.weight > 0).any((1, 2))
        if empty.any():
            raise DataError(f"There are no usable data in {', '.join(map(str, names[empty]))}. Leave it out.")
        order = self._order(data)
        named = data.isel(population=order.argmin()) if self.reference else data.drop_dims("population")
        check_cells(_common_cells(cells, order), named, type(self).__name__, self.min_years)

    def _order(self, data: xr.Dataset) -> np.ndarray:
        """For each series of the path, 0 if it is the common one, and else the number of its member from 1."""
        is_member = data["population"].values.astype(str) != self.reference
        return np.append(np.zeros(int(self.reference is None), int), is_member.cumsum() * is_member)

    def prepare(self, cells: Cells, data: xr.Dataset) -> Values:
        order = self._order(data)
        return self._common.prepare(_common_cells(cells, order), data) | {"order": order}

    def first_stage(self, cells: Cells) -> Stage:
        common = _common_cells(cells, cells.constants["order"])
        return Stage(self._common, replace(common, fixed=_of_stage(cells.fixed, own=False)))

    def second_stage(self, cells: Cells, log_rate: np.ndarray) -> Sequence[Stage]:
        shared: Values = {
            "constants": {surface.COMMON: log_rate, LEFT_OUT: surface.left_out(cells)},
            "fixed": _of_stage(cells.fixed, own=True),
        }
        members = np.flatnonzero(cells.constants["order"][-len(cells.weight) :])
        return [Stage(self._deviation, replace(_population(cells, index), **shared)) for index in members]

    def series_order(self, cells: Cells) -> np.ndarray:
        return cells.constants["order"]


@dataclass(frozen=True)
class _Coupled(NegativeBinomial):
    """Rows of one series after another, in which each member's predictor has the common one added."""

    is_common: Any

    def predictor(self, states: Array, at: Any = ALL) -> Array:
        own = super().predictor(states).reshape(len(self.is_common), -1)
        return (own + ~self.is_common[:, None] * own[self.is_common.argmax()]).reshape(self.weight.shape)

    def expand(self, path: Array, exact: bool = False) -> NoReturn:
        raise ValueError(
            "CoherentTrend is fitted in two stages, so it has no evidence, and its draws cannot be moved to other "
            "data. Compare it with other models by mortjax.backtest."
        )

    def guess(self, d: int) -> NoReturn:
        self.expand(self.weight)


def _of_stage(given: Mapping[str, Any], own: bool) -> Values:
    return {name: value for name, value in given.items() if name.startswith(OWN) == own}


def _population(cells: Cells, index: Any) -> Cells:
    return replace(
        cells, counts=Counts(*(cells.grid(rows)[index] for rows in cells.counts)), n_populations=None
    )


def _common_cells(cells: Cells, order: np.ndarray) -> Cells:
    return _population(cells, order.argmin()) if len(order) == cells.n_populations else pooled(cells)


def _series_counts(cells: Cells, series: int) -> Counts:
    """One population after another, after a series with no data if the common trend is no population's own."""
    rows = Counts(*(cells.grid(array).reshape(-1, cells.n_ages) for array in cells.counts))
    return rows.delayed((series - len(cells.weight)) * cells.n_years)
