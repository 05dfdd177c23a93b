"""Job files: every key, model and data set is checked here, before any work starts."""

import inspect
import os
import tomllib
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mortjax.actuarial.schedules import from_age
from mortjax.cli import loading, zoo
from mortjax.cli.forecasts import Projection
from mortjax.cli.skipping import without_years
from mortjax.data.selection import sex_list, split_populations
from mortjax.data.validation import observations
from mortjax.data.writing import file_names
from mortjax.errors import DataWarning
from mortjax.evaluation.backtests.backtest import backtest, plan
from mortjax.evaluation.backtests.tasks import derived_seed
from mortjax.inference.weights import cell_weights, weights_within
from mortjax.modelling.cells import Cells
from mortjax.modelling.checks import check_choice
from mortjax.modelling.model import Model
from mortjax.modelling.populations import split
from mortjax.runtime.parallel import BATCHINGS

_NAMES = (str, list)
# The types that each table's keys may have.
_JOB = {"out": str, "seed": int, "scheduler": str, "batching": str, "skip_years": list} | dict.fromkeys(
    ("data", "grid", "models", "forecast", "backtest"), dict
)
_DATA = {
    **dict.fromkeys(("source", "sex", "sum_over", "sheet"), _NAMES),
    **dict.fromkeys(("ages", "years", "age_groups"), list),
    **dict.fromkeys(("exposure", "exposure_kind", "holds", "grid", "decimal", "encoding"), str),
    **dict.fromkeys(("columns", "where"), dict),
    "year": (int, str),
    "layout": (dict, list, str),
}
_GRID = {"populations": list, "sexes": list}
_MODEL = {"model": str, "method": str, "options": dict, "fit": dict, "jump_off": str}
_FORECAST = {"horizon": int, "draws": int, "jump_off": str, "level": float, "ages": list, "figures": bool}
_BACKTEST = {
    **dict.fromkeys(("window", "horizon", "draws", "age"), int),
    **dict.fromkeys(("scale", "by"), _NAMES),
    "origins": list,
    "level": float,
}
_TYPES = {
    str: "text",
    int: "a whole number",
    float: "a decimal",
    bool: "true or false",
    list: "a list",
    dict: "a table",
}


@dataclass(frozen=True)
class Part:
    """One fit and forecast of a job's grid."""

    name: str
    population: str
    model: Model
    engine: Mapping[str, Any]
    data: xr.Dataset
    projection: Projection
    folder: Path


@dataclass(frozen=True)
class JobFile:
    """A checked job file, with its data read."""

    out: Path
    seed: int
    scheduler: str | None
    models: dict[str, tuple[Model, dict[str, Any]]]
    data: dict[str, xr.Dataset]  # by the grid's sexes; the key is empty if it has none
    parts: list[Part]
    backtest: dict[str, Any] | None
    windows: int
    batching: str

    def describe(self) -> str:
        """How much work there is."""
        return f"{len(self.parts)} forecast(s) and {self.windows} backtest window(s), into {self.out}"


def read_job(path: str | os.PathLike[str], *, out: Any = None, scheduler: str | None = None) -> JobFile:
    """Read and check a job file. ``out`` and ``scheduler`` replace the file's own."""
    with _within(str(path)):
        job = _table(tomllib.loads(Path(path).read_text("utf-8-sig")), _JOB)
        if not job.get("models"):
            raise ValueError("It names no model. Add a table such as [models.lee-carter].")
        if "forecast" not in job and "backtest" not in job:
            raise ValueError("It asks for no work. Add a [forecast] table, a [backtest] table or both.")
        tables = {}
        for name, types in (
            ("data", _DATA),
            ("grid", _GRID),
            ("forecast", _FORECAST),
            ("backtest", _BACKTEST),
        ):
            with _within(f"[{name}]"):
                tables[name] = _table(job.get(name, {}), types)
        models = {
            name: _model(name, entry, job.get("skip_years", [])) for name, entry in job["models"].items()
        }
        folder = Path(out or os.path.expandvars(job.get("out", "mortjax-out"))).expanduser().absolute()
        seed, parts, windows = job.get("seed", 0), [], 0
        check_choice("batching", batching := job.get("batching", "auto"), BATCHINGS)
        if seed < 0:
            raise ValueError("seed must not be negative.")
        with _within("[data]"):
            data = _data(tables["data"], tables["grid"])
        for name, (model, engine) in models.items():
            with _within(f"[models.{name}]"):
                _check_suits(model, next(iter(data.values())))
                if isinstance(engine.get("weights"), dict):
                    cell_weights(engine["weights"], next(iter(data.values())))
        if "forecast" in job:
            with _within("[forecast]"):
                parts = _parts(models, data, Projection(**tables["forecast"]), seed, folder)
        if "backtest" in job:
            with _within("[backtest]"):
                defaults = {
                    k: v.default for k, v in inspect.signature(backtest).parameters.items() if k in _BACKTEST
                }
                for one in data.values():
                    windows += len(plan(models, one, seed=seed, **defaults | tables["backtest"])[0])
    scheduler = scheduler or (os.path.expandvars(job["scheduler"]) if "scheduler" in job else None)
    return JobFile(folder, seed, scheduler, models, data, parts, job.get("backtest"), windows, batching)


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{place}: {error}") from error


def _table(table: Any, types: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise ValueError("This must be a table.")
    for key, value in table.items():
        zoo.check_known("key", key, types)
        allowed = types[key] if isinstance(types[key], tuple) else (types[key],)
        if type(value) not in allowed:
            raise ValueError(f"{key} must be {' or '.join(_TYPES[kind] for kind in allowed)}, not {value!r}.")
    return table


def _model(name: str, entry: Any, skipped: list[int]) -> tuple[Model, dict[str, Any]]:
    with _within(f"[models.{name}]"):
        entry = _table(entry, _MODEL)
        engine = {"method": entry.get("method"), **entry.get("fit", {})}
        if set_by_job := {"seed", "checkpoint", "progress"} & set(engine):
            raise ValueError(f"The job sets {set_by_job.pop()} itself; take it out of fit.")
        model, engine = zoo.choose(
            entry.get("model", name), entry.get("options", {}), without_years(engine, skipped)
        )
        if "jump_off" in entry:
            engine["jump_off"] = Projection(jump_off=entry["jump_off"]).jump_off  # which checks it
        return model, engine


def _data(reading: dict[str, Any], grid: dict[str, Any]) -> dict[str, xr.Dataset]:
    source = reading.get("source", [])
    reading = reading | {"populations": grid.get("populations")}
    reading["source"] = [
        os.path.expandvars(item) for item in ([source] if isinstance(source, str) else source)
    ]
    if "exposure" in reading:
        reading["exposure"] = os.path.expandvars(reading["exposure"])
    if "sexes" not in grid:
        return {"": loading.load(**reading)}
    if "sex" in reading:
        raise ValueError("Give sex here or sexes under [grid], not both.")
    return {sex: loading.load(**reading, sex=sex) for sex in sex_list(grid["sexes"])}


def _check_suits(model: Model, data: xr.Dataset) -> None:
    """Refuse data of the wrong kind, such as rates alone for a model of counts."""
    own = split(model, data)[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # each fit warns of its own cells
        model.select(Cells.from_data(own), own)


def _parts(
    models: dict[str, tuple[Model, dict[str, Any]]],
    data: dict[str, xr.Dataset],
    projection: Projection,
    seed: int,
    out: Path,
) -> list[Part]:
    for age in projection.ages or ():
        from_age(next(iter(data.values()))["age"], age)
    parts = []
    for name, stem in file_names(models).items():
        model, engine = models[name]
        members = {
            f"{population} {sex}".strip(): _trimmed(one)
            for sex, whole in data.items()
            for population, one in ({"all": whole} if model.joint else _each(whole)).items()
        }
        for population, leaf in file_names(members).items():
            options: dict[str, Any] = engine | {"seed": derived_seed(seed, population)}
            own = replace(projection, jump_off=options.pop("jump_off", projection.jump_off))
            if "weights" in options:
                options["weights"] = weights_within(options["weights"], members[population])
            folder = out / "forecast" / stem / leaf
            parts.append(Part(name, population, model, options, members[population], own, folder))
    return parts


def _each(data: xr.Dataset) -> dict[str, xr.Dataset]:
    names = split_populations(data)
    return {name: data.sel(population=name) for name in names} if "population" in data.dims else names


def _trimmed(data: xr.Dataset) -> xr.Dataset:
    """Without the empty years at either end that longer series beside it brought."""
    values = observations(data)
    held = np.flatnonzero(values.notnull().any([dim for dim in values.dims if dim != "year"]))
    return data.isel(year=slice(held[0], held[-1] + 1)) if len(held) else data
