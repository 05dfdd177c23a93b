"""What a model may offer to one engine. It need not name these classes: having the method is enough."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

from mortjax.models.base import Values
from mortjax.models.cells import Cells
from mortjax.statespace.regression import Moments
from mortjax.statespace.system import Latent


@runtime_checkable
class RoughErrors(Protocol):
    """For ``mle``, which then need not measure the curvature at its start."""

    def rough_errors(self, cells: Cells) -> Values:
        """For every sample site, the standard error of its unconstrained form with the others held."""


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


class Sweep(NamedTuple):
    """The structure of a linear-Gaussian model that a Gibbs sampler uses. Other sites get Metropolis steps."""

    #: Sites in whose elements, each on its own, the density of the path and the data is Gaussian.
    locations: tuple[str, ...] = ()
    #: Sites whose elements are each the standard deviation of some Gaussian terms.
    scales: tuple[str, ...] = ()
    #: One-parameter groups along which the posterior is nearly flat:
    #: ``(distance, values, latent) -> (the values that change, latent, log Jacobian)``.
    moves: tuple[Callable[[Any, Values, Latent], tuple[Values, Latent, Any]], ...] = ()
