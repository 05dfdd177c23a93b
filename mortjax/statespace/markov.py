"""Dynamics with any continuous distribution, and the Gaussian stand-in that guides particles and samplers.

Shapes: ``N`` steps, ``d`` states, ``P`` particles.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.lax import stop_gradient
from numpyro.distributions import constraints

from mortjax.statespace.dynamics import Steps
from mortjax.statespace.laplace import approximate
from mortjax.statespace.linalg import matvec
from mortjax.statespace.particle_filter import FilterInfo, particle_filter, sample_paths
from mortjax.statespace.proposals import state_scheme
from mortjax.statespace.recursions import lagged
from mortjax.statespace.system import Latent, System

_REFINEMENTS = 6


@dataclass(frozen=True)
class Markov:
    """Dynamics that need not be linear or Gaussian, for ``latent_path``.

    ``nuts`` samples the path, and the other engines integrate it out with particles.

    Parameters
    ----------
    initial : numpyro distribution, of shape (states,)
        That of the first year's state.
    transition : callable
        ``(state, t) -> distribution`` of shape ``(states,)``: that of the state in year ``t``, counted from zero,
        given the ``state`` a year before. Like ``initial``, it must be continuous and unbounded.
        JAX traces it, so index only JAX arrays by ``t``.
    """

    initial: dist.Distribution
    transition: Callable[[Array, Array], dist.Distribution]

    def law(self, count: int) -> "_Law":
        """Lay the dynamics out over ``count`` steps."""
        d = max(self.initial.shape()[-1:], default=1)
        for name, one in (
            ("initial", self.initial),
            ("transition", self.transition(jnp.zeros(d), jnp.array(1))),
        ):
            if one.shape() not in ((d,), () if d == 1 else (d,)):
                raise ValueError(
                    f"Markov's {name} has the shape {one.shape()}, and needs {(d,)}: one for each state."
                )
            if one.support.is_discrete:
                raise ValueError(f"Markov's {name} is discrete. For a state that switches, use Regimes.")
            if not _is_real(one.support):
                raise ValueError(
                    f"Markov's {name} is bounded, to {one.support}, but paths are proposed over all real numbers. "
                    "Write the state on an unbounded scale, such as its log."
                )
        return _Law(self, count, d)


@dataclass(frozen=True)
class _Law:
    dynamics: Markov
    count: int
    d: int
    discrete = False

    def _either(self, function: Callable[[dist.Distribution], Any], step: Array, previous: Array) -> Any:
        """``function`` of the distribution of the state at ``step``."""
        first, later = function(self.dynamics.initial), function(self.dynamics.transition(previous, step))
        return jax.tree.map(lambda a, b: jnp.where(step == 0, a, b), first, later)

    def step_log_prob(self, step: Array, previous: Array, state: Array) -> Array:
        return self._either(lambda one: one.log_prob(state.reshape(one.shape())).sum(), step, previous)

    def _moments(self, step: Array, previous: Array) -> tuple[Array, Array]:
        return jax.tree.map(lambda a: jnp.broadcast_to(a, (self.d,)), self._either(_moments, step, previous))

    def log_prob(self, latent: Latent) -> Array:
        return jax.vmap(self.step_log_prob)(jnp.arange(self.count), lagged(latent.path), latent.path).sum()

    def near(self, latent: Latent | None) -> Steps:
        """Linear dynamics whose variances give them the same pull on this path; by default on the central one."""
        path = self.simulate(jax.random.key(0), None, 0.0).path if latent is None else latent.path

        def local(step: Array, previous: Array, state: Array) -> Steps:
            centre, variance = self._moments(step, previous)
            transition = jax.jacfwd(lambda x: self._moments(step, x)[0])(previous)
            gap = state - centre
            gap += jnp.where(gap < 0, -1e-3, 1e-3) * jnp.sqrt(variance)
            pull = -jax.grad(self.step_log_prob, 2)(step, previous, centre + gap)
            matched = gap / jnp.where(pull * gap > 0, pull, gap / variance)
            scale = jnp.sqrt(jnp.maximum(matched, variance / 100))
            return Steps(transition, centre - matvec(transition, previous), jnp.diag(scale))

        previous = jnp.concatenate([path[:1], path[:-1]])  # the first is unused, but must be a possible state
        return jax.vmap(local)(jnp.arange(self.count), previous, path)

    def peak(self, system: System) -> Latent:
        def refine(_: int, steps: Steps) -> Steps:
            return self.near(Latent(approximate(replace(system, steps=steps)).draw()[0]))

        steps = jax.lax.fori_loop(0, _REFINEMENTS, refine, system.steps)
        return Latent(stop_gradient(approximate(replace(system, steps=steps)).draw()[0]))

    def simulate(self, key: Array, past: Latent | None, noise: Any) -> Latent:
        known = jnp.zeros((0, self.d)) if past is None else past.path

        def advance(previous: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            step, own = inputs
            drawn = self._either(lambda one: one.sample(own).astype(float), step, previous)
            state = jnp.where(noise == 0, self._moments(step, previous)[0], drawn)
            return state, state

        # Such shocks need not be symmetric, so the second of a pair of draws takes new ones.
        steps, key = jnp.arange(len(known), self.count), jax.random.fold_in(key, jnp.asarray(noise < 0, int))
        start = known[-1] if len(known) else jnp.broadcast_to(_moments(self.dynamics.initial)[0], (self.d,))
        later = jax.lax.scan(advance, start.astype(float), (steps, jax.random.split(key, len(steps))))[1]
        return Latent(jnp.concatenate([known, later]))

    def smoother(
        self, key: Array, system: System, particles: int, proposal: str, draws: int
    ) -> tuple[Latent, FilterInfo]:
        keys, steps = jax.random.split(key, 3), self.near(self.peak(system))
        # The stand-in's normal tails may be far lighter than the true ones, which only Student-t noise makes safe.
        noise = "t" if proposal == "laplace" else proposal
        guided = state_scheme(keys[0], replace(system, steps=steps), particles, noise)
        start = jnp.broadcast_to(_moments(self.dynamics.initial)[0], (particles, self.d)).astype(float)

        def excess(step: Array, previous: Array, states: Array) -> Array:
            local, states = jax.tree.map(lambda a: a[step], steps), jnp.broadcast_to(states, previous.shape)
            return jax.vmap(self.step_log_prob, (None, 0, 0))(step, previous, states) - local.log_prob(
                previous, states
            )

        def move(step: Array, previous: Array, noise: Array) -> tuple[Array, Array]:
            states, gain = guided.move(step, previous, noise)
            return states, gain + excess(step, previous, states)

        def link(step: Array, previous: Array, state: Array) -> Array:
            assert guided.link is not None
            return guided.link(step, previous, state) + excess(step, previous, state)

        scheme = guided._replace(start=start, move=move, link=link)
        history, info = particle_filter(keys[1], scheme)
        return Latent(sample_paths(keys[2], scheme, history, draws)), info


def _is_real(support: constraints.Constraint) -> bool:
    return (
        _is_real(support.base_constraint)
        if hasattr(support, "base_constraint")
        else support == constraints.real
    )


def _moments(distribution: dist.Distribution) -> tuple[Array, Array]:
    """Its mean and variance. Where it lacks one, the median or the squared half range of the middle two thirds."""
    inner = distribution
    while isinstance(inner, dist.Independent | dist.ExpandedDistribution):
        inner = inner.base_dist
    if isinstance(inner, dist.StudentT | dist.Cauchy):
        return jnp.asarray(inner.loc, float), jnp.asarray(inner.scale, float) ** 2
    if isinstance(inner, dist.MultivariateStudentT):
        return jnp.asarray(inner.loc, float), (jnp.asarray(inner.scale_tril, float) ** 2).sum(-1)
    try:
        return jnp.asarray(distribution.mean, float), jnp.asarray(distribution.variance, float)
    except NotImplementedError:
        low, middle, high = jnp.sort(distribution.sample(jax.random.key(0), (101,)), axis=0)[16::34]
        return middle, ((high - low) / 2) ** 2
