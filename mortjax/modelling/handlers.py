"""The effect handlers through which engines read a model's program. All of this runs under a trace."""

import math
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.transforms import (
    AffineTransform,
    ComposeTransform,
    IndependentTransform,
    Transform,
    biject_to,
)
from numpyro.primitives import Messenger, apply_stack, get_mask

from mortjax.modelling.cells import Cells
from mortjax.modelling.model import Model, Values
from mortjax.modelling.primitives import RAW
from mortjax.modelling.priors import Restricted, elementwise
from mortjax.modelling.probit import Probit
from mortjax.modelling.protocols import in_zoo
from mortjax.modelling.slips import misspelt, slips, unstorable
from mortjax.runtime.compile import compiled_lightly
from mortjax.statespace.system import Latent, System

Site = dict[str, Any]  # a NumPyro message
Choose = Callable[[Site], Any]
#: Before a random effect's name, the constant that says which of its elements are left in their centred form.
CENTRED = "centred_"


class _Finished(Exception):
    """Skips the end of a program, which only reports on the path."""


class Run(Messenger):
    """One run of a program, in which ``choose`` gives each parameter its value.

    The run stops at ``latent_path`` unless ``latent`` maps the system to a path. NumPyro's validation is off while
    it lasts, unless it is ``validated``, so that a factor can give fractional deaths a Poisson likelihood.

    Attributes
    ----------
    system : System
    values, derived : dict of arrays
        The sample sites, fixed ones included, and the deterministic sites.
    priors : dict of distributions
        Those of the free sites, in the program's order.
    """

    system: System
    latent: Latent
    path_name: str
    dynamics: Any  # as the program gave them

    def __init__(
        self,
        model: Model,
        cells: Cells,
        choose: Choose,
        latent: Callable[[System], Latent] | None = None,
        validated: bool = False,
    ) -> None:
        super().__init__()
        self._choose, self._latent, self._step_scale = choose, latent, cells.step_scale
        self._constants = cells.constants
        self._sites: list[Site] = []
        self._names: set[str] = set()
        self.values: Values = {}
        self.derived: Values = {}
        self.priors: dict[str, dist.Distribution] = {}
        self.held: dict[str, dist.Distribution] = {}
        with suppress(_Finished), nullcontext() if validated else numpyro.validation_enabled(False), self:
            model.run(cells)
        if not hasattr(self, "system"):
            raise ValueError(f"{type(model).__name__}.define must call latent_path, to declare its data.")
        names = [name.removesuffix(RAW) for name in self.values]
        for argument, given in (("priors", model.priors), ("fixed", cells.fixed)):
            if unknown := sorted(set(given) - set(names)):
                raise ValueError(
                    f"{argument}= names {', '.join(map(repr, unknown))}, but the parameters of this "
                    f"{type(model).__name__} are {', '.join(names)}."
                )

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "param":
            raise ValueError(
                f"numpyro.param({msg['name']!r}) is not fitted by any engine. Use numpyro.sample with a wide prior, "
                "which method='mle' ignores."
            )
        if msg["type"] == "control_flow":  # which hides its sites from every handler but a substitute
            numpyro.handlers.substitute(substitute_fn=_refuse_inner).process_message(msg)
        if msg["type"] in ("sample", "deterministic") and msg["name"] in self._names:
            raise ValueError(f"Two sites are named {msg['name']!r}. Give each a name of its own.")
        if msg["type"] in ("sample", "deterministic"):
            self._names.add(msg["name"])
        if msg["type"] == "latent_path":
            _refuse_handlers()
            self.path_name, self.dynamics = msg["path"], msg["dynamics"]
            self.system = msg["args"][0].widened(self._step_scale)
            if self._latent is None:
                raise _Finished
            msg["value"] = self.latent = self._latent(self.system)
        elif msg["type"] == "deterministic":
            self.derived[msg["name"]] = jnp.asarray(msg["value"])
        elif msg["type"] == "sample":
            name = msg["name"]
            if hasattr(self, "system"):
                raise ValueError(f"The site {name!r} is sampled after latent_path. Move it before that call.")
            if msg["infer"].get("fixed"):
                self.held[name], self.values[name] = msg["fn"], msg["value"]
                return
            if not msg["is_observed"]:
                self.priors[name] = msg["fn"]
                if CENTRED + name in self._constants:
                    msg["infer"] = msg["infer"] | {"centred": self._constants[CENTRED + name]}
                msg["value"] = self.values[name] = self._choose(msg)
            self._sites.append(msg)

    @property
    def effects(self) -> tuple[str, ...]:
        """The free random effects that come with no formula for their volume."""
        return tuple(site["name"] for site in self._sites if "integrated" in site["infer"])

    def factors(self) -> Values:
        """The value of each ``numpyro.factor``."""
        sites = (site for site in self._sites if site["is_observed"] and site["infer"].get("is_auxiliary"))
        return {site["name"]: _log_prob(site) for site in sites}

    def log_prior(self) -> Array:
        """The log density of everything but the path and its data."""
        return sum((_log_prob(site) for site in self._sites), jnp.zeros(()))

    def log_priors(self) -> Values:
        """The log prior density of each free site, random effects aside, by its reported name."""
        own = (site for site in self._sites if not site["is_observed"] and "log_volume" not in site["infer"])
        return {site["name"].removesuffix(RAW): _log_prob(site) for site in own}

    def log_penalty(self, keep_priors: bool) -> Array:
        """What maximum likelihood adds to the likelihood of the path: random effects and factors."""
        total = jnp.zeros(())
        for site in self._sites:
            if keep_priors or site["is_observed"] or "log_volume" in site["infer"]:
                total += _log_prob(site) + site["infer"].get("log_volume", 0.0)
        return total

    def n_params(self) -> int:
        """The number of free parameters, random effects aside."""
        free = (s["fn"] for s in self._sites if not s["is_observed"] and "log_volume" not in s["infer"])
        return sum(int(np.prod(_free_shape(prior))) for prior in free)


def _refuse_inner(site: Site) -> None:
    if site["type"] == "sample" and not site["is_observed"]:
        raise ValueError(
            f"No engine can fit the site {site['name']!r} inside NumPyro's scan or cond. Make a series by year a state "
            "of latent_path, or sample all the steps as one site and add them up with jax.lax.scan."
        )


def _refuse_handlers() -> None:
    """Ask the handlers around ``latent_path`` what they would do to its sites, since the engines would not."""
    probe = {
        "type": "plate",
        "name": "",
        "fn": lambda: 0,
        "args": (),
        "kwargs": {},
        "value": 0,
        "scale": None,
    }
    found = apply_stack(probe | {"cond_indep_stack": [], "infer": {}})
    for construct, is_used in (
        ("handlers.scale", found["scale"] is not None),
        ("handlers.mask", get_mask() is not None),
        ("plate", bool(found["cond_indep_stack"])),
    ):
        if is_used:
            raise ValueError(
                f"No engine can honour numpyro.{construct} around latent_path. Move the call out of it. To discount "
                "or leave out data, pass weights= to fit."
            )


def _log_prob(site: Site) -> Array:
    return ((1.0 if site["scale"] is None else site["scale"]) * site["fn"].log_prob(site["value"])).sum()


def _bijection(site: Site) -> Transform:
    """From real numbers to a site's values. A program may straighten a curved ridge by ``infer={"origin": x}``."""
    prior = elementwise(site["fn"])
    if prior.support.is_discrete:
        raise ValueError(
            f"The site {site['name']!r} is discrete, and no engine samples a discrete parameter. Sum it out, as with "
            "a mixture, hold it with fixed=, or use Regimes for one that changes each year."
        )
    if site["infer"].get("probit") and isinstance(prior, dist.Uniform):
        return ComposeTransform([Probit(), AffineTransform(prior.low, prior.high - prior.low)])
    transform = biject_to(site["fn"].support)
    if (
        site["infer"].get("non_centred")
        and isinstance(prior, dist.Normal)
        and not isinstance(site["fn"], Restricted)
    ):
        centred = site["infer"].get("centred", False)
        standard = AffineTransform(jnp.where(centred, 0.0, prior.loc), jnp.where(centred, 1.0, prior.scale))
        return ComposeTransform([transform, IndependentTransform(standard, site["fn"].event_dim)])
    if "origin" in site["infer"] and prior.support is dist.constraints.real:
        return ComposeTransform([transform, AffineTransform(site["infer"]["origin"], 1.0)])
    return transform


def _free_shape(prior: dist.Distribution) -> tuple[int, ...]:
    return biject_to(prior.support).inverse_shape(prior.shape())


def in_support(prior: dist.Distribution, value: Array) -> Array:
    """Whether ``value`` is possible under ``prior``, linear constraints aside."""
    return jnp.all(
        (prior.base if isinstance(prior, Restricted) else prior).support(
            jnp.broadcast_to(value, prior.shape())
        )
    )


class Unconstrained(Run):
    """A run whose parameters are read, one after another, from a vector of real numbers.

    ``offsets`` are added to the coordinates of the sites that they name, for a derivative in those alone.
    """

    def __init__(self, model: Model, cells: Cells, vector: Array, offsets: Values | None = None) -> None:
        self._rest, self._offsets = vector, offsets or {}
        self.log_jacobian, self._effects_jacobian = jnp.zeros(()), 0.0
        super().__init__(model, cells, self._next)

    def _next(self, site: Site) -> Array:
        transform, shape = _bijection(site), _free_shape(site["fn"])
        size = int(np.prod(shape))
        free, self._rest = self._rest[:size].reshape(shape), self._rest[size:]
        if site["name"] in self._offsets:
            free += self._offsets[site["name"]]
        value = transform(free)
        log_jacobian = transform.log_abs_det_jacobian(free, value).sum()
        self.log_jacobian += log_jacobian
        if "integrated" in site["infer"]:
            self._effects_jacobian += log_jacobian
        return value

    def log_penalty(self, keep_priors: bool) -> Array:
        """An effect is integrated over its unconstrained coordinates, so its Jacobian belongs to the likelihood."""
        return super().log_penalty(keep_priors) + self._effects_jacobian

    def log_weight(self, posterior: bool, penalised: bool) -> Array:
        """What is added to the likelihood of the path, for the posterior or for maximum likelihood."""
        if posterior:
            return self.log_prior() + self.log_jacobian
        # With the Jacobian, a penalised scale cannot have its maximum at zero.
        return self.log_penalty(penalised) + penalised * (self.log_jacobian - self._effects_jacobian)


def given(model: Model, cells: Cells, values: Values, latent: Latent | None = None) -> Run:
    """A run at these values of the sample sites, and to its end if the path is given too."""
    return Run(model, cells, lambda site: values[site["name"]], None if latent is None else lambda _: latent)


def mean_of(prior: dist.Distribution) -> Array:
    """The mean of a prior in its own shape, or NaN where NumPyro has none."""
    try:
        return jnp.broadcast_to(elementwise(prior).mean, prior.shape()).astype(float)
    except NotImplementedError:
        return jnp.full(prior.shape(), jnp.nan)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Outline:
    """What is known of a program without any numbers."""

    shape: tuple[int, ...]  # of the path
    likelihood: str  # the most exact way to integrate it out
    n_params: int
    sites: tuple[tuple[str, tuple[int, ...]], ...]  # the name and the unconstrained shape of each free site
    effects: tuple[str, ...]  # those of them that maximum likelihood must integrate out
    path_name: str
    #: What particles carry: "volatility", "states" under Markov, "regimes", or nothing in particular.
    carried: str

    @property
    def sizes(self) -> list[int]:
        """How many elements of a vector each of the sites takes."""
        return [math.prod(shape) for _, shape in self.sites]


@compiled_lightly
def unconstrain(cells: Cells, values: Values, *, model: Model) -> tuple[Array, Values, Values, Outline]:
    """The vector behind ``values``, whether each fixed value is possible, any ``slips``, and the program's outline.

    A site that is left out, or lies outside its prior, starts near the prior's mean.
    """
    pieces = [jnp.zeros(0)]

    def choose(site: Site) -> Array:
        name, prior, transform = site["name"], site["fn"], _bijection(site)
        free = jnp.nan_to_num(transform.inv(mean_of(prior)), posinf=0.0, neginf=0.0)
        # A product of parameters that all start at zero would be a saddle point.
        free += 0.01 * np.random.default_rng(len(pieces)).standard_normal(free.shape)
        if name in values:
            own = transform.inv(jnp.broadcast_to(values[name], prior.shape()).astype(float))
            free = jnp.where(
                jnp.isfinite(own) & (jnp.abs(own) < 1e30) & in_support(prior, values[name]), own, free
            )
        pieces.append(free.ravel())
        return transform(free)

    run = Run(model, cells, choose)
    possible = {name: in_support(prior, run.values[name]) for name, prior in run.held.items()}
    sites = tuple((name, _free_shape(prior)) for name, prior in run.priors.items())
    found = {}
    if not in_zoo(model):
        found = slips(run.dynamics, run.system) | unstorable(run.values, cells.constants)
        found |= misspelt(values, run.values)
    return (
        jnp.concatenate(pieces),
        possible,
        found,
        Outline(
            run.system.shape,
            run.system.likelihood,
            run.n_params(),
            sites,
            run.effects,
            run.path_name,
            run.system.carried,
        ),
    )


@compiled_lightly
def constrain(vectors: Array, cells: Cells, *, model: Model) -> Values:
    """The sample sites ``(draw, ...)`` behind ``vectors (draw, size)``."""
    return jax.vmap(lambda vector: Unconstrained(model, cells, vector).values)(vectors)
