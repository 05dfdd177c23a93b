"""A table as blocks: one quantity, for one population and sex, by year and age."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import PurePath

import numpy as np
import pandas as pd

from mortjax.data.labels import infer_age_widths, span_label
from mortjax.data.reading import headers, publishers
from mortjax.data.reading.duplicates import one_row_per_cell
from mortjax.data.reading.layouts import Layout, as_long, find_layout
from mortjax.data.reading.options import MAX_YEAR_SPAN, Options, check_cells, warn
from mortjax.data.reading.records import parsed, read_records
from mortjax.data.reading.sheets import Table
from mortjax.errors import DataError


@dataclass(frozen=True)
class Block:
    """``(year, age)`` values of "deaths", "exposure", "rate", or "january": exposure from head counts."""

    quantity: str
    values: np.ndarray
    years: np.ndarray
    year_widths: np.ndarray
    ages: np.ndarray
    age_widths: np.ndarray
    source: str
    sex: str | None = None
    place: str | None = None
    country: str | None = None  # as the title has it
    ignored: tuple[str, ...] = ()  # columns


def table_blocks(
    table: Table, file: str, place: str | None, holds: str | None, options: Options
) -> list[Block]:
    """Read a table. ``place`` and ``holds`` apply where its columns and its title do not say."""
    hints = [table.sheet or "", table.title, PurePath(file).name]
    if re.search(
        r"\(cohort|\bc(mx|exposures)\b|[fmb]ltcoh", f"{table.title} {headers.words(hints[-1])}", re.I
    ):
        raise _cohort_refusal(table)
    table = as_long(publishers.recognise(table, options), options)
    layout = find_layout(table, options)
    hinted = next(filter(None, map(headers.quantity_in, hints)), None)
    if headers.place_in_title(table.title):  # HMD's own title outranks any name
        hinted = holds = headers.quantity_in(table.title)
    quantity = holds or hinted
    if quantity is None and any(measure.quantity is None for measure in layout.measures):
        raise DataError(
            f"Cannot tell what the numbers in {table.name} are. Pass it as read_table(deaths, exposure), "
            "or say holds='rate', or put 'deaths', 'exposure' or 'rates' in its name."
        )

    measures = [measure._replace(quantity=measure.quantity or quantity) for measure in layout.measures]
    if options.sexes and set(options.sexes) <= {measure.sex for measure in measures}:
        measures = [measure for measure in measures if measure.sex in options.sexes]
    layout = layout._replace(measures=measures)
    by_sex = measures[0].sex is not None and "year" in layout.keys
    if (
        by_sex
        and quantity == "exposure"
        and re.search(r"population size|population.*\.txt", " ".join(hints), re.I)
    ):
        blocks = _from_january(table, layout, options)
    else:
        blocks = list(_blocks(table, layout, options))
    if by_sex and _is_cohort_shaped(blocks[0]):
        raise _cohort_refusal(table)

    sex, country = next(filter(None, map(headers.sex_in, hints)), None), headers.place_in_title(table.title)
    return [
        replace(
            block,
            sex=block.sex or sex,
            place=block.place or place or country,
            country=None if block.place else country,
        )
        for block in blocks
    ]


def period_widths(years: np.ndarray, stated: np.ndarray) -> np.ndarray:
    """Lengths for increasing periods, where ``stated`` gives none (NaN): bare years may mark 5-year steps."""
    steps = np.diff(years)
    if np.isnan(stated).all() and len(steps) > 1 and (steps == steps[0]).all():
        return np.full(len(years), steps[0])
    return np.nan_to_num(stated, nan=1).astype(int)


def _blocks(table: Table, layout: Layout, options: Options) -> Iterator[Block]:
    table, records = read_records(table, layout, options)
    first, last = records["year"].min(), records["year"].max()
    if last - first > MAX_YEAR_SPAN:
        raise DataError(
            f"The years in {table.name} run from {first:.0f} to {last:.0f}, over the limit of "
            f"{MAX_YEAR_SPAN} years. Is one mistyped?"
        )
    records = one_row_per_cell(table, layout, records, options)
    handled = {headers.plain(name) for name in (*options.where, *options.sum_over, "notes", "cohort")}
    ignored = tuple(table.header[i] for i in layout.others if headers.plain(table.header[i]) not in handled)
    keys = [key for key in ("population", "sex") if key in records]
    absent = size = 0
    for labels, rows in records.groupby(keys, sort=False) if keys else [((), records)]:
        named = dict(zip(keys, map(str, labels), strict=True))
        row, years, year_widths = _axis(rows, "year", table.name)
        column, ages, age_widths = _axis(rows, "age", table.name)
        size += len(years) * len(ages)
        check_cells(size, table.name)
        absent += len(years) * len(ages) - len(rows)
        for measure in layout.measures:
            values = np.full((len(years), len(ages)), np.nan)
            values[row, column] = rows[measure.column]
            yield Block(
                str(measure.quantity),
                values,
                years,
                period_widths(years, year_widths),
                ages,
                infer_age_widths(ages, age_widths),
                table.name,
                measure.sex or named.get("sex"),
                named.get("population"),
                ignored=ignored,
            )
    if absent:
        warn(f"{table.name} has no row for {absent} cell(s) of age and year; they are treated as missing.")


def _axis(rows: pd.DataFrame, name: str, source: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's position on an axis, and the axis's lower bounds and stated widths."""
    lower, first, position = np.unique(rows[name].to_numpy(dtype=int), return_index=True, return_inverse=True)
    stated = rows[f"{name}_width"].to_numpy()
    widths = np.nan_to_num(stated, nan=1, posinf=np.inf)
    if (clash := widths != widths[first][position]).any():
        at = position[clash.argmax()]
        one, other = span_label(lower[at], widths[first[at]]), span_label(lower[at], widths[clash.argmax()])
        raise DataError(f"The {name} groups {one} and {other} in {source} overlap. Keep one set of groups.")
    return position, lower, stated[first]


def _from_january(table: Table, layout: Layout, options: Options) -> list[Block]:
    """Exposure as the mean of the populations on two 1 Januaries, each within that year's borders.

    Where borders changed, ``1925-`` ends 1924 and ``1925+`` starts 1925.
    """
    column = layout.keys["year"]
    sign = parsed(table, column, lambda label: label[-1:])
    cells = table.cells.copy()
    cells[:, column] = parsed(table, column, lambda label: label.rstrip("+-")).astype(object)
    starts, ends = (
        _blocks(replace(table, cells=cells).rows(sign != other), layout, options) for other in "-+"
    )
    blocks = []
    for start, end in zip(starts, ends, strict=True):
        years, here, following = np.intersect1d(start.years, end.years - 1, return_indices=True)
        if not len(years):
            raise DataError(
                f"{table.name} needs populations on two successive 1 Januaries to give an exposure."
            )
        mean = (start.values[here] + end.values[following]) / 2
        blocks.append(
            replace(start, quantity="january", values=mean, years=years, year_widths=np.ones_like(years))
        )
    return blocks


def _is_cohort_shaped(block: Block) -> bool:
    """Whether the earliest rows lack their young ages and the latest their old ones, as cohorts do."""
    known = ~np.isnan(block.values[~np.isnan(block.values).all(axis=1)])
    if len(known) < 10 or block.ages[0] > 0 or block.ages[-1] < 80:
        return False
    return not known[:3, block.ages < 20].any() and not known[-3:, block.ages >= 60].any()


def _cohort_refusal(table: Table) -> DataError:
    return DataError(
        f"{table.name} holds cohort data: its 'Year' is the year of birth. The models need period data; "
        "download Deaths_1x1.txt and Exposures_1x1.txt, or the Lexis triangles."
    )
