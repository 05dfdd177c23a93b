"""What an engine gives back."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from mortjax.modelling.draws import Draws
from mortjax.runtime.compile import take
from mortjax.runtime.pure import Label


class Outcome(NamedTuple):
    """One engine's answer for one population, or for several that are fitted jointly.

    In a stack's, the axis of members follows those that are named here.
    """

    draws: Draws  # (chain, draw, ...)
    #: Why it has not converged, and what to try. A stack may have an array of these.
    problem: Any = Label()
    #: Arrays (chain, draw) for ``sample_stats``.
    stats: Mapping[str, Any] = {}
    #: Scalars for ``diagnostics``, such as ``n_params`` and ``marginal_loglik``.
    summary: Mapping[str, Any] = {}
    #: For a point estimate: draws (draw, ...) of whatever is uncertain, the path perhaps ``None``.
    uncertainty: Draws | None = None
    standard_errors: Mapping[str, Any] = {}
    #: Arrays (iteration, ...).
    trace: Mapping[str, Any] = {}

    def placed(self, change: Callable[[Any, int], Any]) -> "Outcome":
        """With ``change(arrays, axis)`` in place of each group of arrays. ``axis`` is that of a stack's members."""
        axes = {"draws": 2, "stats": 2, "summary": 0, "uncertainty": 1, "standard_errors": 0, "trace": 1}
        return self._replace(**{name: change(getattr(self, name), axis) for name, axis in axes.items()})

    def member(self, index: int) -> "Outcome":
        """That of one member of a stack."""
        own = self.placed(lambda arrays, axis: take(arrays, (*[slice(None)] * axis, index)))
        return own._replace(problem=self.problem if isinstance(self.problem, str) else self.problem[index])
