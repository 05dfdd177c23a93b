"""Small counts that a publisher hides. They are not missing at random: without them, rates are too high."""

import re

import numpy as np
import pandas as pd

from mortjax.data.censored import smooth_means, within_range
from mortjax.readers.notes import caution
from mortjax.readers.numbers import looks_numeric
from mortjax.readers.options import SPLIT, check_cells
from mortjax.readers.table import Table

_BELOW = re.compile(r"(<=?|\u2264)\s*([1-9]\d?)")
_MARK = re.compile(r"[sS<\u2264]")
_CELL = ["year", "year_width", "age", "age_width"]
_IMPOSSIBLE, _STRONG_EVIDENCE = -20.0, 3.0  # a log probability, and a log likelihood ratio


def hidden_ranges(table: Table, column: int) -> np.ndarray | None:
    """``(row, 2)``: the fewest and most deaths behind ``Suppressed`` or ``<5``; None if no cell is hidden."""
    if not _MARK.search(" ".join(map(str, table.cells[:, column].tolist()))):
        return None
    codes, labels = table.labels(column)
    ranges = np.full((len(labels), 2), np.nan)
    for i, label in enumerate(labels):
        if below := _BELOW.fullmatch(label):
            ranges[i] = 1, max(int(below[2]) - (below[1] == "<"), 1)
        elif label.casefold() == "suppressed":
            ranges[i] = table.facts.suppressed or _range_not_shown(labels)
    return None if np.isnan(ranges).all() else ranges[codes]


def _range_not_shown(labels: list[str]) -> tuple[float, float]:
    """1 to 9, unless smaller counts are shown. If even a 1 or a 2 is, size is not why cells are hidden."""
    shown = {label.removesuffix(".0") for label in labels if looks_numeric(label)}
    least = next((count for count in range(1, 10) if str(count) in shown), 10)
    return (1, least - 1) if least > 2 else (np.nan, np.nan)


def fill_hidden(table: Table, records: pd.DataFrame, series: list[str]) -> pd.DataFrame:
    """Give each hidden count its expectation. The columns ``series`` tell the grids of cells apart."""
    if "deaths" not in records or ("low" not in records and table.facts.absent is None):
        return records
    shown = records["deaths"]
    records = records.assign(
        absent=False, **{end: records.get(end, shown).fillna(shown) for end in ("low", "high")}
    )
    if table.facts.absent is not None:
        records = _with_absent_rows(table.name, records, series)
        ranges = [*map(table.facts.absent, records["year"][records["absent"]])]
        records.loc[records["absent"], ["low", "high"]] = np.reshape(ranges, (-1, 2))
    hidden = (records["deaths"].isna() & records["low"].notna()).to_numpy()
    ends, absent = records[["low", "high"]].to_numpy(copy=True), records["absent"].to_numpy(dtype=bool)
    means = _means(records, series, ends, hidden)
    if not (absent.any() or (shown == 0).any() or table.facts.absent):  # no zeros, or they are hidden too
        wider = np.where(hidden[:, None], ends * [0, 1], ends)
        lower = _means(records, series, wider, hidden)
        if _log_likelihood(lower, wider) > _log_likelihood(means, ends) + _STRONG_EVIDENCE:
            ends, means = wider, lower

    filled = np.flatnonzero(hidden & ~np.isnan(means))
    log_probability, expected, _ = within_range(means[filled], *ends[filled].T)
    possible = (log_probability > _IMPOSSIBLE) | ~absent[filled]  # else the row was deleted, not hidden
    filled = filled[possible]
    records.loc[records.index[filled], "deaths"] = expected[possible]
    _report(table.name, ends[filled], absent[filled], int((hidden & ~absent).sum()))
    return records[~absent | records["deaths"].notna()]


def _means(records: pd.DataFrame, series: list[str], ends: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """Expected deaths in each series that has a hidden cell; NaN where there is no exposure."""
    year, age, width = (records[name].to_numpy(dtype=float) for name in ("year", "age", "age_width"))
    width = np.nan_to_num(width, nan=1, posinf=10)
    lived = np.asarray(records.get("exposure", width))
    middle = np.where(age > 0, age + (width - 1) / 2, 0)
    means = np.full(len(records), np.nan)
    for rows in records.groupby(series or np.zeros(len(records))).indices.values():
        rows = rows[(lived[rows] > 0) & (ends[rows, 0] >= 0)]
        if hidden[rows].any():
            means[rows] = smooth_means(year[rows], middle[rows], ends[rows, 0], ends[rows, 1], lived[rows])
    return means


def _log_likelihood(means: np.ndarray, ends: np.ndarray) -> float:
    fitted = ~np.isnan(means)
    return within_range(means[fitted], *ends[fitted].T)[0].sum()


def _with_absent_rows(source: str, records: pd.DataFrame, series: list[str]) -> pd.DataFrame:
    """Add the rows that each series lacks, with the exposure of the same age in the years around."""
    axes = [records[names].drop_duplicates() for names in (series, _CELL[:2], _CELL[2:]) if names]
    size = int(np.prod([len(axis) for axis in axes]))
    if size == len(records):
        return records
    check_cells(size, source, SPLIT)
    grid = axes[0]
    for axis in axes[1:]:
        grid = grid.merge(axis, how="cross")
    full = grid.merge(records, how="left", on=[*series, *_CELL]).sort_values(["year", "age"], kind="stable")
    full["absent"] = full["absent"].isna()
    if "exposure" not in full:
        return full

    lived = full["exposure"]
    people = [full[name] for name in ("population", "sex", "year", "age") if name in full]
    if len(people) - 2 < len(series) and (lived.groupby(people).nunique() <= 1).all():
        lived = lived.groupby(people).transform("first")  # causes of death share one population
    within = [full[name] for name in series]
    lived = lived.groupby([*within, full["age"]]).transform(lambda x: x.interpolate(limit_direction="both"))
    # An age that has no row in any year lies between its neighbours.
    width = full["age_width"].fillna(1).replace(np.inf, np.nan)
    between = (lived / width).groupby([*within, full["year"]]).transform(lambda x: x.interpolate().bfill())
    counted = full["exposure"].notna().groupby(full["age"]).transform("any")
    full["exposure"] = full["exposure"].mask(full["absent"], lived.fillna((between * width).where(counted)))
    return full


def _report(source: str, ends: np.ndarray, absent: np.ndarray, suppressed: int) -> None:
    def filling(rows: np.ndarray) -> str:
        low, high = ends[rows, 0].min(), ends[rows, 1].max()
        if high == 0:
            return "no deaths"
        return (
            f"{low:.0f} to {high:.0f} deaths, and were filled with their expectation given the cells around"
        )

    if (~absent).any():
        caution(source, f"{(~absent).sum()} count(s) marked Suppressed or the like hide {filling(~absent)}.")
    if unfilled := suppressed - (~absent).sum():
        caution(source, f"{unfilled} Suppressed count(s) have no exposure, and are treated as missing.")
    if absent.any():
        caution(
            source,
            f"by its notes, {absent.sum()} absent row(s) had {filling(absent)}. Their population is "
            "interpolated; an export that shows zero and suppressed values gives it exactly.",
        )
