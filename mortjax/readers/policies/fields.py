"""The columns of the records other than dates: who died, the groups, and the amounts."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mortjax.data.labels import MAX_AGE, known_sex, parse_sex
from mortjax.data.words import one_spelling
from mortjax.errors import DataError, SlipWarning
from mortjax.readers.headers import plain, text
from mortjax.readers.notes import caution, note
from mortjax.readers.numbers import read_numbers
from mortjax.readers.options import listing
from mortjax.readers.policies.dates import birthday
from mortjax.readers.policies.records import Records
from mortjax.readers.table import Table

_DIED = re.compile(
    r"true|y|yes|d|dead|died|death|deceased|deathclaim|dth|ja|oui|tod|tot|verstorben|deces|decede"
)
_SPEAKS_OF_DEATH = re.compile(
    r"(?<!no)(?<!not)(dea(d|th)|died|deceas|dth|[gr]storben|dece[sd]|fal+ec|overle[di]|passedaway)|"
    r"^(de?cd?|decsd|dod|dode?|rip|x?mort(e|o|ality)?|muert[aeo]|defunt[ao]|obito?|avliden|kuollut|todesfall)$"
)
_LEFT = re.compile(
    r"lapsed?|surrender(ed)?|withdraw(n|al)|withdrew|left|leaver|exit(ed)?|transfer(red)?(out)?|matur(ed|ity)|"
    r"expir(ed|y)|cancell?ed|commuted|storno"
)
_LIVED = re.compile(
    r"|false|n|no|a|l|w|alive|living|active|inforce|open|current|inpayment|pensioner|retired|retirement|deferred|"
    r"annuitant|beneficiary|spouse|widow(er)?|depend[ae]nt|"
    rf"censored|survived|paidup|nein|non|lebt|aktiv|vivant|{_LEFT.pattern}"
)
_MOST_GROUPS = 50
_OUTLYING = 6  # standard deviations of the log amount


def read_deaths(records: Records, name: str, death_codes: Any, ended: np.ndarray) -> np.ndarray:
    """A mask of the records that end in death. ``ended`` marks those that have a date of exit."""
    codes, written = records.labels(name)
    labels = np.array([label.removesuffix(".0").casefold() for label in written])

    def marked(test: Callable[[str], Any]) -> np.ndarray:
        return np.array([bool(test(plain(label))) for label in labels])

    if death_codes is None:
        died = (labels == "1") | marked(_DIED.fullmatch)
        unknown = ~died & (labels != "0") & ~marked(_LIVED.fullmatch)
        records.refuse(
            unknown[codes],
            f"cannot tell whether {listing(labels[unknown])} under {name!r} is a death",
            f"Of its labels, {listing(labels, 12)}, list those that are in death_codes=",
        )
    else:
        listed = list(death_codes) if pd.api.types.is_list_like(death_codes) else [death_codes]
        wanted = [text(code).removesuffix(".0").casefold() for code in listed]
        if not (died := np.isin(labels, wanted)).any():
            raise DataError(
                f"{records.name} has no {listing(wanted)} under {name!r}; it has {listing(labels)}."
            )
        missed = ~died & (marked(_DIED.fullmatch) | marked(_SPEAKS_OF_DEATH.search))
        missed &= np.bincount(codes, ended) > 0
        records.warn(
            missed[codes],
            f"{listing(labels[missed])} under {name!r} is not in death_codes=, so it counts as an exit",
            f"If it is a death, pass death_codes={[*dict.fromkeys([*wanted, *labels[missed].tolist()])]}",
        )
    records.warn(
        (marked(lambda label: not label) & ~died)[codes] & ended,
        f"there is an exit, but {name!r} is blank, so it is not counted as a death",
        "Fill in each as 'dead' or 'lapsed'",
    )
    records.warn(
        (marked(_LEFT.fullmatch) & ~died)[codes] & ~ended,
        f"{name!r} says that the life left, but there is no date of exit, so it stays at risk",
        "Fill in the date",
    )
    if died.any():
        others = f", and not where it is {listing(dict.fromkeys(labels[~died]))}" * (not died.all())
        note(
            records.name,
            f"a record ends in death where {name!r} is {listing(dict.fromkeys(labels[died]))}{others}.",
        )
    return died[codes]


def warn_of_the_dead(records: Records) -> None:
    """Warn of deaths in a table that should hold only the living."""
    for name in records.frame.columns:
        if re.fullmatch("status|dead|died|deceased|death", plain(name)):
            codes, labels = records.labels(name)
            # A status of "D" may be deferred, and one of 1 anything.
            words = _SPEAKS_OF_DEATH.search if plain(name) == "status" else _DIED.fullmatch
            flags = () if plain(name) == "status" else ("1", "1.0")
            records.warn(
                np.array([bool(words(plain(label))) or label in flags for label in labels])[codes],
                f"{name!r} says that the member has died, but every row is valued as alive",
                "Keep only those who were alive on the date, and drop that column",
            )


def read_births(records: Records, name: str, entered: np.ndarray, decimal: str | None) -> np.ndarray:
    """The days of birth that make a column of ages exact on the day of entry."""
    ages = read_numbers_in(records, name, decimal)
    records.refuse(
        ~((ages >= 0) & (ages < MAX_AGE)),
        f"{name!r} is not an age from 0 to {MAX_AGE - 1}",
        "Give each age in years, or name a column of dates of birth with birth=",
    )
    whole = ages.astype(int)
    if (ages == whole).all():
        note(
            records.name, f"{name!r} is taken as the exact age at entry. If it is age last birthday, add 0.5."
        )
    born = birthday(entered, -whole)
    born -= birthday(born, whole) > entered  # an entry on 29 February
    return born - np.round((ages - whole) * 365.25).astype(int)


def stated_sex(records: Records, sex: Any, of_groups: list[str] | None) -> list[str]:
    """The sexes to record. ``sex=`` only labels the lives, though it is easily taken to choose among them."""
    if known_sex(sex) is None or not isinstance(sex, str):
        raise DataError(
            f"sex= labels lives that are all 'female', 'male' or 'total', and cannot be {sex!r}. To split them "
            "by a column of sexes, name it in by=."
        )
    for column in records.frame.columns:
        if re.search("sex|gender", plain(column)) and known_sex(sex) != "total":
            codes, labels = records.labels(column)
            records.warn(
                np.array([known_sex(label) not in (None, known_sex(sex)) for label in labels])[codes],
                f"{column!r} is not {sex!r}, but sex= leaves no life out",
                f"Split the lives with by={column!r}",
            )
    return of_groups or [parse_sex(sex)]


def read_groups(records: Records, by: Sequence[str]) -> tuple[np.ndarray, list[str], list[str] | None]:
    """Each record's group, the groups' names, and their sexes if a column gives them."""
    group = np.zeros(len(records.frame), dtype=np.int64)
    names: list[tuple[str, ...]] = [()]
    sex_at, has_sexes = None, {*map(plain, records.frame.columns)} & {"sex", "gender"}
    for at, column in enumerate(by):
        codes, labels = records.labels(column)
        records.refuse(
            (np.array(labels) == "")[codes], f"{column!r} is blank", "Fill it in, or leave those rows out"
        )
        if len(labels) > max(_MOST_GROUPS, len(codes) / 10):
            caution(
                records.name,
                f"by={column!r} makes {len(labels):,} groups of {len(codes):,} records. Put its values into bands, "
                "or weight the lives by it with amount=.",
                SlipWarning,
            )
        sexes = [known_sex(label) for label in labels]
        # Beside a column of sexes, "M" and "W" are something else, such as manual and white-collar.
        is_code = has_sexes and any(len(label) == 1 and label not in "FMfm" for label in labels)
        is_sex = ({*sexes} == {"female", "male"} and not is_code) or (
            None not in sexes and re.search("sex|gender", plain(column))
        )
        if is_sex and sex_at is None:
            labels, sex_at = [str(sex) for sex in sexes], at
        spelling = one_spelling(labels)
        distinct, merged = np.unique([spelling[label] for label in labels], return_inverse=True)
        group, pairs = pd.factorize(group * len(distinct) + merged[codes], sort=True)
        names = [(*names[pair // len(distinct)], str(distinct[pair % len(distinct)])) for pair in pairs]
    return (
        group,
        [" ".join(name) for name in names],
        None if sex_at is None else [name[sex_at] for name in names],
    )


def read_amounts(records: Records, name: str, decimal: str | None) -> np.ndarray:
    """Each record's amount. Text may have a currency sign and thousands separators."""
    amounts = read_numbers_in(records, name, decimal)
    records.refuse(
        ~np.isfinite(amounts) | (amounts < 0), f"{name!r} is blank or negative", "Give each an amount"
    )
    if not amounts.any():
        raise DataError(f"{records.name}: {name!r} is zero for every life. Name a column of amounts.")
    low, middle, high = np.quantile(amounts[amounts > 0], [0.25, 0.5, 0.75], method="lower")
    outlying = amounts > middle * max(100, (high / low) ** (_OUTLYING / 1.35))
    if re.fullmatch(r"9{5,}", str(int(top := amounts.max()))) and top > middle:
        outlying |= amounts == top
    records.warn(
        outlying,
        f"{name!r} is as much as {top:,.0f}, where the median is {middle:,.0f}",
        "If that is a placeholder or in another unit, correct it",
    )
    return amounts


def read_numbers_in(records: Records, name: str, decimal: str | None) -> np.ndarray:
    """A column of numbers, with NaN for blanks."""
    column = records.column(name)
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    codes, distinct = pd.factorize(column.astype(object).where(column.notna(), ""))
    cells = [cell if isinstance(cell, int | float) else re.sub(r"[$£€¥]", "", str(cell)) for cell in distinct]
    first = records.frame.index[np.unique(codes, return_index=True)[1]].to_numpy()
    table = Table(records.name, np.array(cells, dtype=object)[:, None], first, header=[name])
    return read_numbers(table, [0], decimal)[codes, 0]
