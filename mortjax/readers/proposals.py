"""The second step: each grid that holds a table gets its layouts, as they were stated or as they are proposed."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mortjax.data.labels import known_sex
from mortjax.errors import DataError
from mortjax.readers import publishers
from mortjax.readers.cohorts import refuse_by_words
from mortjax.readers.header_rows import HEADER_WITHIN, header_row, header_span, is_data, joined
from mortjax.readers.headers import held, quantity_in, sex_in, text
from mortjax.readers.headings import YEAR
from mortjax.readers.layout import Layout, area, as_text, down, has_years, is_whole, matches, numbers
from mortjax.readers.meanings import meanings
from mortjax.readers.notes import caution, note
from mortjax.readers.options import Options, listing
from mortjax.readers.outlines import with_plain_names, with_text_named
from mortjax.readers.positions import positions
from mortjax.readers.refusals import NoTableError, Seen
from mortjax.readers.sheets import contexts
from mortjax.readers.table import Grid, Table


class Proposal(NamedTuple):
    """A grid, the table under its header, what the caller stated of its layout, and its layouts in full."""

    grid: Grid
    table: Table
    stated: Layout
    layouts: list[Layout]


def propose(
    file: str, grids: list[Grid], stated: list[Layout], options: Options, seen: Seen
) -> list[Proposal]:
    """The layouts of a file's tables."""
    found = _tables(file, grids, stated, options, seen)
    shared = contexts(file, [(x.table, x.layouts) for x in found], options)
    for (grid, table, given, layouts), context in zip(found, shared, strict=True):
        layouts[:] = [_completed(table, layout, given, context, options) for layout in layouts]
        seen.add(grid, layouts[0])
    return found


def as_stated(found: list[Proposal], sheets: list[str]) -> list[Layout]:
    """The layouts with the sheets that each is for, as a pattern where all the ``sheets`` that match are alike."""
    own = [[{key: x[key] for key in x.keys() - {"file", "sheets"}} for x in one.layouts] for one in found]
    by_sheet = {one.grid.sheet: layouts for one, layouts in zip(found, own, strict=True)}
    stated = []
    for one, layouts in zip(found, own, strict=True):
        name = one.grid.sheet or ""
        pattern = re.sub(r"\d", "[0-9]" if len(name) < 3 else "?", name)
        alike = [by_sheet.get(sheet) == layouts for sheet in sheets if matches(sheet, pattern)]
        where = {"sheets": pattern if len(alike) > 2 and all(alike) else name} if name else {}
        stated += [layout | where for layout in layouts]
    return stated


def _tables(
    file: str, grids: list[Grid], stated: list[Layout], options: Options, seen: Seen
) -> list[Proposal]:
    """The grids that hold a table. Sheets of contents, notes or other statistics are passed over."""
    found, failures = [], []
    for grid in grids:
        for given in [x for x in stated if matches(grid.sheet or "", x.get("sheets", "*"))] or [{}]:
            seen.add(grid, layout := dict(given))
            table = None
            try:
                table = _headed(grid, layout, options)
                layouts = [layout] if is_whole(given) else positions(table, layout, options)
                found.append(Proposal(grid, table, given, layouts))
            except DataError as error:
                failures.append((grid, table, layout, error))

    # A sheet that does not say what it holds is not read beside ones that do, unless it was asked for.
    clear = {_series(x.grid) for x in found if "where" in x.layouts[0] or not _is_vague(x.table)}
    is_strict = clear and not (stated or options.sheets)
    skipped = [x.grid.sheet for x in found if is_strict and _series(x.grid) not in clear]
    found = [x for x in found if x.grid.sheet not in skipped]
    failures.sort(key=lambda x: -sum(map(is_data, x[0].cells[:HEADER_WITHIN])))  # the likeliest table first
    read = {_series(x.grid) for x in found}
    for grid, table, layout, failure in failures:
        is_other = isinstance(failure, NoTableError) or (is_strict and table and _is_vague(table))
        is_sibling = _series(grid) in read - {grid.sheet} and any(map(is_data, grid.cells[:HEADER_WITHIN]))
        if not found or is_whole(layout) or not is_other or is_sibling:
            raise failure
        if "age" in layout or YEAR.search(grid.sheet or "") or sex_in(grid.sheet or "") or options.sheets:
            skipped.append(grid.sheet)
        else:
            note(file, f"passed over the sheet {grid.sheet!r}, in which no table was found.")
    if skipped:
        caution(
            file,
            f"skipped the sheet(s) {listing(skipped)}, in which no deaths, exposure or rates were recognised. To "
            "see why, read one alone with sheet=.",
        )
    return found


def _series(grid: Grid) -> str:
    """What a sheet's name shares with those for other years and sexes."""
    return re.sub(
        r"[^\W\d_]+", lambda word: "" if known_sex(word[0]) else word[0], YEAR.sub("", grid.sheet or "")
    )


def _is_vague(table: Table) -> bool:
    return not any(map(quantity_in, [table.sheet or "", table.title, *table.header]))


def _headed(grid: Grid, layout: Layout, options: Options) -> Table:
    """The grid under its header, by its publisher's conventions. Both are added to a layout that is not whole."""
    if not any(map(is_data, grid.cells[: 10 * HEADER_WITHIN])):
        fault = "has no rows of data, with a label and a number" if grid.cells.size else "is empty"
        raise NoTableError(f"{grid.name} {fault}.")
    if "header" not in layout and not is_whole(layout):
        if (start := header_row(grid.cells[:HEADER_WITHIN], options)) is None:
            raise NoTableError(
                f"Found no header in {grid.name}: a row that names age, year, deaths and exposure, or a row of "
                "years. Give other names as columns={'age': ..., 'year': ..., 'deaths': ..., 'exposure': ...}."
            )
        layout["header"] = "{}:{}".format(*grid.lines[list(header_span(grid.cells, start, options))])
    if rows := area(layout.get("header")):
        top, bottom, header = rows.top, rows.bottom, joined(grid.between(rows.top, rows.bottom))
    else:  # the row above the numbers names the columns as far as it reaches
        first = min(top for _, spans in numbers(layout, grid.cells.shape[1]).values() for top, _ in spans)
        top = bottom = int(grid.lines[grid.lines < first].max(initial=0))
        widths = (~np.equal(grid.between(first, first + HEADER_WITHIN), np.array(None))).sum(axis=1)
        header = joined(grid.between(top, top))
        header += [""] * (int(np.median(widths) if len(widths) else 0) - len(header))
    for key in (*held(layout), *down(layout), "open", "span"):
        if any(x and x.left >= len(header) for x in map(area, str(layout.get(key)).split(","))):
            raise DataError(
                f"The layout has {key} in {layout[key]}, but there are {len(header)} columns in {grid.name}."
            )
    below = int(np.searchsorted(grid.lines, bottom, "right"))
    if below == len(grid.lines):
        raise NoTableError(f"{grid.name} has no rows of data below line {bottom:.0f}.")
    above = grid.between(0, top - 1)[:HEADER_WITHIN]
    title = "\n".join((grid.delimiter or " ").join(map(text, row)).strip(" \t;,|") for row in above)
    body = replace(grid, cells=grid.cells[below:], lines=grid.lines[below:])
    table = with_text_named(Table(**vars(body), header=header, title=title))
    return with_plain_names(publishers.recognise(table, layout, options))


def _completed(table: Table, layout: Layout, given: Layout, context: Layout, options: Options) -> Layout:
    """A layout with its meanings. One that was stated whole is taken at its word, and doubts become warnings."""
    if not is_whole(given):
        refuse_by_words(table, layout, given)
        meant = meanings(table, layout, options)
        if isinstance(layout.get("scale"), dict):  # the other quantities keep their units
            layout = layout | {"scale": meant.get("scale", {}) | layout["scale"]}
        return context | meant | layout
    if options.exposure_kind and "exposure" in layout:
        layout = layout | {"exposure_kind": options.exposure_kind}
    if options.year is not None and not has_years(layout):
        layout = layout | {"year": options.year}
    meant = meanings(table, layout, options)
    doubts = {key: x for key, x in meant.items() if key not in layout and x not in ("central", "mid_year")}
    if doubts:
        caution(
            table.name, f"its words suggest {as_text([doubts])}, which the layout lacks. State each such key."
        )
    return layout
