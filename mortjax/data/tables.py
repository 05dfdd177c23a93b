"""Reading mortality data from tables in any common layout."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import Any, Literal, TypeAlias

import pandas as pd
import xarray as xr

from mortjax.data.reading import headers, notes, r_objects
from mortjax.data.reading.assemble import assemble
from mortjax.data.reading.blocks import Block, table_blocks
from mortjax.data.reading.options import Options, listing, warn
from mortjax.data.reading.pairing import pair_blocks
from mortjax.data.reading.sheets import Table, frame_table, read_tables
from mortjax.data.reading.sources import GRIDS, Source, find_sources
from mortjax.data.selection import Span, sex_list
from mortjax.errors import DataError

Readable: TypeAlias = str | os.PathLike[str] | pd.DataFrame


def read_table(
    source: Readable | Sequence[Readable],
    exposure: Readable | None = None,
    *,
    sex: str | Sequence[str] | None = None,
    ages: Span | None = None,
    years: Span | None = None,
    populations: str | Sequence[str] | None = None,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    sum_over: str | Sequence[str] = (),
    sheet: str | Sequence[str] | None = None,
    holds: Literal["deaths", "rate"] | None = None,
    year: int | str | None = None,
    grid: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """Read deaths and exposures, or rates, from long or wide tables.

    Parameters
    ----------
    source
        A DataFrame; a CSV, TSV, xlsx or R data file; a CDC WONDER export; anything that `read_hmd` takes;
        or a list of these.
    exposure
        The matching exposures, if they are in a table of their own.
    sex
        The sex to read, or to record if the table has none. A list makes each sex a population. By default
        the total if there is one, and otherwise every sex in the table.
    ages, years
        ``(first, last)``, both included, or a range. Groups are chosen by their lower bound.
    populations
        The name of the population to read, or a list; all by default.
    columns
        The table's own names for any of ``age``, ``year``, ``sex``, ``population``, ``deaths``, ``exposure``
        and ``rate``, as in ``{"deaths": "Tote"}``.
    where
        Keep only rows with these values, as in ``{"Race": "White"}``.
    sum_over
        Columns, such as race or cause, whose rows are added up.
    sheet
        The sheets of a workbook to read; by default all that hold a table.
    holds
        What the numbers in ``source`` are, if its header, title and name do not say.
    year
        The year or period (``"2020-2024"``) of a table with no year column.
    grid
        Which files of an HMD folder to read, as in `read_hmd`.
    decimal
        The decimal mark, needed only if every number is ambiguous, like ``1,234``.
    encoding
        Needed only if the text is not UTF-8, UTF-16 or Windows-1252.

    Returns
    -------
    xarray.Dataset
        ``deaths`` and ``exposure``, or ``rate`` alone, over ``([population], year, age)``.

    Raises
    ------
    DataError
        If the table is ambiguous or incomplete; the message names the argument that settles it.
    """
    for name, value, allowed in (
        ("holds", holds, ("deaths", "rate")),
        ("decimal", decimal, (".", ",")),
        ("grid", grid, GRIDS),
    ):
        if value is not None and value not in allowed:
            raise DataError(f"{name}= must be one of {listing(allowed)}, not {value!r}.")
    if unknown := set(columns or ()) - set(headers.NAMES):
        raise DataError(
            f"columns= has the unknown role {listing(unknown)}. "
            f"It maps {listing(headers.NAMES)} to the table's names."
        )
    options = Options(
        sexes=None if sex is None else tuple(sex_list(sex)),
        places=_names(populations),
        columns=columns or {},
        where=where or {},
        sum_over=_names(sum_over) or (),
        sheets=_names(sheet),
        year=year,
        grid=grid,
        decimal=decimal,
        encoding=encoding,
    )
    items = list(source) if isinstance(source, list | tuple) else [source]
    if not items:
        raise DataError("The list of files to read is empty.")
    listed = any(isinstance(choice, list | tuple) for choice in (sex, populations))
    folders = isinstance(source, list | tuple) and all(
        isinstance(item, str | os.PathLike) and os.path.isdir(item) for item in items
    )
    with notes.collected() as made:
        blocks = [block for item in items for block in _read(item, holds, exposure is not None, options)]
        blocks += [] if exposure is None else _exposures(exposure, options)
        data = assemble(pair_blocks(blocks, options), ages, years, listed or folders)
    return data.assign_attrs(notes="\n".join(made)) if made else data


def _exposures(item: Readable, options: Options) -> list[Block]:
    blocks = list(_read(item, "exposure", False, options))
    if not (exposures := [block for block in blocks if block.quantity in ("exposure", "january")]):
        raise DataError(
            f"{blocks[0].source} was given as the exposure, but holds {blocks[0].quantity}. "
            "Are deaths and exposures swapped?"
        )
    return exposures


def _names(names: str | Sequence[str] | None) -> tuple[str, ...] | None:
    return None if names is None else (names,) if isinstance(names, str) else tuple(map(str, names))


def _read(item: Any, holds: str | None, beside_exposure: bool, options: Options) -> Iterator[Block]:
    if isinstance(item, pd.DataFrame):
        yield from table_blocks(
            frame_table(item, options), "", None, holds or ("deaths" if beside_exposure else None), options
        )
    elif isinstance(item, str | os.PathLike):
        for source in find_sources(item, options):
            named = headers.quantity_in(PurePath(source.name).name)
            assumed = "deaths" if beside_exposure and named != "rate" else None
            yield from _read_source(source, holds or assumed, options)
    else:
        raise DataError(
            f"Cannot read a {type(item).__name__}. Pass a path or a DataFrame, or use from_arrays."
        )


def _read_source(source: Source, holds: str | None, options: Options) -> Iterator[Block]:
    content = source.read()
    if PurePath(source.name).suffix.lower() in r_objects.SUFFIXES:
        blocks: list[Block] = []
        for key, item in r_objects.load_objects(source.name, content).items():
            if isinstance(item, pd.DataFrame):
                blocks += table_blocks(frame_table(item, options), source.name, key, holds, options)
            blocks += r_objects.object_blocks(source.name, key, item)
        if not blocks:
            raise DataError(f"{source.name} holds no StMoMoData object, demogdata object or data frame.")
        yield from blocks
        return
    tables = read_tables(source.name, content, options)
    if len(tables) > 1 and options.sheets is None and any(map(_is_labelled, tables)):
        if skipped := [table.sheet for table in tables if not _is_labelled(table)]:
            warn(f"{source.name}: skipped the sheet(s) {listing(skipped)}, which do not say what they hold.")
        tables = list(filter(_is_labelled, tables))
    for table in tables:
        by_sheet = len(tables) > 1 and not headers.place_in_title(table.title)
        place = headers.place_in_sheet(table.sheet or "") if by_sheet else source.place
        yield from table_blocks(table, source.name, place, holds, options)


def _is_labelled(table: Table) -> bool:
    return any(map(headers.quantity_in, [table.sheet or "", table.title, *table.header]))
