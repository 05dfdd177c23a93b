"""The work behind a scheme's report: its reference, experience, table, liability and capital."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mortjax.actuarial.bases import basis
from mortjax.actuarial.experience import compared
from mortjax.actuarial.graduation import prepared
from mortjax.actuarial.schedules import as_rates
from mortjax.actuarial.scheme.members import TERMS, read_births, read_terms, valuation_day
from mortjax.actuarial.scheme.risk import capital
from mortjax.actuarial.scheme.valuation import value
from mortjax.actuarial.tables import DRAWS, JOINER, Source, by_population
from mortjax.data.labels import known_sex
from mortjax.errors import DataError, warn
from mortjax.inference.fit import fit
from mortjax.readers.policies.study import Study
from mortjax.report.scheme.membership import Membership
from mortjax.report.scope import Choice, Given, choose_scope, extent
from mortjax.report.shortlist import shortlist
from mortjax.report.study import Attempt, Settings, first_sound
from mortjax.results.groups import Result
from mortjax.results.stored import fitted_rates

LEVEL = 0.95
_HORIZON, _YOUNGEST_FITTED = 50, 50
_FEWEST_YEARS_OF_A_NATION = 4
_BANDS = (60, 70, 80, 90)  # the first and last are open, so that no band is of a life or two
_SIZE = "pension size"
_QUARTERS = ("Lowest quarter", "Second", "Third", "Highest quarter")


@dataclass(frozen=True)
class Assumptions:
    """What the user may set beside the data."""

    interest: Any
    frequency: int
    terms: Mapping[str, Any]  # of `value`, as numbers or as columns
    factors: Sequence[str] = ()
    improvements: Any = None
    base_year: int | None = None
    draws: int = 1000
    seed: int = 0


class Scheme(NamedTuple):
    """All that the page and the workbook show."""

    membership: Membership
    assumptions: Assumptions
    source: str  # of the reference
    trend: Attempt | None
    experience: dict[str, pd.DataFrame]  # by what it is grouped
    graduation: Result | None
    reference: dict[str, Source]
    valued: xr.Dataset
    capital: pd.DataFrame
    choices: list[Choice]


def run_scheme(
    membership: Membership, data: xr.Dataset, given: Assumptions, say: Callable[[str], None]
) -> Scheme:
    """Value a scheme against a nation's data or a table. ``say`` is told of each step."""
    columns, year = membership.columns, int(membership.date[:4])
    terms = {name: columns.get(name, given.terms.get(name)) for name in TERMS}
    terms = {name: one for name, one in terms.items() if one is not None}
    how: dict[str, Any] = {"date": membership.date, "frequency": given.frequency, **terms}
    how |= {role: columns.get(role) for role in ("birth", "sex", "amount")}
    # Faults in the members are found now, and not after the fits.
    flat = xr.DataArray([1.0], {"age": [0], "age_width": ("age", [np.inf])}, "age").assign_coords(
        rate_kind="force"
    )
    value(
        membership.in_force,
        dict.fromkeys(("female", "male"), flat) if how["sex"] else flat,
        given.interest,
        **how,
    )

    trend, improvements, risk = None, given.improvements, None
    if data.sizes["year"] >= _FEWEST_YEARS_OF_A_NATION:
        data = data.sel(age=slice(_youngest(membership, terms, data), None))
        trend, base_year, choices = _trend(data, year, given, say)
        past, ahead = (
            x.mean(DRAWS) for x in (fitted_rates(trend.fit), trend.forecast["predictions"]["rate"])
        )
        table = xr.concat([past, ahead], "year").sel(year=slice(max(year, int(past["year"][-1]))))
        improvements, risk = (
            (trend.forecast, None) if improvements is None else (improvements, trend.forecast)
        )
    else:
        tables = as_rates(data if given.base_year else data.isel(year=[-1]))
        table = basis(tables, given.base_year, improvements)
        base_year = int(table["base_year"])
        reason = "A table says nothing of how sure its improvements are, so the capital leaves out the trend."
        choices = [Choice("Reference", f"A table for {base_year}", reason, "--reference, --base-year")]
        if improvements is None:
            warn("The table is used with no improvements, so the liability is too low. Give --improvements.")
    choices.append(Choice("Improvements", *_improvements(given.improvements, trend), "--improvements"))

    reference = {name: Source.of(one) for name, one in by_population(table).items()}
    rates = by_population(basis(table, base_year, improvements, risk=risk)) if not membership.study else {}
    experience, graduation = {}, None
    if membership.study is not None:
        say("Comparing the deaths with the reference, and graduating")
        factors = list(dict.fromkeys([*filter(None, [how["sex"]]), *given.factors]))
        experience = _experience(membership.study, reference, how["sex"], given.factors)
        graduation = fit(*prepared(membership.study, reference, factors, how["sex"]), seed=given.seed)
        own = basis(graduation, base_year, improvements, risk=risk)
        rates = (
            {str(name): own.sel(population=name) for name in own["population"].values}
            if factors
            else {"": own}
        )
        for name in _lacking(rates):  # as for the widows of a scheme of men
            sex = name.split(JOINER)[0]
            rates[name] = basis(by_population(table).get(sex, table), base_year, improvements, risk=risk)
        chosen = f"Graduated by amounts{' and by ' + ', '.join(factors) if factors else ''}, for {base_year}"
        reason = (
            "It is the reference times a smooth curve in age. A group with no members keeps the reference."
        )
        choices.append(Choice("Base table", chosen, reason, "--factor"))
    elif how["sex"] and len(rates) == 1:
        warn("The reference is not by sex, so men and women are valued on one table.")
    if given.factors and graduation is None:
        warn("--factor has no effect, since the records have no dates of entry and death to graduate.")

    say(f"Valuing {len(membership.in_force.frame):,} members")
    valued = value(membership.in_force, rates.get("", rates), given.interest, **how)
    source, choices = data.attrs.get("source", ""), [*membership.choices, *choices]
    found = capital(valued, seed=given.seed)
    return Scheme(membership, given, source, trend, experience, graduation, reference, valued, found, choices)


def _youngest(membership: Membership, terms: Mapping[str, Any], data: xr.Dataset) -> int:
    """The age from which to fit the nation, so that every member and spouse has a rate."""
    day, records = valuation_day(membership.date), membership.in_force
    days = day - read_births(records, membership.columns["birth"], day, None)
    gap = read_terms(records, {"spouse_share": 1.0, "spouse_age_gap": 0.0, **terms}, None)[0][
        "spouse_age_gap"
    ]
    needed = [_YOUNGEST_FITTED, (days / 365.25 + np.minimum(gap, 0)).min() - 1]
    if membership.study is not None:
        needed.append((membership.study.lives.entry - membership.study.lives.birth).min() / 365.25 - 1)
    ages = data["age"].values
    return int(ages[ages <= min(needed) // 5 * 5].max(initial=ages[0]))


def _trend(
    data: xr.Dataset, year: int, given: Assumptions, say: Callable[[str], None]
) -> tuple[Attempt, int, list[Choice]]:
    """The nation's forecast for a valuation in ``year``, and the year of the base table."""
    if data.sizes.get("population", 1) > 2:
        raise DataError("The reference holds several populations. Choose one with --population.")
    scope = choose_scope(data, Given())
    candidate, step = shortlist(scope.fitted)[0][0], int(data["year_width"][0])
    latest = min(year, given.base_year or year)
    # A forecast's improvements undo a pandemic. Any others would keep it in the table for ever.
    odd = () if given.improvements is None else scope.skipped
    if not (starts := [one for one in scope.fitted["year"].values if one <= latest and one not in odd]):
        raise DataError(
            f"The reference is fitted to {extent(scope.fitted, 'year')}, and has no table for {latest}. Give a later "
            "--date or --base-year, or an earlier reference."
        )
    base_year = min(int(starts[-1]) + (step - 1) // 2, latest)
    horizon = min(_HORIZON // step, 2 * scope.fitted.sizes["year"])
    best = first_sound([candidate], scope, horizon, Settings(draws=given.draws, seed=given.seed), say)[0]
    fitted = (
        f"{candidate.name}, fitted to ages {extent(scope.fitted, 'age')} in {extent(scope.fitted, 'year')}"
    )
    left_out = scope.left_out(candidate.absorbs)
    reason = f"Years left out: {left_out.chosen.lower()}. Run mortjax report on these data to see the evidence for it."
    chosen = Choice(
        "Reference", f"{fitted}, with the base year {base_year}", reason, "--reference, --base-year"
    )
    return best, base_year, [chosen]


def _improvements(given: Any, trend: Attempt | None) -> tuple[str, str]:
    if given is None:
        return (
            ("None", "None were given.") if trend is None else ("The forecast's", "Each draw is one future.")
        )
    chosen = given.attrs["source"] if isinstance(given, xr.DataArray) else f"{100 * given:g}% a year"
    return chosen, "You chose them." + " The forecast's risk is centred on them." * (trend is not None)


def _lacking(rates: Mapping[str, Any]) -> list[str]:
    """The names of the tables that spouses need, where no member has them."""
    parts = [name.partition(JOINER) for name in rates]
    wanted = {
        sex + comma + rest for own, comma, rest in parts if known_sex(own) for sex in ("female", "male")
    }
    return sorted(wanted - set(rates))


def _experience(
    study: Study, reference: dict[str, Source], sex: str | None, factors: Sequence[str]
) -> dict[str, pd.DataFrame]:
    """Actual against expected by amounts, with the deaths and the ratio by lives beside it."""
    assert study.amounts is not None
    quarter = np.searchsorted(np.quantile(study.amounts, [0.25, 0.5, 0.75]), study.amounts)
    frame = study.records.frame.assign(**{_SIZE: pd.Categorical.from_codes(quarter, _QUARTERS, ordered=True)})
    study = study._replace(records=replace(study.records, frame=frame))
    found = {}
    for by in ("", *filter(None, [sex]), "age_band", "year", _SIZE, *factors):
        amounts, lives = (
            compared(one, reference, [by] if by else [], sex, _BANDS if by == "age_band" else None, LEVEL)
            for one in (study, study._replace(amounts=None))
        )
        found[by] = amounts.assign(deaths=lives["actual"], ratio_by_lives=lives["ratio"])
    return found
