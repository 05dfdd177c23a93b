"""The integrated Lee-Carter model: its program, its closed-form fit and its analytic intervals."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr
from scipy.special import ndtri

from mortjax.bilinear.constraints import complement, scale_anchor
from mortjax.data.validation import observed_rates
from mortjax.errors import DataError, DataWarning, ModelWarning, warn
from mortjax.modelling.cells import Cells
from mortjax.modelling.checks import check_choice, check_count
from mortjax.modelling.default_priors import DRIFT_SD, LOADING_SD, NOISE_MEAN, level_prior
from mortjax.modelling.model import Estimate, Model, Values
from mortjax.modelling.primitives import latent_path
from mortjax.modelling.priors import Restricted
from mortjax.models.integrated import estimators
from mortjax.statespace.dynamics import Dynamics
from mortjax.statespace.families import Gaussian

_LEAST_SIGMA_OBS = 1e-6  # stands for zero, at which the data have no density


@dataclass(frozen=True)
class IntegratedLeeCarter(Model):
    """Kanazawa and Kurosawa's Lee-Carter model, in which ``kappa`` is a straight line plus passing noise.

    Parameters
    ----------
    estimator : {"endpoints", "weighted", "quasi_likelihood"}
        For ``method="moments"``: each age's trend from its first and last year (the paper's Method 1), from
        a weighted mean of all its changes (Method 2), or from a search for the maximum of (3.13) (Method 3).
    """

    estimator: str = "endpoints"

    methods = ("moments", "mle", "nuts", "saem", "pmmh")
    on_log_rates = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("estimator", self.estimator, ("endpoints", "weighted", "quasi_likelihood"))

    @property
    def dims(self) -> Mapping[str, tuple[str, ...]]:
        return {"alpha": ("age",), "beta": ("age",), "psi": ("age",), "kappa": ("year",)}

    def define(self, cells: Cells) -> None:
        n, constants = cells.n_ages, cells.constants
        unit = 1 / jnp.abs(constants["beta"]).mean()
        alpha = numpyro.sample("alpha", level_prior(cells, (n,)))
        loading = Restricted(dist.Normal(1 / n, LOADING_SD / unit), constants["beta"], constants["basis"])
        beta = numpyro.sample("beta", loading)
        pace = dist.Normal(0.0, DRIFT_SD * cells.step * unit)
        drift = numpyro.sample("drift", pace)
        noise, shock = dist.Exponential(1 / NOISE_MEAN), dist.Exponential(1 / (NOISE_MEAN * unit))
        sigma_kappa = numpyro.sample("sigma_kappa", shock)
        sigma_obs = numpyro.sample("sigma_obs", noise)
        numpyro.deterministic("psi", drift * beta)

        trend, scale = drift * _centred_years(cells)[:, None], jnp.reshape(sigma_kappa, (1, 1))
        dynamics = Dynamics(trend[0], scale, np.zeros((1, 1)), trend, scale)
        path = latent_path("kappa_raw", dynamics, Gaussian(cells.counts, alpha, beta, sigma_obs))
        numpyro.deterministic("kappa", path[:, 0])

    def select(self, cells: Cells, data: xr.Dataset) -> np.ndarray:
        weight = super().select(cells, data)
        if (weight > 0).any(0).sum() < 2:
            raise DataError(
                "IntegratedLeeCarter tells its two variances apart by the covariance between ages, so it "
                "needs two or more ages with deaths. Widen ages=."
            )
        return weight

    def prepare(self, cells: Cells, data: xr.Dataset) -> Values:
        found = self.estimate(_log_rates(cells))
        return {"beta": found.beta, "basis": complement(scale_anchor(found.psi)[None])}

    def start(self, cells: Cells) -> Values:
        found = self.estimate(_log_rates(cells))
        sigmas = np.sqrt(np.maximum([found.variance_kappa, found.variance_obs], 1e-4))
        values = {"alpha": found.alpha, "beta": found.beta, "drift": found.drift}
        return values | {"sigma_kappa": sigmas[0], "sigma_obs": sigmas[1]}

    def moments(self, cells: Cells, seed: int) -> Estimate:
        """The fit by the paper's estimator, with a negative variance moved to zero."""
        if cells.fixed or np.isin(cells.weight, (0, 1), invert=True).any():
            raise ValueError(
                "method='moments' takes no fixed values, and no weights but 0 and 1. Use method='mle'."
            )
        log_rates = _log_rates(cells)
        if gaps := int(np.isnan(log_rates).sum()):
            warn(
                f"The closed-form trends need a full table, so {gaps} missing cells are interpolated over "
                "the years for them. method='mle' needs no interpolation.",
                DataWarning,
            )
        found = self.estimate(log_rates)
        alpha, beta, drift, n = found.alpha, found.beta, float(found.drift), cells.n_ages
        sigma_kappa, sigma_obs = _admissible(found)

        # Each sampling covariance is a multiple of Sigma, carried through (3.21) to first order.
        anchor, sigma = (
            scale_anchor(found.psi),
            sigma_kappa**2 * np.outer(beta, beta) + sigma_obs**2 * np.eye(n),
        )
        of_psi = estimators.precision_factor(self.estimator, cells.n_years) * sigma
        of_drift, turn = anchor @ of_psi @ anchor, np.eye(n) - np.outer(beta, anchor)
        if drift**2 < 4 * of_drift:
            _warn(
                f"The ages' drifts sum to nearly zero ({drift:.3g}, with a standard error of "
                f"{of_drift**0.5:.3g}), so beta and sigma_kappa, which are scaled by that sum, mean little. "
                "Read the trends from psi, or fit more years."
            )
        of_beta = turn @ of_psi @ turn.T / max(drift**2, of_drift)

        errors = log_rates - alpha - _centred_years(cells)[:, None] * found.psi
        return Estimate(
            {
                "alpha": alpha,
                "beta": beta,
                "drift": drift,
                "sigma_kappa": sigma_kappa,
                "sigma_obs": sigma_obs,
            },
            found.kappa[:, None],
            n_params=2 * n + 2,
            covariance={"alpha": sigma / cells.n_years, "beta": of_beta, "drift": np.full((1, 1), of_drift)},
            stats={"quasi_loglik": estimators.quasi_loglik(log_rates, found.psi, sigma_kappa, sigma_obs)},
            loglik=estimators.log_density(errors, beta, sigma_kappa, sigma_obs),
        )

    def cautions(self, cells: Cells, draws: Values) -> list[str]:
        if np.isclose(cells.constants["beta"].sum(), 1):
            return []
        return [
            "Rates rise at some ages and fall at others, and their drifts sum to nearly zero. So beta is "
            "scaled to absolute values that sum to one, which leaves the rates as they are. Read the "
            "trends from psi."
        ]

    def estimate(self, log_rates: Any) -> estimators.Estimates:
        """Apply the estimator to any number of tables at once.

        Parameters
        ----------
        log_rates : array (..., year, age)
            NaN where missing.

        Returns
        -------
        named tuple of arrays
            ``psi`` and its sampling covariance ``psi_covariance``; the ``covariance`` Sigma;
            ``alpha``, ``beta``, ``kappa`` and ``drift``; and ``variance_kappa`` and ``variance_obs``, which
            are left as they come and, under Methods 1 and 2, can be negative.
        """
        return estimators.estimate(_table(log_rates), self.estimator)

    @staticmethod
    def quasi_loglik(log_rates: Any, psi: Any, sigma_kappa: float, sigma_obs: float) -> float:
        """The paper's quasi-likelihood (3.13) of ``log_rates`` (year, age), with trends ``psi`` (age,)."""
        log_rates, psi = _table(log_rates), np.asarray(psi, float)
        if (
            log_rates.ndim != 2
            or psi.shape != log_rates.shape[1:]
            or not (sigma_kappa >= 0 and sigma_obs > 0)
        ):
            raise ValueError(
                "quasi_loglik takes one table (year, age), one psi for each age, sigma_kappa >= 0 and "
                "sigma_obs > 0."
            )
        return estimators.quasi_loglik(log_rates, psi, sigma_kappa, sigma_obs)

    @staticmethod
    def intervals(fit: Any, horizon: int = 30, level: float = 0.95) -> xr.Dataset:
        """The paper's analytic forecast intervals, (3.26) and (3.27), which do not widen with the horizon.

        Parameters
        ----------
        fit : InferenceData or DataTree
            A fit of this model. With draws, the parameters are taken at their means.
        horizon : int
            The number of periods after the last of the data.
        level : float
            The probability of the central interval.

        Returns
        -------
        xarray.Dataset
            The crude ``rate (bound, [population], year, age)`` and ``kappa (bound, [population], year)``,
            where ``bound`` is ``"lower"``, ``"centre"`` or ``"upper"``. An age with no log rate or no weight
            in the last year starts from its fitted one.
        """
        check_count("horizon", horizon)
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        made_by = getattr(fit, "attrs", {}).get("model")
        if made_by is None:
            raise TypeError(f"Expected a result of mortjax.fit or load, not {type(fit).__name__}.")
        if "psi" not in fit["posterior"]:
            raise ValueError(f"These intervals are for IntegratedLeeCarter, not {made_by}. Use forecast.")
        # A posterior predictive check puts the observations by cell, and keeps their grid in a group of its own.
        names = "posterior", "constant_data", "observed_grid" if "observed_grid" in fit else "observed_data"
        posterior, constant, data = (xr.Dataset(dict(fit[name].data_vars)) for name in names)
        data, at = data.assign(constant), posterior.mean(("chain", "draw")).isel(year=-1, drop=True)
        last = observed_rates(data).where(constant["weight"] > 0).isel(year=-1, drop=True)
        steps = np.arange(1, horizon + 1)
        start = last.where(last > 0, np.exp(at["alpha"] + at["beta"] * at["kappa"]))
        ahead = xr.DataArray(steps, {"year": int(data["year"][-1]) + int(data["year_width"][-1]) * steps})
        reach = (
            xr.DataArray([-1, 0, 1], {"bound": ["lower", "centre", "upper"]})
            * ndtri((1 + level) / 2)
            * 2**0.5
        )
        spread = np.hypot(at["beta"] * at["sigma_kappa"], at["sigma_obs"])
        found = {
            "rate": start * np.exp(ahead * at["psi"] + reach * spread),
            "kappa": at["kappa"] + ahead * at["drift"] + reach * at["sigma_kappa"],
        }
        return xr.Dataset(found).transpose("bound", ..., "year", "age")


def _centred_years(cells: Cells) -> np.ndarray:
    return np.arange(cells.n_years) - (cells.n_fitted - 1) / 2


def _log_rates(cells: Cells) -> np.ndarray:
    return np.where(cells.weight > 0, cells.log_rate, np.nan)


def _table(log_rates: Any) -> np.ndarray:
    log_rates = np.asarray(log_rates, float)
    if log_rates.ndim < 2 or log_rates.shape[-2] < 3 or log_rates.shape[-1] < 2:
        raise DataError(
            f"Log rates must be (..., year, age), with 3 years and 2 ages or more, not {log_rates.shape}."
        )
    if not np.isfinite(log_rates).any((-2, -1)).all():
        raise DataError("A table of log rates has no finite value. Leave it out.")
    return log_rates


def _admissible(found: estimators.Estimates) -> tuple[float, float]:
    """``sigma_kappa`` and ``sigma_obs``. A negative variance is set to zero, and the other refitted."""
    of_kappa, of_obs = float(found.variance_kappa), float(found.variance_obs)
    if min(of_kappa, of_obs) < 0:
        name = "sigma_kappa" if of_kappa < 0 else "sigma_obs"
        _warn(
            f"The estimate of {name}**2 is negative ({min(of_kappa, of_obs):.3g}), so it is set to its "
            "boundary of zero. method='mle' and method='nuts' keep both variances positive."
        )
        if of_kappa < 0:
            of_kappa, of_obs = 0.0, np.diag(found.covariance).mean()
        else:
            of_kappa, of_obs = (
                found.beta @ found.covariance @ found.beta / (found.beta @ found.beta) ** 2,
                0.0,
            )
    return max(of_kappa, 0.0) ** 0.5, max(of_obs**0.5, _LEAST_SIGMA_OBS)


def _warn(message: str) -> None:
    warn(message, ModelWarning)
