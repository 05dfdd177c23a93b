"""The zoo by name: the one list behind ``mortjax models``, the table in the manual and the contract test."""

from .base import Model
from .classics import APC, CBD, M6, M7, M8, LeeCarter, Plat, RenshawHaberman
from .coherent_trend import CoherentTrend
from .dysm.model import DYSM
from .extrapolation.hyndman_ullah import HyndmanUllah
from .extrapolation.maximum_entropy import MaximumEntropy
from .extrapolation.oeppen import Oeppen
from .integrated.model import IntegratedLeeCarter
from .jump import JumpLeeCarter
from .lexis import LexisStateSpace
from .multipopulation import CommonAgeEffect, LiLee
from .smooth_trend import SmoothTrend
from .state_space import StateSpaceLeeCarter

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
