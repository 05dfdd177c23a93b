"""Tables of q by age and year, for a valuation system."""

import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mortjax import __version__
from mortjax.actuarial import schedules
from mortjax.actuarial.life_tables import Kind
from mortjax.actuarial.tables import DRAWS, as_table
from mortjax.data.audit import fingerprint
from mortjax.data.summary import describe
from mortjax.data.writing import file_names, write_csv, write_workbook
from mortjax.forecasting.verdict import verdict
from mortjax.lifetables.closure import Closure
from mortjax.lifetables.forces import to_q
from mortjax.lifetables.table import Grid
from mortjax.modelling.checks import check_choice
from mortjax.results.groups import data_of, group, record

_USUAL_QUANTILES = (0.025, 0.975)
_SHEET_NAME = 15  # characters for a population, of the 31 that Excel allows
_CLOSURES = {
    "kannisto": "Ages above those of the rates follow Kannisto's curve.",
    "constant": "Ages above those of the rates keep the last rate.",
    "truncate": "Whoever outlives the ages of the rates dies at once, so the table ends in q = 1.",
}


def export(
    forecast: Any,
    path: str | os.PathLike[str],
    *,
    quantiles: Sequence[float] | None = None,
    kind: Kind = "period",
    closure: Closure = "kannisto",
) -> None:
    """Write probabilities of dying by single ages and years, with the assumptions behind them.

    ``q = 1 - exp(-rate)``, as in `annuity`. The best estimate is each cell's median over the draws.

    Parameters
    ----------
    forecast
        From `forecast`, `converge` or `basis`; or rates over ``year`` and ``age``, and perhaps draws and populations.
    path
        An ``.xlsx`` file gets a sheet of assumptions, and a sheet with ages down for each population and
        quantile. A ``.csv`` file gets a row for each cell, with the assumptions in its last column.
    quantiles
        Probabilities, such as ``[0.005, 0.995]``. By default 0.025 and 0.975, if there are several draws.
    kind
        Whether to arrange the cells by calendar year (``"period"``) or by year of birth (``"cohort"``).
    closure
        As in `life_table`.
    """
    path = Path(path).expanduser()
    check_choice("The file's ending", path.suffix.lower(), (".xlsx", ".csv"))
    check_choice("kind", kind, ("period", "cohort"))
    rates = as_table(forecast)
    draws = int(np.prod([rates.sizes.get(dim, 1) for dim in DRAWS]))
    given = (_USUAL_QUANTILES if draws > 1 else ()) if quantiles is None else quantiles
    levels = np.unique(np.asarray(given, float))
    if not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"quantiles must lie between 0 and 1, such as [0.005, 0.995], not {quantiles!r}.")
    if len(levels) and draws == 1:
        raise ValueError("These rates have one draw, and so no quantiles. Leave quantiles= out.")

    label = "rates" if isinstance(forecast, xr.DataArray) else _data(forecast).attrs.get("label", "data")
    grid = schedules.checked_grid(rates, closure)
    parts = [rates.isel(population=i) for i in range(rates.sizes.get("population", 0))] or [rates]
    table = pd.concat([_cells(part, label, levels, grid) for part in parts], ignore_index=True)
    schedules.warn_if_missing(table["q"].to_numpy(), "probabilities")
    across = "year" if kind == "period" else "birth_year"
    assumptions = [*_origin(forecast), *_conventions(rates, draws, len(levels) > 0, kind, grid)]
    if path.suffix.lower() == ".xlsx":
        write_workbook({"Assumptions": assumptions, **dict(_sheets(table, across))}, path)
    else:
        table = pd.concat(
            [own.sort_values([across, "age"]) for _, own in table.groupby("population", sort=False)]
        )
        notes = pd.Series([": ".join(pair) for pair in assumptions], name="assumptions")
        if len(notes) > len(table):
            notes = pd.Series([" ".join(notes)], name="assumptions")
        write_csv(table.reset_index(drop=True).join(notes), path)


def _data(source: Any) -> xr.Dataset:
    return source if isinstance(source, xr.Dataset) else data_of(source)


def _cells(rates: xr.DataArray, label: str, levels: np.ndarray, grid: Grid) -> pd.DataFrame:
    """One population's rows. A period of several years gives its rates to each of them."""
    first, step, periods = schedules.calendar(rates)
    ages, found = grid.single_ages, []
    for period in range(periods):
        q = to_q(schedules.by_single_ages(rates.isel(year=period), grid).values).reshape(-1, len(ages))
        found += [np.quantile(q, [0.5, *levels], axis=0).T] * step
    year, age = (x.ravel() for x in np.meshgrid(first + np.arange(len(found)), ages, indexing="ij"))
    keys = {
        "population": str(rates["population"].item()) if "population" in rates.coords else label,
        "sex": rates["sex"].item() if "sex" in rates.coords else "unknown",
        "year": year,
        "birth_year": year - age,
        "age": age,
    }
    names = ["q", *(f"q_{level:.10g}" for level in levels)]
    return pd.DataFrame(keys | dict(zip(names, np.concatenate(found).T, strict=True)))


def _sheets(table: pd.DataFrame, across: str) -> Iterator[tuple[str, list[list[Any]]]]:
    stems = file_names(table["population"].unique(), _SHEET_NAME)
    for name, stem in stems.items():
        own = table[table["population"] == name]
        for column in table.filter(regex="^q"):
            what = "Best estimate" if column == "q" else f"Quantile {column[2:]}"
            title = what if len(stems) == 1 else f"{stem} {'best' if column == 'q' else column[2:]}"
            wide = own.pivot(index="age", columns=across, values=column)
            heading = [
                [name, own["sex"].iloc[0]],
                [f"{what} of the probability of dying (qx), by age and {across.replace('_', ' ')}"],
                ["Age", *wide.columns.tolist()],
            ]
            yield title[:31], heading + [list(row) for row in wide.itertuples()]


def _origin(source: Any) -> Iterator[tuple[str, str]]:
    """What is known of where the rates came from."""
    yield "Made by", f"mortjax {__version__}"
    if isinstance(source, xr.DataArray):
        yield from _array_origin(source)
        return
    data = _data(source)
    yield "Hash of the data", fingerprint(data)
    yield "Data", data.attrs.get("source", "not recorded")
    for name, row in describe(data).iterrows():
        yield "Population", f"{name} (sex: {row['sex']}), ages {row['ages']}, years {row['years']}"
    if isinstance(source, xr.Dataset):
        return
    made, how = record(source), group(source, "predictions").attrs
    yield "Model", f"{made.get('model') or json.loads(made['weights'])}, by {made['method']}"
    yield "Options", " ".join(made[key] for key in ("model_json", "options", "fixed") if key in made)
    yield "Fitted by", f"mortjax {made['mortjax_version']}"
    weight = group(source, "constant_data")["weight"]
    unused = weight["year"].values[weight.sum([dim for dim in weight.dims if dim != "year"]) == 0]
    yield "Years left out", ", ".join(map(str, unused)) or "none"
    if "projection" in how:
        yield "Projection", how["projection"]
    elif "jump_off" in how:
        kinds = [name for name in ("parameter", "path") if how.get(f"{name}_uncertainty")]
        uncertainty = f"{' and '.join(kinds) or 'no'} uncertainty"
        yield "Projection", f"From the last {how['jump_off']} rates, with {uncertainty}; seed {how['seed']}."
    faults = " ".join(filter(None, (made.get("problem"), verdict(source))))
    yield "Checks", f"DO NOT USE AS IT STANDS. {faults}" if faults else "No serious finding."


def _array_origin(rates: xr.DataArray) -> Iterator[tuple[str, str]]:
    """Attributes outlive arithmetic, so only the hash tells whether these are the rates that they describe."""
    made, own = rates.attrs, fingerprint(rates)
    yield "Hash of the rates", own
    if "data_hash" not in made:
        yield "Rates", "Given as an array, so their data and model are not recorded."
        return
    if "rates_hash" not in made:
        state = "They were given as an array, and may have been adjusted since."
    else:
        state = (
            "They are as it made them."
            if made["rates_hash"] == own
            else "They have been cut or adjusted since."
        )
    yield "Rates", f"From {made.get('model')}, in mortjax {made.get('mortjax_version')}. {state}"
    yield "Hash of the data", made["data_hash"]
    yield "Options", made.get("options", "")


def _conventions(
    rates: xr.DataArray, draws: int, has_quantiles: bool, kind: str, grid: Grid
) -> Iterator[tuple[str, str]]:
    yield (
        "q",
        "The probability that one aged exactly x on 1 January dies in that year: 1 - exp(-central rate).",
    )
    yield (
        "Best estimate",
        f"Each cell's median over {draws:,} draws." if draws > 1 else "The only projection.",
    )
    if has_quantiles:
        yield (
            "Quantiles",
            "Taken cell by cell, so a value worked out from one is not that quantile of the value.",
        )
    if kind == "cohort":
        yield (
            "Cohorts",
            "The year of birth is the calendar year less the age. Only the years of the rates are given.",
        )
    if grid.is_grouped or grid.spreads_open_group:
        yield "Age groups", "Each group's rate is spread smoothly over its single ages."
    step = schedules.calendar(rates)[1]
    periods = f"Each year takes the rates of its period of {step} years. " * (step > 1)
    yield "Years", f"{periods}The last year's q hold for all later years."
    if grid.ends:
        yield "Oldest ages", "The table ends in q = 1."
    else:
        how = "The rates end in an open group." if np.isinf(grid.widths[-1]) else _CLOSURES[grid.closure]
        yield "Oldest ages", how + " The last age's q holds for all older ages." * (not grid.is_truncated)
