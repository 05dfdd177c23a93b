"""The zoo by name: the one list behind ``mortjax models``, the table in the manual and the contract test."""

from mortjax.modelling.model import Model
from mortjax.models.baselines.hyndman_ullah import HyndmanUllah
from mortjax.models.baselines.maximum_entropy import MaximumEntropy
from mortjax.models.baselines.oeppen import Oeppen
from mortjax.models.classics import APC, CBD, M6, M7, M8, LeeCarter, Plat, RenshawHaberman
from mortjax.models.coherent_trend import CoherentTrend
from mortjax.models.dysm.model import DYSM
from mortjax.models.integrated.model import IntegratedLeeCarter
from mortjax.models.jump import JumpLeeCarter
from mortjax.models.lexis import LexisStateSpace
from mortjax.models.multipopulation import CommonAgeEffect, LiLee
from mortjax.models.smooth_trend import SmoothTrend
from mortjax.models.state_space import StateSpaceLeeCarter

CATALOGUE: dict[str, Model] = {
    "smooth-trend": SmoothTrend(),
    "coherent-trend": CoherentTrend(),
    "lee-carter": LeeCarter(),
    "jump-lee-carter": JumpLeeCarter(),
    "cbd": CBD(),
    "apc": APC(),
    "renshaw-haberman": RenshawHaberman(),
    "m6": M6(),
    "m7": M7(),
    "m8": M8(),
    "plat": Plat(),
    "state-space-lee-carter": StateSpaceLeeCarter(),
    "integrated-lee-carter": IntegratedLeeCarter(),
    "lexis-state-space": LexisStateSpace(),
    "li-lee": LiLee(),
    "common-age-effect": CommonAgeEffect(),
    "dysm": DYSM(),
    "hyndman-ullah": HyndmanUllah(),
    "oeppen": Oeppen(),
    "maximum-entropy": MaximumEntropy(),
}
