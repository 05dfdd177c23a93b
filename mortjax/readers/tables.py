"""Reading mortality data from tables in any common layout."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any, Literal, TypeAlias

import pandas as pd
import xarray as xr

from mortjax.data.selection import Span, sex_list, span_ends
from mortjax.errors import DataError
from mortjax.readers import headers, notes, r_objects
from mortjax.readers.assemble import assemble
from mortjax.readers.block import Block
from mortjax.readers.blocks import table_blocks
from mortjax.readers.frames import frame_table, load_frame
from mortjax.readers.options import EXPOSURE_KINDS, HOLDS, Options, check_choice, listing
from mortjax.readers.pairing import pair_blocks
from mortjax.readers.publishers import xtbml
from mortjax.readers.sheets import read_tables
from mortjax.readers.sources import GRIDS, Source, find_sources
from mortjax.readers.workbooks import placed_sheets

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
    holds: Literal["deaths", "rate", "q", "survivors"] | None = None,
    exposure_kind: Literal["central", "initial", "mid_year", "january", "december"] | None = None,
    year: int | str | None = None,
    grid: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """Read deaths and exposures, or rates, from long or wide tables.

    Parameters
    ----------
    source
        A DataFrame; a CSV, TSV, xlsx, Parquet, Stata, XTbML or R data file, or a zip of one; anything that
        `read_hmd` takes; or a list of these. The layouts of the main statistical agencies are recognised.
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
        The table's own names for any of ``age``, ``year``, ``sex``, ``population``, ``deaths``, ``exposure``,
        ``rate``, ``q`` and ``survivors``, as in ``{"deaths": "Tote"}``. They win over any guess.
    where
        Keep only rows with these values, as in ``{"Race": "White"}``.
    sum_over
        Columns, such as race or cause, whose rows are added up.
    sheet
        The sheets of a workbook to read; by default all that hold a table.
    holds
        What the numbers in ``source`` are, if its header, title and name do not say: ``"deaths"``, central
        death rates (``"rate"``), probabilities of dying (``"q"``) or a life table's ``"survivors"``.
    exposure_kind
        What the exposure is, if the table does not say: person-years (``"central"``), lives at the start of the
        year of age (``"initial"``), or head counts at ``"mid_year"``, on 1 January (``"january"``) or on
        31 December (``"december"``). Each is converted to person-years.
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
        ``deaths`` and ``exposure``, or ``rate`` alone, over ``([population], year, age)``. ``attrs["notes"]``
        says what was recognised and converted, if anything was.

    Raises
    ------
    DataError
        If the table is ambiguous or incomplete; the message names the argument that settles it.
    """
    check_choice("holds", holds, HOLDS)
    check_choice("exposure_kind", exposure_kind, EXPOSURE_KINDS)
    check_choice("decimal", decimal, (".", ","))
    check_choice("grid", grid, GRIDS)
    if unknown := set(columns or ()) - set(headers.NAMES):
        raise DataError(
            f"columns= has the unknown role {listing(unknown)}. "
            f"It maps {listing(headers.NAMES)} to the table's names."
        )
    items = list(source) if isinstance(source, list | tuple) else [source]
    if not items:
        raise DataError("The list of files to read is empty.")
    ages, years = span_ends(ages, "ages"), None if years is None else span_ends(years, "years")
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
        holds=holds,
        exposure_kind=exposure_kind,
        years=years or (None, None),
        oldest=ages[1],
        beside_exposure=exposure is not None,
        unmatched=set(columns or ()) if len(items) > 1 or exposure is not None else None,
    )
    listed = any(isinstance(choice, list | tuple) for choice in (sex, populations))
    folders = isinstance(source, list | tuple) and all(
        isinstance(item, str | os.PathLike) and os.path.isdir(item) for item in items
    )
    with notes.collected() as made:
        blocks = [block for item in items for block in _read(item, options)]
        blocks += [] if exposure is None else _exposures(exposure, options)
        if options.unmatched:
            names = listing(options.columns[role] for role in sorted(options.unmatched))
            raise DataError(f"None of the tables has the column {names}, which columns= names.")
        data = assemble(pair_blocks(blocks, options), ages, years, listed or folders)
    return notes.attached(data, made)


def _exposures(item: Readable, options: Options) -> list[Block]:
    blocks = list(_read(item, replace(options, holds="exposure", beside_exposure=False)))
    if not (exposures := [block for block in blocks if block.quantity == "exposure"]):
        raise DataError(
            f"{blocks[0].source} was given as the exposure, but holds {blocks[0].quantity}. "
            "Are deaths and exposures swapped?"
        )
    return exposures


def _names(names: str | Sequence[str] | None) -> tuple[str, ...] | None:
    return None if names is None else (names,) if isinstance(names, str) else tuple(map(str, names))


def _read(item: Any, options: Options) -> Iterator[Block]:
    if isinstance(item, pd.DataFrame):
        yield from table_blocks(frame_table(item, options), "", None, options)
    elif isinstance(item, str | os.PathLike):
        for source in find_sources(item, options):
            yield from _read_source(source, options)
    else:
        raise DataError(
            f"Cannot read a {type(item).__name__}. Pass a path or a DataFrame, or use from_arrays."
        )


def _read_source(source: Source, options: Options) -> Iterator[Block]:
    content = source.read()
    if PurePath(source.name).suffix.lower() in r_objects.SUFFIXES:
        blocks: list[Block] = []
        for key, item in r_objects.load_objects(source.name, content).items():
            if isinstance(item, pd.DataFrame):
                blocks += table_blocks(frame_table(item, options), source.name, key, options)
            blocks += r_objects.object_blocks(source.name, key, item, options.exposure_kind)
        if not blocks:
            raise DataError(f"{source.name} holds no StMoMoData object, demogdata object or data frame.")
        yield from blocks
        return
    if (frame := load_frame(source.name, content)) is not None:
        tables = [frame_table(frame, options, source.name)]
    elif xtbml.is_xml(content):
        tables = [xtbml.read(source.name, content, options)]
    else:
        tables = read_tables(source.name, content, options)
    for table, place in placed_sheets(source, tables, options):
        yield from table_blocks(table, source.name, place, options)
