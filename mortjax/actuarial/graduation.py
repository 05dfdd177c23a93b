"""``graduate``: from member records to a smooth table with its uncertainty."""

import json
import os
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import is_list_like

from mortjax.actuarial import schedules
from mortjax.actuarial.experience import AGES, expected_forces, sums
from mortjax.actuarial.tables import FACTORS, JOINER, Source, assign, by_population
from mortjax.data.audit import origin
from mortjax.data.validation import DIMS, validate
from mortjax.errors import DataError
from mortjax.inference.fit import fit
from mortjax.lifetables.forces import CERTAIN_DEATH, is_certain
from mortjax.models.graduation import Graduation, Reference
from mortjax.readers import notes
from mortjax.readers.policies.fields import read_groups
from mortjax.readers.policies.study import Study, read_study
from mortjax.results.groups import Result, data_of, record
from mortjax.results.legacy.records import model_of
from mortjax.results.stored import fitted_rates

_GOMPERTZ_SLOPE = 0.1


def graduate(
    records: pd.DataFrame | str | os.PathLike[str],
    reference: Any = None,
    factors: str | Sequence[str] | None = None,
    *,
    amount: str | None = None,
    sex: str | None = None,
    method: str = "laplace",
    seed: int = 0,
    **reading: Any,
) -> Result:
    """Fit a smooth table to policy or member records, with rating factors and its uncertainty.

    Parameters
    ----------
    records
        One row for each life, as in `from_records`.
    reference
        Smooth central death rates by age, or by year and age, whose shape few deaths leave as it is. Rates for
        each sex make the sex a factor. With none, few deaths give Gompertz's law.
    factors
        Columns whose levels multiply the rates, such as a band of pension size. Each effect may change with age.
    amount
        A column, such as the pension, by which to weight each life. Deaths and exposure are then scaled to the
        number of deaths of equal amount that would tell as much.
    sex
        The column of sexes, if the reference is by sex and it is not called ``sex`` or ``gender``.
    method : {"laplace", "mle", "nuts"}
        The engine. The first draws from the posterior in a fraction of a second.
    seed : int
    **reading
        As in `from_records`: ``birth`` or ``age_at_entry``, ``entry``, ``exit``, ``died``, ``window`` and the rest.

    Returns
    -------
    InferenceData or DataTree
        A fit of `models.Graduation`, for `fitted_rates`, `basis`, `residuals` and the rest. Its populations are the
        factors' levels, joined by ``", "``.
    """
    columns: list[Any] = [] if factors is None else list(factors) if is_list_like(factors) else [factors]
    sources = (
        {} if reference is None else {name: Source.of(x) for name, x in by_population(reference).items()}
    )
    with notes.collected() as made:
        model, data = prepared(read_study(records, amount=amount, **reading), sources, columns, sex)
    return fit(model, notes.attached(data, made), method, seed=seed)


def prepared(
    study: Study, sources: dict[str, Source], columns: Sequence[str], sex: str | None
) -> tuple[Graduation, xr.Dataset]:
    """The model and the data of `graduate`, for records that have been read."""
    table = assign(study.records, sources, sex).own
    factors = [read_groups(study.records, [name])[:2] for name in columns]
    codes = np.column_stack([*(group for group, _ in factors), table])
    if len(np.unique(codes, axis=0)) > (len(np.unique(codes[:, :-1], axis=0)) if factors else 1):
        factors.insert(0, (table, list(sources)))
        codes = np.column_stack([table, codes])
    cells, group = np.unique(codes, axis=0, return_inverse=True)
    levels = [[names[code] for (_, names), code in zip(factors, row, strict=False)] for row in cells]
    names, tables = [JOINER.join(own) for own in levels], cells[:, -1]

    counted, weighted, squared = sums(study, group.ravel())
    held = np.flatnonzero((counted.deaths + counted.exposure).any((0, 1)))
    ages = AGES[held[0] : held[-1] + 1]
    if sources:
        shape = expected_forces(study, list(sources.values()), table)[tables]
        if (shape[counted.exposure > 0] <= 0).any():
            raise DataError("The reference has rates of zero, as crude rates do. Use a model's fitted_rates.")
    else:
        shape = np.exp(_GOMPERTZ_SLOPE * AGES)
    first, second = ((one.exposure * shape).sum((1, 2), keepdims=True) for one in (weighted, squared))
    scale = np.divide(first, second, out=np.zeros_like(first), where=second > 0)
    # A death on the first day in a cell has no time at risk there, and would otherwise be lost.
    exposure = np.maximum(weighted.exposure, (counted.exposure == 0) * weighted.deaths / 366)
    variables = {"deaths": weighted.deaths, "exposure": exposure}

    coords: dict[str, Any] = {"population": names, "year": study.years, "age": ages}
    parts = [
        [*own, *(list(sources)[at].split(JOINER) if sources else ())]
        for own, at in zip(levels, tables, strict=True)
    ]
    sexes = [next((x for x in own if x in ("female", "male")), None) for own in parts]
    if all(sexes):
        coords["sex"] = sexes[0] if len(set(sexes)) == 1 else ("population", sexes)
    attrs = {
        "label": "Policy records, by " + ("lives" if study.amounts is None else "amounts"),
        "source": PurePath(study.records.name).name,
        FACTORS: json.dumps(list(map(str, columns))),
    }
    data = xr.Dataset({key: (DIMS, (scale * x)[..., ages]) for key, x in variables.items()}, coords, attrs)
    rows = tuple((name, int(at), *own) for name, at, own in zip(names, tables, levels, strict=True))
    model = Graduation(_reference(list(sources.values()), study.years) if sources else None, rows)
    return model, validate(data if factors else data.isel(population=0, drop=True))


def _reference(sources: Sequence[Source], studied: np.ndarray) -> Reference:
    """The central tables on one grid. A q of 1 stays a last age, and keeps the rate of the age before it."""
    dated = [source.years for source in sources if not source.is_fixed] or [studied[:1]]
    years = np.arange(min(x[0] for x in dated), max(x[-1] for x in dated) + 1)
    spans = [source.grid.single_ages[[0, -1]] for source in sources]
    ages = np.arange(np.min(spans), np.max(spans) + 1)
    force = np.stack([source.central.at(years, ages) for source in sources])
    with np.errstate(divide="ignore"):
        logs = np.log(np.where(is_certain(force), np.nan, force))
    logs = pd.DataFrame(np.where(np.isfinite(logs), logs, np.nan).reshape(-1, len(ages)))
    logs = logs.ffill(axis=1).bfill(axis=1).ffill().bfill().to_numpy().reshape(force.shape).round(10)
    ends = tuple(int(source.oldest) if source.grid.ends else -1 for source in sources)
    return Reference(
        tuple(tuple(map(tuple, one)) for one in logs.tolist()), int(years[0]), int(ages[0]), ends
    )


def is_graduation(result: Any) -> bool:
    """Whether this is a fit of `Graduation`, and not yet a forecast."""
    is_fit = hasattr(result, "posterior") and not hasattr(result, "predictions")
    return is_fit and json.loads(record(result)["model_json"])["class"] == Graduation.__name__


def graduated_table(result: Result, year: int | None) -> xr.DataArray:
    """The rates of one year, by default the study's last, at all the reference's ages.

    Beyond the ages of the records, the ratio to the reference is that at the nearest of them.
    """
    model: Any = model_of(result)
    fitted = schedules.as_rates(fitted_rates(result)).isel(year=-1)
    last, held = int(fitted["year"]), fitted["age"].values
    year = last if year is None else year
    if model.reference is not None:
        reference = model.reference
        tables = [row[1] for row in model.rows(data_of(result))]
        ages = reference.first_age + np.arange(len(reference.log_rate[0][0]))
        nearest = np.clip(ages, held[0], held[-1])
        change = (reference.at(np.array([year]), ages) - reference.at(np.array([last]), nearest))[tables, 0]
        ends = np.array(reference.final_ages)[tables, None]
        rates = fitted.values[..., nearest - held[0]] * np.exp(change).reshape(*fitted.shape[2:-1], -1)
        rates = np.where(((ends >= 0) & (ages >= ends)).reshape(rates.shape[2:]), CERTAIN_DEATH, rates)
        coords = schedules.single_age_coords(ages, is_open=bool((ends < 0).any()))
        fitted = schedules.labelled(rates.reshape(-1, len(ages)), fitted, **coords)
    if (factors := data_of(result).attrs.get(FACTORS, "[]")) != "[]":
        fitted = fitted.assign_coords({FACTORS: factors})
    return fitted.assign_coords(year=year).assign_attrs(origin(record(result)))
