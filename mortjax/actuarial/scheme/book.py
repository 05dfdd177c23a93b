"""All that a valuation depends on under one table, and its form inside the result of `value`."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from mortjax.actuarial.discounting import Curve
from mortjax.actuarial.tables import Table
from mortjax.readers.policies.dates import birthday
from mortjax.readers.policies.lexis import year_of


class Members(NamedTuple):
    """Arrays ``(member,)``."""

    own_table: np.ndarray  # positions among the book's tables
    spouse_table: np.ndarray
    birth: np.ndarray  # days since 1970
    spouse_age_gap: np.ndarray
    retirement_age: np.ndarray
    escalation: np.ndarray  # on top of the book's
    revaluation: np.ndarray
    spouse_share: np.ndarray
    married: np.ndarray
    guarantee: np.ndarray
    amount: np.ndarray

    def take(self, rows: np.ndarray) -> "Members":
        """Some of them."""
        return Members(*(column[rows] for column in self))


class Book(NamedTuple):
    """The members, the date and the assumptions."""

    members: Members
    day: int  # of valuation, since 1970
    frequency: int
    interest: Curve
    escalation: Curve
    revaluation: Curve
    tables: dict[str, Table]

    @property
    def time(self) -> float:
        """The date of valuation as a calendar year with a fraction."""
        return 1970 + float(exact_age(np.zeros(1, int), self.day)[0])

    @property
    def first_year(self) -> int:
        """The first year whose rates matter. Accounts close on 31 December, and forecasts start the next day."""
        return int(year_of(np.array(self.day + 1)))

    def table(self, position: int) -> Table:
        """The table at a position."""
        return list(self.tables.values())[position]


_CURVES = ("interest", "escalation", "revaluation")


def exact_age(birth: np.ndarray, day: int) -> np.ndarray:
    """The age last birthday, plus the share of the days to the next birthday that have passed."""
    age = year_of(np.array(day)) - year_of(birth)
    age = age - (birthday(birth, age) > day)
    last = birthday(birth, age)
    return age + (day - last) / (birthday(birth, age + 1) - last)


def stored(book: Book) -> xr.Dataset:
    """The book as variables, so that a saved valuation can be explained or stressed without its inputs."""
    tables = list(book.tables.values())
    dated = [table for table in tables if len(table.force) > 1] or tables
    years = np.arange(min(t.first_year for t in dated), max(t.first_year + len(t.force) for t in dated))
    ages = np.arange(min(t.first_age for t in tables), max(t.first_age + t.force.shape[1] for t in tables))
    variables: dict = {
        f"member_{name}": ("member", column) for name, column in book.members._asdict().items()
    }
    variables["central_rate"] = (
        ("table", "table_year", "age"),
        np.stack([t.at(years, ages) for t in tables]),
    )
    coords = {"table": list(book.tables), "table_year": years, "age": ages}
    for name in _CURVES:
        curve = getattr(book, name)
        variables[name], coords[f"{name}_maturity"] = (f"{name}_maturity", curve.spots), curve.maturities
    return xr.Dataset(
        variables, coords, {"date": str(np.datetime64(book.day, "D")), "frequency": book.frequency}
    )


def book_of(found: xr.Dataset) -> Book:
    """The book behind a result of `value`."""
    if not isinstance(found, xr.Dataset) or "central_rate" not in found:
        raise TypeError(f"Expected the whole result of mortjax.value, not this {type(found).__name__}.")
    first = int(found["table_year"][0]), int(found["age"][0])
    interest, escalation, revaluation = (
        Curve(found[f"{n}_maturity"].values, found[n].values) for n in _CURVES
    )
    names, forces = found["table"].values.tolist(), found["central_rate"].values
    return Book(
        Members(*(found[f"member_{name}"].values for name in Members._fields)),
        int(np.datetime64(found.attrs["date"], "D").astype(int)),
        int(found.attrs["frequency"]),
        interest,
        escalation,
        revaluation,
        {name: Table(force, *first) for name, force in zip(names, forces, strict=True)},
    )
