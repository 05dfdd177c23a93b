"""The fitting scheme in Appendix A of Enchev, Kleinow and Cairns, for Poisson deaths. NumPy.

It takes one Newton step for each block of effects in turn, and then applies the constraints. All four of their
models are ``alpha + beta kappa + beta_specific kappa_specific`` on arrays ``(population, year, age)``, and they
differ in which of those arrays have a single entry along the populations.
"""

from typing import NamedTuple

import numpy as np

from mortjax.bilinear.predictor import Effects
from mortjax.bilinear.working import Table, height
from mortjax.models.age_period.layout import Layout

POPULATION, YEAR, AGE = range(3)
TERMS = (("beta", "kappa"), ("beta_specific", "kappa_specific"))
#: The paper stops when a pass changes the log-likelihood by less than this.
TOLERANCE = 1e-4
Blocks = dict[str, np.ndarray]


class Run(NamedTuple):
    """Where an iteration ended, and the log-likelihood, less its constant, at its start and after each pass."""

    blocks: Blocks
    heights: np.ndarray

    @property
    def passes(self) -> int:
        """How many passes it made."""
        return len(self.heights) - 1

    @property
    def stopped(self) -> bool:
        """Whether the paper's rule ended it."""
        return bool(abs(self.heights[-1] - self.heights[-2]) < TOLERANCE)


class Iteration:
    """The scheme for a ``layout`` of a trend term and a specific one, on a ``table`` of deaths."""

    def __init__(self, layout: Layout, table: Table) -> None:
        self.table, self.tied = table, layout.tied
        trend, specific = (component.factors[0] for component in layout.components)
        self.centred = specific.period == "contrast"
        populations, years, ages = table.response.shape
        self.shapes = {
            "alpha": (populations, 1, ages),
            "kappa": (populations if trend.period == "own" else 1, years, 1),
            "beta": (1, 1, ages),
            "kappa_specific": (populations, years, 1),
        }
        if not self.tied:
            self.shapes["beta_specific"] = (populations if specific.age == "own" else 1, 1, ages)

    def start(self, rng: np.random.Generator | None = None) -> Blocks:
        """Each age's overall rate, flat loadings and no period effects. ``rng`` draws the second loading."""
        blocks = {name: np.full(shape, ("beta" in name) / shape[AGE]) for name, shape in self.shapes.items()}
        deaths, exposure = ((self.table.weight * x).sum(YEAR, keepdims=True) for x in self.table[:2])
        blocks["alpha"] = np.log(np.divide(deaths, exposure, out=np.ones_like(deaths), where=deaths > 0))
        if rng is not None and not self.tied:
            blocks["beta_specific"] = rng.normal(size=self.shapes["beta_specific"])
        return blocks

    def height(self, blocks: Blocks) -> float:
        """The log-likelihood, less its constant."""
        return height("poisson", self.table, log_rates(blocks), np.inf)

    def run(self, blocks: Blocks, limit: int) -> Run:
        """Iterate until the paper's rule stops it, or ``limit`` times. One that goes astray ends in NaN."""
        blocks, heights = dict(blocks), [self.height(blocks)]
        with np.errstate(over="ignore", invalid="ignore"):
            while len(heights) < 2 or (len(heights) <= limit and abs(heights[-1] - heights[-2]) >= TOLERANCE):
                for name in self.shapes:
                    score, information = self.derivatives(blocks, name)
                    blocks[name] = blocks[name] + score / np.where(information > 0, information, np.inf)
                blocks = self.constrained(blocks)
                heights.append(self.height(blocks))
        return Run(blocks, np.array(heights))

    def derivatives(self, blocks: Blocks, name: str) -> list[np.ndarray]:
        """The score and the information of each effect in one block."""
        slope = {
            "alpha": np.ones(1),
            "kappa": blocks["beta"],
            "beta": blocks["kappa"] + (blocks["kappa_specific"] if self.tied else 0),
            "kappa_specific": blocks.get("beta_specific", blocks["beta"]),
            "beta_specific": blocks["kappa_specific"],
        }[name]
        deaths, exposure, weight = self.table
        expected = weight * exposure * np.exp(np.where(weight > 0, log_rates(blocks), 0))
        axes = tuple(axis for axis, size in enumerate(self.shapes[name]) if size == 1)
        return [
            x.sum(axes, keepdims=True) for x in ((weight * deaths - expected) * slope, expected * slope**2)
        ]

    def constrained(self, blocks: Blocks) -> Blocks:
        """The effects under the paper's Table 4."""
        blocks = dict(blocks)
        for loading, period in TERMS:
            level = blocks[period].mean(YEAR, keepdims=True)
            blocks["alpha"] = blocks["alpha"] + blocks.get(loading, blocks["beta"]) * level
            blocks[period] = blocks[period] - level
        if self.centred:  # the one constraint that nothing makes up for, so it changes the rates
            specific = blocks["kappa_specific"]
            blocks["kappa_specific"] = specific - specific.mean(POPULATION, keepdims=True)
        totals = {name: blocks.get(name, blocks["beta"]).sum(AGE, keepdims=True) for name, _ in TERMS}
        for loading, period in TERMS:
            blocks[period] = blocks[period] * totals[loading]
            if loading in blocks:
                blocks[loading] = blocks[loading] / totals[loading]
        return blocks

    def as_effects(self, blocks: Blocks) -> Effects:
        """The blocks in the form that the rest of the model takes."""
        effects = Effects.empty(self.table.response.shape, len(TERMS))
        for i, (loading, period) in enumerate(TERMS):
            effects.beta[:, i] = blocks.get(loading, blocks["beta"])[:, 0]
            effects.kappa[:, i] = blocks[period][..., 0]
        return effects._replace(alpha=blocks["alpha"][:, 0])

    def as_blocks(self, effects: Effects) -> Blocks:
        """The inverse of `as_effects`."""
        found = {"alpha": effects.alpha[:, None]}
        for i, (loading, period) in enumerate(TERMS):
            found |= {loading: effects.beta[:, i, None], period: effects.kappa[:, i, :, None]}
        return {name: found[name][: shape[POPULATION]] for name, shape in self.shapes.items()}


def log_rates(blocks: Blocks) -> np.ndarray:
    """The predictor ``(population, year, age)``."""
    return blocks["alpha"] + sum(blocks.get(loading, blocks["beta"]) * blocks[k] for loading, k in TERMS)
