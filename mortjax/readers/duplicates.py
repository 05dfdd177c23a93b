"""Several rows for one cell: summed on request or as Lexis triangles, and otherwise refused."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mortjax.errors import DataError
from mortjax.readers.headers import COUNTS, KEYS, held, plain, quantity_named, says_person_years
from mortjax.readers.notes import note
from mortjax.readers.numbers import looks_numeric
from mortjax.readers.options import Options, listing, warn
from mortjax.readers.partial_years import lacking_parts, parts_of_a_year, whole_years
from mortjax.readers.suppression import fill_hidden
from mortjax.readers.table import Table


def one_row_per_cell(table: Table, records: pd.DataFrame, options: Options) -> pd.DataFrame:
    """The records, with exactly one row for each population, sex, year and age."""
    series = [key for key in ("population", "sex") if key in records]
    keys = [*series, "year", "age", "age_width"]
    summed = [table.column(name) for name in options.sum_over]
    if not records.duplicated(keys).any():
        return fill_hidden(table, records, series)
    numbers = held(records)
    counts = COUNTS.issuperset(numbers)
    # Equal counts may be those of two districts, but equal rates say nothing new.
    repeats = records.duplicated([*keys, *numbers]).to_numpy()
    if not summed and (table.facts.repeats_rows or not counts) and repeats.any():
        note(table.name, f"left out {repeats.sum()} row(s) that repeat others exactly.")
        return one_row_per_cell(table.rows(~repeats), records[~repeats].reset_index(drop=True), options)
    cohort = triangle_column(table, table.roles)
    triangles = cohort is not None and cohort not in summed and _are_triangles(table, cohort, records)
    if cohort is not None and triangles:
        summed.append(cohort)

    parts = {f"part {i}": table.each(i, str) for i in summed}
    records = records.assign(**parts)
    if records.duplicated([*keys, *parts]).any():
        raise _refusal(table, records, [*keys, *parts], counts)
    if not counts:
        raise DataError(f"{table.name} holds rates, which cannot be summed. Choose rows with where=.")
    if (negative := (records[numbers] < 0).any(axis=1).to_numpy()).any():
        raise DataError(
            f"{table.at(negative.argmax())} has a negative count. If it is unknown, leave it blank."
        )

    for column in summed:
        if full := parts_of_a_year(table.header[column]):
            part = f"part {column}"
            # A month may be labelled with its year, as in "Jan., 2020", but its series runs across the years.
            records = records.assign(**{part: records[part].str.replace(r"\d{4}", "", regex=True)})
            records = records[whole_years(table.name, records, lacking_parts(records, part, full))]
    records = fill_hidden(table, records, series + ([] if triangles else [*parts]))
    for column in summed:
        del parts[f"part {column}"]
        records = _sum(table, records, [*keys, *parts], column, triangles and column == cohort)
    return records


def triangle_column(table: Table, roles: Mapping[str, int]) -> int | None:
    """The column that may tell Lexis triangles apart: one with two labels for a cell of age and year."""
    column = roles.get("born", table.find("cohort", "triangle"))
    keys = [roles[key] for key in KEYS if key in roles]
    if column is None or column in keys or not {"age", "year"} <= roles.keys():
        return None
    cells = pd.DataFrame({i: table.labels(i)[0] for i in (*keys, column)}).drop_duplicates()
    return column if cells.groupby(keys).size().median() == 2 else None


def _are_triangles(table: Table, column: int, records: pd.DataFrame) -> bool:
    if plain(table.header[column]) == "triangle":
        return True
    born = table.each(column, lambda label: float(label) if label.removesuffix(".0").isdigit() else np.nan)
    lag = (records["year"] - records["age"]).to_numpy() - born
    return bool(np.isin(lag[~np.isinf(records["age_width"])], (0, 1)).all())


def _sum(table: Table, records: pd.DataFrame, keys: list[str], over: int, triangles: bool) -> pd.DataFrame:
    cells = records.groupby([*keys, "year_width"], dropna=False, sort=False)
    columns, name = held(records), table.header[over]
    sizes = cells.size()
    totals = cells[columns].sum().where(cells[columns].count().eq(sizes, axis=0))
    if triangles:
        totals.loc[(sizes < 2) & ~np.isinf(sizes.index.get_level_values("age_width"))] = np.nan
        return totals.reset_index()
    if sizes.nunique() > 1:
        warn(
            f"{table.name}: {(sizes < sizes.max()).sum()} cell(s) lack some rows of {name!r}; "
            "these count as zero."
        )
    halves = np.isclose(2 * records[columns[0]], cells[columns[0]].transform("sum"), rtol=0.005)
    is_total = pd.Series(halves, records.index).groupby(records[f"part {over}"]).mean() > 0.9
    if sizes.max() > 2 and is_total.sum() == 1:
        total = {name: is_total.idxmax()}
        warn(f"{table.name}: one row is the sum of the others, and counts twice. Pass where={total} instead.")
    if "exposure" in columns and sizes.max() > 1 and (cells["exposure"].nunique() <= 1).all():
        warn(f"{table.name}: the exposure is the same for each {name!r}, so it was counted once.")
        totals["exposure"] = cells["exposure"].first()
    elif (
        "exposure" in columns
        and parts_of_a_year(name)
        and not says_person_years(table.header[table.roles["exposure"]])
    ):
        note(table.name, f"exposure is the mean of the population in each {name}.")
        totals["exposure"] = cells["exposure"].mean()
    return totals.reset_index()


def _refusal(table: Table, records: pd.DataFrame, keys: list[str], can_sum: bool) -> DataError:
    cell = records.groupby(keys, dropna=False, sort=False).ngroup().to_numpy()
    second = int(records.duplicated(keys).argmax())
    first = int((cell == cell[second]).argmax())
    clash = (
        f"{table.name} has several rows for age {records['age'][second]:.0f} in "
        f"{records['year'][second]:.0f} (lines {table.lines[first]} and {table.lines[second]})"
    )
    years = {*table.each(table.roles["year"], str)[[first, second]]} if "year" in table.roles else ()
    if len(years) > 1:
        return DataError(f"{clash}, of {listing(sorted(years))}. Keep each whole year once, with where=.")
    differing = {}
    for column in table.others():
        labels = table.each(column, str)
        is_measure = quantity_named(table.header[column]) and looks_numeric(labels[first])
        if labels[first] != labels[second] and not is_measure:
            differing[table.header[column]] = list(dict.fromkeys(labels.tolist()))
    if not differing:
        return DataError(
            f"{clash}, and no column tells them apart. Remove the duplicate rows, or if they are "
            "in separate tables, state a layout for each."
        )
    name = min(differing, key=lambda name: (looks_numeric(differing[name][0]), len(differing[name])))
    return DataError(
        f"{clash}, which differ in the column {name!r} ({listing(differing[name], 5)}). Choose with "
        f"where={{{name!r}: {differing[name][0]!r}}}, "
        + f"add them up with sum_over={name!r} if they are parts of one whole, " * can_sum
        + f"or keep them apart with columns={{'population': {name!r}}}."
    )
