"""The work behind a report: the backtest, the best sound forecast, and its valuation."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mortjax.actuarial.annuities import annuity
from mortjax.actuarial.life_tables import life_expectancy
from mortjax.errors import DataError
from mortjax.evaluation.backtest import backtest
from mortjax.evaluation.summary import mean_scores
from mortjax.evaluation.windows import FAILURES
from mortjax.forecasting.check import check
from mortjax.forecasting.forecast import project
from mortjax.inference.fit import fit
from mortjax.report.scope import Choice, Scope, extent
from mortjax.report.shortlist import Candidate, Design, design, shortlist
from mortjax.results.groups import Result

_PENSION_AGE = 65
_VALUATION_AGES = (60, 65, 70, 80)
_SHORTEST_HORIZON = 30  # years


@dataclass(frozen=True)
class Settings:
    """What the user may set beside the data. None leaves the choice to the report."""

    models: Sequence[Candidate] | None = None
    origins: Sequence[int] | None = None
    horizon: int | None = None
    valuation_ages: Sequence[int] | None = None
    interest: float = 0.02
    frequency: int = 1
    level: float = 0.95
    draws: int = 1000
    seed: int = 0


class Attempt(NamedTuple):
    """One model's fit and forecast, with what is wrong with them."""

    candidate: Candidate
    fit: Result
    forecast: Result
    findings: pd.DataFrame
    remarks: list[str]  # the fit's warnings

    @property
    def fault(self) -> str:
        """Why the forecast should not be used; empty if it is sound."""
        faults = self.findings[self.findings["serious"] | (self.findings["check"] == "convergence")]
        return faults["advice"].iloc[0] if len(faults) else ""


class Study(NamedTuple):
    """All that a report shows. The arrays are over draws, any populations, and ages."""

    scope: Scope
    settings: Settings
    candidates: Sequence[Candidate]
    design: Design | None
    scores: pd.DataFrame | None
    best: Attempt
    choices: list[Choice]
    period: xr.DataArray  # life expectancy, also by year
    cohort: xr.DataArray  # life expectancy
    annuity: xr.DataArray

    @property
    def main_age(self) -> int:
        """The valuation age that the page leads with."""
        ages = self.annuity["age"].values
        return int(ages[np.abs(ages - _PENSION_AGE).argmin()])


def run_study(scope: Scope, settings: Settings, say: Callable[[str], None]) -> Study:
    """Backtest the models, and value with the best whose forecast is sound. ``say`` is told of each step."""
    data = scope.fitted
    ages, horizon, why_horizon = _valuation(data, settings)
    candidates, why_these = (settings.models, "You named the models.") if settings.models else shortlist(data)
    plan, scores, ranked = design(scope, settings.origins), None, list(candidates)
    if plan:
        names = ", ".join(one.name for one in candidates)
        say(f"Backtesting {names} from {' and '.join(map(str, plan.origins))}")
        with _collected():  # the table of scores holds them
            scores = backtest(
                {one.name: (one.model, one.options) for one in candidates},
                scope.history.where(~scope.history["year"].isin(scope.skipped)),
                **plan._asdict(),
                level=settings.level,
                draws=settings.draws,
                seed=settings.seed,
            )
        order = ranking(scores).index.tolist()
        ranked.sort(key=lambda one: order.index(one.name))
    best, passed_over = _first_sound(ranked, scope, horizon, settings, say)

    if len(ranked) == 1:
        why_best = []
    elif scores is None:
        why_best = ["Without a backtest, they are taken in the order in which they usually do well."]
    else:
        why_best = [f"{ranked[0].name} scored best in the backtest."]
    last_year = int(data["year"][-1]) + (horizon + 1) * int(data["year_width"][0]) - 1
    choices = [
        *scope.choices,
        Choice("Model", best.candidate.name, " ".join([why_these, *why_best, *passed_over]), "--model"),
        Choice("Forecast", f"To {last_year}", why_horizon, "--horizon"),
    ]
    held = data["age"].values
    period_ages = sorted({int(held[0]), int(held[np.abs(held - _PENSION_AGE).argmin()])})
    values = (
        life_expectancy(best.forecast, period_ages),
        life_expectancy(best.forecast, ages, kind="cohort"),
        annuity(best.forecast, ages, settings.interest, frequency=settings.frequency),
    )
    return Study(scope, settings, candidates, plan, scores, best, choices, *values)


def ranking(scores: pd.DataFrame) -> pd.DataFrame:
    """Each model's mean scores, best first. One that failed in a window was scored on fewer cells, so it is last."""
    return mean_scores(scores).sort_values(["failed", "crps"], kind="stable").set_index("model")


def _valuation(data: xr.Dataset, settings: Settings) -> tuple[list[int], int, str]:
    """The ages to value, and the horizon in periods with its reason."""
    first, step = int(data["age"][0]), int(data["year_width"][0])
    last = int(data["age"][-1]) + int(np.nan_to_num(data["age_width"][-1].item(), posinf=1)) - 1
    ages = sorted(
        set(settings.valuation_ages or [x for x in _VALUATION_AGES if first <= x <= last] or [first])
    )
    if not first <= ages[0] <= ages[-1] <= last:
        raise DataError(
            f"--at must give ages from {first} to {last}, since the ages fitted are {extent(data, 'age')}."
        )
    needed = (last - ages[0]) // step + 1
    if settings.horizon is None:
        # A long forecast from a short history would be refused by the checks, so go no further than is useful.
        usual = min(_SHORTEST_HORIZON // step, 2 * data.sizes["year"])
        return (
            ages,
            max(needed, usual),
            f"That follows those now aged {ages[0]} through the oldest age fitted.",
        )
    if settings.horizon < needed:
        raise DataError(
            f"Valuing at age {ages[0]} needs --horizon {needed} or more. Raise it, or value older ages with --at."
        )
    return ages, settings.horizon, "You chose it."


def _first_sound(
    ranked: Sequence[Candidate], scope: Scope, horizon: int, settings: Settings, say: Callable[[str], None]
) -> tuple[Attempt, list[str]]:
    """The first sound forecast, and why those before it were passed over; or else the first that could be made."""
    attempts, reasons = [], []
    for one in ranked:
        say(f"Fitting {one.name} to {extent(scope.fitted, 'year')}, and forecasting")
        try:
            with _collected() as remarks:
                fitted = fit(one.model, scope.fitted, one.method, seed=settings.seed, weights=scope.weights)
                out = project(fitted, horizon, settings.draws, one.jump_off, settings.seed)
        except FAILURES as error:
            reasons.append(f"{one.name} could not be fitted. {error}")
            continue
        attempts.append(Attempt(one, fitted, out, check(out), remarks))
        if not attempts[-1].fault:
            return attempts[-1], reasons
        reasons.append(f"{one.name} failed the checks. {attempts[-1].fault}")
    if not attempts:
        raise DataError(" ".join(reasons))
    return attempts[0], reasons


@contextmanager
def _collected() -> Iterator[list[str]]:
    """Keep the warnings of a fit for the page, since those of a model that is passed over would mislead."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield texts
    texts += dict.fromkeys(str(one.message) for one in caught if one.category.__module__ == "mortjax.errors")
