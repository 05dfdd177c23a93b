"""A surface over age and time: a level and a slope that wander, shocks that fade, and a cohort effect."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.linalg import block_diag

from mortjax.modelling.cells import LEFT_OUT, Cells
from mortjax.modelling.model import Values
from mortjax.modelling.primitives import RAW
from mortjax.modelling.protocols import Sites
from mortjax.models.trend import fields, shocks
from mortjax.models.trend.basis import AgeBasis
from mortjax.models.trend.cohorts import Cohorts
from mortjax.statespace.dynamics import Dynamics

#: The constant that holds the log rates ``(year, age)`` from which a surface deviates, if it does.
COMMON = "common"
#: Each field's name, that of its factor at young ages, and the power of a period's length in its size.
_FIELDS = (
    ("level", "young_ratio", 0.5),
    ("slope", "young_slope_ratio", 1.5),
    ("shock", "young_shock_ratio", -0.5),
)


@dataclass(frozen=True)
class Surface:
    """The priors and the dynamics of one surface on the grid of ``cells``.

    Its states are the level, the slope and the shock, each at its knots.

    Attributes
    ----------
    prefix : str
        Starts the name of each of its sites.
    cohort_sd : float
        The standard deviation of the cohort effect, or zero for none.
    """

    cells: Cells
    prefix: str
    cohort_sd: float
    heavy_tails: bool
    design: fields.Design = field(default=fields.TREND, kw_only=True)

    @property
    def bases(self) -> list[AgeBasis]:
        """Those of the level, the slope and the shock."""
        return [AgeBasis(self.cells.ages, self.cells.widths, one.spacing) for one in self.design[:3]]

    @property
    def cohorts(self) -> Cohorts:
        """The cohorts of the grid."""
        return Cohorts(self.cells.ages, self.cells.widths, self.cells.step)

    @property
    def loadings(self) -> np.ndarray:
        """From the states to the surface, ``(age, state)``."""
        level, slope, shock = self.bases
        return np.hstack([level.matrix, 0 * slope.matrix, shock.matrix])

    def sample(self, lead: tuple[int, ...] = ()) -> Values:
        """Sample the parameters, of one surface or of ``lead`` independent ones, and return them without the prefix."""
        cells, priors = self.cells, {}
        for (name, young, power), one in zip(_FIELDS, self.design[:3], strict=True):
            priors[f"sigma_{name}"] = dist.LogNormal(np.log(one.sd.old * cells.step**power), one.spread)
            priors[young] = dist.LogNormal(0.0, one.young_spread)
            priors[f"length_{name}"] = dist.LogNormal(np.log(one.length[0]), one.length[1])
        priors["sigma_obs"] = dist.LogNormal(np.log(0.015), 0.7)
        if not self.design.level_reversion:
            priors["long_run_slope"] = dist.Normal(*fields.LONG_RUN_SLOPE)
        if self.heavy_tails:
            priors["persistence"] = dist.Beta(*shocks.PERSISTENCE)
        values = {name: self._draw(name, prior, lead) for name, prior in priors.items()}
        if self.heavy_tails:
            prior = shocks.ClusteredSizes((*lead, cells.n_fitted), left_out(cells))
            sizes = numpyro.sample(self.prefix + "shock_size", prior)
            # The size at which a shock has a standard deviation of one in some log rate.
            largest = 1 / self._sd(values, 2).max(-1)
            later = shocks.following(
                sizes[..., -1], self._future("shock_size", shocks.FRESH_SIZE, lead), largest
            )
            values["shock_size"] = jnp.concatenate([sizes, later], -1)
        return values | self._sample_cohort(lead)

    def _sample_cohort(self, lead: tuple[int, ...]) -> Values:
        if not self.cohort_sd:
            return {}
        unit, count = dist.Normal(0.0, 1.0), self.cohorts.count(self.cells.n_fitted)
        steps = [
            self._draw("cohort_steps" + RAW, unit, (*lead, count)),
            self._future("cohort_steps", unit, lead),
        ]
        return {"cohort": self.cohort_sd * self.cohorts.effect(jnp.concatenate(steps, -1))}

    def _draw(self, name: str, prior: dist.Distribution, shape: tuple[int, ...]) -> Any:
        return numpyro.sample(
            self.prefix + name, prior.expand(shape).to_event(len(shape)) if shape else prior
        )

    def _future(self, name: str, prior: dist.Distribution, lead: tuple[int, ...]) -> Any:
        horizon = self.cells.horizon
        return (
            self._draw(f"future_{name}{RAW}", prior, (*lead, horizon)) if horizon else jnp.zeros((*lead, 0))
        )

    def _sd(self, values: Values, index: int) -> Any:
        """The standard deviation ``(..., knot)`` of a field."""
        (name, young, _), basis, one = _FIELDS[index], self.bases[index], self.design[:3][index]
        sigma, ratio = (jnp.asarray(values[key])[..., None] for key in (f"sigma_{name}", young))
        return sigma * one.sd.shape(basis.knots) * basis.youth_scale(ratio)

    def dynamics(self, values: Values) -> Dynamics:
        """The dynamics of one surface."""
        (level, slope, shock), step, design = self.bases, self.cells.step, self.design
        u, v, w = (
            self._sd(values, index)[:, None] * basis.factor(values[f"length_{_FIELDS[index][0]}"])
            for index, basis in enumerate((level, slope, shock))
        )
        level_kept = (1 - design.level_reversion) ** step
        slope_kept = (1 - design.slope_reversion) ** (step * fields.PASSING.at(slope.knots))
        kept = np.concatenate([np.full(level.size, level_kept), slope_kept, np.zeros(shock.size)])
        transition = np.diag(kept)
        transition[: level.size, level.size : -shock.size] = slope.at_knots_of(level)
        long_run = step * values.get("long_run_slope", 0.0) * fields.long_run_shape(slope.knots)
        settled = jnp.pad(long_run, (level.size, shock.size))

        is_shock = np.arange(len(kept)) >= level.size + slope.size
        sizes = values.get("shock_size", np.ones(self.cells.n_years))
        if self.heavy_tails:
            carried = shocks.carried(sizes, values["persistence"] ** step)
            transition = transition + np.diag(is_shock) * carried[:, None, None]
        by_state = jnp.where(is_shock, sizes[:, None], 1.0)[..., None]

        first_level = u / np.sqrt(1 - level_kept**2) if design.level_reversion else u
        first_slope = (
            step * design.first_slope_sd.at(slope.knots)[:, None] * slope.factor(fields.FIRST_SLOPE_LENGTH)
        )
        return Dynamics(
            settled,
            by_state[0] * block_diag(first_level, first_slope, w),
            transition,
            (1 - kept) * settled,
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


def left_out(cells: Cells) -> Any:
    """Which fitted years ``(year,)`` were left out; none, if a subclass's ``prepare`` does not say."""
    return cells.constants.get(LEFT_OUT, np.zeros(cells.n_fitted, bool))


def _padded(cells: Cells, count: int) -> Cells:
    """The further years count as left out, so that their shocks' sizes do not depend on the last one's."""

    def longer(array: Any, fill: float) -> Any:
        return (
            None
            if array is None
            else np.concatenate([array, np.full((count, *array.shape[1:]), fill, array.dtype)])
        )

    by_year = {LEFT_OUT: longer(left_out(cells), True)}
    if COMMON in cells.constants:
        by_year[COMMON] = longer(cells.constants[COMMON], 0.0)
    others = {
        "constants": cells.constants | by_year,
        "step_scale": longer(cells.step_scale, 1.0),
        "others": {},
    }
    return replace(cells.extended(count), horizon=0, **others)


def roles(prefix: str, linear: str, pads: bool = True, vagueness: float = 1.0) -> Sites:
    """What the optimiser may assume of a surface's sites, and of one more that is ``linear``.

    Their standard errors are about ``vagueness`` times those of a nation's trend.
    """
    errors = {prefix + name: vagueness * error for name, error in _ERRORS.items()}
    scales = tuple(name for name in errors if not name.endswith("long_run_slope"))
    return Sites(
        (linear, f"{prefix}cohort_steps{RAW}"),
        (f"{prefix}shock_size",),
        errors,
        scales,
        _padded if pads else None,
    )


_ERRORS = {f"{kind}_{name}": 0.15 for kind in ("sigma", "length") for name, _, _ in _FIELDS} | {
    **{young: 0.2 for _, young, _ in _FIELDS},
    "sigma_obs": 0.1,
    "long_run_slope": 0.004,
    "shock_size": 0.3,
    "persistence": 0.3,
}
