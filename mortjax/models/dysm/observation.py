"""A year's deaths by age, as a multinomial or Dirichlet-multinomial draw from the mixture.

Shapes: ``N`` steps, ``d`` states, ``M`` age groups.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln, xlogy

from mortjax.lifetables.rules import Rules, rates_from_distribution
from mortjax.models.dysm.counts import TableDeaths
from mortjax.models.dysm.mixture import Mixture, grouped, least_share
from mortjax.statespace.families import NegativeBinomial, overdispersed, stirling_error
from mortjax.statespace.observation import ALL, Expansion, Observation

_YEARS_PAST_THE_LAST_AGE = 30  # over which the mixture gives the open group its life expectancy


@dataclass(frozen=True)
class AgesAtDeath(Observation):
    """The deaths of each year's life table, given the mixture's states."""

    mixture: Mixture
    table: TableDeaths
    ages: tuple[int, ...]
    last_width: float
    start: Array  # (N, d), rough states
    concentration: Array | None = None  # (N,); None for the multinomial
    measure: ClassVar[str] = "life-table deaths"

    @property
    def weight(self) -> Array:
        return self.table.weight

    def _shares(self, states: Array) -> Array:
        return self.mixture.shares(states, self.ages)

    def _inflation(self) -> Any:
        """The variance of the counts ``(N, 1)``, as a multiple of the multinomial's."""
        if self.concentration is None:
            return 1.0
        return ((self.table.total + self.concentration) / (1 + self.concentration))[:, None]

    def log_prob(self, states: Array, at: Any = ALL) -> Array:
        table = jax.tree.map(lambda rows: jnp.asarray(rows)[at], self.table)
        # A year with no data may have any states, and zero times infinity is not zero.
        shares = self._shares(jnp.where(table.weight[..., None] > 0, states, jnp.asarray(self.start)[at]))
        concentration = None if self.concentration is None else self.concentration[at]
        return table.weight * (table.saturated + _kernel(table.deaths, shares, concentration))

    def expand(self, path: Array, exact: bool = False) -> Expansion:
        if exact:
            return super().expand(path)
        path = jnp.where(self.weight[:, None] > 0, path, self.start)
        shares, product = jax.linearize(self._shares, path)
        slopes = jax.vmap(lambda unit: product(jnp.broadcast_to(unit, path.shape)), out_axes=1)(
            jnp.eye(path.shape[1])
        )
        by_share = jax.grad(
            lambda p: (self.weight * _kernel(self.table.deaths, p, self.concentration)).sum()
        )(shares)
        fisher = (self.weight * self.table.total)[:, None] / (self._inflation() * shares)
        information = jnp.matmul(slopes * fisher[:, None], slopes.mT, precision="highest")
        return Expansion((slopes * by_share[:, None]).sum(-1), information)

    def guess(self, d: int) -> Expansion:
        # Held firmly: far from the rough states the mixture has other, poorer maxima.
        information = jnp.where(self.weight > 0, 1e4, 0.0)[:, None]
        return Expansion(information * self.start, information[..., None] * np.eye(d))

    def rate(self, path: Array) -> Array:
        ages, widths = self.ages, np.append(np.diff(self.ages), self.last_width)
        if np.isfinite(self.last_width):  # the mixture goes on past the data
            ages, widths = (*ages, ages[-1] + int(self.last_width)), np.append(widths, np.inf)
        masses = self.mixture.total_mass(path, ages[-1] + _YEARS_PAST_THE_LAST_AGE)
        oldest = masses[:, ages[-1] :] + least_share() * 0.5 ** np.arange(_YEARS_PAST_THE_LAST_AGE + 1)
        last_rate = oldest.sum(-1) / (oldest * (np.arange(oldest.shape[-1]) + 0.5)).sum(-1)
        rules = Rules(np.array(ages), widths, self.table.male_share)
        rates = rates_from_distribution(grouped(masses, ages) + least_share(), rules, jnp, last_rate)
        return rates[:, : len(self.ages)]

    def deviance(self, path: Array) -> Array | None:
        if self.concentration is not None:
            return None
        deaths, expected = self.table.deaths, self.table.total[:, None] * self._shares(path)
        half = deaths * jnp.log(jnp.where(deaths > 0, deaths / expected, 1.0)) - (deaths - expected)
        return 2 * self.weight[:, None] * jnp.maximum(half, 0.0)

    def standardised(self, path: Array) -> Array:
        shares, total = self._shares(path), self.table.total[:, None]
        return (self.table.deaths - total * shares) / jnp.sqrt(
            self._inflation() * total * shares * (1 - shares)
        )

    def site(self, path: Array) -> tuple[dist.Distribution, Array]:
        return _Deaths(self.table.total, self._shares(path), self.concentration), self.table.deaths

    def factors(self, path: Array) -> tuple[Array, Array, tuple[Array, ...]]:
        """Each age's deaths given the number who reach it, which are binomial or beta-binomial.

        Their log densities add up to the year's. The last age has nothing left to chance, and so is left out.
        """
        deaths, weight = jnp.asarray(self.table.deaths), self.weight[:, None]
        shares = self._shares(jnp.where(weight > 0, path, self.start))
        # Those who die at each age, and those who die later: a multinomial of two classes.
        counts, masses = (jnp.stack([x, _after(x)], axis=-1) for x in (deaths, shares))
        alive, mass = counts.sum(-1), masses.sum(-1)
        chances = jnp.maximum(masses / mass[..., None], least_share())
        concentration = None if self.concentration is None else self.concentration[:, None] * mass
        pointwise = weight * _Deaths(alive, chances, concentration).log_prob(counts)
        is_random = (weight > 0) & (alive > 0.5) & (np.arange(len(self.ages)) < len(self.ages) - 1)
        arguments = (alive, chances[..., 0]) + (() if concentration is None else (concentration,))
        return jnp.where(is_random, deaths, jnp.nan), pointwise, arguments

    @staticmethod
    def draw_factors(
        rng: np.random.Generator, alive: np.ndarray, chance: np.ndarray, concentration: Any = None
    ) -> np.ndarray:
        """Draw the counts that ``factors`` scores."""
        if concentration is not None:
            chance = rng.beta(concentration * chance, concentration * np.maximum(1 - chance, 1e-25))
        return rng.binomial(np.round(alive).astype(np.int64), chance).astype(float)

    def spread(self) -> Any:
        if self.concentration is None:
            return 0.0
        # A Dirichlet is a vector of gamma variables, here with the shapes that the observed shares give.
        return jnp.maximum(self.concentration[:, None] * self.table.usual_share, 1.0) ** -0.5

    @staticmethod
    def draw(
        rng: np.random.Generator, rate: np.ndarray, exposure: np.ndarray, spread: np.ndarray
    ) -> np.ndarray:
        return (NegativeBinomial if spread.any() else Observation).draw(rng, rate, exposure, spread)


def _after(values: Array) -> Array:
    """The sum over all later ages."""
    return jnp.pad(jax.lax.cumsum(values[:, 1:], axis=1, reverse=True), ((0, 0), (0, 1)))


def _kernel(deaths: Array, shares: Array, concentration: Array | None) -> Array:
    """The log density, less the multinomial's at the observed shares. Nothing large cancels in this form.

    Given their total, Poisson counts are multinomial, and negative binomial ones Dirichlet-multinomial.
    """
    total = deaths.sum(-1)
    expected = total[..., None] * shares
    gap = jnp.log(expected / jnp.where(deaths > 0, deaths, 1.0))
    # The excess comes from the rounded gap, so that their errors cancel.
    excess = (
        expected - deaths if gap.dtype == jnp.float64 else deaths * jnp.expm1(gap) + expected * (deaths == 0)
    )
    if concentration is None:
        return (deaths * gap - excess).sum(-1)
    sizes = concentration[..., None] * shares
    by_age = overdispersed(deaths, gap, excess, sizes) - stirling_error(sizes)
    whole = overdispersed(total, 0 * total, 0 * total, concentration) - stirling_error(concentration)
    return by_age.sum(-1) - whole


def saturated(deaths: Array, orderings: Array) -> Array:
    """The multinomial's log density at the observed shares, from the log of its coefficient."""
    return orderings + xlogy(deaths, deaths / deaths.sum(-1, keepdims=True)).sum(-1)


class _Deaths(dist.Distribution):
    """The multinomial or Dirichlet-multinomial, with real counts allowed."""

    support = dist.constraints.independent(dist.constraints.nonnegative, 1)
    pytree_data_fields = ("total", "shares", "concentration")

    def __init__(self, total: Array, shares: Array, concentration: Array | None) -> None:
        self.total, self.shares, self.concentration = total, shares, concentration
        super().__init__(shares.shape[:-1], shares.shape[-1:], validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        first, second = jax.random.split(key)
        shares = jnp.broadcast_to(self.shares, self.shape(sample_shape))
        if self.concentration is not None:
            shares = jax.random.dirichlet(first, self.concentration[:, None] * shares)
        return jax.random.multinomial(
            second, jnp.broadcast_to(jnp.round(self.total), shares.shape[:-1]), shares
        )

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        orderings = gammaln(value.sum(-1) + 1) - gammaln(value + 1).sum(-1)
        return saturated(value, orderings) + _kernel(value, self.shares, self.concentration)
