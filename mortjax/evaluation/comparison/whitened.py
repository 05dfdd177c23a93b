"""Posteriors in the sampler's own coordinates, where each is close to a standard normal."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpyro.distributions import Distribution
from scipy.linalg import solve_triangular

from mortjax.evaluation.comparison.bridge import FEWEST_DRAWS_A_CHAIN, Integral, bridge_sampling
from mortjax.inference.job import Job
from mortjax.inference.optimise.mode import locate
from mortjax.inference.optimise.whitening import Whitening
from mortjax.modelling.draws import Draws
from mortjax.modelling.model import Model
from mortjax.modelling.positions import encode, log_densities
from mortjax.modelling.replay import replay
from mortjax.modelling.target import Linearisation
from mortjax.results.groups import Result, group, record
from mortjax.results.legacy.saved_priors import best_reading
from mortjax.results.saved_priors import replaced_priors
from mortjax.results.stored import Stored, unpack
from mortjax.runtime.compile import precision, take


class LostPriorsError(ValueError):
    """The priors under which a fit was made cannot be rebuilt from it."""


@dataclass(frozen=True)
class Target:
    """Prior times likelihood for one job, on the scale of deaths, in coordinates whitened at its mode."""

    job: Job
    around: Linearisation
    whitening: Whitening
    constant: float  # the log Jacobians of the whitening, and of the data if the model observes their logs

    @classmethod
    def of(cls, job: Job, example: Draws, near: "Target | None" = None) -> "Target":
        """Find the mode, from that of a target ``near`` this one if there is any. ``example`` is any one draw."""
        found = locate(job, start=None if near is None else near.whitening.centre[: len(job.start)])
        centre, dense, diagonal = found.optimum.whitening
        n = dense.shape[1]
        # Triangular axes are unique, so a coordinate means the same in the targets of similar data.
        rotation, triangle = np.linalg.qr(dense[:n].T)
        whitening = Whitening(centre, dense @ (rotation * np.sign(np.diag(triangle))), diagonal)
        run = replay(job.model, job.cells, example, "pointwise", priors=True)
        to_deaths = run.grids["pointwise"].sum() - run.loglik.item()
        log_volume = np.log(np.abs(np.diag(triangle))).sum() + np.log(diagonal[n:]).sum()
        return cls(job, found.around, whitening, float(log_volume + to_deaths))

    def log_density(self, white: np.ndarray) -> np.ndarray:
        """The log density at ``white (..., size)``."""
        job, positions = self.job, self.whitening(white.reshape(-1, white.shape[-1]))
        values = log_densities(job.model, job.arrays, self.around, positions, job.outline.shape)
        return self.constant + values.reshape(white.shape[:-1])

    def whiten(self, draws: Draws) -> np.ndarray:
        """The coordinates ``(chain, draw, size)`` of ``draws (chain, draw, ...)``."""
        job, shape = self.job, draws.latent.path.shape[:2]
        centre, dense, diagonal = self.whitening
        gap = (
            encode(job.model, job.arrays, self.around, draws.flat(), job.keys(shape[0] * shape[1], 5))
            - centre
        )
        n = dense.shape[1]
        first = solve_triangular(dense[:n], gap[:, :n].T, lower=True).T
        return np.hstack([first, (gap[:, n:] - first @ dense[n:].T) / diagonal[n:]]).reshape(*shape, -1)


@dataclass(frozen=True, eq=False)
class Sample:
    """Draws ``(chain, draw, size)`` of a target, with its log density at each."""

    target: Target
    white: np.ndarray
    heights: np.ndarray
    example: Draws  # one draw, as the program takes it

    @classmethod
    def of(cls, job: Job, draws: Draws) -> "Sample":
        """The sample that a sampler's ``draws (chain, draw, ...)`` make."""
        if (length := draws.latent.path.shape[1]) < FEWEST_DRAWS_A_CHAIN:
            raise ValueError(
                f"Chains of {length} draws are too short to reweight. Fit with draws={FEWEST_DRAWS_A_CHAIN} at the "
                "least, and better with the default."
            )
        example = take(draws.flat(), slice(1))
        target = Target.of(job, example)
        white = target.whiten(draws)
        return cls(target, white, target.log_density(white), example)

    @cached_property
    def log_integral(self) -> Integral:
        """The log of the integral of the target's density."""
        return bridge_sampling(self.white, self.heights, self.target.log_density, self.target.job.rng(6))


def posterior_jobs(fit: Result, seed: int, purpose: str) -> list[tuple[Job, Draws]]:
    """The job behind each part of a sampler's fit, under the priors that it had, and its draws."""
    stored, attrs = unpack(fit), record(fit)
    if attrs["estimate"] != "posterior":
        raise ValueError(
            f"{purpose} needs draws of the posterior, and this fit is by {attrs['method']}. Fit with method='nuts'."
        )

    def changed_under(priors: dict[str, Distribution]) -> list[str]:
        if lost := sorted(replaced_priors(attrs).keys() - priors.keys()):
            raise LostPriorsError(
                f"{purpose} needs the priors of {lost}, which this result does not hold. Import any class of your own "
                "that they use, or fit again with NumPyro's own distributions."
            )
        return _changed_priors(fit, stored, replace(stored.model, priors=priors))

    priors, changed = best_reading(attrs.get("priors_json", "{}"), changed_under)
    if changed:
        raise LostPriorsError(
            f"The prior of {changed[0]!r} is not what it was when this fit was made, since the model's code has "
            "changed. Fit again."
        )
    model, years = replace(stored.model, priors=priors), stored.data["year"].values
    return [
        (Job(model, part.cells, years, seed, index), part.draws) for index, part in enumerate(stored.parts)
    ]


def _changed_priors(fit: Result, stored: Stored, model: Model) -> list[str]:
    """The parameters whose prior density under ``model`` is not what the fit recorded, at its first draws."""
    posterior = group(fit, "posterior")
    first = {"chain": posterior["chain"].values[0], "draw": posterior["draw"].values[:4]}
    count, slack = len(first["draw"]), 1e-6 if record(fit)["precision"] == "float64" else 1e-2
    with precision():
        runs = [
            replay(model, p.cells, take(p.draws.flat(), slice(count)), "pointwise", priors=True)
            for p in stored.parts
        ]

    def is_kept(name: str, values: Any) -> bool:
        now = [run.log_prior.get(name, np.full(count, np.nan)) for run in runs]
        return np.allclose(values.sel(first).transpose(..., "draw"), now, slack, slack)

    return [str(name) for name, values in group(fit, "log_prior").items() if not is_kept(str(name), values)]
