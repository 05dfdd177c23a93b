"""How one population departs from a common trend: by a lasting gap, and by a deviation that reverts."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from mortjax.modelling.cells import Cells
from mortjax.modelling.model import Model, Values
from mortjax.modelling.primitives import RAW, latent_path
from mortjax.modelling.protocols import Sites
from mortjax.models.trend import surface
from mortjax.models.trend.basis import AgeBasis
from mortjax.models.trend.fields import DEVIATION
from mortjax.models.trend.shocks import first_sizes
from mortjax.models.trend.surface import COMMON, Surface
from mortjax.statespace.families import NegativeBinomial

#: Starts the names of a deviation's sites.
OWN = "own_"
COHORT_SD = 0.015
#: The gap is a constant, plus Matern fields with these standard deviations and length scales, in years of age.
GAP_LEVEL_SD, GAP = 0.5, ((0.2, 30.0), (0.03, 3.0))


@dataclass(frozen=True)
class Deviation(Model):
    """One population's deaths around the log rates in ``cells.constants[COMMON]``: CoherentTrend's second stage."""

    cohort: bool = True

    penalised = True

    def define(self, cells: Cells) -> None:
        trend, gap, values = self.sample(cells)
        offset = cells.constants[COMMON] + gap + trend.offset(values)
        deaths = NegativeBinomial(cells.counts, offset, trend.loadings, values["sigma_obs"])
        trend.report(values, latent_path("state" + RAW, trend.dynamics(values), deaths), gap)

    def sample(self, cells: Cells, lead: tuple[int, ...] = ()) -> tuple[Surface, Any, Values]:
        """The surface, the gap ``(*lead, age)`` and the other parameters, of ``lead`` populations."""
        prior = dist.Normal(0.0, 1.0).expand((*lead, cells.n_ages)).to_event(len(lead) + 1)
        steps = numpyro.sample(f"{OWN}gap_steps{RAW}", prior)
        gap = numpyro.deterministic("gap", jnp.matmul(steps, _gap_factor(cells).T, precision="highest"))
        trend = self.surface(cells)
        return trend, gap, trend.sample(lead)

    def surface(self, cells: Cells) -> Surface:
        """The priors and the dynamics of the deviation."""
        return Surface(cells, OWN, COHORT_SD * self.cohort, True, design=DEVIATION)

    def site_roles(self) -> Sites:
        return surface.roles(OWN, f"{OWN}gap_steps{RAW}", vagueness=2.5)

    def start(self, cells: Cells) -> Values:
        deaths = (cells.weight * cells.deaths).sum(0)
        expected = (cells.weight * cells.exposure * np.exp(cells.constants[COMMON])).sum(0)
        # The posterior mean of the gap, were each age's ratio of actual to expected deaths normal.
        factor, ratio = _gap_factor(cells), np.log((deaths + 0.5) / (expected + 0.5))
        weighted = factor.T / (1 / (np.minimum(deaths, expected) + 1e-9) + 0.02**2)
        steps = np.linalg.solve(weighted @ factor + np.eye(cells.n_ages), weighted @ ratio)
        sizes = first_sizes(cells, np.exp(cells.constants[COMMON] + factor @ steps))
        return {f"{OWN}gap_steps{RAW}": steps, f"{OWN}shock_size": sizes}


def _gap_factor(cells: Cells) -> np.ndarray:
    """The Cholesky factor of the gap's prior covariance over age. Its fields are twice as large in youth."""
    every = AgeBasis(cells.ages, cells.widths, 1e-3)
    scale = every.youth_scale(2.0)
    fields = sum(sd**2 * every.correlation(length, np) for sd, length in GAP)
    return np.linalg.cholesky(GAP_LEVEL_SD**2 + np.outer(scale, scale) * fields)
