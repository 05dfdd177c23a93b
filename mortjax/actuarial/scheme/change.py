"""``explain_change``: from one valuation to the next, one input at a time."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mortjax.actuarial.scheme.book import Book, Members, book_of
from mortjax.actuarial.scheme.payments import central_values
from mortjax.actuarial.tables import Table, log_q
from mortjax.lifetables.forces import from_q, is_certain, to_q
from mortjax.runtime.parallel import parallel_map, serial_blas


def explain_change(old: xr.Dataset, new: xr.Dataset) -> pd.Series:
    """Split the change between two valuations into steps, each of which moves one input from old to new.

    Parameters
    ----------
    old, new
        From `value`. Either may have been saved with ``to_netcdf`` and opened again.

    Returns
    -------
    pandas.Series
        In this order: ``time_and_payments``, the old members at the new date; ``membership``, with their benefits;
        ``interest``; ``increases``; ``base_table``; and ``improvements``. They add up to the change in the mean
        liability, whose two ends are in ``attrs``. The base table is the first year that both sets of rates have.
    """
    before, after = book_of(old), book_of(new)
    names = list(dict.fromkeys([*before.tables, *after.tables]))
    before, after = _with_tables(before, after, names), _with_tables(after, before, names)
    rebased = {name: _rebased(before.tables[name], after.tables[name]) for name in names}
    steps: dict[str, dict[str, Any]] = {
        "time_and_payments": {"day": after.day},
        "membership": {"members": after.members, "frequency": after.frequency},
        "interest": {"interest": after.interest},
        "increases": {"escalation": after.escalation, "revaluation": after.revaluation},
        "base_table": {"tables": rebased},
        "improvements": {"tables": after.tables},
    }
    books, book = {}, before
    for name, changes in steps.items():
        if not all(_same(getattr(book, field), one) for field, one in changes.items()):
            books[name] = book = book._replace(**changes)
    ends = float(old["liability"].mean()), float(new["liability"].mean())
    between = list(books.values())[:-1]
    with serial_blas():
        central = np.array(parallel_map(lambda one: central_values(one).sum(), [before, *between]))
    # The mean over draws is slightly off the central table's value. The last step takes any change in that.
    values = [*(central * ends[0] / central[0]), ends[1]]
    found = pd.Series(np.diff(values), list(books) or ["improvements"], name="change")
    found = found.reindex(pd.Index(steps, name="step"), fill_value=0.0)
    found.attrs = {"old": ends[0], "new": ends[1]}
    return found


def _with_tables(book: Book, other: Book, names: list[str]) -> Book:
    """The book with a table under every name. One that it lacks is its only table, or else the other book's."""
    position = np.array([names.index(name) for name in book.tables])
    members = book.members._replace(
        own_table=position[book.members.own_table], spouse_table=position[book.members.spouse_table]
    )

    def table(name: str) -> Table:
        wider = [own for own in book.tables if set(filter(None, own.split(", "))) <= set(name.split(", "))]
        return (
            book.tables[wider[0]] if wider and name not in book.tables else (other.tables | book.tables)[name]
        )

    return book._replace(members=members, tables={name: table(name) for name in names})


def _frame(first: Table, second: Table) -> tuple[np.ndarray, np.ndarray]:
    """The years from the first that both tables have, and the ages of either."""
    start = max(first.first_year, second.first_year)
    years = np.arange(start, max(start + 1, *(one.first_year + len(one.force) for one in (first, second))))
    ages = [(one.first_age, one.first_age + one.force.shape[1]) for one in (first, second)]
    return years, np.arange(np.min(ages), np.max(ages))


def _rebased(old: Table, new: Table) -> Table:
    """The new base table under the old improvements."""
    years, ages = _frame(old, new)
    was, now = old.at(years, ages), new.at(years, ages)
    base = now[:1]
    if np.allclose(
        now * was[:1], was * base, 1e-10, 0, equal_nan=True
    ):  # the rates were scaled, and not their q
        return new
    q = np.where(is_certain(base), 1, to_q(base) * np.exp(log_q(was) - log_q(was[:1])))
    return Table(from_q(q), int(years[0]), int(ages[0]))


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, dict):
        return all(map(_same, first.values(), second.values()))
    if isinstance(first, Table):
        frame = _frame(first, second)
        return np.allclose(to_q(first.at(*frame)), to_q(second.at(*frame)), 1e-10, 0, equal_nan=True)
    if isinstance(first, Members):  # in any order
        first, second = (np.array(one)[:, np.lexsort(one)] for one in (first, second))
    return np.array_equal(first, second)
