"""From policy records to deaths and central exposure."""

import os
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from mortjax.data.labels import MAX_AGE
from mortjax.data.selection import Span, span_ends
from mortjax.data.validation import DIMS, validate
from mortjax.readers import notes
from mortjax.readers.notes import caution, note
from mortjax.readers.policies.fields import stated_sex
from mortjax.readers.policies.lexis import Experience, Lives, tabulate
from mortjax.readers.policies.study import Day, read_study


def from_records(
    table: pd.DataFrame | str | os.PathLike[str],
    *,
    birth: str | None = None,
    age_at_entry: str | None = None,
    entry: str,
    exit: str,
    died: str,
    by: str | Sequence[str] | None = None,
    amount: str | None = None,
    window: tuple[Day, Day] | None = None,
    ages: Span | None = None,
    sex: str | None = None,
    id: str | None = None,
    death_codes: Any = None,
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """Count deaths and central exposure, by calendar year and age last birthday, from policy or member records.

    A life is at risk from its day of entry up to, but not on, its day of exit. A day is 1/365 of a common year
    and 1/366 of a leap year. One born on 29 February has a birthday on 1 March in common years.

    Parameters
    ----------
    table
        One row for each policy or spell of membership: a DataFrame, or a CSV, workbook, Parquet, Stata or R file.
    birth, entry, exit
        The columns of dates. An exit that is blank, or in 2099 or later, marks a policy that is still open.
    age_at_entry
        In place of ``birth``, a column of ages in years. Each is taken as exact on the day of entry, so add 0.5
        to ages last birthday.
    died
        The column that says whether the exit was a death: true or false, 1 or 0, or words such as ``dead`` and
        ``lapsed``. It may instead hold the date of death, blank for the living. A death up to 31 days
        after the exit then counts as a death, with a warning.
    by
        Columns whose groups become populations. A column of sexes also gives the ``sex`` coordinate.
    amount
        A column, such as the pension, by which to weight each life. Rates are then by amounts. Deaths and
        exposure are scaled together so that a population's deaths total its effective number,
        ``sum(amount) ** 2 / sum(amount ** 2)`` over those who died.
    window
        The first and last day of the study, both included, as dates or whole years; None leaves an end open.
        By default the study runs from the first entry to the last date in the records.
    ages
        ``(first, last)``, both included. By default, all ages at which anyone was at risk.
    sex
        The sex to record, if all the lives are of one.
    id
        A column that identifies a policy. Records of one policy that overlap in time are then refused. Without
        it, rows that are the same in every column are warned of.
    death_codes
        The label, or list of labels, under ``died`` that mean death. Needed only if they are not plain.
    dayfirst
        Whether ``01/02/2020`` is 1 February. Needed only if no date shows the order.
    decimal, encoding
        As in `read_table`.

    Returns
    -------
    xarray.Dataset
        ``deaths`` and ``exposure`` (person-years) over ``([population], year, age)``. A cell in which nobody
        was at risk has zero exposure. `describe` shows how many records died, exited, stayed in force or were
        left out.

    Raises
    ------
    DataError
        Naming the rows, if dates are unreadable, ambiguous or out of order, or if records overlap.
    """
    with notes.collected() as made:
        study = read_study(
            table,
            birth=birth,
            age_at_entry=age_at_entry,
            entry=entry,
            exit=exit,
            died=died,
            by=by,
            amount=amount,
            window=window,
            ages=ages,
            id=id,
            death_codes=death_codes,
            dayfirst=dayfirst,
            decimal=decimal,
            encoding=encoding,
        )
        lives, years, source = study.lives, study.years, study.records.name
        sexes = study.sexes if sex is None else stated_sex(study.records, sex, study.sexes)
        counted = tabulate(lives, np.ones(len(lives.group)), len(study.names), years, MAX_AGE + 1)
        held = np.flatnonzero((counted.deaths + counted.exposure).any(axis=(0, 1)))
        first, last = span_ends(ages, "ages")
        kept = np.arange(held[0] if first is None else first, (held[-1] if last is None else last) + 1)
        if unexposed := counted.deaths[counted.exposure == 0].sum():
            caution(
                source,
                f"{unexposed:.0f} death(s) fall in cells with no time at risk, which a fit cannot use.",
            )
        if study.amounts is not None:
            counted = _by_amounts(source, lives, study.amounts, counted, years, kept)

    coords: dict[str, Any] = {"population": study.names, "year": years, "age": kept}
    if sexes is not None:
        coords["sex"] = sexes[0] if len(set(sexes)) == 1 else ("population", sexes)
    variables = {name: (DIMS, values[..., kept]) for name, values in counted._asdict().items()}
    attrs = {
        "label": "Policy records, by " + ("lives" if amount is None else "amounts"),
        "source": PurePath(source).name,
        "account": study.account.to_json(orient="index"),
    }
    data = xr.Dataset(variables, coords, attrs)
    return notes.attached(validate(data if any(study.names) else data.isel(population=0, drop=True)), made)


def _by_amounts(
    source: str, lives: Lives, amounts: np.ndarray, counted: Experience, years: np.ndarray, kept: np.ndarray
) -> Experience:
    """Sums of amounts, in the unit that gives each population's deaths their true sampling variance."""
    sizes = (len(counted.deaths), years, MAX_AGE + 1)
    amounts = amounts / (amounts.max() or 1)
    weighted = tabulate(lives, amounts, *sizes)
    squares = tabulate(Lives(*(x[lives.died] for x in lives)), amounts[lives.died] ** 2, *sizes)
    first, second = (x.deaths[..., kept].sum(axis=(1, 2)) for x in (weighted, squares))
    # Without deaths, the amounts of all the lives stand in.
    overall = [np.bincount(lives.group, amounts**power, sizes[0]) for power in (1, 2)]
    first, second = np.where(first > 0, first, overall[0]), np.where(first > 0, second, overall[1])
    scale = np.divide(first, second, out=np.ones_like(first), where=second > 0)[:, None, None]
    # Rounding leaves a trace in cells that all lives have left.
    exposure = np.where((counted.exposure > 0) & (weighted.exposure > 1e-11), weighted.exposure, 0)
    note(
        source,
        f"rates are by amounts. The {counted.deaths[..., kept].sum():,.0f} deaths carry the information of "
        f"{(weighted.deaths * scale)[..., kept].sum():,.0f} of equal amount, so deaths and exposure are "
        "scaled to that.",
    )
    return Experience(weighted.deaths * scale, exposure * scale)
