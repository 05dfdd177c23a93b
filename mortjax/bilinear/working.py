"""What Newton's method needs from each observation family: two derivatives and an exact gain."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma, polygamma
from scipy.special import gammaln

from mortjax.bilinear.predictor import Array

MAX_DISPERSION = 1e8  # beyond this a negative binomial is a Poisson to any data


class Table(NamedTuple):
    """Finite observations, each (P, T, X). A cell that is left out has zero weight."""

    response: Array  # deaths, or log rates for the Gaussian family
    exposure: Array  # central, or initial for the binomial family; positive
    weight: Array


class Expansion(NamedTuple):
    """The weighted log-likelihood of each cell around a value of the predictor."""

    residual: Array  # first derivative
    weight: Array  # minus the second derivative
    gain: Callable[[Array], Array]  # its total rise for a shift, free of cancellation


def expand(family: str, table: Table, eta: Array, dispersion: Array) -> Expansion:
    """Expand the log-likelihood at ``eta``. The Gaussian family has unit variance here."""
    y, exposure, used = table
    eta = jnp.where(used > 0, eta, 0)

    if family == "gaussian":
        mean, variance = eta, jnp.ones_like(eta)
    elif family == "poisson":
        mean = variance = exposure * jnp.exp(eta)
    else:
        if family == "negative_binomial":  # as a function of eta, a binomial with y + dispersion trials
            eta, exposure = eta + jnp.log(exposure / dispersion), y + dispersion
        chance = jax.nn.sigmoid(eta)
        mean = exposure * chance
        variance = mean * jax.nn.sigmoid(-eta)

    def gain(shift: Array) -> Array:
        shift = jnp.where(used > 0, shift, 0)
        if family == "gaussian":
            cost = shift * (eta + shift / 2)
        elif family == "poisson":
            cost = mean * jnp.expm1(shift)
        else:
            cost = exposure * jnp.log1p(chance * jnp.expm1(shift))
        return jnp.sum(used * (y * shift - cost))

    return Expansion(used * (y - mean), used * variance, gain)


def height(family: str, table: Table, eta: np.ndarray, dispersion: Array) -> Array:
    """The log-likelihood up to a constant, in NumPy, to rank the maxima from several starts."""
    y, exposure, used = table
    eta, axes = np.where(used > 0, eta, 0), (-3, -2, -1)
    if family == "gaussian":
        return -used.sum(axes) / 2 * np.log((used * (y - eta) ** 2).sum(axes) + 1e-300)
    if family == "poisson":
        cells = y * eta - exposure * np.exp(eta)
    elif family == "binomial":
        cells = y * eta - exposure * np.logaddexp(0, eta)
    else:
        dispersion = np.asarray(dispersion, float)[..., None, None, None]
        eta = eta + np.log(exposure / dispersion)
        cells = (
            y * eta - (y + dispersion) * np.logaddexp(0, eta) + gammaln(y + dispersion) - gammaln(dispersion)
        )
    return (used * cells).sum(axes)


def update_dispersion(table: Table, eta: Array, dispersion: Array) -> tuple[Array, Array]:
    """One bounded Newton step on the log of a negative binomial's dispersion, and its expected gain."""
    y, exposure, used = table
    mean = exposure * jnp.exp(jnp.where(used > 0, eta, 0))
    total = mean + dispersion
    first = digamma(y + dispersion) - digamma(dispersion) - jnp.log1p(mean / dispersion) + (mean - y) / total
    second = (
        polygamma(1, y + dispersion)
        - polygamma(1, dispersion)
        + mean / (dispersion * total)
        - (mean - y) / total**2
    )
    slope = dispersion * jnp.sum(used * first)
    curvature = -slope - dispersion**2 * jnp.sum(used * second)
    step = slope / jnp.maximum(curvature, jnp.abs(slope) + jnp.finfo(slope.dtype).tiny)
    updated = jnp.minimum(dispersion * jnp.exp(step), MAX_DISPERSION)
    return updated, slope * jnp.log(updated / dispersion) / 2
