"""The pieces of the state-space layer that a user's own model is built from."""

from ..statespace.dynamics import Dynamics, random_walk
from ..statespace.families import Binomial, Gaussian, NegativeBinomial, Poisson
from ..statespace.markov import Markov
from ..statespace.observation import Observation
from ..statespace.regimes import Regimes
from ..statespace.system import Volatility

__all__ = [
    "Binomial",
    "Dynamics",
    "Gaussian",
    "Markov",
    "NegativeBinomial",
    "Observation",
    "Poisson",
    "Regimes",
    "Volatility",
    "random_walk",
]
