"""What an engine gives back."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from mortjax.modelling.draws import Draws


class Outcome(NamedTuple):
    """One engine's answer for one population, or for several that are fitted jointly."""

    draws: Draws  # (chain, draw, ...)
    #: Why it has not converged, and what to try.
    problem: str = ""
    #: Arrays (chain, draw) for ``sample_stats``.
    stats: Mapping[str, Any] = {}
    #: Scalars for ``diagnostics``, such as ``n_params`` and ``marginal_loglik``.
    summary: Mapping[str, Any] = {}
    #: For a point estimate: draws (draw, ...) of whatever is uncertain, the path perhaps ``None``.
    uncertainty: Draws | None = None
    standard_errors: Mapping[str, Any] = {}
    #: Arrays (iteration, ...).
    trace: Mapping[str, Any] = {}
