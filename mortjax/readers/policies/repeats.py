"""Records that count one life twice."""

import numpy as np
import pandas as pd

from mortjax.errors import DataError
from mortjax.readers.notes import caution
from mortjax.readers.policies.records import Records, hashable


def refuse_overlaps(
    records: Records, name: str, entry: np.ndarray, exit: np.ndarray, died: np.ndarray
) -> None:
    """Refuse two records with one identifier that cover the same day, or a record that follows a death."""
    column = records.column(name)
    records.refuse((column.isna() | (column == "")).to_numpy(dtype=bool), f"{name!r} is blank", "Fill it in")
    codes = pd.factorize(column)[0]
    rows = np.flatnonzero(np.bincount(codes)[codes] > 1)
    rows = rows[np.lexsort((died[rows], exit[rows], entry[rows], codes[rows]))]
    before, after = rows[:-1], rows[1:]
    if (clash := (codes[before] == codes[after]) & ((entry[after] < exit[before]) | died[before])).any():
        pairs = pd.unique(np.column_stack([before[clash], after[clash]]).ravel())
        raise DataError(
            f"{records.name}, {records.rows(pairs)}: duplicate records of one {name!r} overlap in time, or follow a "
            "death. Remove or merge them."
        )


def warn_of_copies(records: Records, *dates: np.ndarray) -> None:
    """Warn of rows that are the same in every column. Without an identifier they may be different people."""
    key = np.zeros(len(records.frame), dtype=np.int64)
    for days in dates:  # only rows with the same dates need be compared in full
        key = key * 1_000_003 + days
    rows = np.flatnonzero(pd.Series(key).duplicated(keep=False))
    copies = records.frame.iloc[rows].apply(hashable).duplicated(keep=False).to_numpy()
    if copies.any():
        together = rows[copies][np.argsort(pd.factorize(key[rows[copies]])[0], kind="stable")]
        caution(
            records.name,
            f"{records.rows(together)} are duplicates in every column, and each is counted as a life. If they are "
            "copies, remove them; if not, name a column that tells the lives apart with id=.",
        )
