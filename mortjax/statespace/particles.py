"""Particle likelihoods and smoothed paths for any system."""

import jax
from jax import Array

from mortjax.statespace.laplace import approximate
from mortjax.statespace.particle_filter import FilterInfo, particle_filter, sample_paths
from mortjax.statespace.proposals import state_scheme
from mortjax.statespace.system import Latent, System
from mortjax.statespace.volatility import kalman_scheme


def particle_smoother(
    key: Array, system: System, particles: int, proposal: str = "laplace", draws: int = 1
) -> tuple[Latent, FilterInfo]:
    """Run a filter and draw smoothed paths, with a leading axis of ``draws``.

    With a volatility, the particles carry it alone and ``proposal`` plays no part. Under ``jit``, a caller
    that uses only the ``FilterInfo`` does not pay for the paths.
    """
    if system.law is not None:
        return system.law.smoother(key, system, particles, proposal, draws)
    keys = jax.random.split(key, 4)
    if system.volatility is None:
        scheme = state_scheme(keys[0], system, particles, proposal)
    else:
        scheme = kalman_scheme(keys[0], system, particles)
    history, info = particle_filter(keys[1], scheme)
    if system.volatility is None:
        return Latent(sample_paths(keys[2], scheme, history, draws)), info
    history = history._replace(particles=history.particles.log_volatility)
    values = sample_paths(keys[2], scheme, history, draws)[:, 1:]
    noise = jax.random.normal(keys[3], (draws, *system.shape))
    paths = jax.vmap(lambda value, shocks: approximate(system.given(value)).draw(shocks)[0])(values, noise)
    return Latent(paths, values), info
