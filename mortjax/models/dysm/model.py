"""DYSM's options and program."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr

from mortjax.errors import DataError
from mortjax.modelling.cells import Cells
from mortjax.modelling.checks import check_choice, check_count
from mortjax.modelling.model import Model, Values
from mortjax.modelling.primitives import RAW, latent_path
from mortjax.modelling.priors import RootInverseGamma
from mortjax.models.dysm.counts import (
    OLD_AGE,
    TableDeaths,
    table_deaths,
    usable_weights,
    warn_of_child_deaths,
)
from mortjax.models.dysm.mixture import Mixture
from mortjax.models.dysm.observation import AgesAtDeath
from mortjax.models.dysm.start import rough_states
from mortjax.statespace.dynamics import Dynamics
from mortjax.statespace.linalg import cholesky

_IN_YEARS = {"mu": 50.0, "xi": 70.0}  # the states that are ages, with the paper's prior means
#: Each state's prior mean and standard deviation a year before the data, and the standard deviation of its drift.
_STATE_PRIORS = {
    "logit_adult": (-2.0, 1.0, 0.05),
    "logit_old_age": (4.5, 1.5, 0.05),
    "mu": (50.0, 10.0, 0.5),
    "log_sigma": (3.0, 0.4, 0.025),
    "xi": (85.0, 7.0, 0.3),
    "log_omega": (2.8, 0.3, 0.025),
    "alpha": (-3.0, 2.0, 0.1),
    "log_a": (0.7, 0.6, 0.025),
    "log_b": (1.5, 0.6, 0.025),
    "log_infant_scale": (-1.0, 1.0, 0.025),
}
_DEGREES_OF_FREEDOM = 5
_SUMMARIES = (
    "infant_weight",
    "adult_weight",
    "old_age_weight",
    "adult_mean",
    "adult_sd",
    "old_age_mean",
    "old_age_sd",
)


@dataclass(frozen=True)
class DYSM(Model):
    """Aliverti, Mazzuco and Scarpa's mixture of infant, adult and old-age deaths, moved by random walks.

    Parameters
    ----------
    old_age : {"skew_normal", "beta"}
        The old-age component. The Beta distribution lies on ages 75 to 110.
    infancy : {"point", "half_normal"}
        Whether infant deaths all fall at age 0, or tail off into childhood.
    adult : bool
        Whether there is a normal component for premature adult deaths.
    correlated : bool
        Whether the states' steps are correlated: the multivariate random walk.
    steps : {"normal", "student_t"}
        The distribution of those steps; the t has five degrees of freedom.
    flat_priors : bool
        Replace the default priors by wide, uniform ones.
    pooling : bool
        Fit the populations together, and learn the mean and spread of their drifts.
    family : {"multinomial", "dirichlet_multinomial"}
        The latter allows for overdispersion, which is marked in large populations.
    max_age : int, optional
        The last age at which anyone dies; the paper has 110. By default the mixture has no upper end.
    initial_mean : sequence of float, optional
        The prior mean of the states one year before the data. By default these are the states of a usual life
        table. The paper has 50 for ``mu``, 70 for ``xi`` and 0 for the others.
    initial_sd : float, optional
        Their prior standard deviation: by default one that suits each state, or 100 with ``flat_priors``. The
        paper has 10.
    """

    old_age: str = "skew_normal"
    infancy: str = "point"
    adult: bool = True
    correlated: bool = False
    steps: str = "normal"
    flat_priors: bool = False
    pooling: bool = False
    family: str = "multinomial"
    max_age: int | None = None
    initial_mean: Sequence[float] | None = None
    initial_sd: float | None = None

    penalised = True
    jump_off = "graduated"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("old_age", self.old_age, ("skew_normal", "beta"))
        check_choice("infancy", self.infancy, ("point", "half_normal"))
        check_choice("steps", self.steps, ("normal", "student_t"))
        check_choice("family", self.family, ("multinomial", "dirichlet_multinomial"))
        for name in ("adult", "correlated", "flat_priors", "pooling"):
            check_choice(name, getattr(self, name), (False, True))
        if self.old_age == "beta" and not self.adult:
            raise ValueError(
                "With old_age='beta' only the adult component covers ages 1 to 74. Keep adult=True."
            )
        if self.max_age is not None:
            check_count("max_age", self.max_age, least=OLD_AGE)
        if self.initial_sd is not None and not 0 < self.initial_sd < np.inf:
            raise ValueError(f"initial_sd must be a positive number, not {self.initial_sd!r}.")
        if self.initial_mean is not None:
            values, states = np.asarray(self.initial_mean, float), self.mixture.states
            if values.shape != (len(states),) or not np.isfinite(values).all():
                raise ValueError(f"initial_mean must give one number for each of {', '.join(states)}.")
            object.__setattr__(self, "initial_mean", tuple(values.tolist()))

    @property
    def mixture(self) -> Mixture:
        """The components, and the names of their states."""
        return Mixture(self.old_age, self.infancy, self.adult, self.max_age)

    @property
    def joint(self) -> bool:
        return self.pooling

    @property
    def dims(self) -> Mapping[str, tuple[str, ...]]:
        own = {
            "kappa": ("year", "state"),
            "drift": ("state",),
            "sigma_kappa": ("state",),
            "correlation": ("state", "other_state"),
            "concentration": (),
        } | dict.fromkeys(_SUMMARIES, ("year",))
        lead = ("population",) * self.pooling
        return {name: lead + dims for name, dims in own.items()} | dict.fromkeys(
            ("drift_mean", "drift_sd"), ("state",)
        )

    def engine_options(self, method: str) -> Values:
        # Once whitened, the paper's model mixes best per second at seven long steps a draw. Its variants need more.
        plain = self == DYSM(max_age=self.max_age)
        return {"max_depth": 3, "target_accept": 0.7} if method == "nuts" and plain else {}

    def coords(self, data: xr.Dataset) -> Values:
        return dict.fromkeys(("state", "other_state"), self.mixture.states)

    def select(self, cells: Cells, data: xr.Dataset) -> np.ndarray:
        if self.pooling and (cells.n_populations or 1) < 2:
            raise DataError(
                "pooling=True fits two or more populations together, and these data hold one. Read "
                "several, as in read_hmd([folder, folder]), or use DYSM()."
            )
        least = cells.ages[-1] + np.nan_to_num(cells.widths[-1], posinf=0)
        if self.max_age is not None and self.max_age < least:
            raise DataError(
                f"These data reach age {least:g}, so max_age={self.max_age} is too low. Raise it."
            )
        super().select(cells, data)
        return usable_weights(cells, data)

    def prepare(self, cells: Cells, data: xr.Dataset) -> Values:
        if self.infancy == "point":
            warn_of_child_deaths(cells, data)
        table = table_deaths(cells, data)
        return table._asdict() | {
            "start": rough_states(self.mixture, table.deaths, table.weight > 0, cells.ages)
        }

    def observed_shares(self, cells: Cells) -> np.ndarray:
        """The fitted life tables' shares of deaths ([population], year, age); NaN in years left out."""
        deaths, total, weight = (cells.constants[name] for name in ("deaths", "total", "weight"))
        return deaths / np.where(weight > 0, total, np.nan)[..., None]

    def start(self, cells: Cells) -> Values:
        rough = cells.constants["start"]
        drift = (rough[..., -1, :] - rough[..., 0, :]) / (cells.n_years - 1)
        values = {"sigma_kappa": self._usual_step, "concentration": 10 * cells.constants["total"].max(-1)}
        if self.pooling:
            return values | {"drift_mean": drift.mean(0), "drift_sd": self._usual_step / 5}
        return values | {"drift": drift}

    def define(self, cells: Cells) -> None:
        states = self.mixture.states
        lead = (cells.n_populations or 1,) if self.pooling else ()
        drift, noise = self._drift((*lead, len(states)), cells), self._noise(cells, lead)
        concentration = None
        if self.family == "dirichlet_multinomial":
            concentration = _sample("concentration", dist.LogNormal(np.log(1e4), 3.0), lead)
            concentration = jnp.repeat(jnp.atleast_1d(concentration), cells.n_years)

        # The state one year before the data is integrated out.
        (before, spread), first = self._initial_prior(), noise[..., 0, :, :]
        if self.correlated:
            first = cholesky(spread**2 * np.eye(len(states)) + first @ first.mT)
        else:
            first = jnp.sqrt(spread**2 + first**2) * np.eye(len(states))
        dynamics = Dynamics(before + drift, first, np.eye(len(states)), drift[..., None, :], noise)

        table, start = _by_step(cells, len(lead))
        observation = AgesAtDeath(self.mixture, table, cells.ages, cells.widths[-1], start, concentration)
        path = latent_path("kappa" + RAW, dynamics, observation).reshape(*lead, cells.n_years, -1)
        for name, value in ({"kappa": path} | self.mixture.summaries(path)).items():
            numpyro.deterministic(name, value)

    @property
    def _usual_step(self) -> np.ndarray:
        return np.array([0.5 if name in _IN_YEARS else 0.1 for name in self.mixture.states])

    @property
    def _state_priors(self) -> np.ndarray:
        return np.array([_STATE_PRIORS[name] for name in self.mixture.states]).T

    @property
    def _papers_mean(self) -> list[float]:
        return [_IN_YEARS.get(name, 0.0) for name in self.mixture.states]

    def _initial_prior(self) -> tuple[np.ndarray, Any]:
        """The mean and the standard deviation of the states one year before the data."""
        mean, sd, _ = self._state_priors
        if self.flat_priors:
            mean, sd = self._papers_mean, 100.0
        return np.array(self.initial_mean or mean), self.initial_sd or sd

    def _drift(self, shape: tuple[int, ...], cells: Cells) -> Any:
        prior = dist.Normal(0.0, self._state_priors[2] * cells.step)
        if self.flat_priors:
            prior = dist.Uniform(-10.0, 10.0)
        if not self.pooling:
            return _sample("drift", prior, shape)
        mean = _sample("drift_mean", prior, shape[-1:])
        sd = _sample("drift_sd", dist.HalfNormal(self._usual_step), shape[-1:])
        # The deviations are sampled in units of about their posterior spread: sd where that is small, and
        # the data's standard error where it is large. Either unit alone leaves NUTS a funnel.
        unit = (sd**-2 + cells.n_fitted / self._usual_step**2) ** -0.5
        deviation = _sample("drift_deviation" + RAW, dist.Normal(0.0, sd / unit), shape)
        return numpyro.deterministic("drift", mean + unit * deviation)

    def _noise(self, cells: Cells, lead: tuple[int, ...]) -> Any:
        """The Cholesky factor ([population], year or 1, d, d) of each step's covariance."""
        d = len(self.mixture.states)
        prior = dist.Uniform(0.0, 10.0) if self.flat_priors else RootInverseGamma(1.0, self._usual_step / 10)
        scale, shape = _sample("sigma_kappa", prior, (*lead, d))[..., None, :], np.eye(d)
        if self.correlated:
            shape = _sample(
                "correlation_cholesky" + RAW, dist.LKJCholesky(d, 1.0 if self.flat_priors else 2.0), lead
            )
            numpyro.deterministic("correlation", jnp.where(np.eye(d), 1.0, shape @ shape.mT))
        if self.steps == "student_t":  # a normal whose precision is gamma, anew for each step
            gamma = dist.Gamma(_DEGREES_OF_FREEDOM / 2, _DEGREES_OF_FREEDOM / 2)
            spans = {"step_precision": cells.n_fitted, "future_step_precision": cells.horizon}
            precisions = [_sample(name + RAW, gamma, (*lead, n, d)) for name, n in spans.items() if n]
            scale = scale / jnp.sqrt(jnp.concatenate(precisions, axis=-2))
        return scale[..., None] * shape[..., None, :, :]


def _sample(name: str, prior: dist.Distribution, shape: tuple[int, ...]) -> Any:
    return numpyro.sample(name, prior.expand(shape).to_event(len(shape)))


def _by_step(cells: Cells, axis: int) -> tuple[TableDeaths, Any]:
    """The prepared arrays with one row a step: each population's fitted and forecast years in turn."""

    def rows(name: str) -> Any:
        array = jnp.asarray(cells.constants[name])
        if name == "weight":
            return cells.pad(array, axis).ravel()
        years = np.minimum(np.arange(cells.n_years), cells.n_fitted - 1)
        array = jnp.take(array, years, axis) if cells.horizon else array
        return array.reshape(-1, *array.shape[axis + 1 :])

    return TableDeaths(*map(rows, TableDeaths._fields)), rows("start")
