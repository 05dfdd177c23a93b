"""``explain_change``: from one valuation to the next, one input at a time."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mortjax.actuarial.scheme.book import Book, Members, book_of
from mortjax.actuarial.scheme.payments import central_values
from mortjax.actuarial.tables import JOINER, Table, log_q, one_name
from mortjax.errors import DataWarning
from mortjax.lifetables.forces import from_q, is_certain, to_q
from mortjax.readers.options import listing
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
        An increase that either valuation takes from a column is one of the members' benefits.
    """
    before, after = book_of(old), book_of(new)
    names = list(dict.fromkeys([*before.tables, *after.tables]))
    unmatched = [name for name in after.tables if _covering(before, name) is None]
    if unmatched and not all(name in after.tables for name in before.tables):
        warnings.warn(
            f"The old tables, {listing(before.tables)}, cannot be matched to the new members, so part of the change "
            "of tables falls under membership. To separate it, first value the old members on the new tables.",
            DataWarning,
            stacklevel=2,
        )
    before, after = _with_tables(before, after, names), _with_tables(after, before, names)
    rebased = {name: _rebased(before.tables[name], after.tables[name]) for name in names}
    increases = {"escalation": after.escalation, "revaluation": after.revaluation}
    # A column takes the place of the book's curve, so the two must move in one step.
    by_member = {
        name: curve
        for name, curve in increases.items()
        if any(getattr(one.members, name).any() for one in (before, after))
    }
    steps: dict[str, dict[str, Any]] = {
        "time_and_payments": {"day": after.day},
        "membership": {"members": after.members, "frequency": after.frequency, **by_member},
        "interest": {"interest": after.interest},
        "increases": increases,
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
    """The book with a table under every name. One that it lacks is a wider one, or else the other book's."""
    position = np.array([names.index(name) for name in book.tables])
    members = book.members._replace(
        own_table=position[book.members.own_table], spouse_table=position[book.members.spouse_table]
    )
    tables = {name: _covering(book, name) or other.tables[name] for name in names}
    return book._replace(members=members, tables=tables)


def _covering(book: Book, name: str) -> Table | None:
    """The book's table for the lives of this name: its own, or a wider one, as "M" is for "male, manual"."""

    def labels(name: str) -> set[str]:
        return {one_name(label) for label in name.split(JOINER) if label}

    wider = (table for own, table in book.tables.items() if labels(own) <= labels(name))
    return book.tables.get(name) or next(wider, None)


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
