"""The third step: layouts are applied, and give blocks of deaths, exposure or rates."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mortjax.data.labels import infer_age_widths, known_sex, span_label
from mortjax.errors import DataError
from mortjax.readers.age_groups import (
    with_absent_groups,
    with_open_age,
    without_early_open_groups,
    without_subtotals,
)
from mortjax.readers.block import Block, period_widths
from mortjax.readers.cohorts import by_calendar_year, refuse_by_shape, without_padding
from mortjax.readers.doubts import warn_of_doubts
from mortjax.readers.duplicates import one_row_per_cell
from mortjax.readers.head_counts import between_counts
from mortjax.readers.headers import REGION, TOTAL, held, place_in_title, plain
from mortjax.readers.headings import split_heading
from mortjax.readers.layout import Layout, across, has_years, is_whole, scale_of
from mortjax.readers.meanings import hints, refuse_by_size
from mortjax.readers.notes import caution, note
from mortjax.readers.options import MAX_YEAR_SPAN, SPLIT, Options, check_cells, warn
from mortjax.readers.probabilities import as_rates
from mortjax.readers.proposals import Proposal
from mortjax.readers.records import read_records
from mortjax.readers.stacking import constant, one_table, rows_where, stacked
from mortjax.readers.table import Table


def apply_layouts(found: list[Proposal], place: str | None, options: Options) -> Iterator[Block]:
    """The blocks of one file. ``place`` is the population that its folder stands for."""
    # Of an HMD folder's three sexes only the total is used, unless others are asked for.
    wanted = replace(options, sexes=options.sexes or ("total",)) if place else options
    alike: dict[tuple, list[tuple[Table, Table, Layout, Layout]]] = defaultdict(list)
    for grid, table, stated, layouts in found:
        for layout in layouts:
            sex, named = (constant(grid, layout, axis) for axis in ("sex", "population"))
            country = None if named else place_in_title(table.title)
            meaning = str([layout.get(key) for key in ("scale", "exposure_kind", "age_kind", "year_width")])
            about = sex, named or place or country or table.facts.place, country, meaning
            for part in stacked(grid, table, layout, wanted):
                alike[*about, frozenset(part.roles)].append((part, table, layout, stated))

    for (sex, named, country, *_), parts in alike.items():
        _, table, layout, stated = parts[0]
        blocks = _converted(long := one_table([part for part, *_ in parts]), layout, options)
        scope = _scope(long, table, layout, options)
        if not (is_whole(stated) or has_years(stated)):
            refuse_by_shape(blocks, layout)
        for block in blocks:
            if not is_whole(stated):
                refuse_by_size(block, layout, options)
            own: dict[str, Any] = {} if block.place else {"place": named, "country": country}
            yield replace(block, sex=block.sex or sex, **own, **scope)
        warn_of_doubts([part[1:] for part in parts], blocks, options)


def _scope(long: Table, table: Table, layout: Layout, options: Options) -> dict[str, Any]:
    """Whom a table covers, to be compared with the table that it is paired with."""
    sexes = long.labels(long.roles["sex"])[1] if "sex" in long.roles else []
    sexes = [*sexes, *(split_heading(name).sex for name in table.header if "sex" in across(layout))]
    among_sexes = {"female", "male"} <= {*map(known_sex, sexes)}
    is_stated = str(layout.get("population")).startswith("=")
    places = [long.distinct(x) for x in long.header if REGION.fullmatch(plain(x)) and not is_stated]
    areas = tuple(x[0] for x in places if len(x) == 1 and not TOTAL.fullmatch(plain(x[0].split(" ")[0])))
    title = " ".join([*hints(table), *areas, *map(str, options.where.values())])
    return {"among_sexes": among_sexes, "areas": areas, "title": title}


def _converted(table: Table, layout: Layout, options: Options) -> list[Block]:
    """The blocks of a long table, with head counts as person-years and probabilities as rates."""
    for name in (*(x for x in options.where if x not in {"heading", *table.chosen_by}), *options.sum_over):
        if options.unmatched is None:  # with several files it may be in another, as causes of death are
            table.column(name)  # which refuses it
        elif table.find(name) is None:
            caution(table.name, f"it has no column {name!r}, so all its rows are read as they are.")
    options = replace(options, sum_over=tuple(x for x in options.sum_over if table.find(x) is not None))
    table = with_open_age(rows_where(table, options.where))
    starts, ends = _either_side_of_borders(_without_summed_sex(table, options), layout)
    blocks = list(_blocks(starts, layout, options))
    closing = blocks if ends is starts else _blocks(ends, layout, options)
    blocks = [between_counts(start, end, options) for start, end in zip(blocks, closing, strict=True)]
    if "year" in table.roles:
        return [*map(as_rates, blocks)]
    return [by_calendar_year(as_rates(without_padding(block))) for block in blocks]


def _without_summed_sex(table: Table, options: Options) -> Table:
    """The sex is no axis if ``sum_over=`` names its column. Any word for both sexes then marks a total."""
    if (column := table.roles.get("sex")) is None or column not in map(table.find, options.sum_over):
        return table
    table = table.with_column(column, table.each(column, lambda label: known_sex(label) or label))
    return replace(table, roles={role: i for role, i in table.roles.items() if role != "sex"})


def _either_side_of_borders(table: Table, layout: Layout) -> tuple[Table, Table]:
    """The counts that start years and those that end them: in HMD, ``1925-`` ends 1924 and ``1925+`` starts 1925."""
    if layout.get("exposure_kind") != "january" or (column := table.roles.get("year")) is None:
        return table, table
    sign = table.each(column, lambda label: label[-1:] if label[:-1].isdigit() else "")
    if not np.isin(sign, ["+", "-"]).any():
        return table, table
    bare = table.with_column(column, table.each(column, lambda label: label.rstrip("+-")))
    return bare.rows(sign != "-"), bare.rows(sign != "+")


def _blocks(table: Table, layout: Layout, options: Options) -> Iterator[Block]:
    table, records = read_records(table, layout, options)
    first, last = records["year"].min(), records["year"].max()
    if last - first > MAX_YEAR_SPAN:
        raise DataError(
            f"The years in {table.name} run from {first:.0f} to {last:.0f}, over the limit of "
            f"{MAX_YEAR_SPAN} years. Is one mistyped?"
        )
    by_year = table.facts.by_year
    records = by_year(table, records) if by_year else one_row_per_cell(table, records, options)
    handled = {plain(name) for name in (*options.where, *options.sum_over, "notes", "cohort", "triangle")}
    ignored = tuple(
        table.header[i] for i in table.others() if plain(table.header[i]) not in handled and not by_year
    )
    keys = [key for key in ("population", "sex") if key in records]
    groups = records[["age", "age_width"]].drop_duplicates().sort_values("age").to_numpy()
    absent = size = 0
    for labels, rows in records.groupby(keys, sort=False) if keys else [((), records)]:
        named = dict(zip(keys, map(str, labels), strict=True))
        rows = without_early_open_groups(table.name, without_subtotals(table, rows))
        (years, stated), (ages, age_widths) = (_axis(rows, name, table.name) for name in ("year", "age"))
        ages, age_widths = with_absent_groups(ages, age_widths, groups)
        year_widths = period_widths(years, np.nan_to_num(stated, nan=1) if table.facts.publisher else stated)
        if np.isnan(stated).all() and year_widths[0] > 1:
            note(
                table.name,
                f"years that are {year_widths[0]} apart are taken to start periods of that length.",
            )
        is_closed, age_widths = bool(np.isfinite(age_widths[-1])), infer_age_widths(ages, age_widths)
        age_widths[-1] = np.inf if layout.get("open") is True else age_widths[-1]
        check_cells(size := size + len(years) * len(ages), table.name, SPLIT)
        absent += len(years) * len(ages) - len(rows)
        cell = np.searchsorted(years, rows["year"]), np.searchsorted(ages, rows["age"])
        for quantity in held(records):
            if (scale := scale_of(layout, quantity)) != 1:
                note(table.name, f"its {quantity} values were multiplied by {scale:g}, to undo their unit.")
            values = np.full((len(years), len(ages)), np.nan)
            breaks = np.zeros(values.shape, dtype=bool)
            values[cell], breaks[cell] = rows[quantity] * scale, rows.get("break", False)
            kind = layout.get("exposure_kind", "central") if quantity == "exposure" else "central"
            axes, about = (years, year_widths, ages, age_widths), (named.get("sex"), named.get("population"))
            block = Block(quantity, values, *axes, table.name, *about, ignored=ignored, kind=kind)
            yield replace(block, is_closed=is_closed, breaks=breaks)
    if absent:
        warn(
            f"{table.name} has no row for {absent} cell(s) of age and year; they are treated as missing."
            + " If rows were left out for having few deaths, the rates are too high."
            * ("deaths" in table.roles)
        )


def _axis(rows: pd.DataFrame, name: str, source: str) -> tuple[np.ndarray, np.ndarray]:
    """An axis's lower bounds and stated widths."""
    lower, first, position = np.unique(rows[name].to_numpy(dtype=int), return_index=True, return_inverse=True)
    stated = rows[f"{name}_width"].to_numpy()
    widths = np.nan_to_num(stated, nan=1, posinf=np.inf)
    if (clash := widths != widths[first][position]).any():
        at = position[clash.argmax()]
        one, other = span_label(lower[at], widths[first[at]]), span_label(lower[at], widths[clash.argmax()])
        raise DataError(
            f"The {name} groups {one} and {other} in {source} overlap. Keep one set of groups, with where= or sheet=."
        )
    return lower, stated[first]
