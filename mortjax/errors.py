"""The exceptions and warnings that mortjax raises."""

import re
import warnings
from contextvars import ContextVar

#: The population that this thread is fitting, when it is one of several.
population: ContextVar[str | None] = ContextVar("population", default=None)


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


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn from inside a fit, which may be one of many."""
    warnings.warn(named(message), category, stacklevel=2)


class MissingCovariateError(ValueError):
    """A model asked for a covariate that neither the data nor the forecast's scenario has."""
