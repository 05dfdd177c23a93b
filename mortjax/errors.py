"""The exceptions and warnings that mortjax raises."""


class DataError(ValueError):
    """The data cannot be read or used; the message names the cause and the cure."""


class NotFiniteError(DataError, FloatingPointError):
    """A model has no finite likelihood or estimate for these data."""


class DataWarning(UserWarning):
    """The data were used, but some cells were set aside or cannot inform the fit."""


class ConvergenceWarning(UserWarning):
    """A fit has not converged, so its estimates should not be trusted yet."""


class ModelWarning(UserWarning):
    """A fit converged to something that needs care, such as explosive dynamics."""


class ForecastWarning(ModelWarning):
    """A forecast's numbers should not be used as they stand; ``mortjax.check`` lists every finding."""
