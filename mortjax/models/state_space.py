"""The state-space Lee-Carter family of Fung, Peters and Shevchenko (2017)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr

from mortjax.errors import DataError, ModelWarning, warn
from mortjax.modelling.cells import Cells
from mortjax.modelling.checks import check_choice, check_equal_steps
from mortjax.modelling.default_priors import DRIFT_SD, level_prior
from mortjax.modelling.model import Model, Values
from mortjax.modelling.primitives import RAW, latent_path
from mortjax.modelling.priors import Restricted, RootInverseGamma
from mortjax.modelling.protocols import Sweep
from mortjax.models.age_period.screening import birth_years
from mortjax.models.state_space_moves import flat_directions
from mortjax.statespace.dynamics import Dynamics
from mortjax.statespace.families import Gaussian
from mortjax.statespace.regression import Moments
from mortjax.statespace.system import Volatility

ANCHOR_BETA, KAPPA_0_SD, ZETA_0_SD = 0.2, 10.0, 0.3


@dataclass(frozen=True)
class StateSpaceLeeCarter(Model):
    """Log rates ``alpha(x) + beta(x) kappa(t) + noise``, with ``kappa`` a latent random walk with drift.

    Parameters
    ----------
    heteroscedastic : bool
        Whether each age has its own ``sigma_obs``.
    cohort : bool
        Whether to add ``beta_cohort(x) gamma(t - x)``, with ``gamma`` an AR(1). It needs equal age and year steps.
    volatility : {None, "period", "observation"}
        A stochastic volatility of the steps of ``kappa``, or of the noise.
    anchor : int, optional
        The age whose ``alpha`` is fixed at its mean log rate and whose ``beta`` is 0.2; by default the first.
        Choose one with a clear trend.
    """

    heteroscedastic: bool = False
    cohort: bool = False
    volatility: str | None = None
    anchor: int | None = None

    methods = ("nuts", "gibbs", "pmmh", "mle", "saem")
    on_log_rates = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("heteroscedastic", self.heteroscedastic, (False, True))
        check_choice("cohort", self.cohort, (False, True))
        check_choice("volatility", self.volatility, (None, "period", "observation"))

    @property
    def dims(self) -> Mapping[str, tuple[str, ...]]:
        by_age = ("alpha", "beta", "beta_cohort", *["sigma_obs"] * self.heteroscedastic)
        return {"kappa": ("year",), "gamma": ("cohort",)} | dict.fromkeys(by_age, ("age",))

    def engine_options(self, method: str) -> Values:
        # With a volatility for each year, the highest of so many R-hats is near 1.01 by chance in 1,000 draws.
        return {"draws": 2000} if method == "nuts" and self.volatility else {}

    def coords(self, data: xr.Dataset) -> Values:
        return {"cohort": birth_years(data)} if self.cohort else {}

    def define(self, cells: Cells) -> None:
        n = cells.n_ages
        pinned = np.eye(n)[self._anchor_index(cells)]

        def anchored(name: str, prior: dist.Distribution, value: Any) -> Any:
            return numpyro.sample(name, Restricted(prior, value * pinned, np.eye(n)[:, pinned == 0]))

        alpha = anchored("alpha", level_prior(cells, (n,)), cells.constants["mean_log_rate"])
        # Under a wider prior, the volume of all the other betas outweighs the one age that anchors their scale.
        loadings = anchored("beta", dist.Normal(0.0, cells.constants["typical_beta"]), ANCHOR_BETA)[:, None]
        shape = (n,) if self.heteroscedastic else ()
        least_noise = cells.constants.get("prior_noise", 0.02) / 2  # a subclass's prepare need not give it
        sigma_obs = numpyro.sample(
            "sigma_obs", RootInverseGamma(1.0, least_noise**2).expand(shape).to_event(len(shape))
        )
        pace = dist.Normal(0.0, DRIFT_SD * cells.step / cells.constants["typical_beta"])
        drift = numpyro.sample("drift", pace)
        sigma_kappa: Any = 1.0
        if self.volatility != "period":
            # It has the volatility's unit, so that the evidence tells whether the steps' size changes.
            shock = RootInverseGamma(1.0, jnp.exp(cells.constants["typical_log_volatility"]) / 4)
            sigma_kappa = numpyro.sample("sigma_kappa", shock)
        transition, noise, spread = jnp.eye(1), jnp.stack([sigma_kappa]), [KAPPA_0_SD]
        if self.cohort:  # the further states are the cohort effect at each age, handed up one age a year
            loadings = jnp.hstack([loadings, jnp.diag(anchored("beta_cohort", dist.Normal(1.0, 0.5), 1.0))])
            phi = numpyro.sample("transition_gamma", dist.TruncatedNormal(0.0, 3.0, low=-1.0, high=1.0))
            transition = jnp.eye(n + 1, k=-1).at[:2, :2].set(jnp.diag(jnp.stack([1.0, phi])))
            noise = jnp.append(noise, numpyro.sample("sigma_gamma", RootInverseGamma(1.0, 1e-4)))
            spread += [ZETA_0_SD] * n
        first = np.eye(len(spread))[0]
        dynamics = Dynamics(0 * first, np.diag(spread), transition, drift * first, jnp.diag(noise))
        observation = Gaussian(cells.counts.delayed(), alpha, loadings, sigma_obs)
        path = latent_path("state" + RAW, dynamics, observation, self._volatility(cells))[1:]
        numpyro.deterministic("kappa", path[:, 0])
        if self.cohort:
            numpyro.deterministic("gamma", jnp.append(path[0, :1:-1], path[:, 1]))

    def _volatility(self, cells: Cells) -> Volatility | None:
        if self.volatility == "period":
            typical = cells.constants["typical_log_volatility"]
            slope = numpyro.sample(
                "transition_volatility", dist.TruncatedNormal(0.7, 0.3, low=-1.0, high=1.0)
            )
            intercept = numpyro.sample(
                "intercept_volatility",
                dist.Normal(0.3 * typical, 0.2 + 0.15 * jnp.abs(typical)),
                infer={"origin": (1 - slope) * typical},
            )
            sigma = numpyro.sample("sigma_volatility", RootInverseGamma(2.0, 0.3))
            initial = numpyro.sample("initial_log_volatility", dist.Normal(typical, 1.5))
            return Volatility(initial, lambda h: (slope * h + intercept, sigma), "state")
        if self.volatility == "observation":
            speed = numpyro.sample("reversion_volatility", dist.Uniform(0.0, 1.0))
            sigma = numpyro.sample("sigma_volatility", dist.Uniform(0.0, jnp.sqrt(2 * speed)))

            def step(h: Any) -> tuple[Any, Any]:
                """The log-normal with the mean and variance of the Euler step, which could go below zero."""
                g = jnp.exp(h)
                mean = g + speed * (1 - g)
                variance = jnp.log1p(sigma**2 * g / mean**2)
                return jnp.log(mean) - variance / 2, jnp.sqrt(variance)

            return Volatility(0.0, step, "observation")
        return None

    @staticmethod
    def with_sum_constraints(posterior: xr.Dataset | xr.DataTree) -> xr.Dataset:
        """Restate draws under Lee and Carter's ``sum(beta) = 1`` and ``sum(kappa) = 0``, with the same rates.

        Parameters
        ----------
        posterior : xarray.Dataset
            The group ``fit["posterior"]``.
        """
        old = posterior.to_dataset() if isinstance(posterior, xr.DataTree) else posterior
        scale, level = old["beta"].sum("age"), old["kappa"].mean("year")
        new = {
            "alpha": old["alpha"] + old["beta"] * level,
            "beta": old["beta"] / scale,
            "kappa": (old["kappa"] - level) * scale,
            "drift": old["drift"] * scale,
        }
        if "sigma_kappa" in old:
            return old.assign(new | {"sigma_kappa": old["sigma_kappa"] * abs(scale)})
        shift = 2 * np.log(abs(scale))
        new |= {name: old[name] + shift for name in ("log_volatility", "initial_log_volatility")}
        return old.assign(
            new
            | {
                "intercept_volatility": old["intercept_volatility"]
                + shift * (1 - old["transition_volatility"])
            }
        )

    def _anchor_index(self, cells: Cells) -> int:
        if self.anchor is not None and self.anchor not in cells.ages:
            raise DataError(
                f"anchor={self.anchor!r} is not the lower bound of an age group. Choose one of {cells.ages}."
            )
        return 0 if self.anchor is None else cells.ages.index(self.anchor)

    def prepare(self, cells: Cells, data: xr.Dataset) -> Values:
        if self.cohort:
            check_equal_steps(cells)
        at = self._anchor_index(cells)
        weight = cells.weight[:, at]
        if np.count_nonzero(weight) < 3:
            raise DataError(
                f"Age {cells.ages[at]} has too few log rates to anchor the model. Choose another with anchor=."
            )
        _, beta, kappa, noise = _least_squares(cells, at)
        if abs(beta[at]) * np.sqrt(weight @ (kappa - np.average(kappa, weights=weight)) ** 2) < 3 * noise[at]:
            best = cells.ages[np.argmax(np.abs(beta) / noise)]
            warn(
                f"Age {cells.ages[at]} shows no clear trend, so it is a poor anchor for the scale of kappa. "
                f"Try anchor={best}.",
                ModelWarning,
            )
        steps = np.diff(kappa)
        spread = (
            np.median(np.abs(steps - np.median(steps))) / 0.6745
        )  # a standard deviation that wars leave alone
        return {
            "mean_log_rate": np.average(cells.log_rate[:, at], weights=weight),
            "typical_beta": np.sqrt(np.mean(beta**2)),
            "typical_log_volatility": np.log(spread**2 + 1e-6),
            "prior_noise": np.quantile(noise, 0.25),
        }

    def start(self, cells: Cells) -> Values:
        at = self._anchor_index(cells)
        alpha, beta, kappa, noise = _least_squares(cells, at)
        steps, log_variance = np.diff(kappa), cells.constants["typical_log_volatility"]
        return {
            "alpha": alpha + beta * (cells.constants["mean_log_rate"] - alpha[at]) / ANCHOR_BETA,
            "beta": beta,
            "sigma_obs": noise if self.heteroscedastic else np.sqrt(np.mean(noise**2)),
            "drift": steps.mean(),
            "sigma_kappa": steps.std() + 1e-3,
            "transition_gamma": 0.7,
            "sigma_gamma": 0.02,
            "transition_volatility": 0.8,
            "intercept_volatility": 0.2 * log_variance,
            "initial_log_volatility": log_variance,
            "reversion_volatility": 0.2,
            "sigma_volatility": 0.3,
        }

    def closed_form(self, cells: Cells, moments: Moments, values: Values) -> Values:
        if self.volatility == "period" or "drift" in cells.fixed or cells.step_scale is not None:
            return {}
        _, drift, variance = moments.regress([0], offsets=[0])
        return {"drift": drift[0], "sigma_kappa": np.sqrt(variance[0, 0])}

    def sweep(self, cells: Cells) -> Sweep:
        locations: tuple[str, ...] = ("alpha", "beta", "beta_cohort", "drift", "transition_gamma")
        scales: tuple[str, ...] = ("sigma_obs", "sigma_kappa", "sigma_gamma")
        if self.volatility == "period":
            locations += ("transition_volatility", "intercept_volatility", "initial_log_volatility")
            scales += ("sigma_volatility",)
        free = np.arange(cells.n_ages) != self._anchor_index(cells)
        return Sweep(locations, scales, flat_directions(free, self.cohort, self.volatility))


def _least_squares(cells: Cells, anchor: int) -> tuple[np.ndarray, ...]:
    """``alpha``, ``beta``, ``kappa`` and each age's residual sd, by alternating weighted least squares."""
    weight, years = cells.weight + 1e-9, np.arange(cells.n_years)
    seen = cells.weight.any(1)
    kappa = years.mean() - years
    for _ in range(30):
        alpha = np.average(cells.log_rate, axis=0, weights=weight)
        centred = kappa[:, None] - kappa @ weight / weight.sum(0)
        beta = (weight * centred * (cells.log_rate - alpha)).sum(0) / ((weight * centred**2).sum(0) + 1e-6)
        alpha = alpha - beta * (kappa @ weight) / weight.sum(0)
        kappa = (weight * (cells.log_rate - alpha)) @ beta / (weight @ beta**2 + 1e-12)
        kappa = np.interp(years, years[seen], kappa[seen])
        kappa = (kappa - kappa.mean()) / (kappa.std() + 1e-12)
    noise = np.sqrt(np.average((cells.log_rate - alpha - np.outer(kappa, beta)) ** 2, axis=0, weights=weight))
    scale = ANCHOR_BETA / (beta[anchor] or 1.0)
    return alpha, beta * scale, kappa / scale, np.maximum(noise, 1e-3)
