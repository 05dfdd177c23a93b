"""The statements that a model's program uses beside NumPyro's own."""

import copy
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.primitives import apply_stack

from mortjax.statespace.dynamics import Dynamics
from mortjax.statespace.markov import Markov
from mortjax.statespace.observation import Observation
from mortjax.statespace.regimes import Regimes
from mortjax.statespace.system import Latent, System, Volatility

#: A site whose name ends so is an unidentified form of the parameter without the ending. It is kept out
#: of the posterior, and ``priors`` and ``fixed`` address it by the shorter name.
RAW = "_raw"
#: An estimator may give a value under a site's name and this ending, for forecasts to use in the site's place.
PROJECTED = "_projected" + RAW
#: The name under which it gives the path that goes with those values.
PROJECTED_PATH = "latent_path" + PROJECTED
#: Where some states have no noise, plain NumPyro samples the path's standard noise, under its name and this ending.
INNOVATIONS = "_innovations"


def latent_path(
    name: str,
    dynamics: Dynamics | Markov | Regimes,
    observation: Observation,
    volatility: Volatility | None = None,
) -> Array:
    """Declare the latent path of a model, and the data observed through it.

    Under plain NumPyro this is a sample site ``name`` and an observed site ``"observed"``. An engine
    intercepts it, to integrate the path out or to reparameterise it. Call it once, after the last
    ``numpyro.sample``: only ``numpyro.deterministic`` may use what it returns.

    Parameters
    ----------
    name : str
        The path's name in the results.
    dynamics : Dynamics, Markov or Regimes
    observation : Observation
        ``Poisson``, ``NegativeBinomial``, ``Binomial``, ``Gaussian`` or a subclass of your own.
    volatility : Volatility, optional
        A stochastic volatility, reported as ``log_volatility``.

    Returns
    -------
    array (steps, states)
        One row for each row of the observation's counts.
    """
    system = System.build(_with_own_arrays(dynamics), _with_own_arrays(observation), volatility)
    message: dict[str, Any] = {
        "type": "latent_path",
        "fn": lambda _: None,
        "args": (system,),
        "kwargs": {},
        "value": None,
    }
    # A handler may replace the system by that of the path plus a ``shift``.
    message = apply_stack(message | {"path": name, "dynamics": dynamics, "shift": None})
    latent: Latent | None = message["value"]
    if latent is None:
        latent = _ordinary_sites(name, *message["args"])
    else:
        numpyro.deterministic(name, latent.path)
        for site, value in (("log_volatility", latent.log_volatility), ("regime", latent.regime)):
            if value is not None:
                numpyro.deterministic(site, value)
    for index, label in enumerate(dynamics.names if isinstance(dynamics, Regimes) else ()):
        if label:
            numpyro.deterministic(label, latent.regime[:, index])
    return latent.path if message["shift"] is None else latent.path - message["shift"]


def _with_own_arrays(part: Any) -> Any:
    """A copy whose NumPy arrays are new to JAX, which may hold the model's in the other precision."""
    part = copy.copy(part)
    fields = getattr(part, "__dict__", {})
    fields |= {name: value.copy() for name, value in fields.items() if type(value) is np.ndarray}
    return part


def random_effect(name: str, distribution: dist.Distribution, log_volume: Any = None) -> Array:
    """Sample a latent vector that is not indexed by year, such as a cohort effect.

    ``mle`` integrates it out by Laplace's method. Samplers take a normal one in the form that suits the data.

    Parameters
    ----------
    name : str
    distribution : numpyro distribution
    log_volume : float, optional
        The log of the volume of its conditional posterior, ``-log det(precision / 2 pi) / 2``, if there is a
        formula for it. Maximising over the effect with this added is then the integral, and is much faster.
    """
    if log_volume is not None:
        return numpyro.sample(name, distribution, infer={"log_volume": log_volume})
    return numpyro.sample(
        name, distribution, infer={"log_volume": 0.0, "integrated": True, "non_centred": True}
    )


class _Process(dist.Distribution):
    """A whole path as one NumPyro distribution. ``simulate`` takes a key."""

    def __init__(
        self, shape: tuple[int, ...], simulate: Callable, log_prob: Callable, discrete: bool = False
    ) -> None:
        self._simulate, self._log_prob, self._discrete = simulate, log_prob, discrete
        super().__init__(event_shape=shape, validate_args=False)

    @classmethod
    def driven(cls, shape: tuple[int, ...], simulate: Callable, log_prob: Callable) -> "_Process":
        """One whose ``simulate`` takes standard normal noise of its shape."""
        return cls(shape, lambda key: simulate(jax.random.normal(key, shape)), log_prob)

    @property
    def support(self) -> Any:
        each = dist.constraints.boolean if self._discrete else dist.constraints.real
        return dist.constraints.independent(each, len(self.event_shape))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        drawn = jax.vmap(self._simulate)(jax.random.split(key, math.prod(sample_shape)))
        return drawn.reshape(sample_shape + self.event_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        result = jax.vmap(self._log_prob)(value.reshape(-1, *self.event_shape))
        return result.reshape(value.shape[: value.ndim - len(self.event_shape)])


def _ordinary_sites(name: str, system: System) -> Latent:
    law: Any = system.law
    regime = None
    if (volatility := system.volatility) is not None:
        chain = _Process.driven((system.shape[0] - 1,), volatility.simulate, volatility.path_log_prob)
        system = system.given(numpyro.sample("log_volatility", chain))
    steps = system.steps
    if system.carried == "regimes":
        shape = law.each.intercept.shape[:2]
        chain = _Process(
            shape, lambda key: law.simulate(key, None, 1.0).regime, law.regime_log_prob, discrete=True
        )
        steps = law.near(Latent(None, None, regime := numpyro.sample("regime", chain)))
    if system.carried == "states":
        process = _Process(
            system.shape, lambda key: law.simulate(key, None, 1.0).path, lambda x: law.log_prob(Latent(x))
        )
        path = numpyro.sample(name, process)
    elif system.full_rank:
        path = numpyro.sample(
            name, _Process.driven(system.shape, steps.simulate, lambda x: steps.path_log_prob(x).sum())
        )
    else:  # some states have no density of their own
        noise = numpyro.sample(name + INNOVATIONS, dist.Normal(jnp.zeros(system.shape)).to_event(2))
        path = numpyro.deterministic(name, steps.simulate(noise))
    distribution, data = system.observation.site(path)
    weight = system.observation.weight
    with numpyro.handlers.scale(scale=jnp.where(weight > 0, weight, 1.0)):
        numpyro.sample("observed", distribution.mask(weight > 0), obs=data)
    return Latent(path, None, regime)
