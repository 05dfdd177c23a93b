"""Rates that change with age as no population's do, and so were probably mislabelled or mistyped."""

import warnings

import numpy as np
import xarray as xr

from mortjax.data.labels import span_label
from mortjax.data.plausibility import in_population
from mortjax.data.validation import observed_rates
from mortjax.errors import SlipWarning

#: Wars and epidemics spare the first of these ages, and rates level off after the last.
_RISING_AGES = 50, 95
_WILD_FACTOR = 4
_STANDARD_ERRORS = 5


def warn_of_age_pattern(data: xr.Dataset) -> None:
    """Warn of the first of those faults that validated data have."""
    rates = observed_rates(data).values
    if fault := _numbered_groups(data, rates) or _falling(data, rates) or _wild_cells(data, rates):
        warnings.warn(fault, SlipWarning, stacklevel=3)


def _numbered_groups(data: xr.Dataset, rates: np.ndarray) -> str:
    """The ages are those of children and the rates those of a whole life, as in groups 1 to 18."""
    ages = data["age"].values
    if not 5 <= ages[-1] <= min(len(ages), 25) or np.isnan(rates[..., -1]).all():
        return ""
    # Famine kills young children too, and war lasts few years.
    if (rate := np.nanmedian(rates[..., -1])) <= max(0.03, 10 * np.median(np.nan_to_num(rates[..., 2]))):
        return ""
    return (
        f"The ages end at {ages[-1]}, where the death rate is {rate:.2g}, as in old age. If they are the "
        "numbers of age groups, replace them with labels such as 5-9 and 85+."
    )


def _falling(data: xr.Dataset, rates: np.ndarray) -> str:
    """Among the ages at which mortality always rises, those of the older half nearly all have the lower rates."""
    ages = data["age"].values
    used = np.flatnonzero((ages >= _RISING_AGES[0]) & (ages < _RISING_AGES[1]))
    if len(used) < 2 or np.ptp(ages[used]) < 9:
        return ""
    young, old = rates[..., used[: len(used) // 2]], rates[..., used[-(len(used) // 2) :]]
    pairs, lower = (x.sum((-2, -1)) for x in (~np.isnan(young + old), (young > old) & (old > 0)))
    if not (falls := np.ravel((pairs >= 10) & (lower > 0.8 * pairs))).any():
        return ""
    return (
        f"Death rates{in_population(data, falls.argmax())} fall from age {ages[used[0]]} to {ages[used[-1]]}, "
        "where those from all causes rise. Check that ages and years are not swapped, that the ages are in the "
        "order of their labels, and that the numbers are of deaths and not of survivors."
    )


def _wild_cells(data: xr.Dataset, rates: np.ndarray) -> str:
    """A cell's rate is several times those at the ages on both sides of it, or a small part of them."""
    if "deaths" not in data:
        return ""
    ages, widths, deaths = (data[name].values for name in ("age", "age_width", "deaths"))
    exposure = np.where(np.isnan(rates), np.nan, data["exposure"].values)

    def exceeds(one: slice, other: slice) -> np.ndarray:
        """Whether the other's share of the two cells' deaths is too small even for the factor, by far."""
        share = exposure[..., other] / (exposure[..., other] + _WILD_FACTOR * exposure[..., one])
        due = share * (deaths[..., one] + deaths[..., other])
        return 2 * (np.sqrt(due) - np.sqrt(deaths[..., other])) > _STANDARD_ERRORS

    before, own, after = slice(-2), slice(1, -1), slice(2, None)
    is_trough = (ages < 20) & (widths > 1)  # a wide group of children lies far below infants and adults
    low = exceeds(before, own) & exceeds(after, own) & ~is_trough[own]
    if not len(wild := np.argwhere(low | (exceeds(own, before) & exceeds(own, after)))):
        return ""
    *population, year, age = wild[0]
    younger, rate, older = rates[*population, year, age : age + 3]
    return (
        f"The death rate{in_population(data, *population)} at age {span_label(ages[age + 1], widths[age + 1])} in "
        f"{data['year'].values[year]} is {rate:.3g}, between {younger:.3g} and {older:.3g} at the ages beside it; "
        f"{len(wild)} such cell(s) in all. Correct their deaths or exposure, or mark them as missing."
    )
