"""Time at risk by calendar year and age last birthday, at a cost that does not grow with a policy's length.

Dates are days since 1970. A life is at risk from its day of entry up to, but not on, its day of exit.
"""

from typing import NamedTuple

import numpy as np

from mortjax.readers.options import check_cells

_CHUNK = 250_000  # records at a time, to bound the memory
_LAST_OF_FEBRUARY = 59  # days from 1 January to 29 February, or in a common year to 1 March


class Lives(NamedTuple):
    """``(record,)`` arrays, with entry and exit already inside the study's window."""

    group: np.ndarray
    birth: np.ndarray
    entry: np.ndarray
    exit: np.ndarray
    died: np.ndarray


class Experience(NamedTuple):
    """``(group, year, age)`` sums over the lives, with ages from zero."""

    deaths: np.ndarray
    exposure: np.ndarray


def year_of(days: np.ndarray) -> np.ndarray:
    """The calendar years of dates."""
    return days.astype("datetime64[D]").astype("datetime64[Y]").astype(np.int64) + 1970


def tabulate(lives: Lives, weight: np.ndarray, groups: int, years: np.ndarray, ages: int) -> Experience:
    """Weighted deaths and person-years. ``years`` must span the dates, and ``ages`` exceed every age."""
    # One more year, for exits on the next 1 January, and one more age each side, for the two halves of a year.
    shape = (groups, len(years) + 2, ages + 2)
    check_cells(int(np.prod(shape)), "The records")
    starts = _first_days(np.arange(years[0], years[-1] + 3))
    lengths = np.diff(starts)
    deaths, days, count, common, leap = np.zeros((5, int(np.prod(shape))))

    for at in range(0, len(weight), _CHUNK):
        group, birth, entry, exit, died = (x[at : at + _CHUNK] for x in lives)
        amount, born = weight[at : at + _CHUNK], year_of(birth)
        in_common, in_leap = _birthdays(birth, born)
        # The time from entry to exit is all the time after entry, less all the time after exit.
        for date, signed in ((entry, amount), (exit, -amount)):
            row = np.searchsorted(starts, date, side="right") - 1
            day, birthday = date - starts[row], np.where(lengths[row] == 366, in_leap, in_common)
            cell = np.ravel_multi_index((group, row, years[0] + row - born + 1), shape)
            np.add.at(days, cell - 1, signed * np.maximum(birthday - day, 0))
            np.add.at(days, cell, signed * (lengths[row] - np.maximum(birthday, day)))
            for total, values in ((count, signed), (common, signed * in_common), (leap, signed * in_leap)):
                np.add.at(total, cell, values)
        np.add.at(deaths, (cell - (day < birthday))[died], amount[died])

    deaths, days, count, common, leap = (x.reshape(shape) for x in (deaths, days, count, common, leap))
    # Every later year is whole. Carry each cohort's totals down its diagonal.
    carried = np.zeros((3, groups, shape[2]))
    for year in range(1, len(years)):
        carried[..., 1:] = (carried + np.stack([x[:, year - 1] for x in (count, common, leap)]))[..., :-1]
        before = carried[2 if lengths[year] == 366 else 1]
        days[:, year, :-1] += before[:, 1:]
        days[:, year] += carried[0] * lengths[year] - before
    inside = np.s_[:, : len(years), 1:-1]
    return Experience(deaths[inside], days[inside] / lengths[: len(years), None])


def _first_days(years: np.ndarray) -> np.ndarray:
    return (years - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(np.int64)


def _birthdays(birth: np.ndarray, born: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Days from 1 January to the birthday in common and in leap years. 29 February falls on 1 March."""
    day = birth - _first_days(born)
    in_leap_year = (born % 4 == 0) & ((born % 100 != 0) | (born % 400 == 0))
    in_leap = day + (~in_leap_year & (day >= _LAST_OF_FEBRUARY))
    return in_leap - (in_leap > _LAST_OF_FEBRUARY), in_leap
