"""Graduation: a smooth table for a scheme, as a reference table times a curve in age and rating factors."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr
from scipy.linalg import helmert

from mortjax.errors import DataError
from mortjax.modelling.cells import Cells
from mortjax.modelling.model import Model, Options, Values
from mortjax.modelling.primitives import RAW, latent_path
from mortjax.modelling.protocols import Regression
from mortjax.statespace.dynamics import Dynamics
from mortjax.statespace.families import Poisson

_KNOT_SPACING, _MOST_SEGMENTS = 4, 20
#: The priors of the level, and of the slope per decade of age, as (mean, sd): against a reference, and without one.
_LINE = {True: ((0.0, 1.0), (0.0, 0.15)), False: ((-4.0, 3.0), (1.0, 1.0))}
#: The median and the log sd of how far the log rates stray from that line.
_SMOOTH = {True: (0.04, 1.0), False: (0.08, 1.5)}
#: A factor's effect is expected to fade by this share each decade. The others are the prior sds of its size at the
#: middle age, of its slope about that, and of its bend.
_FADE, _EFFECT_SD = 0.15, np.array([0.5, 0.1, 0.015])


@dataclass(frozen=True)
class Reference(Options):
    """Log rates ``(table, year, age)`` by single years and ages, whose edges hold beyond them."""

    log_rate: tuple
    first_year: int
    first_age: int
    final_ages: tuple  # for each table, the age at which all die, or -1

    def at(self, years: np.ndarray, ages: np.ndarray) -> np.ndarray:
        """The log rates ``(table, len(years), len(ages))``."""
        values = np.array(self.log_rate)
        rows = np.clip(years - self.first_year, 0, values.shape[1] - 1)
        return values[:, rows[:, None], np.clip(ages - self.first_age, 0, values.shape[2] - 1)]


@dataclass(frozen=True)
class Graduation(Model):
    """A reference table times a smooth curve in age and the effects of rating factors; see `mortjax.graduate`.

    Deaths are Poisson, with ``log m = log reference(x, t) + s(x) + effects``. ``s`` is a penalised spline, whose
    limit is a straight line. With no reference that is Whittaker-Henderson graduation, and the line is Gompertz's.

    Parameters
    ----------
    reference : Reference, optional
        As `mortjax.graduate` makes it.
    populations : tuple, optional
        For each population: its name, the position of its table in the reference, and its level of each factor.
        By default the populations are the levels of one factor.
    """

    # The program meets these only through its constants, so all graduations of one shape share compiled code.
    reference: Reference | None = field(default=None, compare=False, repr=False)
    populations: tuple = field(default=(), compare=False, repr=False)

    methods = ("laplace", "mle", "nuts")
    joint = True
    penalised = True
    min_years = 1

    @property
    def dims(self) -> Mapping[str, tuple[str, ...]]:
        return {"effect": ("level",)}

    def coords(self, data: xr.Dataset) -> Values:
        names = [str(level) for factor in self._factors(data) for level in dict.fromkeys(factor)]
        return {"level": names} if names else {}

    def define(self, cells: Cells) -> None:
        given = cells.constants
        sigma = numpyro.sample(
            "sigma_smooth", dist.LogNormal(jnp.log(given["smooth"][0]), given["smooth"][1])
        )
        size = len(given["mean"])
        scale = jnp.diag(given["sd"] * jnp.where(given["is_smooth"], sigma, 1.0))
        # The coefficients are states that never move, so that every engine can integrate them out.
        fixed = Dynamics(given["mean"], scale, jnp.eye(size), jnp.zeros(size), jnp.zeros((0, 0)))
        offset = given["offset"][np.minimum(np.arange(cells.n_years), len(given["offset"]) - 1)]
        coefficients = latent_path("state" + RAW, fixed, Poisson(cells.counts, offset, given["design"]))[0]
        numpyro.deterministic("intercept", coefficients[0])
        numpyro.deterministic("slope", coefficients[1])
        if len(given["effects"]):
            numpyro.deterministic("effect", given["effects"] @ coefficients)

    def regression(self, cells: Cells) -> Regression:
        given = cells.constants
        median, spread = given["smooth"]
        return Regression(
            given["offset"][: cells.n_years],
            given["design"],
            given["mean"],
            given["sd"],
            given["is_smooth"],
            "sigma_smooth",
            self.priors.get("sigma_smooth", dist.LogNormal(np.log(median), spread)),
        )

    def _check(self, cells: Cells, data: xr.Dataset) -> None:
        """Ages and populations with little data borrow from the others, so only the whole needs deaths."""
        if not (cells.weight * cells.deaths).any():
            raise DataError("There are no deaths to graduate. Use the reference table as it stands.")

    def rows(self, data: xr.Dataset) -> list[tuple]:
        """The entry of ``populations`` for each population of the data."""
        names = np.ravel(data["population"].values).tolist() if "population" in data.coords else [""]
        known = {row[0]: row for row in self.populations}
        if known and (unknown := set(names) - set(known)):
            raise DataError(
                f"This graduation was not made for the population {unknown.pop()!r}. Call graduate."
            )
        return [known.get(name, (name, 0, name)) for name in names]

    def _factors(self, data: xr.Dataset) -> list[tuple]:
        """Each population's level, for each factor that has several."""
        return [one for one in zip(*(row[2:] for row in self.rows(data)), strict=True) if len(set(one)) > 1]

    def prepare(self, cells: Cells, data: xr.Dataset) -> Values:
        rows, has_reference = self.rows(data), self.reference is not None
        ages = np.array(cells.ages) + (np.where(np.isfinite(cells.widths), cells.widths, 5) - 1) / 2
        deaths = (cells.weight * cells.deaths).reshape(-1, cells.n_ages).sum(0)
        z = (ages - np.average(ages, weights=deaths)) / 10
        common = np.column_stack([np.ones_like(z), z, _curves(ages, deaths)])
        shapes = np.column_stack([np.maximum(1 - _FADE * z, 0), z, z**2 - np.average(z**2, weights=deaths)])
        blocks, contrasts = [np.tile(common, (len(rows), 1))], []
        for factor in self._factors(data):
            levels = list(dict.fromkeys(factor))
            contrasts.append(helmert(len(levels)).T)  # so that a factor's effects sum to zero
            blocks.append(np.kron(contrasts[-1][[levels.index(level) for level in factor]], shapes))
        design, curves = np.column_stack(blocks), common.shape[1] - 2
        (means, sds), count = zip(*_LINE[has_reference], strict=True), design.shape[1]
        effects, start = [np.zeros((0, count))], common.shape[1]
        for contrast in contrasts:
            own = np.kron(contrast, [1, 0, 0])
            effects.append(np.pad(own, ((0, 0), (start, count - start - own.shape[1]))))
            start += own.shape[1]
        return {
            "offset": self._offset(data, ages, [row[1] for row in rows]),
            "design": design,
            "effects": np.concatenate(effects),
            "mean": np.pad(means, (0, count - 2)),
            "sd": np.concatenate([sds, np.ones(curves), np.resize(_EFFECT_SD, count - common.shape[1])]),
            "is_smooth": (np.arange(count) >= 2) & (np.arange(count) < common.shape[1]),
            "smooth": np.array(_SMOOTH[has_reference]),
        }

    def _offset(self, data: xr.Dataset, ages: np.ndarray, tables: list[int]) -> Any:
        """The log reference ``(period, population * age)``, through the data's years and any later ones."""
        first, step, count = int(data["year"][0]), int(data["year_width"][0]), data.sizes["year"]
        if self.reference is None:
            return np.zeros((count, len(tables) * len(ages)))
        last = self.reference.first_year + len(self.reference.log_rate[0])
        years = np.arange(first, max(first + step * count, last), step) + step // 2
        return self.reference.at(years, ages.astype(int))[tables].swapaxes(0, 1).reshape(len(years), -1)


def _curves(ages: np.ndarray, deaths: np.ndarray) -> np.ndarray:
    """Curves ``(age, n)`` whose standard normal mix is a cubic P-spline with a penalty on second differences.

    They leave out the straight line that best fits them where the deaths are, and have a variance of one on average.
    """
    from scipy.interpolate import BSpline  # slow to import

    if len(ages) < 4:
        return np.zeros((len(ages), 0))
    segments = int(np.clip(np.ptp(ages) // _KNOT_SPACING, 2, _MOST_SEGMENTS))
    knots = ages[0] + np.ptp(ages) / segments * np.arange(-3, segments + 4)
    basis = BSpline.design_matrix(ages, knots, 3, extrapolate=True).toarray()
    curves = basis @ np.linalg.pinv(np.diff(np.eye(basis.shape[1]), 2, axis=0))
    line, root = np.vander(ages - ages.mean(), 2), np.sqrt(deaths + deaths.mean() / 10)[:, None]
    curves -= line @ np.linalg.lstsq(root * line, root * curves)[0]
    return curves / np.sqrt((curves**2).sum(1).mean())
