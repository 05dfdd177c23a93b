"""A table as blocks of deaths, exposure or rates."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import PurePath

import numpy as np
import pandas as pd

from mortjax.data.labels import infer_age_widths, span_label
from mortjax.errors import DataError
from mortjax.readers import headers, publishers
from mortjax.readers.age_groups import without_subtotals
from mortjax.readers.block import Block, period_widths
from mortjax.readers.duplicates import one_row_per_cell
from mortjax.readers.head_counts import between_counts, exposure_kind
from mortjax.readers.layouts import Layout, Measure, by_indicator, find_layout
from mortjax.readers.notes import note
from mortjax.readers.options import MAX_YEAR_SPAN, Options, check_cells, warn
from mortjax.readers.probabilities import as_rates
from mortjax.readers.records import read_records, rows_where
from mortjax.readers.reshaping import as_long
from mortjax.readers.table import Table

# For each column of numbers, what to multiply it by and its kind of exposure.
Units = dict[int, tuple[float, str]]


def table_blocks(table: Table, file: str, place: str | None, options: Options) -> list[Block]:
    """Read a table. ``place`` applies where its columns and its title do not say."""
    if re.search(
        r"\(cohort|\bc(mx|exposures)\b|[fmb]ltcoh",
        f"{table.title} {headers.words(PurePath(file).name)}",
        re.I,
    ):
        raise _cohort_refusal(table)
    table = rows_where(as_long(publishers.recognise(table, options), options), options)
    hints = [table.sheet or "", table.title, PurePath(file).name]
    sex = next(filter(None, map(headers.sex_in, hints)), table.facts.sex)
    country = headers.place_in_title(table.title)
    return [
        replace(
            as_rates(block),
            sex=block.sex or sex,
            place=block.place or place or country or table.facts.place,
            country=None if block.place else country,
        )
        for part in by_indicator(table, options)
        for block in _converted(part, hints, options)
    ]


def _converted(table: Table, hints: list[str], options: Options) -> list[Block]:
    layout = find_layout(table, options)
    titled = [measure.column for measure in layout.measures if measure.quantity is None]
    measures = [m._replace(quantity=_quantity(table, m, hints, options)) for m in layout.measures]
    if options.sexes and set(options.sexes) <= {measure.sex for measure in measures}:
        measures = [measure for measure in measures if measure.sex in options.sexes]
    layout = layout._replace(measures=measures)

    units: Units = {}
    for measure in measures:
        name = table.title if measure.column in titled else table.header[measure.column]
        scale = headers.scale_in(name, str(measure.quantity)) if table.facts.scale == 1 else table.facts.scale
        if scale != 1:
            note(
                table.name, f"its {measure.quantity} values were multiplied by {scale:g}, to undo their unit."
            )
        is_exposure = measure.quantity == "exposure"
        units[measure.column] = (
            scale,
            exposure_kind(table, layout, measure, hints, options) if is_exposure else "central",
        )

    starts, ends = _either_side_of_borders(table, layout, units)
    blocks = list(_blocks(starts, layout, units, options))
    closing = blocks if ends is starts else _blocks(ends, layout, units, options)
    blocks = [between_counts(start, end) for start, end in zip(blocks, closing, strict=True)]
    if measures[0].sex is not None and "year" in layout.keys and _is_cohort_shaped(blocks[0]):
        raise _cohort_refusal(table)
    return blocks


def _quantity(table: Table, measure: Measure, hints: list[str], options: Options) -> str:
    """What a column holds: by its name, its publisher, the caller's word, or the title and the file's name."""
    hinted = next(filter(None, map(headers.quantity_in, hints)), None)
    if measure.quantity == "rate" and "rate" not in table.facts.columns:
        # Actuaries call q a rate too, so only mx and the caller's own word are proof against it.
        vague = not re.search(r"mx|central", headers.plain(table.header[measure.column]))
        if options.holds == "q" or (
            vague and hinted == "q" and not options.holds and "rate" not in options.columns
        ):
            return "q"
    if measure.quantity in headers.QUANTITIES:
        return str(measure.quantity)
    if headers.place_in_title(table.title):  # HMD's own title outranks any name
        hinted = headers.quantity_in(table.title)
    elif given := table.facts.quantity or options.holds:
        return given
    elif other := headers.NOT_MORTALITY.search(headers.words(" ".join(hints))):
        raise DataError(
            f"{table.name} seems to hold something other than mortality, since it speaks of {other[0]!r}. If it "
            "does hold deaths, rates or probabilities of dying, say which with holds=."
        )
    elif options.beside_exposure:
        by_name = headers.quantity_in(hints[-1]) not in (None, "deaths", "exposure")
        by_title = hinted not in (None, "deaths", "exposure") and "deaths" not in " ".join(hints).casefold()
        hinted = hinted if by_name or by_title else "deaths"
    if hinted not in headers.QUANTITIES:
        raise DataError(
            f"Cannot tell what the numbers in {table.name} are. Say holds='rate' for central death rates, "
            "holds='q' for probabilities of dying, or holds='survivors'. Pass counts as read_table(deaths, exposure)."
        )
    return str(hinted)


def _either_side_of_borders(table: Table, layout: Layout, units: Units) -> tuple[Table, Table]:
    """The counts that start years and those that end them: in HMD, ``1925-`` ends 1924 and ``1925+`` starts 1925."""
    column = layout.keys.get("year")
    if column is None or not any(kind == "january" for _, kind in units.values()):
        return table, table
    sign = table.each(column, lambda label: label[-1:] if label[:-1].isdigit() else "")
    if not np.isin(sign, ["+", "-"]).any():
        return table, table
    bare = table.with_column(
        table.header[column], table.each(column, lambda label: label.rstrip("+-")).astype(object)
    )
    return bare.rows(sign != "-"), bare.rows(sign != "+")


def _blocks(table: Table, layout: Layout, units: Units, options: Options) -> Iterator[Block]:
    table, records = read_records(table, layout, options)
    first, last = records["year"].min(), records["year"].max()
    if last - first > MAX_YEAR_SPAN:
        raise DataError(
            f"The years in {table.name} run from {first:.0f} to {last:.0f}, over the limit of "
            f"{MAX_YEAR_SPAN} years. Is one mistyped?"
        )
    records = one_row_per_cell(table, layout, records, options)
    handled = {
        headers.plain(name) for name in (*options.where, *options.sum_over, "notes", "cohort", "triangle")
    }
    ignored = tuple(table.header[i] for i in layout.others if headers.plain(table.header[i]) not in handled)
    keys = [key for key in ("population", "sex") if key in records]
    absent = size = 0
    for labels, rows in records.groupby(keys, sort=False) if keys else [((), records)]:
        named = dict(zip(keys, map(str, labels), strict=True))
        rows = without_subtotals(table, rows)
        row, years, stated = _axis(rows, "year", table.name)
        column, ages, age_widths = _axis(rows, "age", table.name)
        year_widths = period_widths(years, np.nan_to_num(stated, nan=1) if table.facts.publisher else stated)
        if np.isnan(stated).all() and year_widths[0] > 1:
            note(
                table.name,
                f"years that are {year_widths[0]} apart are taken to start periods of that length.",
            )
        age_widths = infer_age_widths(ages, age_widths)
        if table.facts.last_age_open:
            age_widths[-1] = np.inf
        size += len(years) * len(ages)
        check_cells(size, table.name)
        absent += len(years) * len(ages) - len(rows)
        for measure in layout.measures:
            scale, kind = units[measure.column]
            values = np.full((len(years), len(ages)), np.nan)
            values[row, column] = rows[measure.column] * scale
            sex, place = measure.sex or named.get("sex"), named.get("population")
            axes = years, year_widths, ages, age_widths
            yield Block(
                str(measure.quantity), values, *axes, table.name, sex, place, ignored=ignored, kind=kind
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
