"""Reading mortality data from tables in any common layout."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any, Literal, TypeAlias

import pandas as pd
import xarray as xr

from mortjax.data.selection import Span, sex_list, span_ends
from mortjax.errors import DataError, SlipWarning
from mortjax.readers import notes
from mortjax.readers.assemble import assemble
from mortjax.readers.block import Block
from mortjax.readers.blocks import apply_layouts
from mortjax.readers.grids import read_grids
from mortjax.readers.headers import KEYS, QUANTITIES, held
from mortjax.readers.layout import Layout, as_text, is_whole, matches, parse_layouts
from mortjax.readers.options import EXPOSURE_KINDS, HOLDS, Options, check_choice, listing, warn
from mortjax.readers.pairing import pair_blocks
from mortjax.readers.proposals import as_stated, propose
from mortjax.readers.refusals import Seen
from mortjax.readers.sources import GRIDS, find_sources

Readable: TypeAlias = str | os.PathLike[str] | pd.DataFrame
_FRAME = "the DataFrame"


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
    layout: str | os.PathLike[str] | Mapping[str, Any] | Sequence[Any] | None = None,
) -> xr.Dataset:
    """Read deaths and exposures, or rates, from long or wide tables.

    Parameters
    ----------
    source
        A DataFrame; a CSV, TSV, xlsx, xls, ods, Parquet, Stata, XTbML or R data file, or a zip of one; anything that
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
        The sheets of a workbook to read, by name or by a pattern such as ``"20*"``; by default all that hold a table.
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
    layout
        Where the numbers and labels are and what they mean, as in ``{"rate": "B2:K", "age": "A:A", "year":
        "1:1"}``: a mapping, its TOML text, a file of that text, or a list of these. One that names no numbers
        only corrects the reader's own guess.

    Returns
    -------
    xarray.Dataset
        ``deaths`` and ``exposure``, or ``rate`` alone, over ``([population], year, age)``. ``attrs["notes"]``
        says what was recognised and converted, and ``attrs["layout"]`` has the layout as ``layout=`` takes it.

    Raises
    ------
    DataError
        If the table is ambiguous or incomplete; the message shows its first rows, and names the argument that
        settles it.
    """
    check_choice("holds", holds, HOLDS)
    check_choice("exposure_kind", exposure_kind, EXPOSURE_KINDS)
    check_choice("decimal", decimal, (".", ","))
    check_choice("grid", grid, GRIDS)
    for name, value in (("columns", columns), ("where", where)):
        if not isinstance(value, Mapping | None):
            raise DataError(
                f"{name}= must be a mapping, as in {{'Race': 'White'}} or {{'deaths': 'Tote'}}: {value!r}."
            )
    if unknown := set(columns or ()) - {*KEYS, *QUANTITIES}:
        raise DataError(
            f"columns= has the unknown role {listing(unknown)}. "
            f"It maps {listing([*KEYS, *QUANTITIES], 9)} to the table's names."
        )
    if isinstance(year, Iterable) and not isinstance(year, str):
        raise DataError(
            f"year= labels a table that has no years. To choose among years, pass years={year!r}."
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
    stated, seen = parse_layouts(() if layout is None else layout), Seen()
    try:
        with notes.collected() as made:
            blocks, used = _read(items, exposure, stated, options, seen)
            data = assemble(pair_blocks(blocks, options), ages, years, listed or folders)
    except DataError as error:
        raise seen.explain(error) from None
    if year is not None and not any(x.get("year") == year for x in used):
        warn(
            f"year={year!r} was not used, since the table has years. To choose among them, pass years=.",
            SlipWarning,
        )
    return notes.attached(data.assign_attrs(layout=as_text(used)), made)


def _names(names: Any) -> tuple[str, ...] | None:
    is_list = isinstance(names, Iterable) and not isinstance(names, str)
    return None if names is None else tuple(map(str, names if is_list else [names]))


def _read(
    items: list[Any], exposure: Any, stated: list[Layout], options: Options, seen: Seen
) -> tuple[list[Block], list[Layout]]:
    """The blocks of every source, and their layouts, each with its file if there are several."""
    blocks: list[Block] = []
    used: dict[tuple[int, str], list[Layout]] = {}
    unused = list(stated)
    for at, item in enumerate([*items, *([] if exposure is None else [exposure])], 1):
        is_exposure = at > len(items)
        own = replace(options, holds="exposure", beside_exposure=False) if is_exposure else options
        for name, place, content in contents(item, own):
            layouts = [x for x in stated if _is_for(x, at, name, is_exposure, exposure is not None)]
            unused = [x for x in unused if x not in layouts]
            if options.unmatched is not None:
                seen.file = at if name == _FRAME else PurePath(name).name
            grids = read_grids(name, content, own, layouts)
            proposed = propose(name, grids, layouts, own, seen)
            used[at, name] = as_stated(
                proposed, [] if own.sheets or layouts else [x.sheet or "" for x in grids]
            )
            found = list(apply_layouts(proposed, place, own))
            blocks += [block for block in found if block.quantity == "exposure" or not is_exposure]
        if is_exposure and not any("exposure" in x for (i, _), some in used.items() for x in some if i == at):
            raise DataError(
                f"{found[0].source} was given as the exposure, but holds {found[0].quantity}. "
                "Are deaths and exposures swapped?"
            )
    if unused:
        raise DataError(
            f"The layout {as_text(unused[:1])} is for none of the files {listing(x for _, x in used)}."
        )
    if options.unmatched and not stated:
        names = listing(options.columns[role] for role in sorted(options.unmatched))
        raise DataError(f"None of the tables has the column {names}, which columns= names.")
    return blocks, [x | _file_key(key, used) for key, layouts in used.items() for x in layouts]


def contents(item: Any, options: Options) -> Iterator[tuple[str, str | None, bytes | pd.DataFrame]]:
    """Each file's name, the population that its folder stands for, and its content."""
    if isinstance(item, pd.DataFrame):
        yield _FRAME, None, item
    elif isinstance(item, str | os.PathLike):
        yield from ((x.name, x.place, x.read()) for x in find_sources(item, options))
    else:
        raise DataError(
            f"Cannot read a {type(item).__name__}. Pass a path or a DataFrame, or use from_arrays."
        )


def _is_for(layout: Layout, at: int, name: str, is_exposure: bool, has_exposure: bool) -> bool:
    """Whether a layout is for a file. One that names none is for the exposure if it holds nothing else."""
    if "file" not in layout and not is_whole(layout):
        return not (is_exposure and isinstance(layout.get("scale"), int | float))
    if "file" not in layout:
        return is_exposure == (has_exposure and held(layout) == ["exposure"])
    path = PurePath(name).parts
    return any(matches(x, layout["file"]) for x in (str(at), *("/".join(path[i:]) for i in range(len(path)))))


def _file_key(key: tuple[int, str], used: dict[tuple[int, str], list[Layout]]) -> Layout:
    """As little of a file's path as tells it from those with other layouts; for a DataFrame, its position."""
    others = [PurePath(name).parts for (_, name), layouts in used.items() if layouts != used[key]]
    path = PurePath(key[1]).parts
    ends = (path[-n:] for n in range(1, len(path) + 1) if all(other[-n:] != path[-n:] for other in others))
    return {"file": key[0] if key[1] == _FRAME else "/".join(next(ends, path))} if len(used) > 1 else {}
