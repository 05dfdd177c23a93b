"""``experience``: actual against expected deaths."""

import os
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from scipy.special import gammaincinv, ndtri

from mortjax.actuarial.tables import Source, assign, by_population, warn_of_other_sex
from mortjax.data.audit import fingerprint, trail
from mortjax.data.labels import MAX_AGE, span_label
from mortjax.data.plausibility import check_level
from mortjax.errors import DataError, DataWarning
from mortjax.lifetables.forces import is_certain
from mortjax.readers import notes
from mortjax.readers.policies.dates import birthday
from mortjax.readers.policies.fields import read_groups
from mortjax.readers.policies.lexis import Experience, tabulate
from mortjax.readers.policies.study import Study, read_study

AGES = np.arange(MAX_AGE + 1)
#: An estimate is fully credible when it is within this share of the truth, with 95% confidence: 1,537 deaths.
_TOLERANCE = 0.05
_LAST_YEAR_OF_LIFE = 2.0  # the central rate where all die, evenly over the year


def experience(
    records: pd.DataFrame | str | os.PathLike[str],
    expected: Any,
    *,
    by: str | Sequence[str] | None = None,
    amount: str | None = None,
    sex: str | None = None,
    age_bands: int | Sequence[int] | None = None,
    level: float = 0.95,
    **reading: Any,
) -> pd.DataFrame:
    """Compare the deaths in policy or member records with those that a table expects.

    Parameters
    ----------
    records
        One row for each life, as in `from_records`.
    expected
        Central death rates by age, or by year and age: one set, or one for each population, as in `value`.
    by
        Columns of the records, and any of ``"age"``, ``"age_band"`` and ``"year"``, which are those at the time.
    amount
        A column, such as the pension, by which to weight each life.
    sex
        The column of sexes, if the rates are by sex and it is not called ``sex`` or ``gender``.
    age_bands
        The width of the bands, 5 by default, or their lower bounds. Giving it also puts ``"age"`` into bands.
    level
        The probability of the intervals.
    **reading
        As in `from_records`: ``birth`` or ``age_at_entry``, ``entry``, ``exit``, ``died``, ``window`` and the rest.

    Returns
    -------
    pandas.DataFrame
        For each group with time at risk: ``exposure`` in person-years, and ``actual`` and ``expected`` deaths, all
        times any amounts; their ``ratio``, with the interval ``low`` to ``high``; and its ``credibility``, from 0
        to 1. ``attrs`` hold the account of the records and the audit trail.
    """
    check_level(level)
    groups: list[Any] = [] if by is None else list(by) if is_list_like(by) else [by]
    if len(set(groups)) < len(groups):
        raise ValueError(f"by= names a group twice: {groups}.")
    sources = {name: Source.of(one) for name, one in by_population(expected).items()}
    with notes.collected() as made:
        study = read_study(records, amount=amount, **reading)
        warn_of_other_sex(study.records, sources, sex)
        found = compared(study, sources, groups, sex, age_bands, level)
    options = {"by": groups, "amount": amount, "level": level, "age_bands": age_bands}
    options |= {name: str(one) for name, one in reading.items()}
    found.attrs |= trail(fingerprint(*study.lives, *[study.amounts] * (amount is not None)), options)
    found.attrs["notes"] = "\n".join(line for lines in made.values() for line in lines)
    return found


def compared(
    study: Study,
    sources: dict[str, Source],
    groups: Sequence[str],
    sex: str | None,
    age_bands: Any,
    level: float,
) -> pd.DataFrame:
    """`experience`, for records that have been read."""
    columns = [name for name in groups if name not in ("age", "age_band", "year")]
    table = assign(study.records, sources, sex).own
    keys = pd.DataFrame({at: _labels(study, name) for at, name in enumerate(columns)} | {-1: table})
    cell = keys.groupby(list(keys), observed=True).ngroup().to_numpy()
    keys = keys.iloc[np.unique(cell, return_index=True)[1]]
    forces = expected_forces(study, list(sources.values()), table)[keys[-1]]
    counted, weighted, squared = sums(study, cell)

    at, year, age = np.nonzero(counted.deaths + counted.exposure)
    totals = {
        "exposure": weighted.exposure,
        "actual": weighted.deaths,
        "expected": weighted.exposure * forces,
        "variance": squared.exposure * forces,
    }
    cells = pd.DataFrame({name: values[at, year, age] for name, values in totals.items()})
    labels = {name: keys[i].array[at] for i, name in enumerate(columns)} | {"year": study.years[year]}
    labels["age_band"] = _bands(age, 5 if age_bands is None else age_bands)
    labels["age"] = age if age_bands is None else labels["age_band"]
    index = [pd.Series(labels[name], name=name) for name in groups] or pd.Series(
        "all", cells.index, name="group"
    )
    found = cells.groupby(index, observed=True).sum()

    # Deaths weighted by amounts vary like a count of so many deaths, each of this size.
    size = (found.pop("variance") / found["expected"]).fillna(1)
    deaths, due = found["actual"] / size, found["expected"] / size
    found["ratio"] = found["actual"] / found["expected"]
    found["low"] = np.minimum(gammaincinv(deaths + 0.5, (1 - level) / 2), deaths) / due
    found["high"] = gammaincinv(deaths + 0.5, (1 + level) / 2) / due
    found["credibility"] = np.minimum(np.sqrt(deaths) * _TOLERANCE / ndtri(0.975), 1)
    if count := int((found["expected"] == 0).sum()):
        _warn(
            f"{count} group(s) have no expected deaths, and so no ratio. Use wider groups, or a smooth table."
        )
    found.attrs = {"level": level, "account": study.account.sum().to_dict()}
    return found


def sums(study: Study, group: np.ndarray) -> list[Experience]:
    """Deaths and exposure ``(group, year, age)``: by lives, by amounts, and by squares of amounts."""
    lives, sizes = study.lives._replace(group=group), (group.max() + 1, study.years, len(AGES))
    counted = tabulate(lives, np.ones(len(group)), *sizes)
    if study.amounts is None:
        return [counted] * 3
    found = (tabulate(lives, study.amounts**power, *sizes) for power in (1, 2))
    # Rounding leaves a trace in cells that all lives have left.
    return [counted, *(one._replace(exposure=one.exposure.clip(0) * (counted.exposure > 0)) for one in found)]


def expected_forces(study: Study, sources: Sequence[Source], table: np.ndarray) -> np.ndarray:
    """The forces ``(table, year, age)`` over a study, which must cover every life that has that ``table``."""
    counted = tabulate(
        study.lives._replace(group=table), np.ones(len(table)), len(sources), study.years, len(AGES)
    )
    birth, lives, found = study.lives.birth, study.lives, []
    for position, source in enumerate(sources):
        first, last = source.grid.ages[0], source.oldest
        outside = (lives.entry < birthday(birth, first)) | (
            lives.exit - ~lives.died >= birthday(birth, last + 1)
        )
        study.records.refuse(
            outside & (table == position),
            f"the life is at risk outside the table, which has ages {first} to {last}",
            f"Correct the dates, or study only those ages with ages=({first}, {last})",
        )
        used, force = counted.exposure[position] > 0, source.central.at(study.years, AGES)
        if (lacking := used & np.isnan(force)).any():
            year, age = np.argwhere(lacking)[0]
            raise DataError(
                f"The table has no rate at age {age} in {study.years[year]}. Use a model's rates."
            )
        if not source.is_fixed and len(beyond := np.setdiff1d(study.years[used.any(1)], source.years)):
            _warn(
                f"The rates are for {source.years[0]}-{source.years[-1]}, so the nearest year's stand in for "
                f"{beyond[0]}{f' to {beyond[-1]}' * (len(beyond) > 1)}. Give rates for those years, or narrow window=."
            )
        found.append(np.where(is_certain(force), _LAST_YEAR_OF_LIFE, np.nan_to_num(force)))
    return np.stack(found)


def _labels(study: Study, name: str) -> Any:
    """A column's groups. Numbers and categories keep their values and their order."""
    group, names, _ = read_groups(study.records, [name])
    column = study.records.column(name)
    is_text = not isinstance(column.dtype, pd.CategoricalDtype) or (
        not column.cat.ordered and study.records.unit == "line"
    )
    if column.dtype.kind not in "iufb" and (is_text or column.nunique() != len(names)):
        return np.array(names, object)[group]
    return column.array


def _bands(ages: np.ndarray, bands: Any) -> pd.Categorical:
    bounds = np.asarray(bands)
    if (
        bounds.dtype.kind not in "iu"
        or bounds.ndim > 1
        or not bounds.size
        or bounds.max() < 1
        or (np.diff(bounds.ravel()) <= 0).any()
    ):
        raise ValueError(
            f"age_bands must be a width such as 5, or lower bounds such as [60, 75], not {bands!r}."
        )
    bounds = np.union1d(bounds, min(ages.min(), bounds[0])) if bounds.ndim else AGES[:: int(bounds)]
    names = [span_label(*band) for band in zip(bounds, np.diff(bounds, append=np.inf), strict=True)]
    return pd.Categorical.from_codes(np.searchsorted(bounds, ages, side="right") - 1, names, ordered=True)


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=4)
