"""Populations side by side, over the chosen ages and years."""

from collections import defaultdict
from pathlib import PurePath
from typing import Any

import numpy as np
import xarray as xr

from mortjax.data.labels import span_label
from mortjax.data.plausibility import warn_of_units
from mortjax.data.selection import Span, population_name, within
from mortjax.data.validation import DIMS, FORCE, validate
from mortjax.errors import DataError
from mortjax.readers.options import check_cells, listing, warn
from mortjax.readers.pairing import Series


def assemble(
    series: dict[tuple[str, str | None], Series], ages: Span | None, years: Span | None, keep_dimension: bool
) -> xr.Dataset:
    """One Dataset. Years that a population lacks are missing cells."""
    places, sexes = ({key[i] for key in series} for i in (0, 1))
    names = [population_name(place, sex, places=len(places), sexes=len(sexes)) for place, sex in series]
    members = list(series.values())
    if len({tuple(member) for member in members}) > 1:
        raise DataError("Some populations have counts and others only rates. Read them separately.")
    grids = [next(iter(member.values())) for member in members]

    masks = [
        within(grid.ages, grid.age_widths, ages, "ages", name)
        for name, grid in zip(names, grids, strict=True)
    ]
    age, age_width = grids[0].ages[masks[0]], grids[0].age_widths[masks[0]]
    for name, grid, mask in zip(names, grids, masks, strict=True):
        if not (np.array_equal(grid.ages[mask], age) and np.array_equal(grid.age_widths[mask], age_width)):
            raise DataError(f"{names[0]} and {name} have different age groups. Choose ages= that they share.")

    periods = np.unique(np.concatenate([np.column_stack([g.years, g.year_widths]) for g in grids]), axis=0)
    year, step = _calendar(periods, years)
    check_cells(len(names) * len(year) * len(age), "The data")
    arrays = {quantity: np.full((len(names), len(year), len(age)), np.nan) for quantity in members[0]}
    lacking: dict[tuple[int, ...], list[str]] = defaultdict(list)
    for i, (grid, mask) in enumerate(zip(grids, masks, strict=True)):
        held = np.isin(grid.years, year) & (grid.year_widths == step)
        if not held.any():
            raise DataError(
                f"{names[i]} has no {step}-year periods in {year[0]}-{year[-1]}; it covers "
                f"{grid.years[0]}-{grid.years[-1]}. Leave it out, or choose other years."
            )
        inside = (year >= grid.years[held][0]) & (year <= grid.years[held][-1])
        if len(absent := np.setdiff1d(year[inside] if years is None else year, grid.years)):
            lacking[tuple(absent)].append(names[i])
        for quantity, block in members[i].items():
            arrays[quantity][i, np.searchsorted(year, grid.years[held])] = block.values[held][:, mask]
    for gap, those in lacking.items():
        who = f"{those[0]} lacks" if len(those) == 1 else f"{listing(those, 3)} lack"
        warn(f"{who} {len(gap)} year(s), which are treated as missing: {listing(gap, 4)}.")

    coords: dict[str, Any] = {"population": names, "age": age, "age_width": ("age", age_width), "year": year}
    coords["year_width"] = ("year", np.full(len(year), step))
    if sexes != {None}:
        each = [sex or "total" for _, sex in series]
        coords["sex"] = each[0] if len(sexes) == 1 else ("population", each)
    blocks = [block for member in members for block in member.values()]
    if all(block.kind == FORCE for block in blocks):
        ends = [grid.final_age for grid in grids]
        coords |= {"rate_kind": FORCE, "final_age": ends[0] if len(set(ends)) == 1 else ("population", ends)}
    attrs = {
        "label": (grids[0].country or next(iter(places)))
        if len(places) == 1
        else f"{len(names)} populations",
        "source": ", ".join(dict.fromkeys(PurePath(block.source).name for block in blocks)),
    }
    if ignored := dict.fromkeys(name for block in blocks for name in block.ignored):
        attrs["unused_columns"] = ", ".join(ignored)
    data = xr.Dataset({name: (DIMS, values) for name, values in arrays.items()}, coords, attrs)
    data = validate(data if keep_dimension or len(names) > 1 else data.isel(population=0, drop=True))
    warn_of_units(data)
    return data


def _calendar(periods: np.ndarray, span: Span | None) -> tuple[np.ndarray, int]:
    """Equally spaced years that cover the chosen periods, and their step."""
    starts, widths = periods[within(periods[:, 0], periods[:, 1], span, "years", "the data")].T
    step = int(widths.max())
    full = starts[widths == step]
    if ((full - full[0]) % step).any():
        raise DataError(
            f"The {step}-year periods overlap or do not line up: they start in {listing(full)}. Periods that "
            "overlap count the same deaths twice. Choose ones that follow on, by their labels in where= or sheet=."
        )
    if (short := widths < step).any():
        dropped = listing(map(span_label, starts[short], widths[short]))
        warn(f"Dropped {dropped}: shorter than the other periods, which have {step} years.")
    return np.arange(full[0], full[-1] + 1, step), step
