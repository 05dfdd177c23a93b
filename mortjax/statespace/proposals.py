"""Particle schemes whose particles are states: the bootstrap, t and Laplace proposals."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from mortjax.statespace.dynamics import Steps
from mortjax.statespace.laplace import find_mode
from mortjax.statespace.linalg import invert_lower, matvec, standard_normal_log_prob
from mortjax.statespace.observation import Expansion
from mortjax.statespace.particle_filter import Scheme
from mortjax.statespace.smoother import smooth
from mortjax.statespace.system import System

PROPOSALS = ("laplace", "t", "bootstrap")
DEGREES = 3


def state_scheme(key: Array, system: System, particles: int, proposal: str) -> Scheme:
    """Particles ``(P, d)`` moved by a Gaussian approximation to the posterior.

    ``"laplace"`` uses all the data, ``"t"`` the current step's with Student-t tails, ``"bootstrap"`` none.
    """
    count, d = system.shape
    observation = system.observation
    if proposal == "bootstrap":
        reference = jnp.zeros((count, d))
        expansion = Expansion(reference, jnp.zeros((count, d, d)))
    else:
        reference = find_mode(system)
        expansion = observation.expand(reference)
    guide = smooth(system.steps, reference, expansion, look_ahead=proposal == "laplace")

    def promise(step: Array, states: Array) -> Array:
        """The approximate log density of later data. Weights borrow it at one step and repay it at the next."""
        deviation = states - reference[step]
        slope = guide.future.score[step] - 0.5 * matvec(guide.future.information[step], deviation)
        return jnp.where(step >= 0, (slope * deviation).sum(-1), 0.0)

    def move(step: Array, previous: Array, noise: Array) -> tuple[Array, Array]:
        local = jax.tree.map(lambda a: a[step], guide)
        deviation, moves = local.advance(previous - reference[step - 1], noise)
        states = reference[step] + deviation
        log_prior = standard_normal_log_prob(matvec(local.root, moves)) + local.log_det
        log_proposal = _student_log_prob(noise) if proposal == "t" else standard_normal_log_prob(noise)
        gain = observation.log_prob(states, step) + log_prior - log_proposal
        return states, gain + promise(step, states) - promise(step - 1, previous)

    whiten = invert_lower(system.steps.scale) if system.full_rank else None

    def link(step: Array, previous: Array, state: Array) -> Array:
        assert whiten is not None
        local: Steps = jax.tree.map(lambda a: a[step], system.steps)
        predicted = matvec(whiten[step], matvec(local.transition, previous) + local.intercept)
        return -0.5 * ((matvec(whiten[step], state) - predicted) ** 2).sum(-1) - promise(step - 1, previous)

    if proposal == "t":
        normals = jax.random.normal(key, (count, particles, d + DEGREES))
        noise = normals[..., :d] / jnp.sqrt((normals[..., d:] ** 2).mean(-1, keepdims=True))
    else:
        noise = jax.random.normal(key, (count, particles, d))
    return Scheme(jnp.zeros((particles, d)), noise, move, link if system.full_rank else None)


def _student_log_prob(x: Array) -> Array:
    d = x.shape[-1]
    constant = math.lgamma((DEGREES + d) / 2) - math.lgamma(DEGREES / 2) - d / 2 * math.log(DEGREES * math.pi)
    return constant - (DEGREES + d) / 2 * jnp.log1p((x**2).sum(-1) / DEGREES)
