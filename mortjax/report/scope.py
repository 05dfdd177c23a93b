"""Which populations, years and ages a report uses, and why."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from mortjax.actuarial.odd_years import OddYear, observed_cells, odd_years
from mortjax.data.labels import span_label
from mortjax.errors import DataError
from mortjax.lifetables.closure import is_closable

_YEARS_FITTED, _FEWEST_PERIODS_FITTED = 30, 8
_FEWEST_PERIODS = 4
_MOST_POPULATIONS = 20
_OLDEST_AGE = 100
_FEWEST_DEATHS = 10  # at the first and the last age, over all the years


class Choice(NamedTuple):
    """One decision, its reason, and the option that overrides it."""

    topic: str
    chosen: str
    reason: str
    option: str


class Given(NamedTuple):
    """What the user has settled already."""

    populations: bool = False
    years: bool = False
    ages: bool = False
    skipped: Sequence[int] | None = None


class Scope(NamedTuple):
    """The data to work with."""

    history: xr.Dataset  # every year that a backtest may use
    fitted: xr.Dataset  # the last of those years
    odd: list[OddYear]
    why_none: str  # no year is left out, if none is
    choices: list[Choice]

    @property
    def skipped(self) -> list[int]:
        """The years that a model leaves out if it cannot absorb a shock. No backtest scores them."""
        return [one.year for one in self.odd]

    def weights(self, absorbs: bool) -> dict[int, int] | None:
        """The argument of `fit` that leaves years out, for a model that ``absorbs`` shocks or one that does not."""
        return {one.year: 0 for one in self._left_out(absorbs) if one.year in self.fitted["year"]} or None

    def left_out(self, absorbs: bool) -> Choice:
        """Which years such a model leaves out, and why."""
        gone, reasons = self._left_out(absorbs), list(dict.fromkeys(one.reason for one in self.odd))
        if any(one.is_shock for one in self.odd):
            reasons.append(
                "The model reads such years as shocks that fade, so they are fitted."
                if absorbs
                else "The forecast assumes that this does not last."
            )
        chosen = ", ".join(str(one.year) for one in gone) or "None"
        return Choice(
            "Years left out", chosen, " ".join(reasons) or self.why_none, "--skip-years, --skip-none"
        )

    def _left_out(self, absorbs: bool) -> list[OddYear]:
        return [one for one in self.odd if not (absorbs and one.is_shock)]


def extent(data: xr.Dataset, dim: str) -> str:
    """All the years or ages of the data, as in ``1990-2019`` or ``0-85+``."""
    first, last, width = int(data[dim][0]), int(data[dim][-1]), float(data[f"{dim}_width"][-1])
    return f"{first}-{last}+" if np.isinf(width) else span_label(first, last + width - first)


def choose_scope(data: xr.Dataset, given: Given) -> Scope:
    """Cut validated data down to what a demographer would fit, wherever the user has not chosen."""
    history, trimmed = _usable_years(data, given.years)
    step = int(data["year_width"][0])
    count = history.sizes["year"] if given.years else max(_YEARS_FITTED // step, _FEWEST_PERIODS_FITTED)
    history, choices = _populations(history, count, given.populations)
    ages, why_ages = _ages(history.isel(year=slice(-count, None)), given.ages)
    history = history.isel(age=ages)
    fitted = history.isel(year=slice(-count, None))

    if given.years:
        why_years = "You chose them."
    elif history.sizes["year"] > count:
        why_years = (
            f"These are the last {count * step} years of {extent(history, 'year')}. That is long enough to show a "
            "trend. Earlier years had other causes of death, so they serve only for the backtest."
        )
    else:
        why_years = "These are all the years that can be used."
    odd, why_none = (
        [OddYear(year, "You chose this.", False) for year in given.skipped or ()],
        "You chose this.",
    )
    if given.skipped is None:
        odd, why_none = (
            odd_years(fitted),
            "Neither a pandemic year nor the last year stands far from the trend before it.",
        )
    if unknown := sorted({one.year for one in odd} - set(history["year"].values.tolist())):
        raise DataError(f"{unknown[0]} cannot be left out: it starts no period of {extent(history, 'year')}.")
    choices += [
        Choice("Years", extent(fitted, "year"), " ".join([why_years, *trimmed]), "--years"),
        Choice("Ages", extent(fitted, "age"), why_ages, "--ages"),
    ]
    return Scope(history, fitted, odd, why_none, choices)


def _usable_years(data: xr.Dataset, given: bool) -> tuple[xr.Dataset, list[str]]:
    years, reasons = data["year"].values, []
    keep = np.ones(len(years), bool)
    if not given:
        # A reader that knows some years to be wrong, or projected, names the sound ones in a note.
        advice = r"^.*?: (.*?\.) [^.]*years=\((\d+), (\d+|None)\)\.$"
        for reason, first, last in re.findall(advice, data.attrs.get("notes", ""), re.MULTILINE):
            keep &= (years >= int(first)) & (years <= (years[-1] if last == "None" else int(last)))
            reasons.append(f"Some years are not used, since {reason}")
        if (unfinished := keep & (years + data["year_width"].values > datetime.date.today().year)).any():
            keep &= ~unfinished
            reasons.append(f"The years from {years[unfinished][0]} are not over, so they are not used.")
    held = np.flatnonzero(keep & observed_cells(data).any((0, 2)))
    if len(held) < _FEWEST_PERIODS:
        raise DataError(
            f"A forecast needs at least {_FEWEST_PERIODS} years or periods of data, and these have {len(held)}. "
            f"{' '.join([*reasons, 'Add earlier years.'])} For a life table of the years that there are, call "
            "mortjax.life_table in Python."
        )
    return data.isel(year=slice(held[0], held[-1] + 1)), reasons


def _populations(data: xr.Dataset, count: int, given: bool) -> tuple[xr.Dataset, list[Choice]]:
    if "population" not in data.dims:
        if "sex" in data.coords and data["sex"].item() == "total":
            reason = (
                "The data's total is used unless you name the sexes. A valuation usually takes them apart."
            )
            return data, [Choice("Sex", "Both together", reason, "--sex female,male")]
        return data, []
    names = data["population"].values
    if len(names) > _MOST_POPULATIONS and not given:
        raise DataError(
            f"The data hold {len(names)} populations, too many for one page. Choose some with populations=, "
            f"such as {', '.join(map(repr, names[:3].tolist()))}."
        )
    enough = observed_cells(data)[:, -count:].any(2).sum(1) >= _FEWEST_PERIODS
    if enough.all() or given or not enough.any():
        return data, []
    reason = f"They have under {_FEWEST_PERIODS} of the recent years."
    return data.isel(population=enough), [
        Choice("Populations left out", ", ".join(names[~enough]), reason, "--population")
    ]


def _ages(data: xr.Dataset, given: bool) -> tuple[slice, str]:
    ages, widths, seen = data["age"].values, data["age_width"].values, observed_cells(data)
    kept, reason = slice(None), "You chose them."
    if not given:
        sound = seen.sum(1) >= seen.any(2).sum(1, keepdims=True) / 2
        lacking = "have no rate in most years"
        if "deaths" in data:
            sound &= np.nansum(data["deaths"].values.reshape(seen.shape), axis=1) >= _FEWEST_DEATHS
            lacking = f"have under {_FEWEST_DEATHS} deaths in all, or no data in most years"
        held = np.flatnonzero(sound.all(0) & (ages <= _OLDEST_AGE))
        if len(held) < 2:
            raise DataError(
                f"Nearly all ages {lacking}, which is too little for a forecast. Merge them with --age-groups, "
                "leave out the smallest population, or insist with ages=."
            )
        kept, reasons = slice(held[0], held[-1] + 1), []
        if held[0] > 0 or (ages[kept.stop :] <= _OLDEST_AGE).any():
            reasons.append(f"The ages outside this range {lacking}.")
        elif kept.stop < len(ages):
            reasons.append(f"Above {_OLDEST_AGE}, deaths are few and ages are often misreported.")
        reason = " ".join(reasons) or "These are all the ages in the data."
    if not is_closable(ages[kept], widths[kept]):
        raise DataError(
            f"The usable ages are {extent(data.isel(age=kept), 'age')}, too young or too few to give a life "
            "expectancy or an annuity. Add older ages, or forecast the rates alone with mortjax forecast."
        )
    if np.isfinite(widths[kept][-1]):
        return kept, f"{reason} Older ages follow Kannisto's curve."
    return kept, f"{reason} The last group's rate is spread over all older ages."
