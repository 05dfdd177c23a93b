"""What a user's own model is built from, gathered from the layers above."""

from mortjax.modelling.cells import Cells
from mortjax.modelling.model import Model
from mortjax.modelling.primitives import latent_path, random_effect
from mortjax.modelling.priors import Restricted, RootInverseGamma
from mortjax.statespace.dynamics import Dynamics, random_walk
from mortjax.statespace.families import Binomial, Gaussian, NegativeBinomial, Poisson
from mortjax.statespace.markov import Markov
from mortjax.statespace.observation import Observation
from mortjax.statespace.regimes import Regimes
from mortjax.statespace.system import Volatility

__all__ = [
    "Binomial",
    "Cells",
    "Dynamics",
    "Gaussian",
    "Markov",
    "Model",
    "NegativeBinomial",
    "Observation",
    "Poisson",
    "Regimes",
    "Restricted",
    "RootInverseGamma",
    "Volatility",
    "latent_path",
    "random_effect",
    "random_walk",
]
