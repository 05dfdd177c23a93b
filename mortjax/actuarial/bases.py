"""``basis``: a base table and its improvements, as rates for every later year."""

import os
import warnings
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from mortjax.actuarial import schedules
from mortjax.actuarial.graduation import graduated_table, is_graduation
from mortjax.actuarial.projection import log_factors, projected
from mortjax.actuarial.tables import FACTORS, Source, Table, rates_of, sex_of
from mortjax.data.audit import fingerprint, origin, trail
from mortjax.data.plausibility import check_number
from mortjax.data.validation import FORCE
from mortjax.errors import DataError, SlipWarning
from mortjax.lifetables.closure import Closure
from mortjax.lifetables.forces import is_certain, scaled
from mortjax.readers.publishers.xtbml import SELECT
from mortjax.readers.scales import read_scale
from mortjax.readers.tables import read_table
from mortjax.runtime.memory import require_memory

#: The years follow to the end of the table any life that is valued by this year.
_LATEST_VALUATION = 2050
_LIKELY_YEARS = (1700, 2200)
_HIGHEST_LIKELY_MULTIPLIER, _LARGEST_SHIFT = 10, 30


def basis(
    table: Any,
    base_year: int | None = None,
    improvements: Any = None,
    multiplier: float = 1.0,
    age_shift: int = 0,
    *,
    risk: Any = None,
    closure: Closure = "kannisto",
) -> xr.DataArray:
    """Project a base table by a scale, a flat rate or a forecast's improvements.

    ``q(x, y)`` is ``multiplier * q(x + age_shift)``, times ``1 - scale(x, t)`` for each ``t`` from
    ``base_year + 1`` to ``y``. A table that ends in q = 1 still ends there.

    Parameters
    ----------
    table
        Central death rates by age, as from `read_table`; a file that it reads; or a fit, as from `graduate`.
        Rates for several years give those of ``base_year``. Without that or ``improvements`` they keep their own.
    base_year
        The year to which the table applies; by default its own, or the first of several. That of a period of
        several years is its middle one.
    improvements
        None; a yearly fall in q, such as 0.015; a scale from `read_scale` or its file, whose last year and nearest age
        hold beyond it; or the result of `forecast` or `converge`, whose improvements are taken draw by draw.
    multiplier
        Of every q, such as 0.9.
    age_shift
        Whole years by which lives are rated older, or if negative younger.
    risk
        A forecast to centre on this basis. Each q is multiplied by the ratio of each draw to the forecast's median.
    closure
        As in `life_table`.

    Returns
    -------
    xarray.DataArray ([chain, draw], [population], year, age)
        The forces ``-ln(1 - q)`` by single ages, from ``base_year`` until any life in the table has died. The
        attributes are the audit trail.
    """
    _check(multiplier, age_shift)
    age_shift = int(age_shift)
    base_year = None if base_year is None else schedules.whole_year(base_year)
    if base_year is not None and not _LIKELY_YEARS[0] <= base_year <= _LIKELY_YEARS[1]:
        raise ValueError(f"base_year must be a calendar year, such as 2012, not {base_year}.")
    if isinstance(improvements, str | os.PathLike):
        improvements = read_scale(improvements)
    if isinstance(table, str | os.PathLike):
        table = read_table(table, year=base_year)
    for line in getattr(table, "attrs", {}).get("notes", "").splitlines():
        if SELECT in line:
            raise DataError(f"A basis has no select period. {line}")
    options: dict = {
        "base_year": base_year,
        "multiplier": multiplier,
        "age_shift": age_shift,
        "closure": closure,
    }
    options |= {name: _recorded(x) for name, x in (("improvements", improvements), ("risk", risk))}
    rates = graduated_table(table, base_year) if is_graduation(table) else rates_of(table)
    options["table"] = origin(table.attrs) | origin(rates.attrs)
    keeps_own_years = base_year is None and improvements is None and rates.sizes.get("year", 0) > 1
    if keeps_own_years:
        base, base_year, improvements = rates.isel(year=0), int(rates["year"][0]), rates.rename("rate")
    else:
        base, base_year = _of_base_year(rates, base_year)

    grid = schedules.checked_grid(base, closure)
    # The standard formula's shock cancels out of improvements, so it passes from their rates to the table.
    shock = grid.shock or float(getattr(improvements, "coords", {}).get(schedules.SHOCK, 0))
    multiplier = multiplier * (1 - shock) / (1 - grid.shock)
    given, ends = grid.single_ages, grid.ends or grid.is_truncated
    ages = np.arange(max(given[0] - age_shift, 0), given[-1] - min(age_shift, age_shift * ends) + 1)
    years = np.arange(base_year, max(base_year, _LATEST_VALUATION) + len(ages) + 1)
    parts = []
    for index in range(base.sizes.get("population", 1)):
        own = base.isel(population=index, missing_dims="ignore")
        who = str(own["population"].item()) if "population" in own.coords else "", sex_of(own)
        source = Source(
            own.drop_vars(["year", "year_width"], errors="ignore").expand_dims(year=[0], axis=-2), grid
        )
        force = Table(np.concatenate(list(source.blocks())), 0, given[0]).at(years[:1], ages + age_shift)
        if np.isnan(force).any():
            lacking = ages[np.isnan(force).any((0, 1))][0] + age_shift
            raise DataError(f"The table has no rate at age {lacking}. Fill it in, or use a model's rates.")
        logs = [log_factors(improvements, *who, years, ages, closure if keeps_own_years else "kannisto")]
        if risk is not None:
            spread = projected(risk, *who, years, ages)
            spread -= spread[:, :1].copy()
            logs.append(spread - np.median(spread, axis=0))
        count = max(len(x) for x in (force, *logs))
        require_memory(3.0 * count * len(years) * len(ages), "This basis", "Forecast with fewer draws=.")
        force, *logs = (x if len(x) in (1, count) else x[np.arange(count) % len(x)] for x in (force, *logs))
        parts.append(scaled(force, multiplier * np.exp(sum(logs))))

    values = np.stack(parts, axis=1)[None] if len(parts) > 1 else parts[0][None, :, None]
    has_draws = values.shape[1] > 1 or any(map(_has_draws, (base, improvements, risk)))
    coords: dict = {
        key: base[key].variable for key in ("population", "sex", "base_year", FACTORS) if key in base.coords
    }
    coords |= schedules.single_age_coords(ages, is_open=not is_certain(values[..., -1]).all())
    found = xr.DataArray(values, dims=("chain", "draw", "population", "year", "age"), name="rate")
    found = found if "population" in base.dims else found.isel(population=0)
    found = found.assign_coords(chain=[0], draw=np.arange(values.shape[1])) if has_draws else found[0, 0]
    # A base year marks draws that are errors in the level. A forecast's first year has only the trend's.
    coords |= {} if keeps_own_years else {"base_year": base_year}
    coords |= {schedules.SHOCK: shock} if shock else {}
    found = found.assign_coords(coords | {"year": years, "rate_kind": FORCE})
    attrs = trail(fingerprint(rates), options | {"base_year": base_year})
    return found.assign_attrs(attrs, model="basis", rates_hash=fingerprint(found))


def _has_draws(source: Any) -> bool:
    return "draw" in source.dims if isinstance(source, xr.DataArray) else hasattr(source, "predictions")


def _check(multiplier: Any, age_shift: Any) -> None:
    check_number("multiplier", multiplier, 0.9)
    check_number("age_shift", age_shift, -1)
    if multiplier <= 0:
        raise ValueError(f"multiplier must be positive; a tenth lighter is 0.9, not {multiplier!r}.")
    if age_shift % 1 or abs(age_shift) > _LARGEST_SHIFT:
        raise ValueError(
            f"age_shift must be a whole number of years, up to {_LARGEST_SHIFT}, not {age_shift!r}."
        )
    if multiplier > _HIGHEST_LIKELY_MULTIPLIER:
        warnings.warn(
            f"multiplier={multiplier:g} multiplies every q by that. For {multiplier:g}%, pass {multiplier / 100:g}.",
            SlipWarning,
            stacklevel=3,
        )


def _of_base_year(rates: xr.DataArray, base_year: int | None) -> tuple[xr.DataArray, int]:
    """The base table, and its year."""
    if "year" not in rates.coords:
        if base_year is None:
            raise ValueError("Say to which year the table applies, as in base_year=2012.")
        return rates, base_year
    first, step = int(rates["year"].min()), int(np.max(rates.coords.get("year_width", 1)))
    year = first + (step - 1) // 2 if base_year is None else base_year
    if rates.sizes.get("year", 0) > 1:
        return schedules.of_period(rates, year - (year - first) % step), year
    return rates.isel(year=0, missing_dims="ignore"), year


def _recorded(source: Any) -> Any:
    """An option as it stands, or else the hash of its values and what is known of their origin."""
    if source is None or isinstance(source, Real) or not hasattr(source, "attrs"):
        return source if source is None or isinstance(source, Real) else str(source)
    values = source["predictions"]["rate"] if hasattr(source, "predictions") else source
    known = {"source": source.attrs["source"]} if "source" in source.attrs else origin(source.attrs)
    return known | ({"hash": fingerprint(values)} if isinstance(values, xr.DataArray | xr.Dataset) else {})
