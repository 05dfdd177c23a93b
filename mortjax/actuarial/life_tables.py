"""Period and cohort life tables, over any number of draws."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr

from mortjax.actuarial import schedules
from mortjax.data.closure import Closure
from mortjax.data.labels import parse_sex
from mortjax.data.life_table_rules import Rules, male_share, transitions
from mortjax.runtime.memory import require_memory

Kind = Literal["period", "cohort"]
InfantRule = Literal["andreev-kingkade", "coale-demeny", "half"]

_COLUMNS = ("mx", "qx", "ax", "lx", "dx", "Lx", "Tx", "ex")


def life_table(
    rates: Any,
    *,
    age: int | None = None,
    kind: Kind = "period",
    year: int | None = None,
    sex: str | None = None,
    infant: InfantRule = "andreev-kingkade",
    closure: Closure = "kannisto",
    radix: float = 100_000,
) -> xr.Dataset:
    """Build a life table for every schedule of rates.

    Parameters
    ----------
    rates
        Central death rates over ``age`` and any other dimensions; or a forecast; or mortality data, for
        their crude rates. Ages may be single years or groups.
    age
        Where the table starts; the first age by default.
    kind
        ``"period"`` uses each year's rates. ``"cohort"`` follows those who turn ``age`` at the start of
        ``year``, by single ages, and needs rates until they reach the last age.
    year
        For a cohort, the year it starts from (the first by default). For period tables, the only year wanted.
    sex
        For the rule at age 0; by default the rates' ``sex`` coordinate, or else the mean of the two rules.
    infant
        The rule for the time lived by infants who die.
    closure
        What follows a last group that is not open. ``"kannisto"`` extends a logistic curve, fitted from age
        80 (or to the last ten years of age), up to 110+. ``"constant"`` holds the last rate.
        ``"truncate"`` stops, so that ``ex`` counts only the years lived up to the end of the table.
    radix
        The number alive at the start.

    Returns
    -------
    xarray.Dataset
        ``mx``, ``qx``, ``ax``, ``lx``, ``dx``, ``Lx``, ``Tx`` and ``ex``, over the rates' dimensions and the
        ages of the closed table.
    """
    if not 0 < radix < np.inf:
        raise ValueError(f"radix must be a positive number, not {radix}.")
    rates = schedules.as_rates(rates)
    age = int(rates["age"][0]) if age is None else age
    rates = schedules.schedule(rates, kind, age, year, closure)
    start = schedules.from_age(rates, age)
    ages, widths = schedules.groups(rates, closure)

    require_memory(
        len(_COLUMNS) * rates.size / rates.sizes["age"] * (len(ages) - start),
        "These life tables",
        "Select fewer draws or years, or use life_expectancy, which keeps no tables.",
    )
    table = np.empty((len(_COLUMNS), rates.size // rates.sizes["age"], len(ages) - start))
    for rows, *block in _transitions(rates, Rules(ages, widths, infant=infant), sex, closure):
        m, dies, survives, lived = (column[:, start:] for column in block)
        alive = radix * np.cumprod(np.column_stack([np.ones(len(m)), survives[:, :-1]]), axis=1)
        span = np.where(np.isinf(widths), 0, widths)[start:]
        noticeable = ~(dies < 1e-7)
        ax = np.where(noticeable, (lived - span * survives) / np.where(noticeable, dies, 1), span / 2)
        ex = _expectancy(survives, lived)
        table[:, rows] = m, dies, ax, alive, alive * dies, alive * lived, alive * ex, ex
    schedules.warn_if_missing(table[-1, :, 0], "life table(s)")
    coords = schedules.age_coords(ages[start:], widths[start:])
    return xr.Dataset(
        {
            name: schedules.labelled(column, rates, **coords)
            for name, column in zip(_COLUMNS, table, strict=True)
        },
        attrs={"kind": kind, "infant": infant, "closure": closure},
    )


def life_expectancy(
    rates: Any,
    age: int | Sequence[int] | None = None,
    *,
    kind: Kind = "period",
    year: int | None = None,
    sex: str | None = None,
    infant: InfantRule = "andreev-kingkade",
    closure: Closure = "kannisto",
) -> xr.DataArray:
    """Compute remaining life expectancy, in years, without holding whole life tables in memory.

    Parameters
    ----------
    rates, kind, year, sex, infant, closure
        As in `life_table`.
    age
        An exact age, by default the first. A list keeps an ``age`` dimension.

    Returns
    -------
    xarray.DataArray
        Over the rates' other dimensions. A cohort has one ``year``, that of its start.
    """
    rates = schedules.as_rates(rates)
    wanted = np.asarray(rates["age"].values[0] if age is None else age)
    if kind == "cohort" and wanted.ndim:
        each = [
            life_expectancy(rates, one, kind=kind, year=year, sex=sex, infant=infant, closure=closure)
            for one in wanted
        ]
        return xr.concat(each, "age").transpose(..., "age")
    rates = schedules.schedule(rates, kind, wanted.min(), year, closure)
    positions = [schedules.from_age(rates, one) for one in wanted.flat]
    rules = Rules(*schedules.groups(rates, closure), infant=infant)

    years = np.empty((rates.size // rates.sizes["age"], len(positions)))
    for rows, _, _, survives, lived in _transitions(rates, rules, sex, closure):
        years[rows] = _expectancy(survives, lived)[:, positions]
    schedules.warn_if_missing(years, "life expectancies")
    result = schedules.labelled(years if wanted.ndim else years[:, 0], rates, age=wanted)
    return result.rename("life_expectancy").assign_attrs(units="years", kind=kind, closure=closure)


def _transitions(
    rates: xr.DataArray, rules: Rules, sex: str | None, closure: Closure
) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    known = (
        rates["sex"].variable if sex is None and "sex" in rates.coords else xr.Variable((), sex or "total")
    )
    share = known.copy(data=male_share([parse_sex(one) for one in known.values.flat]).reshape(known.shape))
    shares = share.set_dims(dict(zip(rates.dims[:-1], rates.shape, strict=False))).values.ravel()
    for rows, closed in schedules.closed_chunks(rates, closure):
        yield rows, closed, *transitions(closed, rules._replace(male_share=shares[rows]))


def _expectancy(survives: np.ndarray, lived: np.ndarray) -> np.ndarray:
    # Working backwards stays finite where l(x) underflows, and where a younger age is missing.
    years, survives = lived.T.copy(), survives.T
    for x in range(len(years) - 2, -1, -1):
        years[x] += survives[x] * years[x + 1]
    return years.T
