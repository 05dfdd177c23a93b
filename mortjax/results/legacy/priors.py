"""The default priors of revision 1. Where one was in a unit of the data, today's prior gives that unit."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.primitives import Messenger

from mortjax.modelling.cells import Cells
from mortjax.modelling.default_priors import DRIFT_SD, LEVEL, SHOCK_MEAN
from mortjax.modelling.model import Model
from mortjax.modelling.primitives import RAW
from mortjax.modelling.priors import Customise, RootInverseGamma, elementwise
from mortjax.models.age_period.model import Bilinear
from mortjax.models.dysm.model import DYSM
from mortjax.models.dysm.observation import saturated
from mortjax.models.integrated.model import IntegratedLeeCarter
from mortjax.models.lexis import LexisStateSpace
from mortjax.models.smooth_trend import SmoothTrend
from mortjax.models.state_space import StateSpaceLeeCarter


class VaguePriors(Model):
    """A mixin that runs a model under the priors of revision 1, wherever its user has set none."""

    def run(self, cells: Cells) -> None:
        cells = replace(cells, constants=_completed(cells))
        with Customise(self.priors, cells.fixed), _Vague(self, cells):
            self.define(cells)


class PlainCoordinates(Model):
    """A mixin for checkpoints up to revision 2, which hold centred random effects and the logits of AR coefficients."""

    def run(self, cells: Cells) -> None:
        with numpyro.handlers.infer_config(config_fn=lambda _: {"non_centred": False, "probit": False}):
            super().run(cells)


class EveryYear(Bilinear):
    """A mixin for revisions up to 2, whose clip and constraints counted the empty years at either end.

    They also referred to the classical fit where that had run away.
    """

    def _span(self, weight: np.ndarray) -> range:
        return range(weight.shape[-2])

    def _has_run_away(self, fit: Any, effects: Any) -> bool:
        return False


class VagueDYSM(DYSM):
    """A mixin that starts the states from the paper's prior."""

    def define(self, cells: Cells) -> None:
        constants = dict(cells.constants)
        if "saturated" not in constants:  # they hold the log of the multinomial coefficient
            constants["saturated"] = saturated(constants["deaths"], constants["constant"])
        super().define(replace(cells, constants=constants))

    def _initial_prior(self) -> tuple[np.ndarray, Any]:
        if self.flat_priors:
            return super()._initial_prior()
        return np.array(self.initial_mean or self._papers_mean), self.initial_sd or 10.0


def _completed(cells: Cells) -> dict[str, Any]:
    """The constants that today's programs read. The first only shapes priors that are then replaced."""
    constants = {LEVEL: np.zeros((cells.n_populations or 1) * cells.n_ages), **cells.constants}
    if "first_state_sd" in constants:
        constants["prior_first_state_sd"] = constants["first_state_sd"]
    return constants


class _Vague(Messenger):
    def __init__(self, model: Model, cells: Cells) -> None:
        super().__init__()
        self.model, self.cells = model, cells

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample":
            name = msg["name"].removesuffix(RAW)
            prior = _prior(self.model, self.cells, name, elementwise(msg["fn"]))
            if prior is not None:
                Customise({name: prior}, {}).process_message(msg)


def _prior(model: Model, cells: Cells, name: str, today: Any) -> dist.Distribution | None:
    n = cells.n_ages
    if isinstance(model, Bilinear):
        return _age_period(cells, name, today)
    if isinstance(model, SmoothTrend) and name == "alpha":
        return dist.Normal(today.loc, 2.0)
    if isinstance(model, LexisStateSpace) and name in ("transition", "drift"):
        return (
            dist.Normal(np.eye(model.factors), 0.5) if name == "transition" else dist.Normal(today.loc, 1.0)
        )
    if isinstance(model, DYSM) and not model.flat_priors:
        drift = dist.Normal(0.0, 1.0)
        return {"drift": drift, "drift_mean": drift, "sigma_kappa": RootInverseGamma(0.01, 0.01)}.get(name)
    if isinstance(model, IntegratedLeeCarter):
        return {
            "alpha": dist.Normal(-4.0, 5.0),
            "beta": dist.Normal(1 / n, 5 / n),
            "drift": dist.Normal(0.0, 0.2 * n),
            "sigma_kappa": dist.HalfNormal(0.5 * n),
            "sigma_obs": dist.HalfNormal(0.5),
        }.get(name)
    return _state_space(model, name) if isinstance(model, StateSpaceLeeCarter) else None


def _state_space(model: StateSpaceLeeCarter, name: str) -> dist.Distribution | None:
    priors = {
        "alpha": dist.Normal(0.0, 10.0),
        "sigma_obs": RootInverseGamma(1.0, 1e-4),
        "drift": dist.Normal(0.0, 3.0),
        "sigma_kappa": RootInverseGamma(1.0, 1e-3),
    }
    if model.volatility == "period":
        priors |= {
            "transition_volatility": dist.TruncatedNormal(0.0, 3.0, low=-1.0, high=1.0),
            "intercept_volatility": dist.Normal(0.0, 3.0),
            "sigma_volatility": RootInverseGamma(2.0, 0.1),
            "initial_log_volatility": dist.Normal(0.0, 3.0),
        }
    return priors.get(name)


def _age_period(cells: Cells, name: str, today: Any) -> dist.Distribution | None:
    if name == "alpha":
        return dist.Normal(-4.0, 5.0)
    if name == "sigma_obs":
        return dist.HalfNormal(0.5)
    if name.startswith("beta"):
        scale = 1.0 if name == "beta_cohort" else 1 / cells.n_ages
        return dist.Normal(scale, 5 * scale)
    if name.startswith("drift"):  # 0.2 units for a period effect and 0.1 for a cohort effect
        return dist.Normal(0.0, 0.2 * today.scale / (DRIFT_SD * cells.step))
    if name.startswith("sigma_kappa"):
        return dist.HalfNormal(0.2 / (today.rate * SHOCK_MEAN * cells.step**0.5))
    if name.startswith("transition") and isinstance(today, dist.Normal):
        return dist.Normal(0.5 * np.eye(jnp.shape(today.loc)[-1]), 2.5 * today.scale)
    return None
