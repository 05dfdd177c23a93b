"""A model as NumPyro's own samplers need it.

They start within two units of zero in each unconstrained coordinate, where the rates of most models overflow. So
each site's coordinates are centred on the model's start and scaled down. Its values and its density are unchanged.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import (
    AffineTransform,
    ComposeTransform,
    IndependentTransform,
    biject_to,
)
from numpyro.infer import init_to_median
from numpyro.primitives import Messenger

from mortjax.modelling.cells import Cells
from mortjax.modelling.primitives import INNOVATIONS
from mortjax.runtime.compile import compiled_lightly
from mortjax.statespace.laplace import approximate
from mortjax.statespace.system import Latent

_SCALE = 0.005


class _Around(constraints.Constraint):
    """A support whose unconstrained coordinates are counted from ``centre``."""

    def __init__(self, base: Any, centre: Any) -> None:
        self.base, self.centre = base, centre

    @property
    def event_dim(self) -> int:
        return self.base.event_dim

    def __call__(self, x: Any) -> Array:
        return self.base(x)

    def feasible_like(self, prototype: Any) -> Array:
        return self.base.feasible_like(prototype)

    def tree_flatten(self) -> tuple:
        return (self.base, self.centre), (("base", "centre"), {})


@biject_to.register(_Around)
def _from_centre(support: _Around) -> Any:
    own = biject_to(support.base)
    return ComposeTransform(
        [IndependentTransform(AffineTransform(support.centre, _SCALE), own.domain.event_dim), own]
    )


class _Centred(dist.Distribution):
    pytree_data_fields = ("base_dist", "centre")

    def __init__(self, base_dist: dist.Distribution, centre: Any) -> None:
        self.base_dist, self.centre = base_dist, centre
        super().__init__(base_dist.batch_shape, base_dist.event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return _Around(self.base_dist.support, self.centre)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.base_dist.sample(key, sample_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return self.base_dist.log_prob(value)


class StartingAt(Messenger):
    """Centre the unconstrained coordinates of each site that ``centres`` names."""

    def __init__(self, centres: dict[str, Any]) -> None:
        super().__init__()
        self.centres = centres

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and msg["name"] in self.centres and not msg["is_observed"]:
            msg["fn"] = _Centred(msg["fn"], self.centres[msg["name"]])


class _FindCentres(Messenger):
    def __init__(self, start: dict[str, Any]) -> None:
        super().__init__()
        self.start, self.centres = start, {}  # type: ignore[var-annotated]

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "latent_path":
            self._path(msg)
        elif msg["type"] == "sample" and msg["value"] is None and not msg["fn"].support.is_discrete:
            name, transform = msg["name"], biject_to(msg["fn"].support)
            free = transform.inv(init_to_median(msg))
            if name in self.start:
                own = transform.inv(jnp.broadcast_to(self.start[name], msg["fn"].shape()).astype(float))
                free = jnp.where(jnp.abs(own) < 1e30, own, free)
            self.centres[name], msg["value"] = free, transform(free)

    def _path(self, msg: dict[str, Any]) -> None:
        system, volatility = msg["args"][0], None
        if system.volatility is not None:
            volatility = self.centres["log_volatility"] = system.volatility.simulate(
                jnp.zeros(system.shape[0] - 1)
            )
        system = system.given(volatility)
        try:
            path, innovations = approximate(system).draw()
        except ValueError:  # a model with an estimator of its own may have no search for the mode
            path, innovations = system.steps.simulate(jnp.zeros(system.shape)), jnp.zeros(system.shape)
        self.centres |= {msg["path"]: path, msg["path"] + INNOVATIONS: innovations}
        msg["value"] = Latent(path, volatility, system.extend(jax.random.key(0), None).regime)


@compiled_lightly
def centres(cells: Cells, start: dict[str, Any], *, model: Any) -> dict[str, Array]:
    """The unconstrained value of every site at the model's ``start``, with the path at its mode."""
    found = _FindCentres(start)
    with numpyro.validation_enabled(False), found, numpyro.handlers.seed(rng_seed=jax.random.key(0)):
        model.run(cells)
    return found.centres
