"""Several rows for one cell: summed on request or as Lexis triangles, and otherwise refused."""

import numpy as np
import pandas as pd

from mortjax.data.reading.headers import plain
from mortjax.data.reading.layouts import Layout, column_named
from mortjax.data.reading.numbers import looks_numeric
from mortjax.data.reading.options import Options, listing, warn
from mortjax.data.reading.partial_years import lacking_parts, parts_of_a_year, whole_years
from mortjax.data.reading.records import parsed
from mortjax.data.reading.sheets import Table
from mortjax.data.reading.suppression import fill_hidden
from mortjax.errors import DataError


def one_row_per_cell(table: Table, layout: Layout, records: pd.DataFrame, options: Options) -> pd.DataFrame:
    """The records, with exactly one row for each population, sex, year and age."""
    series = [key for key in ("population", "sex") if key in records]
    keys = [*series, "year", "age", "age_width"]
    summed = [column_named(table, name) for name in options.sum_over]
    if not records.duplicated(keys).any():
        return fill_hidden(table, layout, records, series)
    cohort = next((i for i in layout.others if plain(table.header[i]) == "cohort"), None)
    triangles = cohort is not None and cohort not in summed and _are_triangles(table, cohort, records)
    if cohort is not None and triangles:
        summed.append(cohort)

    parts = {f"part {i}": parsed(table, i, str) for i in summed}
    records = records.assign(**parts)
    if records.duplicated([*keys, *parts]).any():
        raise _refusal(table, layout, records, [*keys, *parts])
    if any(measure.quantity == "rate" for measure in layout.measures):
        raise DataError(f"{table.name} holds rates, which cannot be summed. Choose rows with where=.")

    for column in summed:
        if full := parts_of_a_year(table.header[column]):
            part = f"part {column}"
            # A month may be labelled with its year, as in "Jan., 2020", but its series runs across the years.
            records = records.assign(**{part: records[part].str.replace(r"\d{4}", "", regex=True)})
            records = records[whole_years(table.name, records, lacking_parts(records, part, full))]
    records = fill_hidden(table, layout, records, series + ([] if triangles else [*parts]))
    for column in summed:
        del parts[f"part {column}"]
        records = _sum(table, layout, records, [*keys, *parts], column, triangles and column == cohort)
    return records


def _are_triangles(table: Table, column: int, records: pd.DataFrame) -> bool:
    born = parsed(table, column, lambda label: float(label) if label.removesuffix(".0").isdigit() else np.nan)
    lag = (records["year"] - records["age"]).to_numpy() - born
    return bool(np.isin(lag[~np.isinf(records["age_width"])], (0, 1)).all())


def _sum(
    table: Table, layout: Layout, records: pd.DataFrame, keys: list[str], over: int, triangles: bool
) -> pd.DataFrame:
    cells = records.groupby([*keys, "year_width"], dropna=False, sort=False)
    columns, name = [measure.column for measure in layout.measures], table.header[over]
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
    for column, quantity, _ in layout.measures:
        if quantity == "exposure" and sizes.max() > 1 and (cells[column].nunique() <= 1).all():
            warn(f"{table.name}: the exposure is the same for each {name!r}, so it was counted once.")
            totals[column] = cells[column].first()
    return totals.reset_index()


def _refusal(table: Table, layout: Layout, records: pd.DataFrame, keys: list[str]) -> DataError:
    cell = records.groupby(keys, dropna=False, sort=False).ngroup().to_numpy()
    second = int(records.duplicated(keys).argmax())
    first = int((cell == cell[second]).argmax())
    clash = (
        f"{table.name} has several rows for age {records['age'][second]:.0f} in "
        f"{records['year'][second]:.0f} (lines {table.lines[first]} and {table.lines[second]})"
    )
    differing = {}
    for column in layout.others:
        labels = parsed(table, column, str)
        if labels[first] != labels[second]:
            differing[table.header[column]] = list(dict.fromkeys(labels.tolist()))
    if not differing:
        return DataError(f"{clash}, and no column tells them apart. Remove the duplicate rows.")
    name = min(differing, key=lambda name: (looks_numeric(differing[name][0]), len(differing[name])))
    return DataError(
        f"{clash}, which differ in the column {name!r} ({listing(differing[name], 5)}). Choose with "
        f"where={{{name!r}: {differing[name][0]!r}}}, add them up with sum_over={name!r}, or keep them apart "
        f"with columns={{'population': {name!r}}}."
    )
