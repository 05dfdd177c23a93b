"""What becomes of a population that cannot be fitted, and of the others."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import xarray as xr

from mortjax import errors
from mortjax.data.validation import observations
from mortjax.errors import DataError, DataWarning, NotFiniteError

T = TypeVar("T")
#: What the data of one population can cause.
BREAKDOWNS = (DataError, ArithmeticError, np.linalg.LinAlgError)


class Failure(NamedTuple):
    """A population that was passed over."""

    population: str
    reason: str


def attempt(work: Callable[[], T], data: xr.Dataset, index: int | None, on_error: str) -> T | Failure:
    """Run the fit of ``data``, or of the population at ``index``, which its warnings and errors then name."""
    name = None if index is None else str(data.variables["population"].values[index])
    token = errors.population.set(name)
    try:
        return work()
    except BREAKDOWNS as error:
        kind, reason = NotFiniteError if isinstance(error, ArithmeticError) else DataError, str(error)
        if not (observations(data).values[... if index is None else index] > 0).any():
            reason = "There are no deaths, so no rate can be estimated. Merge these data with others."
        elif not isinstance(error, DataError):
            reason = f"The fit broke down ({reason}). Try a simpler model, or wider age groups."
        elif name is None:
            raise
        if name is None:
            raise kind(reason) from error
        if on_error == "skip":
            return Failure(name, reason)
        cure = "To fit the other populations without it, pass on_error='skip'."
        raise kind(f"{errors.named(reason)} {cure}") from error
    finally:
        errors.population.reset(token)


def report_skipped(failures: Sequence[Failure], count: int) -> dict[str, str]:
    """Warn of each failure among ``count`` populations, and return the reasons by name."""
    if len(failures) == count:
        raise DataError(f"No population could be fitted. {failures[0].population}: {failures[0].reason}")
    for name, reason in failures:
        warnings.warn(f"{name} could not be fitted, and is left out. {reason}", DataWarning, stacklevel=4)
    return dict(failures)
