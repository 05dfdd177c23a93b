"""The models that suit some data, and the backtest that compares them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from mortjax import models
from mortjax.forecasting.check import check
from mortjax.modelling.model import Model
from mortjax.report.scope import Scope
from mortjax.results.groups import Result

_FEW_DEATHS = 2500  # a year: chance then moves their number by more than a year's improvement does
_PENSION_AGES = 50  # from here, log rates are close to a line in age
_YEARS_SCORED, _ORIGINS = 10, 2
_SHORTEST_WINDOW = 5  # periods


class Candidate(NamedTuple):
    """A model, the Python that makes it, and how it is fitted and forecast."""

    name: str
    model: Model
    call: str  # follows "mortjax.models."
    method: str | None = None
    jump_off: str | None = None
    recommended: bool = False  # whether it is used unless a rival is better beyond chance

    @property
    def absorbs(self) -> bool:
        """Whether it reads a pandemic as a shock that fades, and so needs no year left out."""
        return _absorbs(self.model)

    @property
    def options(self) -> dict[str, Any]:
        """Its options in a backtest, where they are not the defaults."""
        chosen = {"method": self.method, "jump_off": self.jump_off}
        return {key: value for key, value in chosen.items() if value is not None}


class Design(NamedTuple):
    """The years of a backtest, as `backtest` takes them."""

    origins: list[int]
    window: int
    horizon: int


def _candidate(name: str, kind: str, arguments: Mapping[str, Any] | None = None, **how: Any) -> Candidate:
    arguments = arguments or {}
    call = f"{kind}({', '.join(f'{key}={value!r}' for key, value in arguments.items())})"
    return Candidate(name, getattr(models, kind)(**arguments), call, **how)


SMOOTH = _candidate("SmoothTrend", "SmoothTrend", {"cohort": True}, recommended=True)


def shortlist(data: xr.Dataset) -> tuple[list[Candidate], str]:
    """The models to try, the likeliest to do well first, and the reason for the list."""
    if "deaths" not in data:
        gaussian = {"family": "gaussian"}
        return [
            _candidate("Lee-Carter from observed rates", "LeeCarter", gaussian, jump_off="observed"),
            _candidate("Lee-Carter", "LeeCarter", gaussian),
            _candidate(
                "State-space Lee-Carter", "StateSpaceLeeCarter", {"heteroscedastic": True}, method="mle"
            ),
        ], "The data are rates without counts, so only models of log rates are tried."
    if data.sizes.get("population", 1) > 1:
        trend = _candidate("CoherentTrend", "CoherentTrend", recommended=True)
        why = (
            "CoherentTrend is recommended for several populations, since their forecasts do not drift apart."
        )
    else:
        trend, why = SMOOTH, "SmoothTrend is recommended for one population."
    yearly = data["deaths"].sum("age", min_count=1).mean("year").min().item() / int(data["year_width"][0])
    if yearly < _FEW_DEATHS:
        return [trend], (
            f"{why} With {yearly:,.0f} deaths a year, the classical models would take chance for a trend, so none "
            "is tried."
        )
    # Classical cohort models can win over ten years and then drift, and a valuation looks forty years ahead.
    found = [trend, _candidate("Lee-Carter", "LeeCarter")]
    if data["age"][0] >= _PENSION_AGES:
        return [*found, _candidate("CBD", "CBD")], f"{why} It is tried against the two classics of old ages."
    observed = _candidate("Lee-Carter from observed rates", "LeeCarter", jump_off="observed")
    return [*found, observed], f"{why} It is tried against Lee-Carter, in two forms."


def design(scope: Scope, origins: Sequence[int] | None) -> Design | None:
    """Forecasts from the past that are as like the real one as the data allow; None if they are too short."""
    years = scope.history["year"].values.tolist()
    while years and years[-1] in scope.skipped:
        years.pop()
    horizon = min(max(_YEARS_SCORED // int(scope.history["year_width"][0]), 1), len(years) // 4)
    if origins is None:
        # A second origin is not worth much shorter fits.
        least = max(_SHORTEST_WINDOW, scope.fitted.sizes["year"] // 2)
        ends = [len(years) - horizon * (i + 1) for i in range(_ORIGINS)]
        ends = [end for end in ends if end >= least] or [end for end in ends[:1] if end >= _SHORTEST_WINDOW]
        origins = [years[end - 1] for end in reversed(ends)]
    if not origins:
        return None
    # With fits of the same length as the real one, all share one compiled program.
    before = sum(year <= min(origins) for year in years)
    return Design(list(origins), max(min(scope.fitted.sizes["year"], before), 1), max(horizon, 1))


def _absorbs(model: Model) -> bool:
    return isinstance(model, models.CoherentTrend) or getattr(model, "heavy_tails", False)


def findings_of(model: Model, forecast: Result) -> pd.DataFrame:
    """Those of `check`, less the advice to leave out a pandemic year that the model lets fade."""
    found = check(forecast)
    fades = (found["check"] == "last_year") & (found["value"] > 1) & ~found["serious"]
    return found[~fades] if _absorbs(model) else found
