"""Populations side by side, over the chosen ages and years."""

from collections import defaultdict
from pathlib import PurePath
from typing import Any

import numpy as np
import xarray as xr

from mortjax.data.age_pattern import warn_of_age_pattern
from mortjax.data.labels import span_label
from mortjax.data.plausibility import warn_of_units
from mortjax.data.selection import Span, population_name, within
from mortjax.data.validation import DIMS, FORCE, validate
from mortjax.errors import DataError
from mortjax.readers.options import check_cells, listing, warn
from mortjax.readers.pairing import Series

_SINGLE_YEARS = "To read each period as one year, its middle one, pass layout='{year_width = 1}'."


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
    groups = [np.column_stack([g.ages, g.age_widths])[mask] for g, mask in zip(grids, masks, strict=True)]
    age, age_width = np.unique(np.concatenate(groups), axis=0).T
    if (clash := age[:-1] + age_width[:-1] > age[1:]).any() and len(names) > 1:
        pair = [(age[i], age_width[i]) for i in clash.argmax() + np.arange(2)]
        owners = [
            next(n for n, own in zip(names, groups, strict=True) if (own == x).all(axis=1).any())
            for x in pair
        ]
        one, other = (span_label(int(lower), width) for lower, width in pair)
        raise DataError(
            f"{owners[0]} and {owners[1]} have different age groups: {one} and {other}. Choose ages= that they share."
        )
    if short := [name for name, own in zip(names, groups, strict=True) if len(own) < len(age)]:
        warn(
            f"The first or last ages of {listing(short, 3)} are absent, and are treated as missing. If rows were "
            "left out for having few deaths, the rates are too high."
        )

    periods = np.unique(np.concatenate([np.column_stack([g.years, g.year_widths]) for g in grids]), axis=0)
    year, step = _calendar(periods, years, "rate" in members[0])
    check_cells(len(names) * len(year) * len(age), "The data")
    arrays = {quantity: np.full((len(names), len(year), len(age)), np.nan) for quantity in members[0]}
    lacking: dict[tuple[int, ...], list[str]] = defaultdict(list)
    for i, (grid, mask) in enumerate(zip(grids, masks, strict=True)):
        held = np.isin(grid.years, year) & (grid.year_widths == step)
        if not held.any():
            raise DataError(
                f"{names[i]} has no {step}-year periods in {year[0]}-{year[-1]}; it covers "
                f"{grid.years[0]}-{grid.years[-1]}. Leave it out, or choose other years. {_SINGLE_YEARS}"
            )
        inside = (year >= grid.years[held][0]) & (year <= grid.years[held][-1])
        if len(absent := np.setdiff1d(year[inside] if years is None else year, grid.years)):
            lacking[tuple(absent)].append(names[i])
        for quantity, block in members[i].items():
            cells = np.ix_(np.searchsorted(year, grid.years[held]), np.searchsorted(age, grid.ages[mask]))
            arrays[quantity][i][cells] = block.values[held][:, mask]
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
    warn_of_age_pattern(data)
    return data


def _calendar(periods: np.ndarray, span: Span | None, of_rates: bool) -> tuple[np.ndarray, int]:
    """Equally spaced years that cover the chosen periods, and their step."""
    starts, widths = periods[within(periods[:, 0], periods[:, 1], span, "years", "the data")].T
    step = int(widths.max())
    full = starts[widths == step]
    apart = (full[-1] - full) % step > 0
    if apart.any() and of_rates and (np.diff(full) < step).any():
        warn(
            f"The {step}-year periods overlap, so only those that follow on up to {span_label(full[-1], step)} are "
            f"kept. {_SINGLE_YEARS}"
        )
        full = full[~apart]
    elif apart.any():
        fault = (
            "overlap, and would count deaths twice"
            if (np.diff(full) < step).any()
            else "are not whole periods apart"
        )
        raise DataError(
            f"The {step}-year periods {fault}: they start in {listing(full)}. Choose ones that follow on, by their "
            "labels in where= or sheet=." + f" {_SINGLE_YEARS}" * of_rates
        )
    if (short := widths < step).any():
        dropped = listing(map(span_label, starts[short], widths[short]))
        warn(f"Dropped {dropped}: shorter than the other periods, which have {step} years.")
    return np.arange(full[0], full[-1] + 1, step), step
