"""``value``: the liability of a whole scheme."""

import datetime
import functools
import os
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from mortjax.actuarial import lives
from mortjax.actuarial.discounting import Curve, Interest, by_maturity
from mortjax.actuarial.scheme import sources_of_risk as risk
from mortjax.actuarial.scheme.book import Book, Members, stored
from mortjax.actuarial.scheme.draws import Flows
from mortjax.actuarial.scheme.members import read_births, read_terms, valuation_day, warn_of_slips
from mortjax.actuarial.scheme.payments import LONGEST, ages_of, offsets, pairs, profiles
from mortjax.actuarial.tables import DRAWS, Source, Table, assign, by_population, sex_of, warn_of_other_sex
from mortjax.data.audit import fingerprint, origin, trail
from mortjax.errors import DataError
from mortjax.lifetables.closure import Closure
from mortjax.modelling.checks import check_count
from mortjax.readers.options import check_choice
from mortjax.readers.policies.dates import warn_of_great_ages
from mortjax.readers.policies.fields import read_amounts, warn_of_the_dead
from mortjax.readers.policies.records import Records, load_records
from mortjax.runtime.parallel import parallel_map, serial_blas

_MOST_PAYMENTS = 52
_OLDEST_MEMBER = 120  # unless the table itself goes further


def value(
    members: pd.DataFrame | str | os.PathLike[str],
    rates: Any,
    interest: Interest,
    *,
    date: str | datetime.date,
    birth: str,
    sex: str | None = None,
    amount: str,
    frequency: int = 12,
    retirement_age: float | str | None = None,
    escalation: Interest | str = 0.0,
    revaluation: Interest | str = 0.0,
    spouse_share: float | str = 0.0,
    married: float | str = 1.0,
    spouse_age_gap: float | str = 0.0,
    guarantee: float | str = 0.0,
    closure: Closure = "kannisto",
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """Value every member's pension at once, at exact ages on any date, for every draw of the rates.

    Payments are in advance, from the date. Each of ``retirement_age`` to ``guarantee`` is one number, or the name
    of a column.

    Parameters
    ----------
    members
        One row for each living member: a DataFrame or a file, as in `from_records`.
    rates
        Central death rates, as from `basis` or `forecast`: one set for all, or one for each population, as in
        ``{"female": ..., "male": ...}``. A name such as ``"male, manual"`` is matched to the members' columns.
        Draws are paired across the populations.
    interest
        An effective annual rate or a curve of spot rates, as in `annuity`.
    date
        The day of valuation, such as ``"2025-03-31"``.
    birth, sex, amount
        The columns of dates of birth, sexes and yearly pensions at that date.
    frequency
        The number of payments in a year.
    retirement_age
        A younger member is deferred, and is first paid on the first payment date from that age. Blank means
        that the pension is in payment.
    escalation, revaluation
        The yearly increase on each anniversary of the first payment, and that up to the first payment. Either may
        be a curve, in the form of ``interest``.
    spouse_share, married, spouse_age_gap
        The share of each payment that goes to a spouse of the other sex once the member has died; the chance that
        there is one; and the spouse's age less the member's, in years.
    guarantee
        The years from the first payment, or from the date for a pensioner, that are paid in full even after death.
    closure
        As in `life_table`.
    dayfirst, decimal, encoding
        As in `from_records`.

    Returns
    -------
    xarray.Dataset
        ``liability``, by draw. ``by_member``, as a mean over the draws, labelled by the members' rows.
        ``cash_flow`` and its ``present_value``, by draw and by each twelve months from the date, labelled by the
        ``year`` in which they start. ``duration``, Macaulay's, in years. The other variables are the inputs that
        `capital` and `explain_change` need, and the attributes are the audit trail.

    Raises
    ------
    DataError
        Naming the rows, for a member who cannot be valued. None is left out.
    """
    day, curve = valuation_day(date), Curve.of(interest)
    check_choice("dayfirst", dayfirst, (True, False))
    check_choice("decimal", decimal, (".", ","))
    check_count("frequency", frequency)
    if frequency > _MOST_PAYMENTS:
        raise ValueError(f"frequency is the number of payments in a year, at most {_MOST_PAYMENTS}.")
    given = {
        "retirement_age": retirement_age,
        "escalation": escalation,
        "revaluation": revaluation,
        "spouse_share": spouse_share,
        "married": married,
        "spouse_age_gap": spouse_age_gap,
        "guarantee": guarantee,
    }
    records = load_records(members, [birth, sex or amount], encoding)
    if records.frame.empty:
        raise DataError(f"{records.name} has no members.")
    sources = {name: Source.of(one, closure) for name, one in by_population(rates).items()}
    born, amounts = read_births(records, birth, day, dayfirst), read_amounts(records, amount, decimal)
    terms, increases = read_terms(records, given, decimal)
    own, other = assign(records, sources, sex)
    has_spouse = terms["spouse_share"] * terms["married"] > 0
    records.refuse(has_spouse & (other < 0), "there is no table for the spouse", "Give rates for both sexes")
    terms["spouse_age_gap"] = terms["spouse_age_gap"] * has_spouse
    people = Members(own, np.where(has_spouse, other, own), born, **terms, amount=amounts)
    central = dict(zip(sources, parallel_map(lambda one: one.central, sources.values()), strict=True))
    book = Book(
        people, day, int(frequency), curve, increases["escalation"], increases["revaluation"], central
    )
    _check_cover(records, book, list(sources.values()))
    warn_of_slips(terms, book.revaluation)
    warn_of_other_sex(records, sources, sex)
    sexes = np.array([sex_of(source.rates) or "" for source in sources.values()])
    records.warn(
        has_spouse & (sexes[own] != "") & (sexes[own] == sexes[other]),
        "the member and the spouse are valued on rates for the same sex",
        "Give rates for both sexes, named as in {'female': ..., 'male': ...}",
    )
    warn_of_great_ages(records, born, day)
    warn_of_the_dead(records)

    with serial_blas():
        found = _valued(book, list(sources.values()))
    inputs = stored(book)
    options = {"date": inputs.attrs["date"], "frequency": frequency, "closure": closure}
    options |= {name: _recorded(one) for name, one in {"interest": interest, **given}.items()}
    options["rates"] = {name: origin(one.rates.attrs) for name, one in sources.items()}
    rates_hash = fingerprint(
        list(sources), *parallel_map(fingerprint, [one.rates for one in sources.values()])
    )
    attrs = inputs.attrs | trail(fingerprint(*people), options) | {"rates_hash": rates_hash}
    index = records.frame.index
    labels = index.to_numpy() if index.dtype.kind in "iu" else np.array(list(map(str, index)), object)
    return found.merge(inputs).assign_coords(member=labels).assign_attrs(attrs)


def _recorded(option: Any) -> Any:
    spots = by_maturity(option)
    return option if spots is None else {str(maturity): float(rate) for maturity, rate in spots.items()}


def _check_cover(records: Records, book: Book, sources: Sequence[Source]) -> None:
    """Refuse lives whose ages or years the tables lack."""
    year, members = book.first_year, book.members
    ages = [age // 1 for age in ages_of(book, members)]
    for position, source in enumerate(sources):
        held = [members.own_table == position, members.spouse_table == position]
        first, last = source.grid.ages[0], min(source.oldest, max(source.grid.last_given, _OLDEST_MEMBER))
        for whose, age, rows in zip(("age", "spouse's age"), ages, held, strict=True):
            records.refuse(
                rows & ((age < first) | (age > last)),
                f"the {whose} is outside the table, which has ages {first} to {last}",
                "Correct the dates, or use rates for more ages",
            )
        distinct = np.unique(
            np.concatenate([age[rows] for age, rows in zip(ages, held, strict=True)])
        ).astype(int)
        if not distinct.size:
            continue
        if not source.is_fixed:
            lives.require_years(
                source.rates, source.grid, year, distinct[0], cure=", or extend it with basis"
            )
            lives.warn_if_improvement_stops(source.rates, source.grid, year, distinct)
        years = np.arange(int(book.time), max(year, source.years[-1]) + 1)
        future = source.central.at(years, source.grid.single_ages)
        if np.isnan(future[:, distinct[0] - source.grid.ages[0] :].sum()):
            raise DataError("Some rates that these members need are missing. A model's rates have no gaps.")


def _valued(book: Book, sources: Sequence[Source]) -> xr.Dataset:
    most = max(sources, key=lambda source: source.draws)
    if counts := {source.draws for source in sources} - {1, most.draws}:
        raise DataError(
            f"The tables have {counts.pop()} and {most.draws} draws, so they cannot be paired. Forecast them with "
            "the same draws=, or take them from one forecast."
        )
    merged, which = profiles(book)

    def work(rows: np.ndarray) -> tuple[np.ndarray, ...]:
        pair = sources[merged.members.own_table[rows[0]]], sources[merged.members.spouse_table[rows[0]]]
        whole, level = (functools.partial(_departures, pair, only) for only in (False, True))
        flows = Flows(merged, rows, max(source.draws for source in pair), whole)
        by_level = flows.by_draw(level)[:, 1].sum(-1) if any(map(risk.has_level, pair)) else np.zeros(1)
        return rows, flows.unit_values, flows.by_date, flows.by_draw(whole), by_level

    unit, by_date = np.empty(len(merged.members.amount)), np.zeros((LONGEST, book.frequency))
    paid, level, years = np.zeros((most.draws, 2, LONGEST)), np.zeros(most.draws), 0
    for rows, unit_values, dated, by_draw, by_level in parallel_map(work, pairs(merged)):
        unit[rows], years = unit_values, max(years, len(dated))
        by_date[: len(dated)] += dated
        paid[..., : len(dated)] += by_draw
        level += by_level
    if not by_date[-1].sum() <= 1e-7 * by_date.sum():
        raise ValueError("The value is infinite: negative interest or increases outweigh mortality.")

    liability, level = paid[:, 1].sum(-1), level - level.mean()
    like = most.rates.isel(year=0, age=0, drop=True).reset_coords(drop=True)
    dims, times = like.dims, np.arange(LONGEST)[:, None] + offsets(book)
    flows = paid[..., :years].swapaxes(0, 1).reshape(2, *like.shape, years)
    variables = {
        "liability": (dims, liability.reshape(like.shape)),
        "by_member": ("member", unit[which] * book.members.amount),
        "cash_flow": ((*dims, "year"), flows[0]),
        "present_value": ((*dims, "year"), flows[1]),
        "duration": ((), (times * by_date).sum() / by_date.sum()),
        "level_error": (dims, level.reshape(like.shape)),
        "one_year_spread": ((), risk.one_year_spread(sources, liability - level, book.first_year)),
    }
    coords = {dim: like[dim].values for dim in DRAWS if dim in like.coords}
    return xr.Dataset(variables, coords | {"year": int(book.time) + np.arange(years)})


def _departures(pair: Sequence[Source], level_only: bool) -> Iterator[tuple[Table, Table]]:
    varies = any(risk.has_level(one) if level_only else one.draws > 1 for one in pair)
    both = zip(*(risk.departures(source, level_only) for source in pair), strict=False)
    return islice(both, None if varies else 1)  # type: ignore[return-value]
