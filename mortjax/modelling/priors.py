"""Distributions for priors, and the handler that puts a user's priors and fixed values into a program."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints, transforms
from numpyro.primitives import Messenger

from mortjax.modelling.primitives import RAW
from mortjax.runtime.fields import leaves


class RootInverseGamma(dist.Distribution):
    """The distribution of a standard deviation whose square is inverse gamma: the conjugate prior.

    Parameters
    ----------
    concentration, rate : float or array
        The variance has density proportional to ``v**(-concentration - 1) * exp(-rate / v)``.
    """

    arg_constraints: ClassVar = {"concentration": constraints.positive, "rate": constraints.positive}
    support = constraints.positive

    def __init__(self, concentration: Any, rate: Any, *, validate_args: bool | None = None) -> None:
        self.concentration, self.rate = concentration, rate
        super().__init__(
            np.broadcast_shapes(np.shape(concentration), np.shape(rate)), validate_args=validate_args
        )

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        log_gamma = jax.random.loggamma(key, self.concentration, sample_shape + self.batch_shape)
        return jnp.sqrt(self.rate) * jnp.exp(-log_gamma / 2)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        a, b = self.concentration, self.rate
        constant = jnp.log(2.0) + a * jnp.log(b) - jax.scipy.special.gammaln(a)
        return constant - (2 * a + 1) * jnp.log(value) - b / value**2


class _Subspace(constraints.Constraint):
    """The arrays ``origin + basis @ z``."""

    def __init__(self, origin: Any, basis: Any) -> None:
        self.origin, self.basis = origin, basis

    @property
    def event_dim(self) -> int:
        return jnp.ndim(self.origin)

    def __call__(self, x: Any) -> Array:
        embed = _Embed(self)
        close = jnp.abs(embed(embed.inv(x)) - x) <= 1e-4 * (1 + jnp.abs(x))
        return close.all(axis=tuple(range(-self.event_dim, 0)))

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.broadcast_to(self.origin, jnp.shape(prototype))

    def tree_flatten(self) -> tuple:
        return (self.origin, self.basis), (("origin", "basis"), {})


class _Embed(transforms.Transform):
    """From coordinates in a subspace to its points. The basis is orthonormal, so volume is kept."""

    def __init__(self, subspace: _Subspace) -> None:
        self.subspace = subspace

    @property
    def domain(self) -> Any:
        return constraints.real_vector

    @property
    def codomain(self) -> Any:
        return self.subspace

    def __call__(self, x: Any) -> Array:
        moved = jnp.matmul(x, self.codomain.basis.T, precision="highest")
        return self.codomain.origin + moved.reshape(self.forward_shape(x.shape))

    def _inverse(self, y: Any) -> Array:
        flat = (y - self.codomain.origin).reshape(*self.inverse_shape(jnp.shape(y))[:-1], -1)
        return jnp.matmul(flat, self.codomain.basis, precision="highest")

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        return jnp.zeros(x.shape[:-1])

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], *jnp.shape(self.codomain.origin))

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[: len(shape) - self.codomain.event_dim], self.codomain.basis.shape[1])

    def tree_flatten(self) -> tuple:
        return (self.subspace,), (("subspace",), {})


transforms.biject_to.register(_Subspace)(_Embed)


class Restricted(dist.Distribution):
    """A density restricted to a subspace: the way a linear constraint enters a program.

    The density is not normalised again, so ``base`` should not depend on other parameters. A prior that
    a user puts in its place is restricted in the same way.

    Parameters
    ----------
    base : numpyro distribution
        The density before the restriction, broadcastable to the shape of ``origin``.
    origin : array
        A point that meets the constraints. It gives the site its shape.
    basis : array (origin.size, free)
        Orthonormal directions that keep the constraints met.
    """

    pytree_data_fields = ("base", "_support")

    def __init__(self, base: dist.Distribution, origin: Any, basis: Any) -> None:
        self.base = shaped(base, jnp.shape(origin))
        self._support = _Subspace(origin, basis)
        super().__init__(event_shape=jnp.shape(origin), validate_args=False)

    @property
    def support(self) -> Any:
        return self._support

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Project a draw from ``base``, which is exact for a spherical normal or for pinned elements."""
        embed = _Embed(self._support)
        return embed(embed.inv(self.base.sample(key, sample_shape)))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return self.base.log_prob(value)


def shaped(distribution: dist.Distribution, shape: tuple[int, ...]) -> dist.Distribution:
    """``distribution`` broadcast to a single event of this shape."""
    batch = shape[: len(shape) - len(distribution.event_shape)]
    found = distribution.expand(batch).to_event(len(batch))
    if found.shape() != tuple(shape):
        raise ValueError(f"shape {distribution.shape()} does not broadcast to {tuple(shape)}")
    return found


def elementwise(distribution: dist.Distribution) -> dist.Distribution:
    """The distribution inside any expansion, reinterpretation or restriction."""
    while isinstance(distribution, Restricted | dist.Independent | dist.ExpandedDistribution):
        distribution = distribution.base if isinstance(distribution, Restricted) else distribution.base_dist
    return distribution


class Priors(Mapping[str, dist.Distribution]):
    """A user's priors by parameter name, hashed by value so that equal priors share compiled code."""

    def __init__(self, priors: Mapping[str, dist.Distribution] | None = None) -> None:
        self._priors = dict(priors or {})
        for name, prior in self._priors.items():
            if not isinstance(prior, dist.Distribution):
                raise TypeError(
                    f"The prior of {name!r} must be a NumPyro distribution, such as dist.Normal(0, 1), "
                    f"not {prior!r}. To hold a parameter at a value, pass fixed= to fit."
                )
        structure = jax.tree.structure(self._priors)
        #: Two of these may have one name, if the user has defined it again.
        self.users_classes = tuple(_users_classes(structure))
        values = ((np.shape(leaf), np.asarray(leaf).tobytes()) for leaf in leaves(self._priors))
        self._key = (str(structure), self.users_classes, *values)

    def __getitem__(self, name: str) -> dist.Distribution:
        return self._priors[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._priors)

    def __len__(self) -> int:
        return len(self._priors)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Priors) and self._key == other._key

    def __repr__(self) -> str:
        return repr(self.describe())

    def describe(self) -> dict[str, str]:
        """Each prior as text, for the record kept with a result."""
        return {
            name: f"{type(prior).__name__}({', '.join(str(np.asarray(x).tolist()) for x in leaves(prior))})"
            for name, prior in self._priors.items()
        }


def is_users_class(kind: type) -> bool:
    """Whether a class within a prior is neither Python's, NumPyro's nor ours."""
    return kind.__module__.partition(".")[0] not in ("builtins", "numpyro", "mortjax")


def _users_classes(structure: Any) -> Iterator[type]:
    node = structure.node_data()
    if node and is_users_class(node[0]):
        yield node[0]
    for child in structure.children():
        yield from _users_classes(child)


class Customise(Messenger):
    """Replace priors, and hold parameters at fixed values, by the names that they are reported under."""

    def __init__(self, priors: Mapping[str, dist.Distribution], fixed: Mapping[str, Any]) -> None:
        super().__init__()
        self.priors, self.fixed = priors, fixed

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] != "sample" or msg["is_observed"]:
            return
        if shape := msg["kwargs"].get("sample_shape"):
            msg["fn"], msg["kwargs"]["sample_shape"] = msg["fn"].expand_by(shape), ()
        name, default = msg["name"].removesuffix(RAW), msg["fn"]
        prior = self.priors.get(name)
        try:
            if prior is not None and isinstance(default, Restricted):
                msg["fn"] = Restricted(prior, default.support.origin, default.support.basis)
            elif prior is not None:
                msg["fn"] = shaped(prior, default.shape())
            if name in self.fixed:
                msg["value"] = jnp.broadcast_to(self.fixed[name], default.shape())
                msg["infer"] = {**msg["infer"], "fixed": True}
        except ValueError as error:
            raise ValueError(
                f"{name!r} has shape {default.shape()}, and its prior or fixed value must broadcast to that."
            ) from error
