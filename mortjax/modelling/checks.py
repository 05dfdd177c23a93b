"""Checks that data hold enough to estimate a model, and that its options make sense."""

import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import xarray as xr

from mortjax.errors import DataError, DataWarning
from mortjax.modelling.cells import Cells


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse an option that is not among its ``choices``."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Refuse an option that is not a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_equal_steps(cells: Cells) -> None:
    """Refuse a cohort effect unless a cohort moves up one age group each period."""
    if any(width != cells.step for width in cells.widths if np.isfinite(width)):
        widths = ", ".join(f"{width:g}" for width in sorted(set(cells.widths)) if np.isfinite(width))
        raise DataError(
            f"A cohort effect needs equal age and year steps, but the age groups are {widths} years wide and the "
            f"periods {cells.step}. Regroup with group_ages or group_years, or fit without the cohort effect."
        )


def check_cells(cells: Cells, data: xr.Dataset, model: str, min_years: int) -> None:
    """Refuse too few years, and warn of ages about which the data say nothing."""
    shape = (-1, cells.n_years, cells.n_ages)
    names = np.atleast_1d(data["population"].values) if "population" in data.coords else [None]
    for name, used, deaths in zip(
        names, cells.weight.reshape(shape) > 0, cells.deaths.reshape(shape), strict=True
    ):
        where = "" if name is None else f" in {name}"
        if (years := int(used.any(1).sum())) < min_years:
            raise DataError(
                f"Too few years: {model} needs at least {min_years} with data, and there are {years}{where}. "
                "Widen years=."
            )
        for lacking, what in ((~used.any(0), "usable data"), (used.any(0) & (deaths.sum(0) == 0), "deaths")):
            if lacking.any():
                ages = ", ".join(str(age) for age in np.array(cells.ages)[lacking])
                warnings.warn(
                    f"Age {ages}{where} has no {what} in any year, so its rate is not estimated from its own data. "
                    "Narrow ages=, or merge it with a neighbour by group_ages.",
                    DataWarning,
                    stacklevel=2,
                )
