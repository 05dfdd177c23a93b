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
from mortjax.evaluation.scales import on_scale
from mortjax.evaluation.scores import SCORES, score_draws
from mortjax.evaluation.tasks import derived_seed
from mortjax.forecasting.forecast import project as forecast
from mortjax.forecasting.verdict import examine
from mortjax.inference.fit import fit
from mortjax.inference.weights import weights_within
from mortjax.models.base import Model
from mortjax.models.checks import check_count
from mortjax.results.groups import group, record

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


def score_window(window: Window, lost: str = "") -> pd.DataFrame:
    """One row for each scale, population, year and age. A window that fails, or was ``lost``, has no scores."""
    futures = split_populations(window.future)
    try:
        drawn, problem, faults = (None, lost, {}) if lost else _predict(window)
    except FAILURES as error:
        drawn, problem, faults = None, f"{type(error).__name__}: {error}", {}

    frames = []
    for index, (population, future) in enumerate(futures.items()):
        shape = (future.sizes["year"], future.sizes["age"])
        draws = np.full((1, *shape), np.nan) if drawn is None else drawn[:, index, : shape[0]]
        for scale in window.scoring.scales:
            outcome = on_scale(scale, draws, future, window.scoring.age)
            scores = score_draws(outcome.draws, outcome.observed, window.scoring.level, outcome.resolution)
            step, age = np.indices(outcome.observed.shape).reshape(2, -1)
            labels = {
                "model": window.name,
                "scale": scale,
                "population": population,
                "origin": window.origin,
                "horizon": step + 1,
                "year": future["year"].values[step],
                "age": outcome.ages[age],
            }
            values = {name: scores[name].ravel() for name in SCORES}
            state = {"converged": not problem, "failed": drawn is None, "problem": problem}
            state["warning"] = faults.get(index, "")
            frames.append(pd.DataFrame({**labels, **values, "cells": 1 * ~np.isnan(values["mae"]), **state}))
    return pd.concat(frames, ignore_index=True)


def _predict(window: Window) -> tuple[np.ndarray, str, dict[int, str]]:
    """Draws of deaths ``(draw, population, year, age)``, why the fit has not converged, and why not to use them."""
    seed = derived_seed(window.scoring.seed, window.origin, *split_populations(window.past))
    options = {"seed": seed, "progress": False, "log_likelihood": False, **window.options}
    projection = {name: options.pop(name) for name in FORECAST_OPTIONS if name in options}
    projection["precision"] = options.get("precision", "float64")
    options["weights"] = weights_within(options.get("weights"), window.past)
    result = fit(window.model, window.past, **options)

    # Every window forecasts the whole horizon, so that all share one compiled program. Over an exposure of
    # one, deaths are the observed rates that data without counts hold.
    horizon, ages = window.scoring.horizon, window.past.sizes["age"]
    exposure = np.ones((*observations(window.past).shape[:-2], horizon, ages))
    if "exposure" in window.future:
        known = window.future["exposure"].values
        exposure[..., : known.shape[-2], :] = np.where(known > 0, known, 1)
    out = forecast(result, horizon, window.scoring.draws, seed=seed, exposure=exposure, **projection)
    deaths = group(out, "predictions")["deaths"].values
    if not np.isfinite(deaths).all():
        raise FloatingPointError("The forecast is not finite.")
    faults = {index: finding.advice for index, finding in reversed(examine(out)) if finding.serious}
    return deaths.reshape(window.scoring.draws, -1, horizon, ages), record(result)["problem"], faults
