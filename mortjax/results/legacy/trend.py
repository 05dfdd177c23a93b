"""SmoothTrend and CoherentTrend up to revision 2, when the slope was as volatile at every age. Frozen."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.linalg import block_diag

from mortjax.modelling.cells import Cells
from mortjax.modelling.model import Values
from mortjax.models.coherent_trend import CoherentTrend
from mortjax.models.smooth_trend import SmoothTrend
from mortjax.models.trend import shocks
from mortjax.models.trend.basis import AgeBasis
from mortjax.models.trend.deviation import OWN, Deviation
from mortjax.models.trend.surface import Surface
from mortjax.results.legacy.revisions import revision_of
from mortjax.statespace.dynamics import Dynamics

#: SmoothTrend's default.
REVERSION = 0.03
#: Years of age between knots, the sd of the log of the yearly sd, and the prior (median, sd) of the length scale.
_FIELDS = {
    "level": (7.0, 0.7, (15.0, 0.5)),
    "slope": (14.0, 0.5, (40.0, 0.3)),
    "shock": (14.0, 0.7, (40.0, 0.5)),
}


@dataclass(frozen=True)
class UniformSmoothTrend(SmoothTrend):
    """A mixin for SmoothTrend."""

    def surface(self, cells: Cells) -> Surface:
        sizes, lasts = (0.015, 0.002, 0.015), revision_of(self) > 1
        return _Uniform(
            cells, "", 0.03 * self.cohort, self.heavy_tails, sizes, 0.02, self.reversion, 0.0, lasts
        )


@dataclass(frozen=True)
class _UniformDeviation(Deviation):
    def surface(self, cells: Cells) -> Surface:
        return _Uniform(cells, OWN, 0.015 * self.cohort, True, (0.008, 0.0007, 0.008), 0.003, 0.1, 0.02, True)


class UniformCoherentTrend(CoherentTrend):
    """A mixin for CoherentTrend, which revision 1 did not have."""

    @property
    def _common(self) -> SmoothTrend:
        return UniformSmoothTrend(REVERSION, cohort=self.cohort, priors=super()._common.priors)

    @property
    def _deviation(self) -> Deviation:
        return _UniformDeviation(self.cohort, priors=super()._deviation.priors)


@dataclass(frozen=True)
class _Uniform(Surface):
    sizes: tuple[float, float, float]
    first_slope_sd: float
    slope_reversion: float
    level_reversion: float
    lasts: bool  # in revision 1, shocks were alike at all ages, and each passed in a year

    @property
    def bases(self) -> list[AgeBasis]:
        return [AgeBasis(self.cells.ages, self.cells.widths, field[0]) for field in _FIELDS.values()]

    def sample(self, lead: tuple[int, ...] = ()) -> Values:
        """Sample the parameters, of one surface or of ``lead`` independent ones, and return them without the prefix."""
        cells, values = self.cells, {}

        def add(name: str, prior: dist.Distribution) -> None:
            values[name] = self._draw(name, prior, lead)

        add("young_ratio", dist.LogNormal(np.log(2.0), 0.5))
        for (name, (_, size_sd, length)), size, power in zip(
            _FIELDS.items(), self.sizes, (0.5, 1.5, -0.5), strict=True
        ):
            add(f"sigma_{name}", dist.LogNormal(np.log(size * cells.step**power), size_sd))
            add(f"length_{name}", dist.LogNormal(np.log(length[0]), length[1]))
        add("sigma_obs", dist.LogNormal(np.log(0.015), 0.7))
        if not self.level_reversion:
            add("long_run_slope", dist.Normal(-0.015, 0.005))
        if self.heavy_tails:
            if self.lasts:
                sizes = numpyro.sample(
                    self.prefix + "shock_size", shocks.ClusteredSizes((*lead, cells.n_fitted))
                )
            else:
                sizes = self._draw("shock_size", shocks.FRESH_SIZE, (*lead, cells.n_fitted))
            later = self._future("shock_size", shocks.FRESH_SIZE, lead)
            # The size at which a shock has a standard deviation of one in some log rate.
            largest = 1 / (values["sigma_shock"] * jnp.maximum(values["young_ratio"], 1.0))
            later = shocks.following(sizes[..., -1], later, largest) if self.lasts else later
            values["shock_size"] = jnp.concatenate([sizes, later], -1)
            if self.lasts:
                add("persistence", dist.Beta(13.0, 7.0))
        return values | self._sample_cohort(lead)

    def dynamics(self, values: Values) -> Dynamics:
        """The dynamics of one surface."""
        (level, slope, shock), step = self.bases, self.cells.step
        u, v, w = (
            values[f"sigma_{name}"] * basis.factor(values[f"length_{name}"])
            for name, basis in zip(_FIELDS, (level, slope, shock), strict=True)
        )
        u *= level.youth_scale(values["young_ratio"])[:, None]
        if self.lasts:
            w *= shock.youth_scale(values["young_ratio"])[:, None]
        is_shock = np.arange(level.size + slope.size + shock.size) >= level.size + slope.size
        level_kept, slope_kept = (1 - self.level_reversion) ** step, (1 - self.slope_reversion) ** step
        transition = np.diag(np.repeat([level_kept, slope_kept, 0.0], [level.size, slope.size, shock.size]))
        transition[: level.size, level.size : -shock.size] = slope.at_knots_of(level)
        long_run = step * values.get("long_run_slope", 0.0) * np.interp(slope.knots, (85.0, 110.0), (1, 0))
        settled = jnp.pad(long_run, (level.size, shock.size))
        sizes = values.get("shock_size", np.ones(self.cells.n_years))
        if "persistence" in values:
            carried = shocks.carried(sizes, values["persistence"] ** step)
            transition = transition + np.diag(is_shock) * carried[:, None, None]
        by_state = jnp.where(is_shock, sizes[:, None], 1.0)[..., None]
        first_level = u / np.sqrt(1 - level_kept**2) if self.level_reversion else u
        first_slope = self.first_slope_sd * step * slope.factor(25.0)
        return Dynamics(
            settled,
            by_state[0] * block_diag(first_level, first_slope, w),
            transition,
            (1 - slope_kept) * settled,
            by_state * block_diag(u, v, w),
        )
