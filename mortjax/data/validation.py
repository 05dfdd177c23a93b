"""The data contract: one canonical Dataset, and the checks that every fit relies on."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mortjax.data.labels import MAX_AGE, SEXES, infer_age_widths, parse_sex, span_label
from mortjax.errors import DataError

DIMS = ("population", "year", "age")
#: The coordinate ``rate_kind`` of rates that stand for probabilities, as ``-ln(1 - q) / n``.
FORCE = "force"
_NOT_COVARIATES = ("deaths", "exposure", "rate", "weight", "age_width", "year_width", "sex", "final_age")
# Real death rates stay far below one up to this age, even in famines and wars.
_OLDEST_AGE_WITH_LOW_RATES = 90


def validate(data: xr.Dataset, covariates: bool = False) -> xr.Dataset:
    """Check mortality data and return them in canonical form.

    Parameters
    ----------
    data
        ``deaths`` and ``exposure`` (person-years), or ``rate`` alone, over ``year``, ``age`` and optionally
        ``population``, in any order. NaN marks a missing cell.
    covariates
        Whether to keep the variables that ``covariates_of`` finds.

    Returns
    -------
    xarray.Dataset
        Float64 variables over ``([population], year, age)``, sorted by year and age, with the coordinates
        ``age_width`` and ``year_width``. A cell that lacks deaths or exposure is NaN in both. Cells with zero
        exposure are kept as they are. Rates that were read as probabilities keep the coordinates
        ``rate_kind`` and ``final_age``, from which life tables give the same probabilities back.

    Raises
    ------
    DataError
        Naming the cell or the cause.
    """
    names = _variable_names(data)
    dims = _dimensions(data, names)
    ages, years = _whole_numbers(data, "age"), _whole_numbers(data, "year")
    if (np.diff(ages) <= 0).any() or (np.diff(years) <= 0).any():
        for name, values in (("age", ages), ("year", years)):
            _refuse_repeats(name, values)
        return validate(data.isel(age=np.argsort(ages), year=np.argsort(years)), covariates)

    coords: dict[str, Any] = {
        "age": ages,
        "age_width": ("age", _age_widths(ages, _along(data, "age_width", "age"))),
        "year": years,
        "year_width": ("year", _year_widths(years, _along(data, "year_width", "year"))),
    }
    if "population" in data.variables:
        populations = np.array(data.variables["population"].values.tolist()).astype(str)
        _refuse_repeats("population", populations)
        coords["population"] = populations
    elif "population" in dims:
        coords["population"] = np.arange(data.sizes["population"]).astype(str)
    if "sex" in data.variables:
        coords["sex"] = _sexes(data.variables["sex"])
    if names == ("rate",):
        coords |= _marks_of_probabilities(data)

    arrays = {name: _numbers(name, data.variables[name].transpose(*dims)) for name in names}
    _check_cells(arrays, dims, coords)
    if "deaths" in arrays:
        missing = np.isnan(arrays["deaths"] + arrays["exposure"])
        arrays = {name: np.where(missing, np.nan, values) for name, values in arrays.items()}
        refuse_swapped(arrays["deaths"], arrays["exposure"], ages)
    if np.isnan(arrays[names[0]]).all():
        raise DataError("Every cell is missing. Choose other ages or years, or check the source.")
    attrs = {str(key): str(value) for key, value in data.attrs.items()}
    variables: dict[str, Any] = {name: (dims, values) for name, values in arrays.items()}
    if covariates:
        variables |= {name: one.variable.astype(float) for name, one in covariates_of(data).items()}
    return xr.Dataset(variables, coords, attrs)


def covariates_of(data: xr.Dataset) -> dict[str, xr.DataArray]:
    """The data's other variables that hold a finite number throughout, over some of ``DIMS`` and in their order."""
    others = (data[name] for name in data.data_vars if name not in _NOT_COVARIATES)
    return {
        str(one.name): one.transpose(*DIMS, missing_dims="ignore")
        for one in others
        if set(one.dims) <= set(DIMS) and one.dtype.kind in "biuf" and np.isfinite(one.values).all()
    }


def observations(data: xr.Dataset) -> xr.DataArray:
    """What was observed in each cell: the deaths, or the rates if there are no counts."""
    return data["deaths" if "deaths" in data else "rate"]


def observed_rates(data: xr.Dataset) -> xr.DataArray:
    """Crude central death rates over the data's dimensions; NaN where missing or without exposure."""
    if "deaths" not in data:
        return data["rate"]
    deaths = data["deaths"]
    exposure = data.variables["exposure"].set_dims(deaths.sizes).values
    rates = deaths.copy(deep=False, data=deaths.values / np.where(exposure > 0, exposure, np.nan))
    rates.name, rates.attrs = "rate", {}
    return rates


def is_force(rates: xr.Dataset | xr.DataArray) -> bool:
    """Whether these rates were made from probabilities, and so are forces that are constant in each cell."""
    return "rate_kind" in rates.coords and bool((rates["rate_kind"].values == FORCE).all())


def refuse_swapped(deaths: np.ndarray, exposure: np.ndarray, ages: np.ndarray, source: str = "") -> None:
    """Refuse ``([population], year, age)`` counts whose deaths outnumber their person-years."""
    young = ages < _OLDEST_AGE_WITH_LOW_RATES
    died, lived = (np.atleast_1d(np.nansum(x[..., young], axis=(-2, -1))) for x in (deaths, exposure))
    if (swapped := (died > lived) & (lived > 0) & np.isfinite(died)).any():
        first, where = swapped.argmax(), f"{source}: " if source else ""
        raise DataError(
            f"{where}There are more deaths ({died[first]:,.0f}) than person-years ({lived[first]:,.0f}) below age "
            f"{_OLDEST_AGE_WITH_LOW_RATES}. Deaths and exposure look swapped, or exposure is in thousands, "
            "or rates are per 1,000."
        )


def _variable_names(data: xr.Dataset) -> tuple[str, ...]:
    if not isinstance(data, xr.Dataset):
        raise DataError(
            f"Data must be an xarray.Dataset, not {type(data).__name__}. "
            "Make one with read_hmd, read_table or from_arrays."
        )
    if "deaths" in data.data_vars and "exposure" in data.data_vars:
        return ("deaths", "exposure")
    if "rate" in data.data_vars:
        return ("rate",)
    raise DataError(f"Data need 'deaths' and 'exposure', or 'rate'; found {list(data.data_vars)}.")


def _dimensions(data: xr.Dataset, names: Sequence[str]) -> tuple[str, ...]:
    dims = DIMS if "population" in data.variables[names[0]].dims else DIMS[1:]
    for name in names:
        variable = data.variables[name]
        if set(variable.dims) != set(dims):
            raise DataError(
                f"{name!r} has dimensions {variable.dims}, but needs {dims}. Rename, select or sum others."
            )
        for dim, size in variable.sizes.items():
            if size == 0:
                raise DataError(f"The data hold no {dim}. Check the selection.")
    return dims


def _whole_numbers(data: xr.Dataset, name: str) -> np.ndarray:
    if name not in data.variables:
        raise DataError(f"The {name} dimension has no coordinate. Add one with assign_coords({name}=...).")
    values = data.variables[name].values
    if values.dtype.kind not in "iuf" or not (np.isfinite(values) & (values == np.round(values))).all():
        raise DataError(
            f"Each {name} must be a whole number; found {values[:4].tolist()}. "
            "from_arrays and read_table understand labels such as '1-4'."
        )
    return values.astype(np.int64)


def _refuse_repeats(name: str, values: np.ndarray) -> None:
    unique, counts = np.unique(values, return_counts=True)
    if (counts > 1).any():
        raise DataError(f"The {name} {unique[counts.argmax()].item()!r} appears twice. Keep one of them.")


def _along(data: xr.Dataset, name: str, dim: str) -> np.ndarray | None:
    if name not in data.variables:
        return None
    widths = data.variables[name]
    if "population" in widths.dims:  # as after a concatenation of populations with different ranges
        widths, narrowest = widths.max("population"), widths.min("population")
        if (widths != narrowest).any():
            raise DataError(
                f"The populations' {dim}s are grouped in different ways. Make them agree with group_{dim}s, or "
                "leave out an open age group that is a single age in another."
            )
    return np.broadcast_to(widths.values, data.sizes[dim]).astype(float)


def _age_widths(ages: np.ndarray, stated: np.ndarray | None) -> np.ndarray:
    if ages[0] < 0 or ages[-1] > MAX_AGE:
        raise DataError(
            f"Ages run from {ages[0]} to {ages[-1]}, outside 0 to {MAX_AGE}. Are ages and years swapped?"
        )
    widths = infer_age_widths(ages, stated)
    if (widths < 1).any():
        raise DataError(f"The age group at {ages[widths.argmin()]} is under one year wide. Use whole years.")
    if (broken := ages[:-1] + widths[:-1] != ages[1:]).any():
        at = broken.argmax()
        before, after = span_label(ages[at], widths[at]), span_label(ages[at + 1], widths[at + 1])
        if ages[at] + widths[at] > ages[at + 1]:
            raise DataError(f"The age groups {before} and {after} overlap. Keep one set of groups.")
        raise DataError(
            f"There is a gap in the ages between {before} and {after}. Add the missing ages "
            "(NaN if unknown), or label wider groups with both ends, as in '5-14'."
        )
    return widths


def _year_widths(years: np.ndarray, stated: np.ndarray | None) -> np.ndarray:
    steps = np.diff(years)
    widths = np.full(len(years), steps.min() if len(steps) else 1) if stated is None else stated
    if (uneven := widths != np.median(widths)).any():
        at = uneven.argmax()
        raise DataError(
            f"The period {span_label(years[at], widths[at])} differs in length from the others. "
            "Every period must be one equal step; leave that one out."
        )
    if (broken := steps != widths[:-1]).any():
        at = broken.argmax()
        raise DataError(
            f"The years jump from {span_label(years[at], widths[at])} to {years[at + 1]}. "
            "Years must follow on; fill absent ones with NaN."
        )
    return widths.astype(np.int64)


def _sexes(variable: xr.Variable) -> tuple[tuple[Any, ...], np.ndarray]:
    if variable.dims not in ((), ("population",)):
        raise DataError(f"'sex' must be one of {SEXES}, or one for each population. Select a sex first.")
    return variable.dims, np.array([parse_sex(sex) for sex in variable.values.flat]).reshape(variable.shape)


def _marks_of_probabilities(data: xr.Dataset) -> dict[str, Any]:
    marks: dict[str, Any] = {"rate_kind": FORCE} if is_force(data) else {}
    if "final_age" in data.coords and np.isfinite(data.variables["final_age"].values).any():
        marks["final_age"] = data.variables["final_age"]
    return marks


def _numbers(name: str, variable: xr.Variable) -> np.ndarray:
    try:
        return np.asarray(variable.values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name!r} must hold numbers, with NaN for missing cells: {error}") from None


def _check_cells(arrays: Mapping[str, np.ndarray], dims: Sequence[str], coords: Mapping[str, Any]) -> None:
    for name, values in arrays.items():
        if (bad := (values < 0) | np.isinf(values)).any():
            index = tuple(np.argwhere(bad)[0])
            cell = ", ".join(f"{dim} {coords[dim][i]}" for dim, i in zip(dims, index, strict=True))
            kind = "negative" if values[index] < 0 else "infinite"
            raise DataError(
                f"{name!r} is {kind} ({values[index]:g}) at {cell}; {bad.sum()} such cell(s) in all. "
                "Correct them, or mark them as missing with NaN."
            )
