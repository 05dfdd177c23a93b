"""The Lexis state-space model of Andersson and Lindholm (2021)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.linalg
import xarray as xr
from jax.scipy.linalg import block_diag

from mortjax.bilinear.epca import poisson_epca
from mortjax.errors import DataError, warn
from mortjax.modelling.cells import Cells
from mortjax.modelling.checks import check_choice, check_count
from mortjax.modelling.model import Estimate, Model, Values
from mortjax.modelling.primitives import RAW, latent_path
from mortjax.models.baselines.series import warn_of_gaps
from mortjax.runtime.pure import xp
from mortjax.statespace.dynamics import Dynamics
from mortjax.statespace.families import Poisson
from mortjax.statespace.regression import Moments
from mortjax.statespace.weights import measured_steps

INITIAL_SD = 10.0
# In units of the scores' variance. It keeps a covariance that goes singular a hair inside the boundary.
SMALLEST_VARIANCE = 1e-10


@dataclass(frozen=True)
class LexisStateSpace(Model):
    """Poisson deaths with log rates ``beta kappa(t)``, where the factors ``kappa`` are a latent VAR(1).

    The loadings ``beta`` come from Poisson principal components (EPCA), and are then held fixed.

    Parameters
    ----------
    factors : int
        From 1 to 5.
    random_drift : bool
        False is the paper's M1. True is M2, whose drift has a VAR(1) of its own, ``slope``, added to it.
    """

    factors: int = 3
    random_drift: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("factors", self.factors)
        check_choice("factors", self.factors, range(1, 6))
        check_choice("random_drift", self.random_drift, (False, True))

    @property
    def methods(self) -> tuple[str, ...]:
        return ("saem", "mle", "nuts", "pmmh") + ("two_stage",) * (not self.random_drift)

    @property
    def particles(self) -> int:
        return 350 if self.factors <= 3 else 500

    @property
    def min_years(self) -> int:
        return 2 * self.factors + 3

    @property
    def dims(self) -> Mapping[str, tuple[str, ...]]:
        square = ("transition", "transition_slope", "correlation", "correlation_slope")
        return {
            "beta": ("factor", "age"),
            **dict.fromkeys(("kappa", "slope"), ("factor", "year")),
            **dict.fromkeys(("drift", "sigma_kappa", "sigma_slope"), ("factor",)),
            **dict.fromkeys(square, ("factor", "other_factor")),
        }

    def coords(self, data: xr.Dataset) -> Values:
        return dict.fromkeys(("factor", "other_factor"), np.arange(1, self.factors + 1))

    def define(self, cells: Cells) -> None:
        p, loadings, scores = self.factors, cells.constants["loadings"], cells.constants["scores"]
        numpyro.deterministic("beta", loadings.T)
        stable = dist.Normal(0.75 * np.eye(p), np.where(np.eye(p), 0.15, 0.1)).to_event(2)
        transition = numpyro.sample("transition", stable)
        # The scores lie far from zero, so the drift must make up for any change in the transition.
        steady = (jnp.eye(p) - transition) @ scores.mean(0)
        drift = numpyro.sample("drift", dist.Normal(steady, 0.25).to_event(1), infer={"origin": steady})
        noise, first = self._noise("sigma_kappa", "correlation", 0.5), scores[0]
        if self.random_drift:
            persistence = numpyro.sample("transition_slope", dist.Normal(jnp.zeros((p, p)), 0.3).to_event(2))
            transition = jnp.block([[transition, jnp.eye(p)], [jnp.zeros((p, p)), persistence]])
            noise = block_diag(noise, self._noise("sigma_slope", "correlation_slope", 0.2))
            drift, first, loadings = (jnp.concatenate([a, 0 * a], axis=-1) for a in (drift, first, loadings))
        dynamics = Dynamics(first, INITIAL_SD * np.eye(len(first)), transition, drift, noise)
        path = latent_path("state" + RAW, dynamics, Poisson(cells.counts, 0.0, loadings))
        numpyro.deterministic("kappa", path[:, :p].T)
        if self.random_drift:
            numpyro.deterministic("slope", path[:, p:].T)

    def _noise(self, sigma: str, correlation: str, scale: float) -> Any:
        """Sample a covariance as standard deviations and correlations, and return its Cholesky factor."""
        factor = numpyro.sample(sigma, dist.HalfNormal(jnp.full(self.factors, scale)).to_event(1))[:, None]
        if self.factors == 1:
            return factor
        unit = numpyro.sample(f"{correlation}_cholesky{RAW}", dist.LKJCholesky(self.factors, 2.0))
        numpyro.deterministic(correlation, jnp.where(np.eye(self.factors), 1.0, unit @ unit.T))
        return factor * unit

    def _noise_sites(self, sigma: str, correlation: str, covariance: np.ndarray) -> Values:
        """The inverse of ``_noise``."""
        heights, axes = xp.linalg.eigh(covariance)
        factor = xp.linalg.cholesky((axes * xp.maximum(heights, SMALLEST_VARIANCE)) @ axes.T)
        sd = xp.linalg.norm(factor, axis=1)
        return {sigma: sd} | (
            {f"{correlation}_cholesky{RAW}": factor / sd[:, None]} if self.factors > 1 else {}
        )

    def prepare(self, cells: Cells, data: xr.Dataset) -> Values:
        if cells.n_ages < self.factors:
            raise DataError(
                f"{self.factors} factors need as many ages, and there are {cells.n_ages}. Lower factors=."
            )
        if (empty := (cells.weight * cells.deaths).sum(0) == 0).any():
            ages = ", ".join(str(age) for age in np.array(cells.ages)[empty])
            raise DataError(
                f"Age {ages} has no deaths, so it has no loadings. Narrow ages=, or use group_ages."
            )
        if (empty := cells.weight.any(1) & ((cells.weight * cells.deaths).sum(1) == 0)).any():
            years = dict.fromkeys(data["year"].values[empty].tolist(), 0)
            warn(
                "A year with no deaths has no finite scores, and distorts the loadings and the first state. Merge "
                f"years with group_years, use SmoothTrend, or leave such years out with weights={years}."
            )
        found = poisson_epca(cells.deaths, cells.exposure, cells.weight, self.factors)
        scale = np.linalg.cholesky(np.atleast_2d(np.cov(found.scores.T)))
        return {
            "loadings": found.loadings @ scale,
            "scores": scipy.linalg.solve_triangular(scale, found.scores.T, lower=True).T,
            "epca": np.array([found.converged, found.n_params]),
        }

    def start(self, cells: Cells) -> Values:
        weight = measured_steps(cells.year_weight[None])
        values = self._var(Moments.of(cells.constants["scores"], weight), offsets=())
        if not self.random_drift:
            return values
        slope = {"transition_slope": 0.3 * np.eye(self.factors), "sigma_slope": values["sigma_kappa"] / 2}
        return values | slope

    def _var(self, moments: Moments, offsets: Any) -> Values:
        own = range(self.factors)
        transition, drift, covariance = moments.regress(own, lags=own, offsets=offsets)
        return {"transition": transition, "drift": drift} | self._noise_sites(
            "sigma_kappa", "correlation", covariance
        )

    def closed_form(self, cells: Cells, moments: Moments, values: Values) -> Values:
        if cells.fixed or cells.step_scale is not None:  # the estimators are those of a free, unweighted VAR
            return {}
        if not self.random_drift:
            return self._var(moments, offsets=())
        slopes = range(self.factors, 2 * self.factors)
        persistence, _, covariance = moments.regress(slopes, lags=slopes, intercept=False)
        noise = self._noise_sites("sigma_slope", "correlation_slope", covariance)
        return self._var(moments, offsets=slopes) | {"transition_slope": persistence} | noise

    def two_stage(self, cells: Cells, seed: int) -> Estimate:
        """EPCA, and a least-squares VAR of its scores."""
        warn_of_gaps(cells.year_weight, "Use method='mle'.")
        (converged, n_params), scores = cells.constants["epca"], cells.constants["scores"]
        values, weight = self.start(cells), measured_steps(cells.year_weight[None])
        # The scores lie far from zero, so the transition and the drift must each be fitted given the other.
        before, after, root = scores[:-1], scores[1:], np.sqrt(weight)[:, None]
        if "transition" in cells.fixed:
            transition = np.broadcast_to(cells.fixed["transition"], values["transition"].shape)
            values["drift"] = np.average(after - before @ transition.T, 0, weight)
        elif "drift" in cells.fixed:
            values["transition"] = np.linalg.lstsq(root * before, root * (after - cells.fixed["drift"]))[0].T
        return Estimate(values, scores, int(n_params), problem="" if converged else _NO_EPCA)

    def cautions(self, cells: Cells, draws: Values) -> list[str]:
        found = [] if cells.constants["epca"][0] else [_NO_EPCA]
        for name in sorted({"transition", "transition_slope"} & draws.keys()):
            radius = np.median(np.abs(np.linalg.eigvals(draws[name])).max(-1))
            if radius > 1:
                found.append(
                    f"The dynamics are explosive: {name} has an eigenvalue of modulus {radius:.3f}, so a "
                    f"deviation grows {radius**50:.3g}-fold in 50 periods. Keep forecasts short, or fit more years "
                    "or fewer factors."
                )
        return found


_NO_EPCA = "EPCA has not converged, as when cells have too few deaths. Lower factors=, or use group_ages."
