"""A hidden chain that chooses among linear-Gaussian dynamics.

Particles carry the regime alone, each with a Kalman filter on Gaussian pseudo-observations. Whole paths drawn under
those are then weighted by the true observations, which keeps the likelihood unbiased.

Shapes: ``N`` steps, ``d`` states, ``K`` regimes, ``P`` particles.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.special import logsumexp

from mortjax.statespace.dynamics import Dynamics, Steps
from mortjax.statespace.kalman import Gaussian, Projection, kalman_step
from mortjax.statespace.laplace import approximate
from mortjax.statespace.linalg import cholesky, matmul, matvec
from mortjax.statespace.particle_filter import FilterInfo, Scheme, particle_filter
from mortjax.statespace.recursions import lagged
from mortjax.statespace.smoother import smooth
from mortjax.statespace.system import Latent, System

#: So many whole paths are weighted, and so many particles look for the most probable regimes.
_PATHS, _SEARCHERS = 16, 200


@dataclass(frozen=True)
class Regimes:
    """Dynamics that switch, for ``latent_path``. ``mle``, ``saem`` and ``pmmh`` fit them with particles.

    Results hold ``regime (year, K)``, which is one for the year's regime and zero for the others, so that its mean is
    their probability.

    Parameters
    ----------
    probabilities : array (K, K) or (K,)
        Row ``i`` gives those of next year's regime after regime ``i``, and the chain starts in its stationary
        distribution. One row alone holds for every year.
    dynamics : sequence of K Dynamics
        With the same states. A year's regime chooses the step into that year.
    names : sequence of K str or None, optional
        Each regime that has a name is also reported under it, by year.
    """

    probabilities: Any
    dynamics: Sequence[Dynamics]
    names: Sequence[str | None] = ()

    def law(self, count: int) -> "_Law":
        """Lay the dynamics out over ``count`` steps."""
        if not all(isinstance(one, Dynamics) for one in self.dynamics):
            raise ValueError("Each regime must be linear and Gaussian: a Dynamics, or a random_walk.")
        size, each = len(self.dynamics), [one.steps(count) for one in self.dynamics]
        if (rows := jnp.asarray(self.probabilities, float)).shape not in ((size,), (size, size)):
            raise ValueError(
                f"For {size} regimes, the probabilities need the shape {(size, size)} or {(size,)}, not "
                f"{rows.shape}."
            )
        if len({one.intercept.shape for one in each}) > 1 or any(one.series > 1 for one in self.dynamics):
            raise ValueError("Every regime must have the same number of states, and be a single series.")
        if not isinstance(rows, jax.core.Tracer) and not (
            (np.asarray(rows) >= 0).all() and np.allclose(np.sum(rows, -1), 1, atol=1e-5)
        ):
            raise ValueError("Each row of the regimes' probabilities must add up to one, with none negative.")
        rows = jnp.broadcast_to(rows, (size, size))
        # Staying put half of the time leaves the stationary distribution as it is, and makes the powers converge.
        limit = (rows + jnp.eye(size)) / 2
        for _ in range(20):
            limit = matmul(limit, limit)
            limit /= limit.sum(-1, keepdims=True)
        return _Law(jax.tree.map(lambda *a: jnp.stack(a, 1), *each), rows, limit.mean(0), tuple(self.names))


@dataclass(frozen=True)
class _Law:
    each: Steps  # (N, K, ...)
    rows: Array  # (K, K)
    first: Array  # (K,)
    names: tuple[str | None, ...]
    discrete = True

    def _chances(self, step: Array, previous: Array) -> Array:
        return jnp.where(step == 0, self.first, matvec(self.rows.T, previous))

    def regime_log_prob(self, regime: Array) -> Array:
        chances = jax.vmap(self._chances)(jnp.arange(len(regime)), lagged(regime))
        return jnp.log((chances * regime).sum(-1)).sum()

    def log_prob(self, latent: Latent) -> Array:
        return self.regime_log_prob(latent.regime) + self.near(latent).path_log_prob(latent.path).sum()

    def near(self, latent: Latent | None) -> Steps:
        """The dynamics under these regimes; by default those with the mean and variance of a step under any."""
        shares = (
            jnp.broadcast_to(self.first, self.each.intercept.shape[:2]) if latent is None else latent.regime
        )

        def mean(array: Array) -> Array:
            return (shares.reshape(shares.shape + (1,) * (array.ndim - 2)) * array).sum(1)

        steps = jax.tree.map(mean, self.each)
        if latent is not None:
            return steps
        gap = (self.each.intercept - steps.intercept[:, None])[..., None]
        return steps._replace(
            scale=cholesky(mean(matmul(self.each.scale, self.each.scale.mT) + gap * gap.mT))
        )

    def peak(self, system: System) -> Latent:
        drawn = self.smoother(jax.random.key(0), system, _SEARCHERS, "laplace", _PATHS)[0]
        likeliest = jax.vmap(self.regime_log_prob)(drawn.regime)
        # Of the sequences drawn, the one that agrees most with the others. Their mode by year may be impossible.
        regime = drawn.regime[((drawn.regime * drawn.regime.mean(0)).sum((1, 2)) + 1e-6 * likeliest).argmax()]
        given = replace(system, steps=self.near(Latent(None, None, regime)))
        return Latent(approximate(given).draw()[0], None, regime)

    def simulate(self, key: Array, past: Latent | None, noise: Any) -> Latent:
        count, size, d = self.each.intercept.shape
        known = Latent(jnp.zeros((0, d)), None, jnp.zeros((0, size))) if past is None else past
        done, keys = len(known.path), jax.random.split(key)

        def advance(previous: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            chances = self._chances(inputs[0], previous)
            regime = jnp.where(noise == 0, chances, _pick(chances, inputs[1]))
            return regime, regime

        inputs = jnp.arange(done, count), jax.random.uniform(keys[0], (count - done,))
        regime = jnp.concatenate(
            [known.regime, jax.lax.scan(advance, known.regime[-1] if done else self.first, inputs)[1]]
        )
        shocks, given = (
            noise * jax.random.normal(keys[1], (count, d)),
            jnp.pad(known.path, ((0, count - done), (0, 0))),
        )
        steps = self.near(Latent(None, None, regime))
        return Latent(steps.simulate(shocks, given, jnp.arange(count) < done), None, regime)

    def smoother(
        self, key: Array, system: System, particles: int, proposal: str, draws: int
    ) -> tuple[Latent, FilterInfo]:
        observation, (count, size, d), keys = (
            system.observation,
            self.each.intercept.shape,
            jax.random.split(key, 5),
        )
        reference = stop_gradient(approximate(system).draw()[0])
        expansion, height = observation.expand(reference), observation.log_prob(reference)
        # In deviations from the reference, which keeps the numbers small.
        moved = (
            matvec(self.each.transition, lagged(reference)[:, None])
            + self.each.intercept
            - reference[:, None]
        )
        laid_out = self.each._replace(intercept=moved), Projection(height, *expansion)

        def move(step: Array, previous: tuple[Array, Gaussian], uniform: Array) -> tuple[Any, Array]:
            """Choose each particle's regime by its probability given this step's data."""
            local, data = jax.tree.map(lambda a: a[step], laid_out)
            filtered, loglik = jax.vmap(lambda one: kalman_step(previous[1], one, data), out_axes=1)(local)
            joint = jnp.log(jnp.maximum(self._chances(step, previous[0]), 1e-30)) + loglik
            chances = stop_gradient(jax.nn.softmax(joint))
            regime = _pick(chances, uniform[:, None])
            chosen = jax.tree.map(lambda a: a[jnp.arange(particles), regime.argmax(-1)], filtered)
            return (regime, chosen), (regime * joint).sum(-1) - jnp.log((regime * chances).sum(-1))

        start = (
            jnp.zeros((particles, size)),
            Gaussian(jnp.zeros((particles, d)), jnp.zeros((particles, d, d))),
        )
        scheme = Scheme(start, jax.random.uniform(keys[0], (count, particles)), move)
        history, info = particle_filter(keys[1], scheme)

        def back(index: Array, step: Array) -> tuple[Array, Array]:
            return history.ancestors[step, index].astype(index.dtype), history.particles[0][step, index]

        def weighted(regime: Array, noise: Array) -> tuple[Array, Array]:
            path = smooth(self.near(Latent(None, None, regime)), reference, expansion).draw(noise)[0]
            gap = path - reference
            pseudo = height + (gap * (expansion.score - matvec(expansion.information, gap) / 2)).sum(-1)
            return path, (observation.log_prob(path) - pseudo).sum()

        tried = max(draws, _PATHS)
        last = jax.random.categorical(keys[2], stop_gradient(history.log_weights[-1]), shape=(tried,))
        regimes = jax.lax.scan(back, last, jnp.arange(count), reverse=True)[1].swapaxes(0, 1)
        paths, log_weights = jax.vmap(weighted)(regimes, jax.random.normal(keys[3], (tried, count, d)))
        kept = jax.random.categorical(keys[4], log_weights, shape=(draws,))
        loglik = info.loglik + logsumexp(log_weights) - np.log(tried)
        return Latent(paths[kept], None, regimes[kept]), info._replace(
            loglik=jnp.where(jnp.isfinite(loglik), loglik, -jnp.inf)
        )


def _pick(chances: Array, uniform: Array) -> Array:
    """The regime, as a one among zeros ``(..., K)``, at which the cumulative ``chances`` pass ``uniform``."""
    size = chances.shape[-1]
    return jax.nn.one_hot((jnp.cumsum(chances, -1)[..., :-1] < uniform).sum(-1), size, dtype=chances.dtype)
