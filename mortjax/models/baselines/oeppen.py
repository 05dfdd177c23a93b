"""Oeppen's model: Lee-Carter for the composition of deaths by age."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr

from mortjax.modelling.cells import Cells
from mortjax.modelling.default_priors import DRIFT_SD, SHOCK_MEAN, standard_log_rates
from mortjax.modelling.model import Estimate, Values
from mortjax.modelling.primitives import RAW, latent_path
from mortjax.models.baselines import series, tables
from mortjax.statespace.dynamics import random_walk

_END = 100  # the age by which a whole life table has had nearly all its deaths


@dataclass(frozen=True)
class Oeppen(tables.Extrapolation):
    """Oeppen's compositional model: a life table's log shares of deaths are ``alpha + beta * kappa``.

    ``kappa`` is a random walk with drift. Deaths that are saved at one age therefore come at another.
    """

    @property
    def dims(self) -> Mapping[str, tuple[str, ...]]:
        return {"alpha": ("age",), "beta": ("age",), "kappa": ("year",)}

    def prepare(self, cells: Cells, data: xr.Dataset) -> Values:
        shares = tables.log_distribution(np.exp(standard_log_rates(cells)), cells.widths)
        return {"standard": shares[:-1] - shares[-1]}

    def define(self, cells: Cells) -> None:
        # A composition is the same after any shift of its logs, so the survivors' entry is held at zero.
        unit = np.sqrt(cells.n_ages)
        alpha = numpyro.sample("alpha", dist.Normal(cells.constants["standard"], 0.7).to_event(1))
        beta = numpyro.sample("beta", dist.Normal(np.zeros(cells.n_ages), 1 / unit).to_event(1))
        drift = numpyro.sample("drift", dist.Normal(0.0, DRIFT_SD * cells.step * unit))
        sigma = numpyro.sample("sigma_kappa", dist.Exponential(1 / (SHOCK_MEAN * unit)))

        def log_rates(kappa: jnp.ndarray) -> jnp.ndarray:
            return tables.log_rates(jnp.pad(alpha + beta * kappa, ((0, 0), (0, 1))), cells.widths)

        deaths = tables.Curved(cells.counts, 0.0, 0.0, log_rates)
        path = latent_path("kappa" + RAW, random_walk(drift, sigma, initial_sigma=0.3 * unit), deaths)
        numpyro.deterministic("kappa", path[:, 0])

    def two_stage(self, cells: Cells, seed: int) -> Estimate:
        """Take the first singular vector of the centred log-ratios, and fit a random walk to its score."""
        self._refuse_fixed(cells)
        years, covered = cells.year_weight, tables.spans(cells.widths).sum()
        shares = tables.log_distribution(tables.crude_rates(cells, self), cells.widths)
        # The survivors' share sets the level of all the rates, so it counts for every group that it stands for.
        size = np.append(np.ones(cells.n_ages), max(cells.n_ages * ((_END - cells.ages[0]) / covered - 1), 1))
        ratios = shares - np.average(shares, 1, size)[:, None]
        alpha = np.average(ratios, 0, years)
        beta = tables.leading_components((ratios - alpha) * size**0.5, years, 1)[:, 0] / size**0.5
        beta *= -1 if beta[-1] > 0 else 1  # as in Lee-Carter, kappa falls as more people survive
        kappa = ((ratios - alpha) @ (size * beta))[:, None]
        walk = series.random_walk(kappa, years)
        values = {"alpha": alpha[:-1] - alpha[-1], "beta": beta[:-1] - beta[-1]}
        return Estimate(
            values | {"drift": walk.drift[0], "sigma_kappa": np.sqrt(walk.covariance[0, 0])},
            kappa,
            n_params=2 * cells.n_ages + int((years > 0).sum()) - 2,
            covariance={"drift": walk.drift_covariance},
        )
