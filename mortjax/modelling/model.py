"""What every model is: a frozen dataclass of options with a NumPyro program."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from mortjax.data.validation import validate
from mortjax.errors import DataError, DataWarning, warn
from mortjax.modelling.cells import Cells
from mortjax.modelling.checks import check_cells
from mortjax.modelling.default_priors import LEVEL, standard_log_rates
from mortjax.modelling.edits import edition
from mortjax.modelling.plain import StartingAt, centres
from mortjax.modelling.priors import Customise, Priors
from mortjax.modelling.stacks import set_apart
from mortjax.runtime.compile import PRECISIONS, precision, separate_precisions, to_host
from mortjax.statespace.weights import is_graded, step_weights

Values = dict[str, Any]


class Estimate(NamedTuple):
    """A model's own point estimate, in terms of its program's sites."""

    values: Values  # every sample site
    path: Any  # (steps, states)
    n_params: int
    #: Sampling covariance (size, size) of those sites whose uncertainty forecasts should carry.
    covariance: Mapping[str, np.ndarray] = {}
    #: Why the estimate has not converged, and what to try. Empty when it has.
    problem: str = ""
    #: Scalars to keep in ``sample_stats``.
    stats: Mapping[str, Any] = {}
    #: Replaces the log-likelihood given the path, for an estimator whose path is not a parameter.
    loglik: float | None = None


@dataclass(frozen=True)
class Options:
    """A frozen dataclass that can be an option of a model, and is recorded with its results."""


@dataclass(frozen=True)
class Model(Options):
    """The base of every model. Subclass it as a frozen dataclass, and write ``define``.

    Parameters
    ----------
    priors : mapping of str to numpyro distribution, keyword only
        Replaces the default priors of the parameters it names.

    Notes
    -----
    All else is optional. A model that lists ``"two_stage"`` or ``"moments"`` has a method of that name,
    ``(self, cells, seed, **options) -> Estimate``. What one engine alone needs is in ``protocols``.
    """

    priors: Mapping[str, Any] = field(default_factory=Priors, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "priors", Priors(self.priors))

    @property
    def methods(self) -> tuple[str, ...]:
        """The engines that can fit it, the default first."""
        return ("nuts", "mle", "saem", "pmmh")

    @property
    def joint(self) -> bool:
        """Whether it fits several populations together. Otherwise each is fitted on its own."""
        return False

    @property
    def on_log_rates(self) -> bool:
        """Whether it observes log rates, and so takes rates without counts but no cell without deaths."""
        return False

    @property
    def precisions(self) -> tuple[str, ...]:
        """The precisions in which it can be fitted."""
        return PRECISIONS

    @property
    def dims(self) -> Mapping[str, tuple[str, ...]]:
        """The dimensions of each reported array, such as ``{"alpha": ("age",)}``."""
        return {}

    @property
    def min_years(self) -> int:
        """The fewest periods with data from which it can be estimated."""
        return 4

    @property
    def penalised(self) -> bool:
        """Whether ``mle`` and ``saem`` keep the priors, as penalties."""
        return False

    @property
    def jump_off(self) -> str:
        """The rates from which its forecasts start by default."""
        return "fitted"

    def engine_options(self, method: str) -> Values:
        """Options that suit this model better than the engine's own defaults."""
        return {}

    def define(self, cells: Cells) -> None:
        """The NumPyro program: sample the static parameters, then call ``latent_path``.

        A forecast runs it again with ``cells.horizon`` more years, and draws any new site from its prior.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method define(self, cells).")

    def select(self, cells: Cells, data: xr.Dataset) -> np.ndarray:
        """Refuse data that do not suit, and return the weights ``([population], year, age)`` to fit with."""
        name = type(self).__name__
        if not self.on_log_rates:
            if not cells.has_counts:
                raise DataError(
                    f"{name} models death counts, and these data hold rates alone. Read the matching exposures "
                    "with them, or use a model of log rates, such as LeeCarter(family='gaussian')."
                )
            return cells.weight
        empty = (cells.weight > 0) & (cells.deaths == 0)
        set_apart(cells, empty)
        if empty.any():
            warn(
                f"{empty.sum()} cells have zero deaths and so no log rate; {name} treats them as missing, which "
                "biases those ages' rates upwards. A Poisson model, such as LeeCarter() or SmoothTrend(), uses them.",
                DataWarning,
            )
        return cells.weight * ~empty

    def prepare(self, cells: Cells, data: xr.Dataset) -> Values:
        """Arrays worked out from the data before fitting; ``define`` finds them in ``cells.constants``."""
        return {}

    def start(self, cells: Cells) -> Values:
        """Starting values of sample sites. A site left out starts near its prior median."""
        return {}

    def coords(self, data: xr.Dataset) -> Values:
        """Labels for the dimensions in ``dims`` other than population, year and age."""
        return {}

    def cautions(self, cells: Cells, draws: Values) -> list[str]:
        """What a user should know about fitted sample sites, given as NumPy arrays ``(draw, ...)``."""
        return []

    def cells(
        self,
        data: xr.Dataset,
        weights: np.ndarray | None = None,
        fixed: Values | None = None,
        stacked: bool = False,
    ) -> Cells:
        """Check validated data, and turn them into the argument of ``define``."""
        edition(self)  # drops programs that an edit has outdated
        cells = Cells.from_data(data, 1.0 if weights is None else weights, stacked)
        cells = replace(cells, fixed=dict(fixed or {}))
        selected = self.select(cells, data)
        if not np.array_equal(selected, cells.weight):
            cells = cells.reweighted(selected)
        self._check(cells, data)
        if weights is not None and is_graded(years := cells.year_weight):
            scale = step_weights(years) ** -0.5
            cells = replace(cells, step_scale=np.tile(scale, (len(weights), 1)) if stacked else scale)
        return replace(
            cells, constants=to_host(self.prepare(cells, data)) | {LEVEL: standard_log_rates(cells)}
        )

    def _check(self, cells: Cells, data: xr.Dataset) -> None:
        check_cells(cells, data, type(self).__name__, self.min_years)

    def run(self, cells: Cells) -> None:
        """Run ``define`` with the user's priors and fixed values."""
        with Customise(self.priors, cells.fixed):
            self.define(cells)

    def program(self, data: xr.Dataset) -> Callable[[], None]:
        """The model on these data, as an ordinary NumPyro program that takes no arguments.

        Parameters
        ----------
        data : xarray.Dataset
            One population, or several for a model that fits them together.

        Returns
        -------
        callable
            For ``MCMC``, ``SVI`` or ``Predictive``. Wrap it in ``numpyro.handlers.uncondition`` to draw the
            site ``"observed"`` instead of conditioning on it.
        """
        with precision():
            cells = self.cells(self.alone(data))
            start = {name: np.asarray(value, float) for name, value in self.start(cells).items()}
            found = to_host(centres(cells, start, model=self))

        def program() -> None:
            separate_precisions()
            with StartingAt(found):
                self.run(jax.tree.map(jax.numpy.asarray, cells))

        return program

    def alone(self, data: xr.Dataset) -> xr.Dataset:
        """Validated data for one run of the program: one population, or all that it fits together."""
        data = validate(data, covariates=True)
        if "population" not in data.dims or self.joint:
            return data
        if data.sizes["population"] > 1:
            raise DataError(
                f"{type(self).__name__} is a program for one population. Choose one with data.sel(population=...)."
            )
        return data.isel(population=0)
