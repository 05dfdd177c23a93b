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
from mortjax.evaluation.backtests.backtest import backtest
from mortjax.evaluation.backtests.windows import FAILURES
from mortjax.forecasting.forecast import project
from mortjax.inference.fit import fit
from mortjax.report.ranking import FEWEST_ORIGINS, better_than, ranking
from mortjax.report.scope import Choice, Scope, extent
from mortjax.report.shortlist import SMOOTH, Candidate, Design, design, findings_of, shortlist
from mortjax.results.groups import Result

_PENSION_AGE = 65
_VALUATION_AGES = (60, 65, 70, 80)
_SHORTEST_HORIZON = 30  # years
_LAST_FOLLOWED = 100  # age
#: A headline interval for life expectancy is of no use beyond this width, in years.
_WIDEST = 15.0
#: A backtest's coverage this far below the claim casts doubt on the intervals.
_UNDER_COVERED = 0.1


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
    remarks: list[str]  # the valuation's warnings

    @property
    def main_age(self) -> int:
        """The valuation age that the page leads with."""
        ages = self.annuity["age"].values
        return int(ages[np.abs(ages - _PENSION_AGE).argmin()])

    @property
    def cautions(self) -> list[str]:
        """What the headline figures deserve beyond the checks, such as intervals too wide or too narrow."""
        level, last, found = self.settings.level, self.period.isel(year=-1, age=0), [*self.remarks]
        ends = last.quantile([(1 - level) / 2, (1 + level) / 2], ("chain", "draw")).values.reshape(2, -1)
        names = [f"{name}: " for name in last["population"].values] if "population" in last.dims else [""]
        for name, (lower, upper) in zip(names, ends.T, strict=True):
            if upper - lower > _WIDEST:
                found.append(
                    f"{name}The {100 * level:g}% interval for life expectancy at {int(last['age']) or 'birth'} in "
                    f"{int(last['year'])} is {lower:.0f} to {upper:.0f} years, which is too wide to plan by. Rely on "
                    "the nearer years, or fit a larger population."
                )
        held = (
            1.0
            if self.scores is None
            else ranking(self.scores)["coverage"].get(self.best.candidate.name, 1.0)
        )
        if held < level - _UNDER_COVERED:
            found.append(
                f"In the backtest, this model's {100 * level:g}% intervals held {held:.0%} of the death rates at the "
                "ages valued. The intervals of this forecast may be too narrow as well."
            )
        return found


def run_study(scope: Scope, settings: Settings, say: Callable[[str], None]) -> Study:
    """Backtest the models, and value with the best whose forecast is sound. ``say`` is told of each step."""
    data = scope.fitted
    ages, horizon, why_horizon = _valuation(data, settings)
    candidates, why_these = (settings.models, "You named the models.") if settings.models else shortlist(data)
    plan, scores = design(scope, settings.origins), None
    if plan:
        say(
            f"Backtesting {', '.join(one.name for one in candidates)} from {' and '.join(map(str, plan.origins))}"
        )
        with collected():  # the table of scores holds them
            scores = backtest(
                {one.name: (one.model, one.options) for one in candidates},
                scope.history.where(~scope.history["year"].isin(scope.skipped)),
                **plan._asdict(),
                by=["origin", "horizon", "age"],
                level=settings.level,
                draws=settings.draws,
                seed=settings.seed,
            )
        scores = scores[scores["age"] >= first_scored(data, ages)]
    ranked, why_best = _in_order(candidates, scores, settings.level)
    best, passed_over = first_sound(ranked, scope, horizon, settings, say)

    last_year = int(data["year"][-1]) + (horizon + 1) * int(data["year_width"][0]) - 1
    choices = [
        *scope.choices,
        scope.left_out(best.candidate.absorbs),
        Choice("Model", best.candidate.name, " ".join([why_these, *why_best, *passed_over]), "--model"),
        Choice("Forecast", f"To {last_year}", why_horizon, "--horizon"),
    ]
    held = data["age"].values
    period_ages = sorted({int(held[0]), int(held[np.abs(held - _PENSION_AGE).argmin()])})
    with collected():  # the annuities give the same warnings, and once for all ages
        period = life_expectancy(best.forecast, period_ages)
        cohort = life_expectancy(best.forecast, ages, kind="cohort")
    with collected() as remarks:
        annuities = annuity(best.forecast, ages, settings.interest, frequency=settings.frequency)
    return Study(scope, settings, candidates, plan, scores, best, choices, period, cohort, annuities, remarks)


def first_scored(data: xr.Dataset, ages: Sequence[int]) -> int:
    """The age group from which a backtest is scored: that of the youngest of the ``ages`` valued."""
    return int(data["age"][data["age"] <= min(ages)][-1])


def _in_order(
    candidates: Sequence[Candidate], scores: pd.DataFrame | None, level: float
) -> tuple[list[Candidate], list[str]]:
    """The models in the order in which to try them, and the reason for it."""
    named, first = {one.name: one for one in candidates}, candidates[0]
    ranked = list(candidates) if scores is None else [named[name] for name in ranking(scores).index]
    if first.recommended:
        winners = [] if scores is None else [named[name] for name in better_than(scores, first.name, level)]
        why = [f"{one.name} was better beyond chance, with intervals that held." for one in winners[:1]]
        if scores is not None and len(candidates) > 1 and not winners:
            why = ["No rival was better beyond chance at the ages valued, with intervals that held."]
            if scores["origin"].nunique() < FEWEST_ORIGINS:
                why = [
                    f"A rival could replace it only with {FEWEST_ORIGINS} or more --origins, since fewer prove nothing."
                ]
        return list(dict.fromkeys([*winners, first, SMOOTH, *ranked])), why
    if len(ranked) == 1:
        return ranked, []
    if scores is None:
        return ranked, ["Without a backtest, they are taken in the order in which they usually do well."]
    return ranked, [f"{ranked[0].name} scored best in the backtest at the ages valued."]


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
        usual = min(max(_SHORTEST_HORIZON, _LAST_FOLLOWED + 1 - ages[0]) // step, 2 * data.sizes["year"])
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


def first_sound(
    ranked: Sequence[Candidate], scope: Scope, horizon: int, settings: Settings, say: Callable[[str], None]
) -> tuple[Attempt, list[str]]:
    """The first forecast that is sound or recommended, or else the first made; and why others were passed over."""
    attempts, reasons = [], []
    for one in ranked:
        say(f"Fitting {one.name} to {extent(scope.fitted, 'year')}, and forecasting")
        try:
            with collected() as remarks:
                fitted = fit(
                    one.model,
                    scope.fitted,
                    one.method,
                    seed=settings.seed,
                    weights=scope.weights(one.absorbs),
                )
                out = project(fitted, horizon, settings.draws, one.jump_off, settings.seed)
        except FAILURES as error:
            reasons.append(f"{one.name} could not be fitted. {error}")
            continue
        attempts.append(Attempt(one, fitted, out, findings_of(one.model, out), remarks))
        if one.recommended or not attempts[-1].fault:  # a rival that passes the checks may still be far worse
            return attempts[-1], reasons
        reasons.append(f"{one.name} failed the checks. {attempts[-1].fault}")
    if not attempts:
        raise DataError(" ".join(reasons))
    return attempts[0], reasons


@contextmanager
def collected() -> Iterator[list[str]]:
    """Keep the warnings of a fit for the page, since those of a model that is passed over would mislead."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            yield texts
        finally:
            texts += dict.fromkeys(
                str(x.message) for x in caught if x.category.__module__ == "mortjax.errors"
            )
