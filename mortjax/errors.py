"""The exceptions and warnings that mortjax raises."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

#: The population that this thread is fitting, when it is one of several.
population: ContextVar[str | None] = ContextVar("population", default=None)
_noted: ContextVar[list[str] | None] = ContextVar("noted", default=None)


class DataError(ValueError):
    """The data cannot be read or used; the message names the cause and the cure."""


class NotFiniteError(DataError, FloatingPointError):
    """A model has no finite likelihood or estimate for these data."""


class DataWarning(UserWarning):
    """The data were used, but some cells were set aside or cannot inform the fit."""


class SlipWarning(DataWarning):
    """An argument can be right, but is more likely a slip, such as a percentage in place of a share."""


class ConvergenceWarning(UserWarning):
    """A fit has not converged, so its estimates should not be trusted yet."""


class ModelWarning(UserWarning):
    """A fit converged to something that needs care, such as explosive dynamics."""


class ForecastWarning(ModelWarning):
    """A forecast's numbers should not be used as they stand; ``mortjax.check`` lists every finding."""


def named(message: str) -> str:
    """The message, led by the name of the population that is being fitted, unless it names that already."""
    name = population.get()
    return (
        message
        if name is None or re.search(rf" in {re.escape(name)}(?!\w)", message)
        else f"{name}: {message}"
    )


def warn(message: str, category: type[Warning] = DataWarning, stacklevel: int = 1) -> None:
    """Warn from inside a fit, which may be one of many, or from what else a job does with it."""
    message = named(message)
    if (notes := _noted.get()) is not None and message not in notes:
        notes.append(message)
    warnings.warn(message, category, stacklevel=stacklevel + 1)


@contextmanager
def noting(notes: list[str] | None = None) -> Iterator[list[str]]:
    """Keep what `warn` says in this thread and those that it starts, in ``notes`` or else with those around it.

    Python's own record of warnings is shared by all threads, and leaves out one that was shown before.
    """
    notes = next(one for one in (notes, _noted.get(), []) if one is not None)
    token = _noted.set(notes)
    try:
        yield notes
    finally:
        _noted.reset(token)


class MissingCovariateError(ValueError):
    """A model asked for a covariate that neither the data nor the forecast's scenario has."""
