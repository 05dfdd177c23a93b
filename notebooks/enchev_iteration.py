"""The fitting scheme in Appendix A of Enchev, Kleinow and Cairns, to set beside the library's own.

It takes one Newton step for each block of effects in turn, and then applies the constraints. All four models are
``alpha + beta kappa + beta_specific kappa_specific`` on arrays ``(population, year, age)``, and they differ in
which of those arrays have a single entry along the populations.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaln

POPULATION, YEAR, AGE = range(3)
TERMS = (("beta", "kappa"), ("beta_specific", "kappa_specific"))
#: The paper stops when an iteration changes the log-likelihood by less than this.
TOLERANCE = 1e-4


class Run(NamedTuple):
    """Where an iteration ended, and the log-likelihood at its start and after each pass."""

    effects: dict
    path: pd.Series

    @property
    def iterations(self):
        return len(self.path) - 1

    @property
    def loglik(self):
        return self.path.iloc[-1]


class Iteration:
    """The paper's Model ``number`` on ``data``, with or without its quasi constraint."""

    def __init__(self, data, number, quasi_constraint=True):
        self.deaths, self.exposure = (
            data[name].transpose("population", "year", "age").values for name in ("deaths", "exposure")
        )
        self.number = number
        self.centred = number == 2 or (number != 0 and quasi_constraint)
        self.constant = (self.deaths * np.log(self.exposure) - gammaln(self.deaths + 1)).sum()

    def start(self, seed=None):
        """Each age's overall rate, flat loadings and no period effects.

        With a ``seed``, the second loading is standard normal instead. Model 2 has none, so it has one start.
        """
        populations, years, ages = self.deaths.shape
        effects = {
            "alpha": np.log(self.deaths.sum(YEAR, keepdims=True) / self.exposure.sum(YEAR, keepdims=True)),
            "beta": np.full((1, 1, ages), 1 / ages),
            "kappa": np.zeros((populations if self.number == 3 else 1, years, 1)),
            "kappa_specific": np.zeros((populations, years, 1)),
        }
        if self.number != 2:
            shape, rng = (populations if self.number == 0 else 1, 1, ages), np.random.default_rng(seed)
            effects["beta_specific"] = np.full(shape, 1 / ages) if seed is None else rng.normal(size=shape)
        return effects

    def loglik(self, effects):
        log_rate = log_rates(effects)
        return (self.deaths * log_rate - self.exposure * np.exp(log_rate)).sum() + self.constant

    def run(self, effects, limit):
        """Iterate until the paper's rule stops it, or ``limit`` times."""
        effects, path = dict(effects), [self.loglik(effects)]
        while len(path) <= limit and (len(path) < 2 or abs(path[-1] - path[-2]) >= TOLERANCE):
            for name in ("alpha", "kappa", "beta", "kappa_specific", "beta_specific"):
                if name in effects:
                    score, information = self._derivatives(effects, name)
                    effects[name] = effects[name] + score / information
            effects = self.constrained(effects)
            path.append(self.loglik(effects))
        return Run(effects, pd.Series(path))

    def curvatures(self, effects, step=1e-5):
        """The eigenvalues of minus the log-likelihood's Hessian, in units of each effect's own information.

        At a maximum none is negative, and there is one zero for each constraint that leaves the rates alone.
        """

        def stacked(at, order):
            return np.concatenate([self._derivatives(at, name)[order].ravel() for name in effects])

        def score(name, index, change):
            moved = effects[name].copy()
            moved[index] += change
            return stacked(effects | {name: moved}, 0)

        places = [(name, index) for name in effects for index in np.ndindex(effects[name].shape)]
        hessian = np.array([score(*at, step) - score(*at, -step) for at in places]) / (2 * step)
        unit = np.sqrt(stacked(effects, 1))
        return np.linalg.eigvalsh(-hessian / np.outer(unit, unit))

    def constrained(self, effects):
        """The effects under the paper's Table 4."""
        effects = dict(effects)
        for loading, period in TERMS:
            level = effects[period].mean(YEAR, keepdims=True)
            effects["alpha"] = effects["alpha"] + effects.get(loading, effects["beta"]) * level
            effects[period] = effects[period] - level
        if self.centred:  # the one constraint that nothing makes up for, so it changes the rates
            specific = effects["kappa_specific"]
            effects["kappa_specific"] = specific - specific.mean(POPULATION, keepdims=True)
        totals = {name: effects.get(name, effects["beta"]).sum(AGE, keepdims=True) for name, _ in TERMS}
        for loading, period in TERMS:
            effects[period] = effects[period] * totals[loading]
            if loading in effects:
                effects[loading] = effects[loading] / totals[loading]
        return effects

    def trend_share(self, effects):
        """The explanation ratio ``R_C`` of each population, in percent."""
        change = np.log(self.deaths / self.exposure) - effects["alpha"]
        left = change - effects["beta"] * effects["kappa"]
        return 100 * (1 - (left**2).sum((YEAR, AGE)) / (change**2).sum((YEAR, AGE)))

    def _derivatives(self, effects, name):
        """The score and the information of each effect in one block."""
        slope = {
            "alpha": 1.0,
            "kappa": effects["beta"],
            "beta": effects["kappa"] + (effects["kappa_specific"] if self.number == 2 else 0),
            "kappa_specific": effects.get("beta_specific", effects["beta"]),
            "beta_specific": effects["kappa_specific"],
        }[name]
        expected = self.exposure * np.exp(log_rates(effects))
        axes = tuple(axis for axis, size in enumerate(effects[name].shape) if size == 1)
        terms = (self.deaths - expected) * slope, expected * slope**2
        return [term.sum(axes, keepdims=True) for term in terms]


def log_rates(effects):
    return effects["alpha"] + sum(effects.get(loading, effects["beta"]) * effects[k] for loading, k in TERMS)


def effects_of(fit):
    """The effects of a mortjax fit, as `Iteration` holds them."""
    point = fit["posterior"].isel(chain=0, draw=0)
    dims = ("population", "year", "age")
    return {
        name: point[name].expand_dims([d for d in dims if d not in point[name].dims]).transpose(*dims).values
        for name in ("alpha", *TERMS[0], *TERMS[1])
        if name in point
    }
