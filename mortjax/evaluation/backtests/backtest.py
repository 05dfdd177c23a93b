"""Forecasts made from the past, scored against what then happened."""

import json
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from mortjax.actuarial.discounting import Curve
from mortjax.actuarial.schedules import from_age
from mortjax.data.plausibility import check_level
from mortjax.data.validation import validate
from mortjax.errors import ConvergenceWarning, DataError, ForecastWarning
from mortjax.evaluation.backtests.executors import run_tasks
from mortjax.evaluation.backtests.means import mean_scores
from mortjax.evaluation.backtests.scales import ANNUITY_AGE, FITTED, INTEREST, SCALES
from mortjax.evaluation.backtests.tasks import (
    check_fit,
    fingerprints,
    require_forecast_memory,
    with_checkpoint,
)
from mortjax.evaluation.backtests.windows import (
    CELL,
    FORECAST_OPTIONS,
    Scoring,
    Window,
    cut,
    fit_options,
    score_window,
)
from mortjax.forecasting.scenarios import by_year
from mortjax.inference.weights import labelled
from mortjax.modelling.checks import check_choice, check_count
from mortjax.modelling.model import Model
from mortjax.runtime.files import atomic_path
from mortjax.runtime.parallel import BATCHINGS
from mortjax.runtime.progress import progress_bar

_ORIGINS_AT_ONCE = 8

Entry = Model | tuple[Model, Mapping[str, Any]]


def backtest(
    models: Mapping[str, Entry] | Entry,
    data: xr.Dataset,
    *,
    origins: Iterable[int] | None = None,
    window: int | None = None,
    horizon: int = 10,
    scale: str | Sequence[str] = "log_rate",
    by: str | Sequence[str] = ("population", "origin", "horizon"),
    level: float = 0.95,
    draws: int = 1000,
    age: int | None = None,
    interest: float = INTEREST,
    seed: int = 0,
    batching: str = "auto",
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Fit models up to past years, and score their forecasts against the years that followed.

    Deaths are drawn given the exposure that was later observed. Any covariates take their true future values,
    as the column ``covariates`` then says. Nothing else after an origin reaches a model.

    Parameters
    ----------
    models
        Models by name. An entry may be ``(model, options)``, with options of `fit`, and ``jump_off``,
        ``parameter_uncertainty`` and ``path_uncertainty`` of `forecast`.
    data
        One population or several. A multi-population model fits them all together.
    origins
        The last fitted years; by default up to three, one horizon apart, at the end of the data.
    window
        How many periods each fit sees. By default all, up to the origin.
    horizon
        How many periods are scored after each origin, as far as the data go.
    scale
        One or several of ``"log_rate"``, which is ``log((deaths + 0.5) / exposure)``; ``"rate"``;
        ``"deaths"``; ``"age_at_death"``, the life table's distribution of deaths; and ``"life_expectancy"``.
        With ``fitted_`` before its name, a scale scores the fitted years instead, together, as horizon 0.
        ``"annuity"`` is the log of the value of 1 paid at ``age`` and at each birthday up to the horizon, to those
        of that age in the first year forecast. It has one row a window, at the last horizon.
    by
        What has its own row within each model and scale: any of ``"population"``, ``"origin"``,
        ``"horizon"``, ``"year"`` and ``"age"``, or ``"cell"`` for all. Scores are means over the rest.
    level
        The probability of the central interval.
    draws
        The size of each forecast.
    age
        The age for life expectancy, by default the first; and for the annuity, by default 65.
    interest
        The annuity's effective annual rate.
    seed
        A window's draws depend only on this, its populations and its origin.
    batching
        ``"vmap"`` runs windows of one shape as one batch and ``"threads"`` side by side, as in `fit`.
    executor
        A ``dask.distributed.Client`` or ``concurrent.futures.Executor``; by default this process's cores.
    checkpoint
        A folder that keeps each finished window, so that the same call resumes.
    progress
        Whether to show a bar; by default on a terminal.

    Returns
    -------
    pandas.DataFrame
        ``model``, ``scale`` and the columns of ``by``; ``mae`` (of the median), ``mse`` (of the mean),
        ``coverage``, ``interval_score``, ``crps`` and ``log_score`` (minus the log density); the number of
        ``cells`` scored; ``converged``, with the ``problem`` where it is false; ``failed`` for a window
        that could not be fitted at all, and has no scores; and the ``warning`` that its forecast deserved, if any.
    """
    windows, keys = plan(models, data, origins, window, horizon, scale, by, level, draws, age, seed, interest)
    check_choice("batching", batching, BATCHINGS)
    cells = _score(windows, batching, executor, checkpoint, progress)
    for column, category, fault in (
        ("problem", ConvergenceWarning, "failed or did not converge; see the column 'converged'"),
        ("warning", ForecastWarning, "gave a forecast that should not be used; see the column 'warning'"),
    ):
        marked = cells.loc[cells[column] != "", ["model", "population", "origin", column]].drop_duplicates()
        if len(marked):
            model, population, origin, text = marked.iloc[0]
            first = f"The first is {model!r} on {population} up to {origin}. {text}"
            warnings.warn(f"{len(marked)} window(s) {fault}. {first}", category, stacklevel=2)
    table = mean_scores(cells, *keys)
    if names := list(by_year(windows[0].future)):
        table["covariates"] = f"true future values of {', '.join(names)}"
    table.attrs["level"] = level
    return table


def plan(
    models: Mapping[str, Entry] | Entry,
    data: xr.Dataset,
    origins: Iterable[int] | None,
    window: int | None,
    horizon: int,
    scale: str | Sequence[str],
    by: str | Sequence[str],
    level: float,
    draws: int,
    age: int | None,
    seed: int,
    interest: float = INTEREST,
) -> tuple[list[Window], list[str]]:
    """Check the arguments of `backtest`, and give its windows and the columns to group by."""
    data = validate(data, covariates=True)
    scales = tuple(dict.fromkeys([scale] if isinstance(scale, str) else scale))
    for one in scales or [None]:
        check_choice("scale", one, SCALES)
    if {"deaths", FITTED + "deaths"} & set(scales) and "deaths" not in data:
        raise DataError("These data hold rates alone, so deaths cannot be scored. Choose another scale.")
    keys = [by] if isinstance(by, str) else list(dict.fromkeys(by))
    for key in keys:
        check_choice("by", key, ("model", *CELL, "cell"))
    check_level(level)
    check_count("draws", draws, 2)
    check_count("seed", seed, 0)
    if age is not None or "annuity" in scales:
        from_age(data["age"], ANNUITY_AGE if age is None else age)
    Curve.of(interest)

    scoring, cuts = (
        Scoring(horizon, scales, level, draws, age, seed, interest),
        cut(data, origins, window, horizon),
    )
    entries = _entries(models)
    for _, options in entries.values():
        if "weights" in options:
            options["weights"] = labelled(options["weights"], data)
    # pandas fills an index's table on first use, and a second thread then finds its labels repeated.
    for shared in (data, *(options.get("weights") for _, options in entries.values())):
        for index in getattr(shared, "indexes", {}).values():
            index.get_indexer_for(index[:1])
    each = [data.isel(population=i) for i in range(data.sizes.get("population", 0))] or [data]
    windows = [
        Window(name, model, options, part.isel(year=past), part.isel(year=future), scoring)
        for name, (model, options) in entries.items()
        for part in ([data] if model.joint else each)
        for past, future in cuts
    ]
    return windows, list(CELL) if "cell" in keys else [key for key in keys if key != "model"]


def _entries(models: Any) -> dict[str, tuple[Model, dict[str, Any]]]:
    if isinstance(models, Model | tuple):
        models = {type(models if isinstance(models, Model) else models[0]).__name__: models}
    if not isinstance(models, Mapping) or not models:
        raise TypeError("models must name at least one model, as in {'lc': mortjax.models.LeeCarter()}.")
    entries = {}
    for name, entry in models.items():
        model, options = entry if isinstance(entry, tuple | list) and len(entry) == 2 else (entry, {})
        if not (isinstance(model, Model) and isinstance(options, Mapping)):
            raise TypeError(
                f"The entry {name!r} must be a model such as LeeCarter(), or (model, options), not {entry!r}."
            )
        if "checkpoint" in options:
            raise ValueError(
                "Windows cannot share one checkpoint. Pass checkpoint=folder to backtest itself."
            )
        check_fit(model, {key: options[key] for key in options if key not in FORECAST_OPTIONS})
        entries[str(name)] = model, dict(options)
    return entries


def _score(
    windows: list[Window], batching: str, executor: Any, checkpoint: Any, progress: bool | None
) -> pd.DataFrame:
    scored: dict[int, pd.DataFrame] = {}
    paths: dict[int, Path] = {}
    if checkpoint is not None:
        folder = Path(checkpoint).expanduser().absolute()
        paths = {id(window): _path(folder, window) for window in windows}
        scored = {key: _read(path) for key, path in paths.items() if path.exists()}
    tasks = [(window, paths.get(id(window))) for window in _in_order(windows) if id(window) not in scored]

    def done(task: tuple[Window, Path | None], cells: pd.DataFrame) -> None:
        window, path = task
        scored[id(window)] = cells
        if path is not None and not cells["failed"].any():  # a failure may pass, so it is tried again
            with atomic_path(path) as scratch:
                scratch.write_text(json.dumps(_columns(cells)))
            path.with_suffix(".npz").unlink(missing_ok=True)
        advance(1)

    with progress_bar("Backtest", len(tasks), progress) as advance, _each_warning_once():
        run_tasks(
            _work,
            tasks,
            done,
            lambda task, reason: score_window(task[0], reason),
            executor,
            batching,
            _fit_of,
        )
    return pd.concat([scored[id(window)] for window in windows], ignore_index=True)


def _path(folder: Path, window: Window) -> Path:
    """Where a window's scores are kept. A sampler's checkpoint lies beside them."""
    paths = [folder / f"{name}.json" for name in fingerprints(window.model, window)]
    return next((path for path in paths if path.exists() or path.with_suffix(".npz").exists()), paths[0])


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """Show only the first of the warnings that differ in nothing but their numbers or their population."""
    show, shown = warnings.showwarning, set()

    def show_first(message: Any, *arguments: Any, **options: Any) -> None:
        kind = re.sub(r"(-?\d[\d.e+-]*,? ?)+|\bin .+(?= has no)", "", str(message))
        if kind not in shown:
            shown.add(kind)
            show(message, *arguments, **options)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the table says it
        warnings.showwarning = show_first
        yield


def _in_order(windows: list[Window]) -> list[Window]:
    """Take all populations through a few origins at a time, before the programs for those shapes are released."""
    names = list(dict.fromkeys(window.name for window in windows))
    origins = sorted({window.origin for window in windows})
    return sorted(windows, key=lambda w: (names.index(w.name), origins.index(w.origin) // _ORIGINS_AT_ONCE))


def _to_run(task: tuple[Window, Path | None]) -> Window:
    window, path = task
    require_forecast_memory(window.past, window.scoring.horizon, window.scoring.draws)
    if path is not None:
        window = replace(
            window, options=with_checkpoint(window.model, window.options, path.with_suffix(".npz"))
        )
    return window


def _fit_of(task: tuple[Window, Path | None]) -> dict[str, Any]:
    window = _to_run(task)
    return {"model": window.model, "data": window.past, **fit_options(window)}


def _work(task: tuple[Window, Path | None], result: Any = None) -> pd.DataFrame:
    return score_window(_to_run(task), result=result)


def _columns(cells: pd.DataFrame) -> dict[str, Any]:
    """What holds for a whole window is written once, and ``DataFrame`` repeats it."""
    once = [name for name in ("model", "problem", "warning") if cells[name].nunique() == 1]
    return cells.to_dict("list") | {name: cells[name].iloc[0] for name in once}


def _read(path: Path) -> pd.DataFrame:
    try:
        cells = pd.DataFrame(json.loads(path.read_text()))
        return cells if "warning" in cells else cells.assign(warning="")  # from before forecasts were checked
    except ValueError:
        raise DataError(f"{path} is truncated or damaged. Delete it, and its window is run again.") from None
