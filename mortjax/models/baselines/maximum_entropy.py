"""The maximum-entropy model of Pascariu, Lenart and Canudas-Romo: forecast moments, and rebuild the distribution."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr
from jax import Array

from mortjax.errors import DataError
from mortjax.lifetables.closure import is_closable
from mortjax.lifetables.kannisto import kannisto
from mortjax.modelling.cells import Cells
from mortjax.modelling.checks import check_count
from mortjax.modelling.model import Estimate, Values
from mortjax.modelling.primitives import RAW, latent_path
from mortjax.models.baselines import series, tables
from mortjax.models.baselines.entropy import Lifespans, multipliers_of
from mortjax.runtime.compile import precision
from mortjax.statespace.dynamics import Dynamics

_MOST_MOMENTS = 8
#: The penalty that holds a forecast's multipliers near the last year's, where its moments fit no distribution.
_RIDGE, _STEPS = 1e-5, 8
#: So much of the last year's distribution is mixed in, since one at the edge of the possible leaves ages empty.
_FLOOR = 1e-4
_LAST_AGE = 120
#: A yearly step this large in a moment's log means that it is near zero. From a young age, skewness keeps it clear.
_WILD_STEP, _SKEWED_FROM = 0.2, 40


@dataclass(frozen=True)
class MaximumEntropy(tables.Extrapolation):
    """The logs of the first moments of the age at death follow a random walk with drift.

    Each year's distribution of deaths is the one of greatest entropy with those moments.

    Parameters
    ----------
    moments : int
        How many, from 2 to 8.
    """

    moments: int = 5

    jump_off = "graduated"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("moments", self.moments, least=2)
        if self.moments > _MOST_MOMENTS:
            raise ValueError(
                f"moments must be at most {_MOST_MOMENTS}, since higher ones are lost in rounding."
            )

    @property
    def dims(self) -> Mapping[str, tuple[str, ...]]:
        return {"drift": ("moment",), "log_moment": ("year", "moment")}

    def coords(self, data: xr.Dataset) -> Values:
        return {"moment": np.arange(1, self.moments + 1)}

    def select(self, cells: Cells, data: xr.Dataset) -> np.ndarray:
        if not is_closable(np.array(cells.ages), np.array(cells.widths)):
            raise DataError(
                "MaximumEntropy models the whole distribution of ages at death, so it needs five or more years of "
                "age that reach 65. Widen ages=, or use a model of rates, such as LeeCarter()."
            )
        return super().select(cells, data)

    def _lifespans(self, cells: Cells) -> Lifespans:
        """The data's groups, single years on to the last age, and one more for any who outlive that."""
        given = tables.spans(cells.widths)
        added = max(_LAST_AGE - int(cells.ages[-1] + given[-1]), 0) + 1
        return Lifespans((*given.tolist(), *[1.0] * added), self.moments)

    def prepare(self, cells: Cells, data: xr.Dataset) -> Values:
        lifespans, rates = self._lifespans(cells), tables.crude_rates(cells, self)
        known, widths = np.flatnonzero((cells.weight > 0).any(0))[-1] + 1, np.array(lifespans.widths[:-1])
        later = (cells.ages[0] + widths.cumsum() - widths / 2)[known:]
        curve = kannisto(
            rates[:, :known], np.array(cells.ages[:known]), np.array(cells.widths[:known]), later
        )
        rates = np.hstack([rates[:, :known], np.where(curve > 0, curve, rates[:, known - 1 : known])])
        moments = lifespans.moments(np.exp(tables.log_distribution(rates, widths)))
        logs = np.log(np.abs(moments))
        with precision():
            multipliers = multipliers_of(moments, lifespans=lifespans)
        factor = np.linalg.cholesky(series.random_walk(logs, cells.year_weight).covariance)
        return {
            "log_moments": logs,
            "signs": np.sign(moments),
            "multipliers": multipliers,
            "step_factor": factor,
        }

    def define(self, cells: Cells) -> None:
        lifespans, factor = self._lifespans(cells), cells.constants["step_factor"]
        drift = numpyro.sample(
            "drift", dist.MultivariateNormal(jnp.zeros(self.moments), scale_tril=factor / 2)
        )
        dynamics = Dynamics(cells.constants["log_moments"][0], factor, np.eye(self.moments), drift, factor)
        nearest = np.minimum(np.arange(cells.n_years), cells.n_fitted - 1)
        signs, anchors = (cells.constants[name][nearest] for name in ("signs", "multipliers"))

        def log_rates(path: Array) -> Array:
            solve = partial(lifespans.solve, ridge=_RIDGE, steps=_STEPS)
            kept = cells.n_fitted * bool(cells.horizon)  # a forecast leaves the fitted years as they are
            solved = jax.vmap(solve)((signs * jnp.exp(path))[kept:], anchors[kept:])
            found, fitted = (
                jax.nn.log_softmax(lifespans.log_shares(multipliers))
                for multipliers in (jnp.concatenate([anchors[:kept], solved]), anchors)
            )
            shares = jnp.logaddexp(found, fitted + np.log(_FLOOR))
            return tables.log_rates(shares, lifespans.widths[:-1])[:, : cells.n_ages]

        path = latent_path("state" + RAW, dynamics, tables.Curved(cells.counts, 0.0, 0.0, log_rates))
        numpyro.deterministic("log_moment", path)

    def cautions(self, cells: Cells, draws: Values) -> list[str]:
        step = np.linalg.norm(cells.constants["step_factor"], axis=1).max() / cells.step**0.5
        if step < _WILD_STEP or cells.ages[0] <= _SKEWED_FROM:
            return []
        return [
            f"From age {cells.ages[0]}, a moment of the age at death is so near zero that its log, which the model "
            f"forecasts, is unstable. Fit from age {_SKEWED_FROM} or younger, or use SmoothTrend."
        ]

    def two_stage(self, cells: Cells, seed: int) -> Estimate:
        """Fit a random walk to the logs of each year's moments."""
        self._refuse_fixed(cells)
        logs, years = cells.constants["log_moments"], cells.year_weight
        walk = series.random_walk(logs, years)
        size = self.moments * int((years > 0).sum())
        return Estimate({"drift": walk.drift}, logs, size, {"drift": walk.drift_covariance})
