"""Tabulating policy records, at a tenth of the size and then in full. The case returns rows of the workloads."""

from functools import partial

import numpy as np
import pandas as pd
from measure import peak_gigabytes, seconds, timed, times, warm

import mortjax as mj

RECORDS = 5_000_000


def simulated(count: int, as_text: bool) -> pd.DataFrame:
    """Pensioners who enter over 30 years, of whom some die or leave and the rest are still there."""
    rng = np.random.default_rng(0)
    calendar = pd.date_range("1900-01-01", "2019-12-31")
    entry = rng.integers(len(calendar) - 30 * 365, len(calendar), count)
    exit = np.minimum(entry + rng.integers(1, 35 * 365, count), len(calendar))
    labels = [*calendar.strftime("%d/%m/%Y"), None] if as_text else [*calendar, pd.NaT]
    dates = pd.Series(labels).array
    status = np.where(exit == len(calendar), 0, rng.integers(1, 3, count))
    return pd.DataFrame(
        {
            "policy": np.arange(count),
            "dob": dates.take(entry - rng.integers(55 * 365, 70 * 365, count)),
            "start": dates.take(entry),
            "end": dates.take(exit),
            "status": pd.Series(["in force", "dead", "lapsed"]).array.take(status),
            "sex": pd.Series(["F", "M"]).array.take(rng.integers(0, 2, count)),
            "pension": rng.lognormal(9, 1, count),
        },
        copy=False,
    )


def records(as_text: bool) -> list[list[str]]:
    columns = {
        "birth": "dob",
        "entry": "start",
        "exit": "end",
        "died": "status",
        "by": "sex",
        "amount": "pension",
    }
    tabulate = partial(mj.from_records, **columns, window=(1990, 2019))
    tabulate(simulated(1000, as_text))  # the first Dataset makes xarray import its optional libraries
    tenth = warm(partial(tabulate, simulated(RECORDS // 10, as_text)), 3)
    work = partial(tabulate, simulated(RECORDS, as_text))
    first, later = timed(work)[0], warm(work)
    label = f"`from_records`, {RECORDS:,} policies by sex and amount, with dates as {'text' if as_text else 'dates'}"
    note = f"{times(later / tenth)} the time of a tenth as many; {peak_gigabytes():.1f} GB with the table"
    return [[label, seconds(first), seconds(later), note]]


CASES = {"records": partial(records, False), "records-text": partial(records, True)}
