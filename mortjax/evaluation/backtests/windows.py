"""One window of a backtest: fit up to an origin, forecast, and score against what followed."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mortjax.data.selection import split_populations
from mortjax.data.validation import observations
from mortjax.errors import DataError
from mortjax.evaluation.backtests.scales import FITTED, on_scale
from mortjax.evaluation.backtests.scores import SCORES, score_draws
from mortjax.evaluation.backtests.tasks import derived_seed
from mortjax.evaluation.diagnostics.draws import replicated_deaths
from mortjax.forecasting.forecast import project as forecast
from mortjax.forecasting.scenarios import by_year
from mortjax.forecasting.verdict import examine
from mortjax.inference.fit import fit
from mortjax.inference.weights import weights_within
from mortjax.modelling.checks import check_count
from mortjax.modelling.model import Model
from mortjax.results.groups import Result, group, record

CELL = ("population", "origin", "horizon", "year", "age")
FORECAST_OPTIONS = ("jump_off", "parameter_uncertainty", "path_uncertainty")
#: What poor data or a diverging fit can raise. Anything else is a mistake in the call, and stops the work.
FAILURES = (DataError, ArithmeticError, np.linalg.LinAlgError, RuntimeError)
_DEFAULT_ORIGINS = 3
_SHORTEST_DEFAULT_WINDOW = 10


@dataclass(frozen=True)
class Scoring:
    """What all windows share."""

    horizon: int
    scales: tuple[str, ...]
    level: float
    draws: int
    age: int | None
    seed: int
    interest: float


@dataclass(frozen=True)
class Window:
    """A model and its options, the data that it sees, and the years that it is scored on."""

    name: str
    model: Model
    options: Mapping[str, Any]
    past: xr.Dataset
    future: xr.Dataset
    scoring: Scoring

    @property
    def origin(self) -> int:
        """The last fitted year."""
        return int(self.past["year"][-1])


def cut(
    data: xr.Dataset, origins: Iterable[int] | int | None, window: int | None, horizon: int
) -> list[tuple[slice, slice]]:
    """For each origin, the positions of the years to fit and of the years to score."""
    check_count("horizon", horizon)
    if window is not None:
        check_count("window", window)
    years = data["year"].values.tolist()
    if origins is None:
        shortest = window or _SHORTEST_DEFAULT_WINDOW
        ends = range(len(years) - horizon, shortest - 1, -horizon)[:_DEFAULT_ORIGINS]
        if not ends:
            raise DataError(
                f"The data have {len(years)} periods, too few to fit {shortest} and score {horizon}. "
                "Lower horizon= or window=, or give origins=."
            )
        origins = [years[end - 1] for end in reversed(ends)]
    chosen = np.array(list(origins) if isinstance(origins, Iterable) else [origins]).tolist()
    if not chosen or len(set(chosen)) < len(chosen):
        raise DataError(f"origins= must list at least one year, and each once; got {chosen}.")
    cuts = []
    for origin in chosen:
        if origin not in years[:-1]:
            raise DataError(
                f"The origin {origin!r} must start a period of the data, and leave a later one to score: "
                f"they run from {years[0]} to {years[-1]} in steps of {int(data['year_width'][0])}."
            )
        end = years.index(origin) + 1
        if window is not None and window > end:
            raise DataError(
                f"A window of {window} periods up to {origin} starts before the data do, in {years[0]}. "
                f"Use window={end} or less, or a later origin."
            )
        cuts.append((slice(0 if window is None else end - window, end), slice(end, end + horizon)))
    return cuts


def score_window(window: Window, lost: str = "", result: Result | None = None) -> pd.DataFrame:
    """One row for each scale, population, year and age. A window that fails, or was ``lost``, has no scores.

    ``result`` is its fit, if that has been made.
    """
    try:
        drawn, problem, faults = ({}, lost, {}) if lost else _predict(window, result)
    except FAILURES as error:
        drawn, problem, faults = {}, f"{type(error).__name__}: {error}", {}

    frames, pasts = [], split_populations(window.past)
    for index, (population, future) in enumerate(split_populations(window.future).items()):
        for scale in window.scoring.scales:
            fitted = scale.startswith(FITTED)
            data = pasts[population] if fitted else future
            shape = (data.sizes["year"], data.sizes["age"])
            draws = drawn[fitted][:, index, : shape[0]] if drawn else np.full((1, *shape), np.nan)
            outcome = on_scale(
                scale.removeprefix(FITTED), draws, data, window.scoring.age, window.scoring.interest
            )
            scores = score_draws(outcome.draws, outcome.observed, window.scoring.level, outcome.resolution)
            scores["cells"] = 1 * ~np.isnan(scores["mae"])
            if fitted:
                scores = _over_years(scores)
            step, age = np.indices(scores["cells"].shape).reshape(2, -1)
            step += shape[0] - len(scores["cells"])  # one value for all the years stands at the last of them
            labels = {
                "model": window.name,
                "scale": scale,
                "population": population,
                "origin": window.origin,
                "horizon": 0 if fitted else step + 1,
                "year": window.origin if fitted else future["year"].values[step],
                "age": outcome.ages[age],
            }
            values = {name: score.ravel() for name, score in scores.items()}
            state = {"converged": not problem, "failed": not drawn, "problem": problem}
            frames.append(pd.DataFrame({**labels, **values, **state, "warning": faults.get(index, "")}))
    return pd.concat(frames, ignore_index=True)


def _over_years(scores: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Scores ``(year, age)`` as their means ``(1, age)`` over the cells that were scored."""
    totals = {name: np.nansum(score, 0, keepdims=True) for name, score in scores.items()}
    cells = np.where(totals["cells"] > 0, totals["cells"], np.nan)
    return totals | {name: totals[name] / cells for name in SCORES}


def _seed(window: Window) -> int:
    return derived_seed(window.scoring.seed, window.origin, *split_populations(window.past))


def fit_options(window: Window) -> dict[str, Any]:
    """The arguments of the window's ``fit``, besides its model and data."""
    own = {name: value for name, value in window.options.items() if name not in FORECAST_OPTIONS}
    weights = weights_within(own.get("weights"), window.past)
    return {"seed": _seed(window), "progress": False, "log_likelihood": False, **own, "weights": weights}


def _predict(window: Window, result: Result | None) -> tuple[dict[bool, np.ndarray], str, dict[int, str]]:
    """Draws of deaths, why the fit has not converged, and why not to use each population's forecast.

    The draws are ``(draw, population, year, age)``, keyed by whether their years were fitted.
    """
    options, seed = fit_options(window), _seed(window)
    projection = {name: window.options[name] for name in FORECAST_OPTIONS if name in window.options}
    projection["precision"] = options.get("precision", "float64")
    if result is None:
        result = fit(window.model, window.past, **options)

    # Every window forecasts the whole horizon, so that all share one compiled program.
    horizon, draws = window.scoring.horizon, window.scoring.draws
    last = np.minimum(
        np.arange(horizon), window.future.sizes["year"] - 1
    )  # years past the data are not scored
    projection["covariates"] = {
        name: one.isel(year=last).drop_vars("year") for name, one in by_year(window.future).items()
    }
    out = forecast(
        result, horizon, draws, seed=seed, exposure=_exposure(window.future, horizon), **projection
    )
    deaths = {False: group(out, "predictions")["deaths"].values}
    if any(scale.startswith(FITTED) for scale in window.scoring.scales):
        deaths[True] = replicated_deaths(
            result, draws, _exposure(window.past, window.past.sizes["year"]), seed
        )
    if not all(np.isfinite(one).all() for one in deaths.values()):
        raise FloatingPointError("The forecast is not finite.")
    faults = {index: finding.advice for index, finding in reversed(examine(out)) if finding.serious}
    drawn = {fitted: one.reshape(draws, -1, *one.shape[-2:]) for fitted, one in deaths.items()}
    return drawn, record(result)["problem"], faults


def _exposure(data: xr.Dataset, years: int) -> np.ndarray:
    """Person-years for so many years, and one where there are none: deaths are then the observed rates."""
    exposure = np.ones((*observations(data).shape[:-2], years, data.sizes["age"]))
    if "exposure" in data:
        known = data["exposure"].values
        exposure[..., : known.shape[-2], :] = np.where(known > 0, known, 1)
    return exposure
