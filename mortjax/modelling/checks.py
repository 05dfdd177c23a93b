"""Checks that data hold enough to estimate a model, and that its options make sense."""

from collections.abc import Collection
from typing import Any

import numpy as np
import xarray as xr

from mortjax.errors import DataError, warn
from mortjax.modelling.cells import Cells
from mortjax.modelling.stacks import set_apart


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
    used, deaths = (a.reshape(-1, cells.n_years, cells.n_ages) for a in (cells.weight > 0, cells.deaths))
    years, seen, died = used.any(2).sum(1), used.any(1), deaths.any(1)
    faulty = (years < min_years) | ~died.all(1)
    set_apart(cells, faulty)
    for i in np.flatnonzero(faulty):
        where = f" in {np.ravel(data['population'].values)[i]}" if "population" in data.coords else ""
        if years[i] < min_years:
            raise DataError(
                f"Too few years: {model} needs at least {min_years} with data, and there are {years[i]}{where}. "
                "Widen years=."
            )
        for lacking, what in ((~seen[i], "usable data"), (seen[i] & ~died[i], "deaths")):
            if lacking.any():
                ages = ", ".join(str(age) for age in np.array(cells.ages)[lacking])
                warn(
                    f"Age {ages}{where} has no {what} in any year, so its rate is not estimated from its own data. "
                    "Narrow ages=, or merge it with a neighbour by group_ages."
                )
