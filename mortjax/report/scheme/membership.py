"""What a file of members holds: its columns, the date of valuation, and who is in force on that date."""

import datetime
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mortjax.actuarial.scheme.members import TERMS, valuation_day
from mortjax.errors import DataError
from mortjax.readers.headers import plain
from mortjax.readers.options import listing
from mortjax.readers.policies.dates import NEVER, birthday, holds_dates, read_dates
from mortjax.readers.policies.fields import read_deaths
from mortjax.readers.policies.records import Records, load_records
from mortjax.readers.policies.study import Study, read_study
from mortjax.report.scope import Choice

#: The usual names of each column, the likeliest first.
NAMES = {
    "birth": ("dob", "date of birth", "birth", "birth date", "born"),
    "sex": ("sex", "gender"),
    "amount": ("pension", "annual pension", "amount", "annual amount", "benefit", "annuity"),
    "entry": ("start", "entry", "start date", "entry date", "date of entry", "joined", "commencement"),
    "exit": ("end", "exit", "end date", "exit date", "date of exit", "left"),
    "died": ("died", "dead", "date of death", "dod", "death date", "death", "status"),
}
_ENDING = re.compile("(?!.*(spouse|partner)).*(death|died|ceas|cessation|terminat|exit)")
_YEARS_STUDIED = 10


class Membership(NamedTuple):
    """The records, as the valuation and the study of experience take them."""

    in_force: Records  # with the births as dates
    columns: dict[str, Any]  # by role, and by the name of a term
    date: str
    study: Study | None  # if the records say when each life entered and how it left
    account: dict[str, int]  # what became of every record
    choices: list[Choice]


def read_membership(table: Any, named: Mapping[str, Any], date: str | None, **reading: Any) -> Membership:
    """Read the members. Columns that are not ``named`` are found by their usual names."""
    records, columns = _with_columns(table, named)
    dated: dict[str, Any] = {role: columns[role] for role in ("entry", "exit") if role in columns}
    if "died" in columns and not reading["death_codes"] and holds_dates(records, columns["died"]):
        dated["died"] = columns["died"]
    chosen = None if date is None else valuation_day(date)
    days = read_dates(records, [*dated.values()], reading["dayfirst"], columns["birth"], chosen)
    blank = np.full(len(records.frame), NEVER)
    entered, ended, died = (
        days[dated[role]] if role in dated else blank for role in ("entry", "exit", "died")
    )
    left, dead = np.minimum(ended, died), died < NEVER
    if "died" in columns and "died" not in dated:
        dead = read_deaths(records, columns["died"], reading["death_codes"], left < NEVER)
    records.refuse((left < entered) & (entered < NEVER), "the exit is before the entry", "Correct the dates")

    known, today = np.concatenate([entered, left]), valuation_day(datetime.date.today())
    if chosen is not None:
        day, why = chosen, "You chose it."
    elif (left <= today).any():  # a later date is a plan, such as of a retirement
        day, why = int(known[known <= today].max()) + 1, "This is the day after the last date in the records."
    else:
        day, why = today, "This is today, since the records have no past dates of exit."
    gone = (left < day) | (dead & (left == NEVER))
    later = ~gone & (entered > day) & (entered < NEVER)
    account = {"valued": ~gone & ~later, "died": gone & dead, "left": gone & ~dead, "joined later": later}
    if not account["valued"].any():
        raise DataError(f"No member of {records.name} is in force on {_text(day)}. Give another --date.")
    _warn_of_unused(records, columns, account, named.get("retirement_age") is not None)
    found = ", ".join(f"{role}: {name}" for role, name in columns.items())
    choices = [
        Choice("Date", _text(day), why, "--date"),
        Choice(
            "Columns", found, "Those not named were found by their usual names.", "--birth, --amount, --exit"
        ),
    ]

    study = None
    if "entry" in columns and "died" in columns and len(dated) > 1 and (dead & (left < day)).any():
        since = reading.pop("since") or _text(max(_start_of_study(day), entered.min()))
        roles = {"exit": columns["died"]} | {role: columns[role] for role in NAMES if role in columns}
        roles.pop("sex", None)
        study = read_study(records, **roles, window=(since, _text(day - 1)), **reading)
        why = f"By default these are the last {_YEARS_STUDIED} years, or all that the records have."
        choices.append(Choice("Experience", f"{since} to {_text(day - 1)}", why, "--since"))
    else:
        why = "The records lack dates of entry, or dated deaths, so the reference is used as it stands."
        records.warn(
            dead & (left == NEVER),
            f"{columns.get('died')!r} is read as a death with no date, so the member is not valued",
            "If it means something else, such as deferred, name the status for death with --death-code",
        )
        choices.append(Choice("Experience", "None", why, "--entry, --exit, --died"))
    # Those who died after the date were alive on it.
    living = records.frame[account["valued"]].drop(columns=[x for x in [columns.get("died")] if x])
    # The other dates may have settled the order of day and month, or the century.
    born = days[columns["birth"]][account["valued"]]
    living[columns["birth"]] = np.where(born < NEVER, born.astype("datetime64[D]"), np.datetime64("NaT", "D"))
    in_force = replace(records, frame=living)
    counts = {outcome: int(rows.sum()) for outcome, rows in account.items()}
    return Membership(in_force, columns, _text(day), study, counts, choices)


def _warn_of_unused(
    records: Records, columns: Mapping[str, Any], account: Mapping[str, np.ndarray], retires: bool
) -> None:
    """Warn of columns that say that a pension has ended or has not begun, where the valuation does otherwise."""

    def says(name: Any, pattern: str) -> np.ndarray:
        codes, labels = records.labels(name)
        return np.array([bool(re.search(pattern, plain(label))) for label in labels])[codes]

    for name in records.frame.columns:
        if name not in columns.values() and _ENDING.match(plain(name)) and holds_dates(records, name):
            records.warn(
                says(name, r"\d") & account["valued"],
                f"{name!r} has a date, but is not read, so the member is valued",
                "If the pension ends then, name that column with --died or --exit",
            )
        elif "status" in plain(name):
            deferred = says(name, "defer|preserved")
            records.warn(
                deferred & account["valued"] & (not retires and "retirement_age" not in columns),
                f"{name!r} says deferred, but the pension is valued as in payment",
                "Give --retirement-age",
            )
            records.warn(
                deferred & (account["left"] | account["joined later"]),
                f"{name!r} says deferred, but the dates put the member out of force, and so out of the liability",
                "Date the entry and the exit by membership, and not by service or by payment",
            )


def _start_of_study(day: int) -> int:
    """Some years before ``day``, but not so late in a year that a few days of it would show as a year."""
    start = birthday(np.array(day), -_YEARS_STUDIED)
    return int(
        max(
            start,
            (start + 31).astype("datetime64[D]").astype("datetime64[Y]").astype("datetime64[D]").astype(int),
        )
    )


def _text(day: Any) -> str:
    return str(np.datetime64(int(day), "D"))


def _with_columns(table: Any, named: Mapping[str, Any]) -> tuple[Records, dict[str, Any]]:
    usual = {role: (named[role],) if named.get(role) else names for role, names in NAMES.items()}
    errors = []
    for birth in usual["birth"]:
        try:
            records = load_records(table, [birth, *usual["sex"], *usual["amount"], *usual["entry"]], None)
            break
        except DataError as error:
            errors.append(error)
    else:
        raise DataError(f"{errors[0]} Name the columns with --birth, --sex and --amount.")
    present = {plain(name): name for name in records.frame.columns}
    columns = {}
    for role, names in (usual | {term: (term,) for term in TERMS if named.get(term) is None}).items():
        if found := [present[plain(name)] for name in names if plain(name) in present]:
            columns[role] = found[0]
        elif named.get(role) or role in ("birth", "amount"):
            raise DataError(
                f"{records.name} has no column {names[0]!r}; it has {listing(records.frame.columns, 20)}. Name the "
                f"right one with --{role}."
            )
    return records, columns
