"""From a year's states to its distribution of ages at death."""

import operator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mortjax.models.dysm import densities
from mortjax.runtime.compile import in_double


def least_share() -> float:
    """No age group is less likely than this, so that its logarithm, its rate and their derivatives stay finite."""
    return 1e-25 if in_double() else 1e-12


@dataclass(frozen=True)
class Mixture:
    """Infant, adult and old-age deaths. States are ``(..., d)``, in the order of `states`."""

    old_age: str
    infancy: str
    adult: bool
    max_age: int | None = None

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states; the default ones are those of the paper's equation (5)."""
        old = ("xi", "log_omega", "alpha") if self.old_age == "skew_normal" else ("log_a", "log_b")
        first = ("logit_adult", "logit_old_age", "mu", "log_sigma") if self.adult else ("logit_old_age",)
        return first + old + ("log_infant_scale",) * (self.infancy == "half_normal")

    @property
    def components(self) -> tuple[str, ...]:
        """The names of the components, youngest first."""
        return ("infant", "adult", "old_age") if self.adult else ("infant", "old_age")

    def _named(self, states: Array) -> dict[str, Array]:
        return {name: states[..., i : i + 1] for i, name in enumerate(self.states)}

    def _weights(self, state: dict[str, Array]) -> dict[str, Array]:
        rest = jax.nn.sigmoid(-state["logit_adult"]) if self.adult else 1.0
        adult = {"adult": jax.nn.sigmoid(state["logit_adult"])} if self.adult else {}
        odds = state["logit_old_age"]
        return {"infant": rest * jax.nn.sigmoid(-odds), **adult, "old_age": rest * jax.nn.sigmoid(odds)}

    def masses(self, states: Array, top: int) -> dict[str, Array]:
        """Each component's weighted mass ``(..., top + 1)`` at ages 0 to ``top`` and over, not normalised."""
        if self.max_age is None:
            return self._unbounded(states, top)
        found = {name: mass[..., :-1] for name, mass in self._unbounded(states, self.max_age + 1).items()}
        if top <= self.max_age:
            return {name: grouped(mass, tuple(range(top + 1))) for name, mass in found.items()}
        beyond = [(0, 0)] * (states.ndim - 1) + [(0, top - self.max_age)]
        return {name: jnp.pad(mass, beyond) for name, mass in found.items()}

    def _unbounded(self, states: Array, top: int) -> dict[str, Array]:
        state = self._named(states)
        found: dict[str, Any] = {"infant": np.eye(1, top + 1)[0]}
        if self.infancy == "half_normal":
            log_scale = state["log_infant_scale"]
            first = jax.scipy.special.erf(jnp.exp(-log_scale) / np.sqrt(8))
            found["infant"] = first * found["infant"] + 2 * densities.normal(0 * log_scale, log_scale, top)
        if self.adult:
            found["adult"] = densities.normal(state["mu"], state["log_sigma"], top)
        if self.old_age == "skew_normal":
            found["old_age"] = densities.skew_normal(state["xi"], state["log_omega"], state["alpha"], top)
        else:
            found["old_age"] = densities.beta(state["log_a"], state["log_b"], top)
        return {name: weight * found[name] for name, weight in self._weights(state).items()}

    def total_mass(self, states: Array, top: int) -> Array:
        """The sum of `masses` over the components."""
        return reduce(operator.add, self.masses(states, top).values())

    def shares(self, states: Array, ages: tuple[int, ...]) -> Array:
        """The share of deaths ``(..., group)`` in the groups with these lower bounds; the last is open."""
        mass = grouped(self.total_mass(states, ages[-1]), ages) + least_share()
        return mass / mass.sum(-1, keepdims=True)

    def shares_by_component(self, states: Array, ages: tuple[int, ...]) -> dict[str, Array]:
        """The parts of `shares`, in the order of `components`."""
        masses = self.masses(states, ages[-1])
        total = sum(mass.sum(-1, keepdims=True) for mass in masses.values())
        return {name: grouped(masses[name], ages) / total for name in self.components}

    def summaries(self, states: Array) -> dict[str, Array]:
        """The weights, and the mean and standard deviation in years of the adult and old-age components."""
        state = self._named(states)
        found = {f"{name}_weight": weight for name, weight in self._weights(state).items()}
        if self.adult:
            found |= {"adult_mean": state["mu"], "adult_sd": jnp.exp(state["log_sigma"])}
        if self.old_age == "skew_normal":
            location, scale = state["xi"], jnp.exp(state["log_omega"])
            mean = np.sqrt(2 / np.pi) * state["alpha"] / jnp.sqrt(1 + state["alpha"] ** 2)
            variance = 1 - mean**2
        else:
            location, scale = jnp.asarray(densities.BETA_SUPPORT[0]), np.ptp(densities.BETA_SUPPORT)
            total = jnp.exp(state["log_a"]) + jnp.exp(state["log_b"])
            mean = jnp.exp(state["log_a"]) / total
            variance = mean * (1 - mean) / (total + 1)
        found |= {"old_age_mean": location + scale * mean, "old_age_sd": scale * jnp.sqrt(variance)}
        return {name: value[..., 0] for name, value in found.items()}


def grouped(masses: Array, ages: tuple[int, ...]) -> Array:
    """Sum masses at single ages from zero into the groups with these lower bounds."""
    if len(ages) == masses.shape[-1]:
        return masses
    group = np.searchsorted(ages, np.arange(masses.shape[-1]), side="right") - 1
    return jnp.matmul(masses, np.eye(len(ages))[group], precision="highest")
