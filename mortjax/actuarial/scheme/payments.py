"""Each member's payments and chances of receiving them, under one table and a few members at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from mortjax.actuarial.scheme.book import Book, Members, exact_age
from mortjax.actuarial.tables import Table
from mortjax.lifetables.exact_ages import cumulative_hazard

LONGEST = 500  # years
#: Lives are followed until their hazard reaches this, which leaves two in a billion.
_EXTINCT = 20.0
_PAYMENTS_AT_ONCE = 120_000
_ROUNDING = 1e-6  # of a payment interval
_HALF_A_DAY = 0.5 / 372  # in a year of twelve long months


class Payments(NamedTuple):
    """For a pension of one a year. Arrays are ``(life,)``, or ``(life, year, payment)``."""

    rows: np.ndarray  # among the members
    due: np.ndarray  # the amount, were the member alive
    first: np.ndarray  # the number of the first payment, from 0
    certain: np.ndarray  # how many from there are guaranteed
    alive: np.ndarray  # the member's chance
    spouse_alive: np.ndarray | None
    to_spouse: np.ndarray  # the spouse's share, times the chance that there is one

    def guaranteed(self) -> np.ndarray:
        """A mask of the payments that need only that the member lives to the first."""
        number = np.arange(self.due[0].size).reshape(self.due.shape[1:])
        return number < (self.first + self.certain)[:, None, None]

    def reaches_first(self) -> np.ndarray:
        """Each member's chance of living to the first payment."""
        return self.alive.reshape(len(self.rows), -1)[np.arange(len(self.rows)), self.first]

    def expected(self) -> np.ndarray:
        """The expected amount of each payment."""
        chance = self.alive
        if self.certain.any():
            chance = np.where(self.guaranteed(), self.reaches_first()[:, None, None], chance)
        if self.spouse_alive is not None:
            chance = chance + self.to_spouse[:, None, None] * self.spouse_alive * (1 - self.alive)
        return self.due * chance


def profiles(book: Book) -> tuple[Book, np.ndarray]:
    """The book with members who differ only in amount merged, and the position there of each member."""
    terms = pd.DataFrame(book.members._asdict()).drop(columns="amount")
    which = terms.groupby(list(terms.columns), sort=True).ngroup().to_numpy()
    first = np.unique(which, return_index=True)[1]
    merged = book.members.take(first)._replace(amount=np.bincount(which, book.members.amount))
    return book._replace(members=merged), which


def pairs(book: Book) -> Iterator[np.ndarray]:
    """The members of each pair of a member's and a spouse's table, youngest first."""
    key = book.members.own_table * len(book.tables) + book.members.spouse_table
    for one in np.unique(key):
        rows = np.flatnonzero(key == one)
        yield rows[np.argsort(-book.members.birth[rows], kind="stable")]


def ages_of(book: Book, members: Members) -> tuple[np.ndarray, np.ndarray]:
    """The exact ages of members and of their spouses."""
    age = exact_age(members.birth, book.day)
    return age, age + members.spouse_age_gap


def hazard(book: Book, table: Table, ages: np.ndarray, years: int, offsets: np.ndarray) -> np.ndarray:
    """`cumulative_hazard` from the book's date, for lives of these exact ages."""
    return cumulative_hazard(
        table.force, ages - table.first_age, book.time - table.first_year, years, offsets
    )


def years_to_follow(book: Book, members: Members) -> np.ndarray:
    """For each of some members who share their tables, the years within which all payments fall."""
    ages, needed = ages_of(book, members), []
    for position, age in zip((members.own_table[0], members.spouse_table[0]), ages, strict=True):
        whole, which = np.unique(age // 1, return_inverse=True)
        total = hazard(book, book.table(position), whole, LONGEST, np.zeros(1))[..., 0]
        needed.append((total < _EXTINCT).sum(1)[which] + 1)
    needed.append(np.ceil(np.maximum(members.retirement_age - ages[0], 0) + members.guarantee) + 2)
    return np.minimum(np.max(needed, axis=0), LONGEST).astype(int)


def offsets(book: Book) -> np.ndarray:
    """When in each year the payments fall."""
    return np.arange(book.frequency) / book.frequency


def discounts(book: Book, years: int) -> np.ndarray:
    """The discount factor ``(year, payment)``."""
    return np.exp(-book.interest.log_growth(np.arange(years)[:, None] + offsets(book)))


def payments(book: Book, rows: np.ndarray) -> Iterator[Payments]:
    """Those of ``rows``, which share their tables, in chunks."""
    members, count = book.members.take(rows), book.frequency
    (age, spouse_age), years = ages_of(book, members), years_to_follow(book, members)
    tables = book.table(members.own_table[0]), book.table(members.spouse_table[0])
    first = _first_payment(book, members, age)
    certain = np.ceil(members.guarantee * count - _ROUNDING).astype(int)
    to_spouse = members.spouse_share * members.married
    size = max(_PAYMENTS_AT_ONCE // (years.max() * max(count, 4)), 1)
    for start in range(0, len(rows), size):
        part = slice(start, start + size)
        span = years[part].max()
        alive = np.exp(-hazard(book, tables[0], age[part], span, offsets(book)))
        spouse_alive = None
        if to_spouse[part].any():
            spouse_alive = np.exp(-hazard(book, tables[1], spouse_age[part], span, offsets(book)))
        due = _due(book, first[part], members.escalation[part], members.revaluation[part], span)
        yield Payments(rows[part], due, first[part], certain[part], alive, spouse_alive, to_spouse[part])


def _first_payment(book: Book, members: Members, age: np.ndarray) -> np.ndarray:
    """How many payment dates come before each member's retirement."""
    if 12 % book.frequency == 0:
        # Payments fall on the valuation's day of the month, and months are not twelfths of a year.
        days = np.append(members.birth, book.day).astype("datetime64[D]")
        months = days.astype("datetime64[M]")
        place = months.astype(int) + (days - months).astype(int) / 31
        if days[-1] + 1 == months[-1] + 1:  # from one month's end to the others
            place[-1] = months[-1].astype(int) + 30 / 31
        age = (place[-1] - place[:-1]) / 12
    return np.ceil(np.maximum(members.retirement_age - age - _HALF_A_DAY, 0) * book.frequency).astype(int)


def _due(
    book: Book, first: np.ndarray, escalation: np.ndarray, revaluation: np.ndarray, years: int
) -> np.ndarray:
    """A pension is revalued up to its first payment, and rises on each anniversary of that."""
    year, place = np.divmod(first[:, None], book.frequency)
    start, paid_for = first[:, None] / book.frequency, np.arange(-1, years) - year
    growth = book.revaluation.log_growth(start) + start * np.log1p(revaluation)[:, None]
    growth = growth + book.escalation.log_growth(start + paid_for) - book.escalation.log_growth(start)
    yearly = np.exp(growth + paid_for * np.log1p(escalation)[:, None]) * (paid_for >= 0) / book.frequency
    has_risen = np.arange(book.frequency) >= place[..., None]
    return np.where(has_risen, yearly[:, 1:, None], yearly[:, :-1, None])


def central_values(book: Book) -> np.ndarray:
    """Each member's liability under the book's own tables."""
    merged, which = profiles(book)
    unit, factors = np.empty(len(merged.members.amount)), discounts(book, LONGEST).ravel()
    for rows in pairs(merged):
        for part in payments(merged, rows):
            unit[part.rows] = part.expected().reshape(len(part.rows), -1) @ factors[: part.due[0].size]
    return unit[which] * book.members.amount
