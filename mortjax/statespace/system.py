"""A state-space system: dynamics, observations and, perhaps, a stochastic volatility."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from mortjax.statespace.dynamics import Dynamics, Steps
from mortjax.statespace.observation import Observation


@dataclass(frozen=True)
class Volatility:
    """A scalar Markov chain ``h``, whose ``exp(h[t])`` multiplies a variance of a linear-Gaussian system.

    It has a value for every step of the path but the first, which precedes the data.

    Parameters
    ----------
    initial : float
        The value at that first step.
    step : callable
        Maps ``h[t-1]`` to the mean and standard deviation of the normal ``h[t]``, elementwise.
    acts_on : {"state", "observation"}
        Whether it scales the first state's innovation or all of the observation noise.
    """

    initial: Any
    step: Callable[[Array], tuple[Array, Array]]
    acts_on: Literal["state", "observation"]

    def log_prob(self, previous: Array, value: Array) -> Array:
        """Log density of one step, elementwise."""
        return jax.scipy.stats.norm.logpdf(value, *self.step(previous))

    def path_log_prob(self, values: Array) -> Array:
        """Log density of ``values (N - 1,)``."""
        return self.log_prob(jnp.append(self.initial, values[:-1]), values).sum()

    def simulate(self, noise: Array, given: Array | None = None, known: Any = False) -> Array:
        """The chain ``(N - 1,)`` driven by standard normal ``noise``, held at ``given`` where ``known``."""

        def advance(previous: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
            shock, value, is_known = inputs
            mean, sd = self.step(previous)
            value = jnp.where(is_known, value, mean + sd * shock)
            return value, value

        inputs = (noise, noise if given is None else given, jnp.broadcast_to(known, noise.shape))
        return jax.lax.scan(advance, jnp.asarray(self.initial, noise.dtype), inputs)[1]

    def linearised(self, reference: Array) -> Steps:
        """The chain as linear dynamics of one state, exact along ``reference (N - 1,)``."""
        previous = jnp.append(self.initial, reference[:-1])
        (mean, sd), (slope, _) = jax.jvp(self.step, (previous,), (jnp.ones_like(previous),))
        slope = slope.at[0].set(0.0)
        scale = jnp.broadcast_to(sd, previous.shape)
        return Steps(slope[:, None, None], (mean - slope * previous)[:, None], scale[:, None, None])

    def scale_steps(self, steps: Steps, value: Array) -> Steps:
        """``steps`` under volatilities ``value``, which has their leading shape."""
        if self.acts_on != "state":
            return steps
        first = jnp.arange(steps.scale.shape[-1]) == 0
        return steps._replace(scale=steps.scale * jnp.where(first, jnp.exp(value / 2)[..., None, None], 1.0))


class Latent(NamedTuple):
    """One draw of everything that changes with time, in JAX or NumPy."""

    path: Any  # (N, d)
    log_volatility: Any = None  # (N - 1,), where there is one
    regime: Any = None  # (N, K), one for each step's regime, where there are regimes


class Law(Protocol):
    """Dynamics that are not linear and Gaussian, laid out over the steps."""

    @property
    def discrete(self) -> bool:
        """Whether it has regimes."""

    def log_prob(self, latent: Latent) -> Array:
        """Log density of the path and any regimes."""

    def near(self, latent: Latent | None) -> Steps:
        """A linear-Gaussian stand-in, at its best near ``latent``."""

    def peak(self, system: "System") -> Latent:
        """About the most probable path, given the data."""

    def simulate(self, key: Array, past: Latent | None, noise: Any) -> Latent:
        """As ``System.extend``."""

    def smoother(
        self, key: Array, system: "System", particles: int, proposal: str, draws: int
    ) -> tuple[Latent, Any]:
        """As ``particle_smoother``."""


@dataclass(frozen=True)
class System:
    """What a program declared in its call to ``latent_path``."""

    steps: Steps
    observation: Observation
    volatility: Volatility | None = None
    series: int = 1
    full_rank: bool = True
    #: Where there is one, ``steps`` only stand in for it.
    law: Law | None = None

    @classmethod
    def build(cls, dynamics: Any, observation: Observation, volatility: Volatility | None = None) -> "System":
        """Lay the dynamics out over the steps of the observation."""
        if volatility is not None and not observation.linear_gaussian:
            raise ValueError("A stochastic volatility needs the Gaussian family, so that it can be filtered.")
        law = None if isinstance(dynamics, Dynamics) else dynamics.law(len(observation.weight))
        steps = dynamics.steps(len(observation.weight)) if law is None else law.near(None)
        observation.check_states(steps.intercept.shape[1])
        if law is not None:
            if volatility is not None:
                raise ValueError(
                    "A Volatility needs Dynamics. With Markov, make the volatility one of the states."
                )
            return cls(steps, observation, law=law)
        return cls(steps, observation, volatility, dynamics.series, dynamics.full_rank)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape ``(N, d)`` of the path."""
        return self.steps.intercept.shape

    @property
    def likelihood(self) -> str:
        """The most exact way to integrate the path out."""
        if self.volatility is not None or self.law is not None:
            return "particle"
        return "kalman" if self.observation.linear_gaussian else "laplace"

    @property
    def carried(self) -> str:
        """What makes it need particles: ``"volatility"``, ``"states"`` or ``"regimes"``; or else nothing."""
        if self.law is not None:
            return "regimes" if self.law.discrete else "states"
        return "volatility" * (self.volatility is not None)

    def given(self, log_volatility: Array | None) -> "System":
        """The system with its volatility held at ``log_volatility (N - 1,)``."""
        if self.volatility is None or log_volatility is None:
            return self
        value = jnp.append(0.0, log_volatility)
        observation: Any = self.observation
        if self.volatility.acts_on == "observation":
            observation = replace(observation, sigma=observation.sigma * jnp.exp(value / 2)[:, None])
        steps = self.volatility.scale_steps(self.steps, value)
        return replace(self, steps=steps, observation=observation, volatility=None)

    def widened(self, factors: Array | None) -> "System":
        """The system with the noise of each series' last ``len(factors)`` steps multiplied by them."""
        if factors is None:
            return self
        if self.law is not None:
            raise ValueError(
                "Under Markov or Regimes a year cannot count in part. Give it a weight of 0 or 1."
            )
        scale = self.steps.scale * self._by_step(factors, 0, 1.0)[:, None, None]
        return replace(self, steps=self.steps._replace(scale=scale))

    def _by_step(self, values: Array, after: int, fill: float) -> Array:
        """Lay ``values`` over each series so that they end ``after`` steps before it does."""
        before = self.shape[0] // self.series - after - len(values)
        return jnp.tile(jnp.pad(values, (before, after), constant_values=fill), self.series)

    def log_prob(self, latent: Latent) -> Array:
        """Joint log density of the latent variables and the data."""
        if self.law is not None:
            return self.law.log_prob(latent) + self.observation.log_prob(latent.path).sum()
        system = self.given(latent.log_volatility)
        total = system.steps.path_log_prob(latent.path).sum() + system.observation.log_prob(latent.path).sum()
        if self.volatility is not None and latent.log_volatility is not None:
            total += self.volatility.path_log_prob(latent.log_volatility)
        return total

    def extend(self, key: Array, past: Latent | None, noise: Any = 1.0, gains: Any = None) -> Latent:
        """Simulate every series onwards from ``past``, or from its start, with innovations times ``noise``.

        With ``gains`` from ``weights.filter_gains``, the last years of ``past`` are followed only in part.
        """
        if self.law is not None:
            return self.law.simulate(key, past, noise)
        count, d = self.shape
        length = count // self.series
        path = jnp.zeros((self.series, 0, d)) if past is None else past.path.reshape(self.series, -1, d)
        future = length - path.shape[1]
        known = jnp.tile(jnp.arange(length) < path.shape[1], self.series)
        # Only the steps that are simulated draw random numbers; the last column drives the volatility.
        shocks = noise * jax.random.normal(key, (self.series, future, d + (self.volatility is not None)))
        shocks = jnp.pad(shocks, ((0, 0), (length - future, 0), (0, 0))).reshape(count, -1)
        values = None
        if self.volatility is not None:
            given = (
                None
                if past is None or past.log_volatility is None
                else jnp.pad(past.log_volatility, (0, future))
            )
            values = self.volatility.simulate(shocks[1:, -1], given, known[1:])
        path = jnp.pad(path, ((0, 0), (0, future), (0, 0))).reshape(count, d)
        steps, shocks = self.given(values).steps, shocks[:, :d]
        if gains is None:
            first = max(length - future - 1, 0)  # XLA then never lays out the steps before the last known one

            def later(rows: Array) -> Array:
                return rows.reshape(self.series, length, *rows.shape[1:])[:, first:].reshape(
                    -1, *rows.shape[1:]
                )

            onward = Steps(*map(later, steps)).simulate(*map(later, (shocks, path, known)))
            parts = path.reshape(self.series, length, d)[:, :first], onward.reshape(self.series, -1, d)
            return Latent(jnp.concatenate(parts, 1).reshape(count, d), values)
        gain, spread = ((known * self._by_step(a, future, 1.0))[:, None] for a in gains)
        intercept = (1 - gain) * steps.intercept + gain * path
        steps = steps._replace(transition=(1 - gain[..., None]) * steps.transition, intercept=intercept)
        shocks += noise * spread * jax.random.normal(jax.random.fold_in(key, 1), shocks.shape)
        # The past is reported as it was fitted, since constraints such as a mean of zero refer to that.
        return Latent(jnp.where(known[:, None], path, steps.simulate(shocks)), values)
