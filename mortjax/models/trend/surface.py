"""A surface over age and time: a level and a slope that wander, shocks that fade, and a cohort effect."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.linalg import block_diag

from mortjax.models.base import Values
from mortjax.models.cells import Cells
from mortjax.models.default_priors import formerly, has_former_priors
from mortjax.models.primitives import RAW
from mortjax.models.protocols import Sites
from mortjax.models.trend import shocks
from mortjax.models.trend.basis import AgeBasis
from mortjax.models.trend.cohorts import Cohorts
from mortjax.statespace.dynamics import Dynamics

#: For each field: years of age between knots, the sd of the log of its yearly sd, and the log-normal prior
#: (median, sd) of its length scale.
FIELDS = {
    "level": (7.0, 0.7, (15.0, 0.5)),
    "slope": (14.0, 0.5, (40.0, 0.3)),
    "shock": (14.0, 0.7, (40.0, 0.5)),
}
FIRST_SLOPE_LENGTH = 25.0
#: The long-run slope fades to nothing between these ages, where mortality has hardly fallen.
FADE = (85.0, 110.0)


@dataclass(frozen=True)
class Surface:
    """The priors and the dynamics of one surface on the grid of ``cells``.

    Its states are the level, the slope and the shock, each at its knots.

    Attributes
    ----------
    prefix : str
        Starts the name of each of its sites.
    sizes : tuple of float
        The prior medians of the yearly standard deviations of the three fields.
    slope_reversion, level_reversion : float
        The share of the gap to its long-run value that each closes in a year. A level that reverts does so to
        zero, and then has no long-run slope.
    cohort_sd : float
        The standard deviation of the cohort effect, or zero for none.
    """

    cells: Cells
    prefix: str
    sizes: tuple[float, float, float]
    first_slope_sd: float
    slope_reversion: float
    level_reversion: float
    cohort_sd: float
    heavy_tails: bool

    @property
    def bases(self) -> list[AgeBasis]:
        """Those of the level, the slope and the shock."""
        return [AgeBasis(self.cells.ages, self.cells.widths, field[0]) for field in FIELDS.values()]

    @property
    def cohorts(self) -> Cohorts:
        """The cohorts of the grid."""
        return Cohorts(self.cells.ages, self.cells.widths, self.cells.step)

    @property
    def loadings(self) -> np.ndarray:
        """From the states to the surface, ``(age, state)``."""
        level, slope, shock = self.bases
        return np.hstack([level.matrix, 0 * slope.matrix, shock.matrix])

    @property
    def _lasts(self) -> bool:
        """Under the former priors, shocks were alike at all ages, and each passed in a year."""
        return not has_former_priors(self.cells)

    def sample(self, lead: tuple[int, ...] = ()) -> Values:
        """Sample the parameters, of one surface or of ``lead`` independent ones, and return them without the prefix."""
        cells, values = self.cells, {}

        def draw(name: str, prior: dist.Distribution, *shape: int) -> Any:
            shaped = prior.expand((*lead, *shape)).to_event(len(lead + shape)) if lead + shape else prior
            return numpyro.sample(self.prefix + name, shaped)

        def add(name: str, prior: dist.Distribution) -> None:
            values[name] = draw(name, prior)

        def future(name: str, prior: dist.Distribution) -> Any:
            return (
                draw(f"future_{name}{RAW}", prior, cells.horizon) if cells.horizon else jnp.zeros((*lead, 0))
            )

        add("young_ratio", dist.LogNormal(np.log(2.0), 0.5))
        for (name, (_, size_sd, length)), size, power in zip(
            FIELDS.items(), self.sizes, (0.5, 1.5, -0.5), strict=True
        ):
            add(f"sigma_{name}", dist.LogNormal(np.log(size * cells.step**power), size_sd))
            add(f"length_{name}", dist.LogNormal(np.log(length[0]), length[1]))
        add("sigma_obs", dist.LogNormal(np.log(0.015), 0.7))
        if not self.level_reversion:
            add("long_run_slope", dist.Normal(-0.015, 0.005))
        if self.heavy_tails:
            prior = shocks.ClusteredSizes((*lead, cells.n_fitted))
            sizes = numpyro.sample(self.prefix + "shock_size", prior, infer=formerly(shocks.FRESH_SIZE))
            later = future("shock_size", shocks.FRESH_SIZE)
            # The size at which a shock has a standard deviation of one in some log rate.
            largest = 1 / (values["sigma_shock"] * jnp.maximum(values["young_ratio"], 1.0))
            later = shocks.following(sizes[..., -1], later, largest) if self._lasts else later
            values["shock_size"] = jnp.concatenate([sizes, later], -1)
            if self._lasts:
                add("persistence", dist.Beta(*shocks.PERSISTENCE))
        if self.cohort_sd:
            unit, count = dist.Normal(0.0, 1.0), self.cohorts.count(cells.n_fitted)
            steps = jnp.concatenate(
                [draw("cohort_steps" + RAW, unit, count), future("cohort_steps", unit)], -1
            )
            values["cohort"] = self.cohort_sd * self.cohorts.effect(steps)
        return values

    def dynamics(self, values: Values) -> Dynamics:
        """The dynamics of one surface."""
        (level, slope, shock), step = self.bases, self.cells.step
        u, v, w = (
            values[f"sigma_{name}"] * basis.factor(values[f"length_{name}"])
            for name, basis in zip(FIELDS, (level, slope, shock), strict=True)
        )
        u *= level.youth_scale(values["young_ratio"])[:, None]
        if self._lasts:
            w *= shock.youth_scale(values["young_ratio"])[:, None]
        is_shock = np.arange(level.size + slope.size + shock.size) >= level.size + slope.size
        level_kept, slope_kept = (1 - self.level_reversion) ** step, (1 - self.slope_reversion) ** step
        transition = np.diag(np.repeat([level_kept, slope_kept, 0.0], [level.size, slope.size, shock.size]))
        transition[: level.size, level.size : -shock.size] = slope.at_knots_of(level)
        long_run = step * values.get("long_run_slope", 0.0) * np.interp(slope.knots, FADE, (1, 0))
        settled = jnp.pad(long_run, (level.size, shock.size))
        sizes = values.get("shock_size", np.ones(self.cells.n_years))
        if "persistence" in values:
            carried = shocks.carried(sizes, values["persistence"] ** step)
            transition = transition + np.diag(is_shock) * carried[:, None, None]
        by_state = jnp.where(is_shock, sizes[:, None], 1.0)[..., None]
        first_level = u / np.sqrt(1 - level_kept**2) if self.level_reversion else u
        first_slope = self.first_slope_sd * step * slope.factor(FIRST_SLOPE_LENGTH)
        return Dynamics(
            settled,
            by_state[0] * block_diag(first_level, first_slope, w),
            transition,
            (1 - slope_kept) * settled,
            by_state * block_diag(u, v, w),
        )

    def offset(self, values: Values) -> Any:
        """The cohort effect of one surface in each cell ``(year, age)``, or zero."""
        return self.cohorts.on_grid(values["cohort"]) if self.cohort_sd else 0.0

    def report(self, values: Values, path: Any, base: Any) -> None:
        """Record what users see of ``path (..., year, state)``. ``base (..., age)`` is what the level adds to."""
        (level, slope, shock), cells = self.bases, self.cells
        last = path[..., cells.n_fitted - 1, :]
        found = {
            "last_level": base + last[..., : level.size] @ level.matrix.T,
            "last_slope": last[..., level.size : -shock.size] @ slope.matrix.T / cells.step,
            "shock": path[..., -shock.size :] @ shock.matrix.mean(0),
        }
        if self.cohort_sd:
            found["gamma"] = values["cohort"][..., : self.cohorts.count(cells.n_fitted)]
        for name, value in found.items():
            numpyro.deterministic(self.prefix + name, value)


def dims(prefix: str, *lead: str) -> dict[str, tuple[str, ...]]:
    """The dimensions of a surface's sites."""
    own = {"last_level": "age", "last_slope": "age", "shock_size": "year", "shock": "year", "gamma": "cohort"}
    return {prefix + name: lead for name in _ERRORS} | {prefix + name: (*lead, d) for name, d in own.items()}


def roles(prefix: str, linear: str) -> Sites:
    """What the optimiser may assume of a surface's sites, and of one more that is ``linear``."""
    errors = {prefix + name: error for name, error in _ERRORS.items()}
    return Sites((linear, f"{prefix}cohort_steps{RAW}"), (f"{prefix}shock_size",), errors)


_ERRORS = {f"{kind}_{name}": 0.15 for kind in ("sigma", "length") for name in FIELDS} | {
    "young_ratio": 0.15,
    "sigma_obs": 0.1,
    "long_run_slope": 0.004,
    "shock_size": 0.3,
    "persistence": 0.3,
}
