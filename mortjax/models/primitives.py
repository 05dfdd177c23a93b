"""The statements that a model's program uses beside NumPyro's own."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.primitives import apply_stack

from ..statespace.dynamics import Dynamics
from ..statespace.observation import Observation
from ..statespace.system import Latent, System, Volatility

#: A site whose name ends so is an unidentified form of the parameter without the ending. It is kept out
#: of the posterior, and ``priors`` and ``fixed`` address it by the shorter name.
RAW = "_raw"
#: An estimator may give a value under a site's name and this ending, for forecasts to use in the site's place.
PROJECTED = "_projected" + RAW
#: The name under which it gives the path that goes with those values.
PROJECTED_PATH = "latent_path" + PROJECTED


def latent_path(
    name: str, dynamics: Dynamics, observation: Observation, volatility: Volatility | None = None
) -> Array:
    """Declare the latent path of a model, and the data observed through it.

    Under plain NumPyro this is a sample site ``name`` and an observed site ``"observed"``. An engine
    intercepts it, to integrate the path out or to reparameterise it. Call it once, after the last
    ``numpyro.sample``: only ``numpyro.deterministic`` may use what it returns.

    Parameters
    ----------
    name : str
        The path's name in the results.
    dynamics : Dynamics
    observation : Observation
        ``Poisson``, ``NegativeBinomial``, ``Binomial``, ``Gaussian`` or a subclass of your own.
    volatility : Volatility, optional
        A stochastic volatility, reported as ``log_volatility``.

    Returns
    -------
    array (steps, states)
        One row for each row of the observation's counts.
    """
    system = System.build(dynamics, observation, volatility)
    message = {"type": "latent_path", "fn": lambda _: None, "args": (system,), "kwargs": {}, "value": None}
    latent: Latent | None = apply_stack(message)["value"]
    if latent is None:
        return _ordinary_sites(name, system)
    if latent.log_volatility is not None:
        numpyro.deterministic("log_volatility", latent.log_volatility)
    return numpyro.deterministic(name, latent.path)


def random_effect(name: str, distribution: dist.Distribution, log_volume: Any = 0.0) -> Array:
    """Sample a latent vector that is not indexed by year, such as a cohort effect.

    Samplers treat it as any other site. Maximum likelihood, which ignores priors, keeps its density.

    Parameters
    ----------
    name : str
    distribution : numpyro distribution
    log_volume : float
        The log of the volume of its conditional posterior, ``-log det(precision / 2 pi) / 2``. Maximum
        likelihood adds it, which makes maximising over the effect a Laplace integral and keeps the
        effect's variance from collapsing to zero.
    """
    return numpyro.sample(name, distribution, infer={"log_volume": log_volume})


class _Process(dist.Distribution):
    """A whole path as one NumPyro distribution."""

    def __init__(self, shape: tuple[int, ...], simulate: Callable, log_prob: Callable) -> None:
        self._simulate, self._log_prob = simulate, log_prob
        super().__init__(event_shape=shape, validate_args=False)

    @property
    def support(self) -> Any:
        return dist.constraints.independent(dist.constraints.real, len(self.event_shape))

    def _batched(self, function: Callable, value: Array) -> Array:
        result = jax.vmap(function)(value.reshape(-1, *self.event_shape))
        return result.reshape(value.shape[: value.ndim - len(self.event_shape)] + result.shape[1:])

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self._batched(self._simulate, jax.random.normal(key, sample_shape + self.event_shape))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return self._batched(self._log_prob, value)


def _ordinary_sites(name: str, system: System) -> Array:
    if (volatility := system.volatility) is not None:
        chain = _Process((system.shape[0] - 1,), volatility.simulate, volatility.path_log_prob)
        system = system.given(numpyro.sample("log_volatility", chain))
    steps = system.steps
    if system.full_rank:
        path = numpyro.sample(
            name, _Process(system.shape, steps.simulate, lambda x: steps.path_log_prob(x).sum())
        )
    else:  # some states have no density of their own
        noise = numpyro.sample(f"{name}_innovations", dist.Normal(jnp.zeros(system.shape)).to_event(2))
        path = numpyro.deterministic(name, steps.simulate(noise))
    distribution, data = system.observation.site(path)
    weight = system.observation.weight
    with numpyro.handlers.scale(scale=jnp.where(weight > 0, weight, 1.0)):
        numpyro.sample("observed", distribution.mask(weight > 0), obs=data)
    return path
