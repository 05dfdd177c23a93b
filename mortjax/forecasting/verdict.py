"""Run the checks on a forecast, and give one warning if its numbers cannot be used."""

import warnings
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from mortjax.errors import ForecastWarning
from mortjax.forecasting.findings import CHECKS, Finding
from mortjax.forecasting.measurements import Measurements
from mortjax.results.groups import Result, group, observed_grid

_FEWEST_DRAWS = 40  # that hold a 95% interval
EXTREMES = ("least_rate", "greatest_rate")


def noted_extremes(rates: ArrayLike) -> dict[str, float]:
    """Attributes for a forecast, since finding its extremes again would cost as much as all the checks."""
    return dict(zip(EXTREMES, (float(np.min(rates)), float(np.max(rates))), strict=True))


def examine(forecast: Result) -> list[tuple[int, Finding]]:
    """Each finding with the position of its population, the serious ones first."""
    found = [
        (index, finding)
        for index, measured in enumerate(_measured(forecast))
        for finding in (one(measured) for one in CHECKS)
        if finding is not None
    ]
    return sorted(found, key=lambda pair: not pair[1].serious)


def verdict(forecast: Result) -> str:
    """The text of the warning that a forecast deserves: its first serious finding. Empty if it is sound."""
    serious = [pair for pair in examine(forecast) if pair[1].serious]
    if not serious:
        return ""
    (index, first), others = serious[0], len({index for index, _ in serious}) - 1
    predictions, text = group(forecast, "predictions"), first.advice
    if "population" in predictions.dims:
        text = f"{predictions['population'].values[index]}: {text}"
    if others:
        return f"{text} mortjax.check lists faults in {others} more population{'s' * (others > 1)}."
    return text + f" mortjax.check lists {len(serious) - 1} more." * (len(serious) > 1)


def warn_if_unsound(forecast: Result) -> Result:
    """Issue the ``verdict``, if there is one, at the line that called the public function."""
    if text := verdict(forecast):
        warnings.warn(text, ForecastWarning, stacklevel=3)
    return forecast


def _measured(forecast: Result) -> Iterator[Measurements]:
    # Variables, since a DataArray for each would cost more than the checks.
    data, constant = observed_grid(forecast).variables, group(forecast, "constant_data").variables
    predictions = group(forecast, "predictions")
    years, ages, ahead = data["year"].values, data["age"].values, predictions.variables["year"].values
    shape, has_counts = (-1, len(years), len(ages)), "deaths" in data
    observed = data["deaths" if has_counts else "rate"].values.reshape(shape)
    weight = constant["weight"].values.reshape(shape)
    exposure = constant["exposure"].values.reshape(shape) if has_counts else [None] * len(observed)
    rates = predictions.variables["rate"].values.reshape(-1, len(observed), len(ahead), len(ages))
    varies = len(rates) >= _FEWEST_DRAWS and bool(predictions.attrs.get("path_uncertainty", 1))
    noted = [predictions.attrs.get(name) for name in EXTREMES]
    extremes = [rates.min(), rates.max()] if None in noted else noted
    how = varies, predictions.attrs.get("jump_off") == "observed", np.asarray(extremes)
    grid = years, int(data["year_width"].values[0]), ages, data["age_width"].values
    borrows = np.full(len(observed), bool(predictions.attrs.get("borrows")))
    if borrows.any():  # from the population with the most cells, and then with the most deaths
        borrows[np.lexsort((np.nansum(observed, (1, 2)), (weight > 0).sum((1, 2))))[-1]] = False
    for i in range(len(observed)):
        yield Measurements(*grid, observed[i], exposure[i], weight[i], ahead, rates[:, i], *how, borrows[i])
