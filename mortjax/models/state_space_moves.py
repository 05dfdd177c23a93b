"""Moves along the ridges of the state-space Lee-Carter posterior.

Only the anchor age ties down the level and the scale of ``kappa``, so a Gibbs sampler that alternates between
``kappa`` and the age effects creeps along both. Each move changes them together and leaves the other ages'
fitted rates as they are. ``free`` marks those ages.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.fft

from mortjax.modelling.model import Values
from mortjax.statespace.system import Latent

Moved = tuple[Values, Latent, Any]


def flat_directions(
    free: np.ndarray, cohort: bool, volatility: str | None
) -> tuple[Callable[..., Moved], ...]:
    """The moves that apply to a variant."""

    def shift(t: Any, values: Values, latent: Latent) -> Moved:
        return (
            {"alpha": values["alpha"] - t * free * values["beta"]},
            latent._replace(path=latent.path.at[:, 0].add(t)),
            0.0,
        )

    def stretch(t: Any, values: Values, latent: Latent) -> Moved:
        changed = {"beta": values["beta"] * jnp.exp(-t * free), "drift": values["drift"] * jnp.exp(t)}
        latent = latent._replace(path=latent.path.at[:, 0].multiply(jnp.exp(t)))
        log_jacobian = t * (len(latent.path) + 1 - free.sum())
        if volatility != "period":
            return changed | {"sigma_kappa": values["sigma_kappa"] * jnp.exp(t)}, latent, log_jacobian + t
        lifted, latent, _ = lift(2 * t, values, latent)
        return changed | lifted, latent, log_jacobian

    def roughen(t: Any, values: Values, latent: Latent) -> Moved:
        # The data see only the slow waves of the volatility; its fast ones and their scale pin each other.
        count = len(latent.log_volatility)
        fast = scipy.fft.dct(np.eye(count), norm="ortho", axis=0)[max(count // 8, 1) :]
        rougher = latent.log_volatility + jnp.expm1(t) * (fast @ latent.log_volatility) @ fast
        changed = {"sigma_volatility": values["sigma_volatility"] * jnp.exp(t)}
        return changed, latent._replace(log_volatility=rougher), t * (len(fast) + 1)

    def tilt(t: Any, values: Values, latent: Latent) -> Moved:
        # Far from zero, the volatility's intercept must make up for any change in its transition.
        intercept = values["intercept_volatility"] - t * latent.log_volatility.mean()
        return (
            {"transition_volatility": values["transition_volatility"] + t, "intercept_volatility": intercept},
            latent,
            0.0,
        )

    def lift(t: Any, values: Values, latent: Latent) -> Moved:
        changed = {
            "initial_log_volatility": values["initial_log_volatility"] + t,
            "intercept_volatility": values["intercept_volatility"]
            + t * (1 - values["transition_volatility"]),
        }
        return changed, latent._replace(log_volatility=latent.log_volatility + t), 0.0

    def shift_cohorts(t: Any, values: Values, latent: Latent) -> Moved:
        # At the anchor age kappa takes up the shift, and at the others alpha takes up what is left.
        ratio = values["beta_cohort"][~free][0] / values["beta"][~free][0]
        alpha = values["alpha"] - t * free * (values["beta_cohort"] - ratio * values["beta"])
        return (
            {"alpha": alpha},
            latent._replace(path=latent.path.at[:, 1:].add(t).at[:, 0].add(-ratio * t)),
            0.0,
        )

    def stretch_cohorts(t: Any, values: Values, latent: Latent) -> Moved:
        changed = {
            "beta_cohort": values["beta_cohort"] * jnp.exp(-t * free),
            "sigma_gamma": values["sigma_gamma"] * jnp.exp(t),
        }
        cohorts = len(free) + len(latent.path) - 1
        return (
            changed,
            latent._replace(path=latent.path.at[:, 1:].multiply(jnp.exp(t))),
            t * (cohorts + 1 - free.sum()),
        )

    def rescale_noise(t: Any, values: Values, latent: Latent) -> Moved:
        sigma = values["sigma_obs"] * jnp.exp(-t / 2)
        return (
            {"sigma_obs": sigma},
            latent._replace(log_volatility=latent.log_volatility + t),
            -t / 2 * sigma.size,
        )

    by_volatility = {None: [], "period": [roughen, tilt, lift], "observation": [rescale_noise]}
    return (shift, stretch, *[shift_cohorts, stretch_cohorts] * cohort, *by_volatility[volatility])
