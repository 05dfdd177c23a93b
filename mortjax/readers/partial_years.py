"""Years whose deaths cover only some months, and would give low rates against a whole year's population."""

import re

import numpy as np
import pandas as pd

from mortjax.errors import DataError
from mortjax.readers.headers import NAMES, plain
from mortjax.readers.notes import caution
from mortjax.readers.options import listing
from mortjax.readers.table import Table

_PARTS_OF_A_YEAR = {"week|woche|semaine": 52, "month|monat|mois": 12, "quarter|quartal|trimestre": 4}
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov)[a-z]*"
_PARTIAL = re.compile(
    r"partial|\bpart\b|incomplete|to.date|\bytd\b|so far|unvollst|partiel|parcial|parzial|\bhalf\b|\b[hq][1-4]\b"
    rf"|\b([1-9]|1[01]) months|\bweeks? (1\W+)?([1-4]?\d|5[01])\b(?!\W+5[23])"
    rf"|(jan[a-z]*\W+|\b(to|through|until) )(\d+ )?{_MONTH}",
    re.IGNORECASE,
)
_REMARK = re.compile(r"\b(partial|incomplete|ytd)\b", re.IGNORECASE)
_ABOUT_TIME = re.compile("|".join(["year|period|time|status|complete|note|flag|remark", *_PARTS_OF_A_YEAR]))


def parts_of_a_year(column: str) -> int | None:
    """How many make a year, if a column holds weeks, months or quarters."""
    return next((count for name, count in _PARTS_OF_A_YEAR.items() if re.search(name, plain(column))), None)


def labelled_partial(table: Table, year_column: int | None) -> np.ndarray:
    """A mask of the rows whose year, or a remark beside it, says that the year is not whole."""
    marked = np.zeros(len(table.cells), dtype=bool)
    for column, name in enumerate(table.header):
        if column == year_column or (_ABOUT_TIME.search(plain(name)) and "age" not in plain(name)):
            codes, labels = table.labels(column)
            pattern = _PARTIAL if column == year_column or plain(name) in NAMES["year"] else _REMARK
            marked |= np.array([bool(pattern.search(label)) for label in labels])[codes]
    return marked


def warn_of_one_part(table: Table) -> None:
    """Warn of deaths that are all of one week, month or quarter."""
    for i in table.others() if "deaths" in table.roles else ():
        labels = table.labels(i)[1] if parts_of_a_year(table.header[i]) else []
        if len(labels) == 1 and re.search(rf"\d|\b{_MONTH}", labels[0], re.IGNORECASE):
            caution(
                table.name,
                f"every row has the {table.header[i]} {labels[0]!r}. If the deaths are of that part of the year alone, "
                "and the exposure of all of it, the rates are too low.",
            )


def lacking_parts(records: pd.DataFrame, part: str, full: int) -> np.ndarray:
    """A mask of the rows in a population's first or last year, if that has fewer parts than its others."""
    short = np.zeros(len(records), dtype=bool)
    for rows in records.groupby(_places(records)).indices.values():
        years = records["year"].iloc[rows]
        counts = records[part].iloc[rows].groupby(years).nunique()
        # A middle year with few parts shows that rows without deaths are simply absent.
        needed = min(full, counts.iloc[1:-1].min() if len(counts) > 2 else counts.max())
        short[rows] = years.isin(counts.index[counts < needed])
    return short


def whole_years(source: str, records: pd.DataFrame, partial: np.ndarray) -> np.ndarray:
    """A mask of the rows to keep: those of every year in which their population has no partial row."""
    if not partial.any():
        return ~partial
    dropped = pd.Series(partial).groupby([_places(records), records["year"].to_numpy()]).transform("any")
    years = listing(np.unique(records["year"][partial]).astype(int))
    if dropped.all():
        raise DataError(
            f"{source} holds only a partial year ({years}). Rates need the deaths of whole years."
        )
    caution(source, f"left out the partial year(s) {years}, whose deaths do not cover the whole year.")
    return ~dropped.to_numpy()


def _places(records: pd.DataFrame) -> np.ndarray:
    return records["population"].to_numpy() if "population" in records else np.zeros(len(records))
