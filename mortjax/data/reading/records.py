"""The rows of a long table that are data, with their labels understood."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mortjax.data.labels import MAX_AGE, known_sex, parse_age, parse_sex, parse_year
from mortjax.data.reading.headers import plain, text
from mortjax.data.reading.layouts import Layout, column_named, refuse_long_rows
from mortjax.data.reading.numbers import looks_numeric, read_numbers
from mortjax.data.reading.options import LAST_YEAR, Options, listing, warn
from mortjax.data.reading.partial_years import labelled_partial, whole_years
from mortjax.data.reading.sheets import Table
from mortjax.data.reading.suppression import hidden_ranges
from mortjax.errors import DataError

_TOTAL = re.compile(r"(grand|sub)?totals?|tot|all(ages|years|causes|races|origins)?|sum|insgesamt")
_UNSTATED = re.compile(r"notstated|ns|unk(nown)?|unspecified")


def read_records(table: Table, layout: Layout, options: Options) -> tuple[Table, pd.DataFrame]:
    """The rows of data, each with its ``age``, ``year``, their widths, ``sex``, ``population`` and numbers.

    The numbers' columns are named by their position in the table.
    """
    if "year" not in layout.keys and options.year is None:
        raise DataError(
            f"{table.name} has no year column. Say which year or period it covers, as in year=2020 or "
            "year='2020-2024'. A forecast needs many years: in CDC WONDER, add Year under 'Group Results By'."
        )
    table = _chosen_rows(_data_rows(table, layout), layout, options)
    refuse_long_rows(table)
    columns = [measure.column for measure in layout.measures]
    last = max(*columns, *layout.keys.values(), len(table.header) - 1 if table.delimiter == " " else 0)
    if (short := pd.isna(table.cells[:, last])).any():
        raise DataError(
            f"{table.at(short.argmax())} has fewer values than the header. Is the file cut short?"
        )

    records = _numbers(table, layout, options)
    records["age"], records["age_width"] = parsed(table, layout.keys["age"], parse_age).T
    if "year" in layout.keys:
        records["year"], records["year_width"] = parsed(table, layout.keys["year"], _calendar_year).T
    else:
        records["year"], records["year_width"] = _calendar_year(options.year)
    for role, parse in (("sex", parse_sex), ("population", _name)):
        if role in layout.keys:
            records[role] = parsed(table, layout.keys[role], parse)
    frame = pd.DataFrame(records)
    partial = labelled_partial(table, layout.keys.get("year"))
    if "year" in layout.keys:
        partial |= frame["year"].isin(table.facts.partial_years).to_numpy()
    whole = whole_years(table.name, frame, partial)
    return table.rows(whole), frame[whole].reset_index(drop=True)


def _numbers(table: Table, layout: Layout, options: Options) -> dict[Any, Any]:
    """Each measure's numbers, and the ends of the range that a hidden count lies in."""
    found: dict[Any, Any] = {}
    for column, quantity, _ in layout.measures:
        if quantity == "deaths" and (ranges := hidden_ranges(table, column)) is not None:
            found[f"low {column}"], found[f"high {column}"] = ranges.T
            table = replace(table, cells=table.cells.copy())
            table.cells[~np.isnan(ranges[:, 0]), column] = ""
    columns = [measure.column for measure in layout.measures]
    return found | dict(zip(columns, read_numbers(table, columns, options.decimal).T, strict=True))


def parsed(table: Table, column: int, parse: Callable[[str], Any]) -> np.ndarray:
    """Apply ``parse`` to a column, once for each distinct label, and put the line into its errors."""
    codes, labels = table.labels(column)
    results = []
    for code, label in enumerate(labels):
        try:
            results.append(parse(label))
        except DataError as error:
            raise DataError(f"{table.at((codes == code).argmax())}: {error}") from None
    return np.array(results)[codes]


def _calendar_year(label: Any) -> tuple[int, float]:
    year, width = parse_year(label)
    if year > LAST_YEAR:
        raise DataError(f"The year {year} is past the limit of {LAST_YEAR}. Is it mistyped?")
    return year, width


def _name(label: str) -> str:
    if not label:
        raise DataError("The population is blank. Repeat its name on every row.")
    return label


def _matches(table: Table, column: int, pattern: re.Pattern[str]) -> np.ndarray:
    return parsed(table, column, lambda label: bool(pattern.fullmatch(plain(label))))


def _data_rows(table: Table, layout: Layout) -> Table:
    """Leave out empty rows, notes, repeated headers, totals, and deaths of unknown age or sex."""
    labels = [layout.keys[role] for role in ("age", "year") if role in layout.keys]
    keep = np.ones(len(table.cells), dtype=bool)
    starts = re.compile(r"\D{0,12}\d.{0,40}")
    labelled = np.logical_and.reduce(
        [parsed(table, i, lambda label: bool(starts.fullmatch(label))) for i in labels]
    )
    unstated = 0.0
    for row in np.flatnonzero(~labelled):
        cells = table.cells[row]
        names = [plain(cells[i]) for i in labels]
        numbers = [cells[m.column] for m in layout.measures if looks_numeric(cells[m.column])]
        if _UNSTATED.fullmatch(names[0]):
            keep[row] = False
            unstated += 1
        elif any(map(_TOTAL.fullmatch, [*names, plain(cells[0])])) or names[0] == plain(
            table.header[labels[0]]
        ):
            keep[row] = False
        else:  # a row with numbers or a real age is damaged data, which parsing will report
            keep[row] = bool(numbers) or (names[0].isdigit() and int(names[0]) <= MAX_AGE)
    if "sex" in layout.keys:
        unknown = _matches(table, layout.keys["sex"], _UNSTATED) & keep
        keep, unstated = keep & ~unknown, unstated + unknown.sum()
    if plain(table.header[0]) == "notes":  # CDC WONDER's subtotals
        keep &= ~_matches(table, 0, _TOTAL)
    if unstated:
        warn(f"{table.name}: left out {unstated:.0f} row(s) whose age or sex is not stated.")
    if not keep.any():
        raise DataError(f"{table.name} has a header but no rows of data.")
    return table.rows(keep)


def _chosen_rows(table: Table, layout: Layout, options: Options) -> Table:
    for name, wanted in options.where.items():
        column = column_named(table, name)
        found = parsed(table, column, str)
        values = [text(value) for value in (wanted if isinstance(wanted, list | tuple | set) else [wanted])]
        if absent := set(values) - set(found):
            raise DataError(
                f"{table.name} has no {listing(absent)} under {name!r}; it has {listing(np.unique(found))}."
            )
        table = table.rows(np.isin(found, values))
    for name in options.sum_over:
        totals = _matches(table, column_named(table, name), _TOTAL)
        if totals.any() and not totals.all():
            warn(
                f"{table.name}: the totals under {name!r} were left out of the sum, so as not to count twice."
            )
            table = table.rows(~totals)
    if "sex" in layout.keys and options.sexes and "total" not in options.sexes:
        others = parsed(
            table, layout.keys["sex"], lambda label: known_sex(label) not in (None, *(options.sexes or ()))
        )
        table = table if others.all() else table.rows(~others)
    return table
