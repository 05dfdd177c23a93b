"""The columns of the records other than dates: who died, the groups, and the amounts."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mortjax.data.labels import known_sex
from mortjax.data.words import one_spelling
from mortjax.errors import DataError
from mortjax.readers.headers import plain, text
from mortjax.readers.notes import note
from mortjax.readers.numbers import read_numbers
from mortjax.readers.options import listing
from mortjax.readers.policies.records import Records
from mortjax.readers.table import Table

_DIED = re.compile(
    r"true|y|yes|d|dead|died|death|deceased|deathclaim|dth|ja|oui|tod|tot|verstorben|deces|decede"
)
_LIVED = re.compile(
    r"|false|n|no|a|l|w|alive|living|active|inforce|open|current|inpayment|pensioner|retired|retirement|deferred|"
    r"censored|survived|lapsed?|surrender(ed)?|withdraw(n|al)|withdrew|left|leaver|exit(ed)?|transfer(red)?(out)?|"
    r"matur(ed|ity)|expir(ed|y)|cancell?ed|commuted|paidup|nein|non|lebt|aktiv|storno|vivant"
)


def read_deaths(records: Records, name: str, death_codes: Any) -> np.ndarray:
    """A mask of the records that end in death."""
    codes, labels = records.labels(name)
    labels = [label.removesuffix(".0").casefold() for label in labels]
    if death_codes is not None:
        listed = death_codes if isinstance(death_codes, list | tuple | set) else [death_codes]
        wanted = {text(code).removesuffix(".0").casefold() for code in listed}
        if not wanted & set(labels):
            raise DataError(
                f"{records.name} has no {listing(wanted)} under {name!r}; it has {listing(labels)}."
            )
        return np.isin(labels, list(wanted))[codes]
    died = np.array([label == "1" or bool(_DIED.fullmatch(plain(label))) for label in labels])
    lived = np.array([label == "0" or bool(_LIVED.fullmatch(plain(label))) for label in labels])
    if (unknown := ~died & ~lived).any():
        records.refuse(
            unknown[codes],
            f"cannot tell whether {listing(np.array(labels)[unknown])} under {name!r} is a death",
            f"Of its labels, {listing(labels, 12)}, list those that are in death_codes=",
        )
    if died.any():
        note(
            records.name,
            f"a record ends in death where {name!r} is {listing(dict.fromkeys(np.array(labels)[died]))}.",
        )
    return died[codes]


def read_groups(records: Records, by: Sequence[str]) -> tuple[np.ndarray, list[str], list[str] | None]:
    """Each record's group, the groups' names, and their sexes if a column gives them."""
    group = np.zeros(len(records.frame), dtype=np.int64)
    names: list[tuple[str, ...]] = [()]
    sex_at = None
    for at, column in enumerate(by):
        codes, labels = records.labels(column)
        records.refuse(
            (np.array(labels) == "")[codes], f"{column!r} is blank", "Fill it in, or leave those rows out"
        )
        sexes = [known_sex(label) for label in labels]
        is_sex = {*sexes} == {"female", "male"} or (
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
    column = records.column(name)
    if pd.api.types.is_numeric_dtype(column):
        amounts = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        codes, distinct = pd.factorize(column.astype(object).where(column.notna(), ""))
        cells = [re.sub(r"[$£€¥]", "", cell) if isinstance(cell, str) else float(cell) for cell in distinct]
        first = records.frame.index[np.unique(codes, return_index=True)[1]].to_numpy()
        table = Table(records.name, [name], np.array(cells, dtype=object)[:, None], first)
        amounts = read_numbers(table, [0], decimal)[codes, 0]
    records.refuse(
        ~np.isfinite(amounts) | (amounts < 0), f"{name!r} is blank or negative", "Give each an amount"
    )
    return amounts
