"""How a model's terms map to named parameters and to the states of one latent path."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mortjax.bilinear.predictor import Effects, Factor, Structure
from mortjax.modelling.model import Values
from mortjax.modelling.primitives import RAW
from mortjax.models.age_period.cohort import ARIMA
from mortjax.models.age_period.period import PeriodDynamics, Series


class Component(NamedTuple):
    """Terms whose period effects are one time series: several terms, or one over several populations."""

    factors: tuple[Factor, ...]
    dynamics: PeriodDynamics
    suffix: str = ""  # ends the names of its parameters
    tied: bool = False  # takes the loading of the first component


class CohortPart(NamedTuple):
    """The cohort term."""

    free_loading: bool
    dynamics: ARIMA
    no_trend: bool


class Part(NamedTuple):
    """A component, placed among the model's terms for a number of populations."""

    component: Component
    terms: list[int]
    free: list[int]  # the terms with a loading of their own to estimate
    series: Series
    n_populations: int

    @property
    def beta_by_population(self) -> bool:
        """Whether several populations each have their own loading."""
        return self.n_populations > 1 and self.component.factors[0].age == "own"

    @property
    def beta_dims(self) -> tuple[str, ...]:
        """The dimensions of the loadings' site."""
        if self.beta_by_population:
            return ("population", "age")
        return (
            ("age",)
            if len(self.free) == 1
            else ("factor" if self.free == self.terms else "free_factor", "age")
        )

    def rows(self, by_term: Any) -> Any:
        """The m series out of an array (..., P, I, n)."""
        if self.series.axis == "population":
            return by_term[..., self.terms[0], :]
        return by_term[..., 0, self.terms, :]

    def beta(self, by_term: Any) -> Any:
        """The loadings' site out of an array (..., P, I, X)."""
        if self.beta_by_population:
            return by_term[..., self.free[0], :]
        return by_term[..., 0, self.free[0] if len(self.free) == 1 else self.free, :]

    def with_beta(self, by_term: Any, value: Any) -> Any:
        """The inverse of `beta`: a copy of loadings (P, I, X), NumPy or JAX, with the site's value put in."""
        value = value.reshape(-1, len(self.free), by_term.shape[-1])
        order = np.array([self.free.index(i) if i in self.free else -1 for i in range(by_term.shape[1])])
        return value.__array_namespace__().where(order[:, None] >= 0, value[:, order], by_term)


@dataclass(frozen=True)
class Layout:
    """A model of the family."""

    components: tuple[Component, ...]
    alpha: bool = True
    cohort: CohortPart | None = None

    @property
    def structure(self) -> Structure:
        """The terms as they are reported."""
        cohort: Any = self.cohort and ("own" if self.cohort.free_loading else "fixed")
        return Structure(
            tuple(f for component in self.components for f in component.factors), self.alpha, cohort
        )

    @property
    def tied(self) -> bool:
        """Whether a common effect and its deviations share a loading, and so are one term to the data."""
        return self.components[-1].tied

    def parts(self, n_populations: int) -> list[Part]:
        """Each component with its place."""
        parts, start = [], 0
        for component in self.components:
            terms = list(range(start, start := start + len(component.factors)))
            free = [
                i
                for i, f in zip(terms, component.factors, strict=True)
                if f.age != "fixed" and not component.tied
            ]
            period = component.factors[0].period
            size, axis = (
                (len(terms), "factor")
                if n_populations == 1 or period == "shared"
                else (n_populations, "population")
            )
            series = Series(size, period == "contrast", component.suffix, axis)
            parts.append(Part(component, terms, free, series, n_populations))
        return parts

    def path(self, effects: Effects) -> np.ndarray:
        """The latent path (..., T, d) of some effects."""
        parts = self.parts(effects.alpha.shape[-2])
        return np.concatenate([part.rows(effects.kappa).mT @ part.series.basis for part in parts], axis=-1)

    def state_map(self, n_populations: int) -> np.ndarray:
        """The array (P, I, d) that carries a state to every population's period effects."""
        blocks = []
        for part in self.parts(n_populations):
            block = np.zeros((n_populations, len(self.structure.factors), part.series.states))
            block[:, part.terms] = (
                part.series.basis[:, None] if part.series.axis == "population" else part.series.basis
            )
            blocks.append(block)
        return np.concatenate(blocks, axis=-1)

    def age_sites(self, effects: Effects) -> Values:
        """The values of the sites that hold age effects."""
        n_populations = effects.alpha.shape[-2]
        values = {p.series.name("beta"): p.beta(effects.beta) for p in self.parts(n_populations) if p.free}
        if self.alpha:
            values["alpha" + RAW] = effects.alpha if n_populations > 1 else effects.alpha[..., 0, :]
        if self.cohort and self.cohort.free_loading:
            values["beta_cohort"] = effects.beta_cohort[..., 0, :]
        return values

    def with_age_sites(self, effects: Effects, values: Values) -> Effects:
        """``effects`` with the age effects that ``values`` name, NumPy or JAX: the inverse of `age_sites`."""
        alpha, beta, kappa, beta_cohort, gamma = effects
        for part in self.parts(len(alpha)):
            if part.free and part.series.name("beta") in values:
                beta = part.with_beta(beta, values[part.series.name("beta")])
        if self.tied:
            beta = beta[:, np.array([0, 0])]
        named = {"alpha" + RAW: alpha, "beta_cohort": beta_cohort} | values
        alpha = named["alpha" + RAW].reshape(alpha.shape)
        return Effects(alpha, beta, kappa, named["beta_cohort"].reshape(beta_cohort.shape), gamma)
