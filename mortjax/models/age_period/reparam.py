"""Changes of variables that help the samplers, applied to a program from outside."""

from dataclasses import replace
from typing import Any

from numpyro.handlers import infer_config
from numpyro.primitives import Messenger

from mortjax.modelling.cells import Cells
from mortjax.modelling.model import Values
from mortjax.models.age_period.anchors import level_shift
from mortjax.statespace.linalg import matvec


def probit_slopes() -> Messenger:
    """Has the engines work on the probits of the period effects' AR coefficients, which often lie near one."""

    def choose(site: dict[str, Any]) -> dict[str, bool]:
        return {"probit": site["name"].startswith("transition") and site["name"] != "transition_gamma"}

    return infer_config(config_fn=choose)


class ShiftedPath(Messenger):
    """Has the engines work on ``kappa + level_shift``, while the program sees ``kappa``."""

    def __init__(self, cells: Cells) -> None:
        super().__init__()
        self._cells = cells
        self._sites: Values = {}

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample":
            self._sites[msg["name"]] = msg["value"]

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] != "latent_path":
            return
        (system,), shift = msg["args"], level_shift(self._cells, self._sites)
        steps, deaths = system.steps, system.observation
        steps = steps._replace(intercept=steps.intercept + shift - matvec(steps.transition, shift))
        deaths = replace(deaths, offset=deaths.offset - matvec(deaths.loadings, shift))
        msg.update(args=(replace(system, steps=steps, observation=deaths),), shift=shift)
