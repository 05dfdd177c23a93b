"""What a model may offer to one engine. It need not name these classes: having the method is enough."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from mortjax.modelling.cells import Cells
from mortjax.modelling.model import Model, Values
from mortjax.runtime.digest import is_ours
from mortjax.statespace.regression import Moments
from mortjax.statespace.system import Latent


@runtime_checkable
class Structured(Protocol):
    """For ``mle``, which then needs a gradient for only a few of the parameters, and one smoother for all draws."""

    def site_roles(self) -> "Sites":
        """What the optimiser may assume. The model must be ``penalised``, so that its peak is nearly normal."""


class Sites(NamedTuple):
    """The parts that a model's sample sites play."""

    #: Those that enter the predictor linearly, and the dynamics not at all.
    linear: tuple[str, ...]
    #: Those with a value for each year that matters only near that year.
    yearly: tuple[str, ...]
    #: For all but the linear ones, a guess at the standard error of the unconstrained form.
    errors: Mapping[str, float]
    #: Those that set how widely the future spreads, and not where it heads.
    scales: tuple[str, ...] = ()
    #: Adds so many empty years to some cells. Sites may grow at their ends, by values that no other depends on.
    pad: Callable[[Cells, int], Cells] | None = None


@runtime_checkable
class Staged(Protocol):
    """For every engine, which then fits one small program after another and never the model's own.

    That program has the first stage's sites, and the second stage's stacked along a first axis.
    """

    def first_stage(self, cells: Cells) -> "Stage":
        """The common part."""

    def second_stage(self, cells: Cells, log_rate: np.ndarray) -> Sequence["Stage"]:
        """The other parts, given the first one's fitted log rates ``(year, age)``."""

    def series_order(self, cells: Cells) -> np.ndarray:
        """For each series of the model's path, the number of the part that fits it, from zero."""


class Stage(NamedTuple):
    """A part of a model that can be fitted alone."""

    model: Model
    cells: Cells


@runtime_checkable
class Stackable(Protocol):
    """For ``fit``, which then prepares many separate populations at once."""

    def takes_stacks(self, **options: Any) -> bool:
        """Whether ``select``, ``prepare``, ``start`` and, under these options, its estimator take stacked cells.

        All members have the same weights, and nothing is fixed. Such a model has no ``cautions``.
        """


def in_zoo(model: Model) -> bool:
    """Whether its class is one of ours. A user's subclass may add what stacks or padded years would get wrong."""
    return all(is_ours(kind) for kind in type(model).__mro__ if issubclass(kind, Model))


def takes_stacks(model: Model, **options: Any) -> bool:
    """What a ``Stackable`` model says. Any other does if it has no work of its own on the host."""
    if isinstance(model, Stackable):
        return model.takes_stacks(**options)
    hooks = ("cells", "select", "prepare", "start", "cautions", "two_stage", "moments")
    return all(getattr(type(model), name, None) is getattr(Model, name, None) for name in hooks)


@runtime_checkable
class ClosedForm(Protocol):
    """For ``saem``."""

    def closed_form(self, cells: Cells, moments: Moments, values: Values) -> Values:
        """The exact M-step for some sites, from the moments of the smoothed path."""


@runtime_checkable
class Conjugate(Protocol):
    """For ``gibbs``."""

    def sweep(self, cells: Cells) -> "Sweep":
        """What the sampler may assume."""


class Regression(NamedTuple):
    """What a model's ``regression(cells)`` gives ``laplace``: Poisson deaths, whose states never move."""

    offset: np.ndarray  # (year, cell), in log rates
    design: np.ndarray  # (cell, state)
    #: Of the states' independent normal priors. Where ``is_scaled``, the sd is multiplied by the one parameter.
    mean: np.ndarray
    sd: np.ndarray
    is_scaled: np.ndarray
    #: That parameter's name and distribution.
    scale: str
    prior: Any


class Sweep(NamedTuple):
    """The structure of a linear-Gaussian model that a Gibbs sampler uses. Other sites get Metropolis steps."""

    #: Sites in whose elements, each on its own, the density of the path and the data is Gaussian.
    locations: tuple[str, ...] = ()
    #: Sites whose elements are each the standard deviation of some Gaussian terms.
    scales: tuple[str, ...] = ()
    #: One-parameter groups along which the posterior is nearly flat:
    #: ``(distance, values, latent) -> (the values that change, latent, log Jacobian)``.
    moves: tuple[Callable[[Any, Values, Latent], tuple[Values, Latent, Any]], ...] = ()
