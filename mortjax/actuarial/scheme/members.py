"""A table of members as arrays, with every fault named by its rows."""

import datetime
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mortjax.actuarial.discounting import Curve
from mortjax.data.labels import MAX_AGE
from mortjax.data.plausibility import check_number, warn_of_long_span, warn_of_percentage
from mortjax.errors import DataError, SlipWarning
from mortjax.readers.policies.dates import NEVER, day_number, read_dates
from mortjax.readers.policies.fields import read_numbers_in
from mortjax.readers.policies.records import Records

#: For each term of a pension: its value where there is none, its least and greatest, and what it is.
TERMS = {
    "retirement_age": (0, 0, 100, "an age in years, such as 65"),
    "escalation": (0, -0.99, 0.99, "a yearly rate; 3% is 0.03"),
    "revaluation": (0, -0.99, 0.99, "a yearly rate; 3% is 0.03"),
    "spouse_share": (0, 0, 2, "a share of the member's pension; half is 0.5"),
    "married": (1, 0, 1, "a probability, or 1 and 0; 80% is 0.8"),
    "spouse_age_gap": (0, -MAX_AGE / 2, MAX_AGE / 2, "the spouse's age less the member's, in years"),
    "guarantee": (0, 0, 40, "a number of years, not of months"),
}
_LONGEST_LIKELY_GUARANTEE = 20  # years
_TRUTHS = {"true": 1, "yes": 1, "y": 1, "married": 1, "false": 0, "no": 0, "n": 0, "single": 0}


def valuation_day(date: Any) -> int:
    """The argument ``date`` as days since 1970."""
    try:
        if isinstance(date, str):
            return day_number(datetime.datetime.fromisoformat(date))
        if isinstance(date, datetime.date | np.datetime64) and not pd.isna(date):
            return day_number(pd.Timestamp(date))
    except ValueError:
        pass
    raise ValueError(f"date must be a day, written as in '2025-03-31', not {date!r}.")


def read_births(records: Records, name: str, day: int, dayfirst: bool | None) -> np.ndarray:
    """The days of birth."""
    birth = read_dates(records, [], dayfirst, name, day)[name].astype(int)
    records.refuse(birth == NEVER, f"there is no date of birth under {name!r}", "Fill it in")
    records.refuse(
        birth > day, "the birth is after the valuation date", "Correct it, or leave those rows out"
    )
    return birth


def read_terms(
    records: Records, given: Mapping[str, Any], decimal: str | None
) -> tuple[dict[str, np.ndarray], dict[str, Curve]]:
    """Each term for each member, and the curves of increases that hold for all of them."""
    terms: dict[str, np.ndarray] = {}
    curves = {}
    for name, value in given.items():
        usual, least, most, meaning = TERMS[name]
        if name in ("escalation", "revaluation"):
            if np.ndim(value) and len(value) == len(records.frame) > 2 and np.ptp(value):
                _warn(f"{name} is taken as a curve by year. For a rate for each member, name a column.")
            curves[name] = Curve.of(0 if value is None or isinstance(value, str) else value, name)
            value = value if isinstance(value, str) else None
        if isinstance(value, str):
            column = _column(records, value, decimal)
            if name == "retirement_age":  # a pensioner needs none
                column = np.nan_to_num(column, nan=usual)
            elif name in ("married", "spouse_age_gap"):  # nor does a single member need these
                has_spouse = terms["spouse_share"] * terms.get("married", 1) > 0
                column = np.where(np.isnan(column) & ~has_spouse, usual, column)
            wrong = ~((column >= least) & (column <= most))
            records.refuse(
                wrong, f"{value!r} is blank, or not from {least:g} to {most:g}", f"It is {meaning}"
            )
            if name in curves:
                warn_of_percentage(name, column)
        else:
            if np.ndim(value) or isinstance(value, Mapping):
                raise ValueError(
                    f"{name} must be one number, or the name of a column. Add it to the members."
                )
            check_number(name, value := usual if value is None else value + 0, f"{usual}")
            if not least <= value <= most:
                raise DataError(f"{name} must be from {least:g} to {most:g}, not {value!r}. It is {meaning}.")
            column = np.full(len(records.frame), float(value))
        terms[name] = column
    return terms, curves


def warn_of_slips(terms: Mapping[str, np.ndarray], revaluation: Curve) -> None:
    """Warn of a guarantee in months, and of terms that do nothing without another."""
    warn_of_long_span("guarantee", terms["guarantee"].max(), _LONGEST_LIKELY_GUARANTEE)
    if (terms["married"] < 1).any() and not terms["spouse_share"].any():
        _warn("married has no effect, since no spouse has a pension. Give spouse_share=, such as 0.5.")
    if (terms["revaluation"].any() or revaluation.spots.any()) and not terms["retirement_age"].any():
        _warn("revaluation has no effect, since every pension is in payment. Give retirement_age=.")


def _warn(message: str) -> None:
    warnings.warn(message, SlipWarning, stacklevel=4)


def _column(records: Records, name: str, decimal: str | None) -> np.ndarray:
    codes, labels = records.labels(name) if records.column(name).dtype.kind not in "iuf" else (0, [])
    if labels and all(label.casefold() in _TRUTHS or not label for label in labels):
        return np.array([_TRUTHS.get(label.casefold(), np.nan) for label in labels], float)[codes]
    return read_numbers_in(records, name, decimal)
