"""Run the checks on a forecast, and give one warning if its numbers cannot be used."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mortjax.errors import ForecastWarning
from mortjax.forecasting.findings import CHECKS, Findings
from mortjax.forecasting.measurements import MANY_DRAWS, Measurements
from mortjax.modelling.stacks import alike
from mortjax.results.groups import Result, group, observed_grid
from mortjax.runtime.memory import CHUNK_BYTES
from mortjax.statespace.weights import year_weights

_FEWEST_DRAWS = 40  # that hold a 95% interval
EXTREMES = ("least_rate", "greatest_rate")
#: The attribute of a user's model's forecast that holds its ``fitted_years.greatest_move``.
MOVED = "moved_fit"


class Finding(NamedTuple):
    """What is wrong and what to do (``advice``), and whether it makes the numbers unusable (``serious``)."""

    check: str
    where: str
    value: float
    advice: str
    serious: bool


def noted_extremes(rates: ArrayLike) -> dict[str, float]:
    """Attributes for a forecast, since finding its extremes again would cost as much as all the checks."""
    return dict(zip(EXTREMES, (float(np.min(rates)), float(np.max(rates))), strict=True))


def examine(forecast: Result) -> list[tuple[int, Finding]]:
    """Each finding with the position of its population, the serious ones first."""
    found = [
        (int(members[i]), Finding(one.check, *one.words(i), bool(one.serious[i])))
        for members, one in _checked(forecast)
        for i in np.flatnonzero(one.listed).tolist()
    ]
    return sorted(found, key=lambda pair: (not pair[1].serious, pair[0]))


def verdict(forecast: Result) -> str:
    """The text of the warning that a forecast deserves: its first serious finding. Empty if it is sound."""
    faulty: list[int] = []
    first, text = np.inf, ""
    for members, one in _checked(forecast):
        serious = np.flatnonzero(one.listed & one.serious)
        faulty += members[serious].tolist()
        if len(serious) and members[serious[0]] < first:
            first, text = members[serious[0]], one.words(serious[0])[2]
    if not faulty:
        return ""
    predictions, others = group(forecast, "predictions"), len(set(faulty)) - 1
    if "population" in predictions.dims:
        text = f"{predictions['population'].values[min(faulty)]}: {text}"
    if others:
        return f"{text} mortjax.check lists faults in {others} more population{'s' * (others > 1)}."
    return text + f" mortjax.check lists {len(faulty) - 1} more." * (len(faulty) > 1)


def warn_if_unsound(forecast: Result) -> Result:
    """Issue the ``verdict``, if there is one, at the line that called the public function."""
    if text := verdict(forecast):
        warnings.warn(text, ForecastWarning, stacklevel=3)
    return forecast


def _checked(forecast: Result) -> Iterator[tuple[np.ndarray, Findings]]:
    """What each check finds, with the positions of the populations that it looked at."""
    for whole in _measured(forecast):
        for agreeing in alike(whole.passes_over):
            measured = whole.some(agreeing)
            for one in filter(None, (check(measured) for check in CHECKS)):
                yield measured.members, one._replace(serious=np.broadcast_to(one.serious, one.listed.shape))


def _measured(forecast: Result) -> Iterator[Measurements]:
    # Variables, since a DataArray for each would cost more than the checks.
    data, constant = observed_grid(forecast).variables, group(forecast, "constant_data").variables
    predictions = group(forecast, "predictions")
    years, ages, ahead = data["year"].values, data["age"].values, predictions.variables["year"].values
    shape, has_counts = (-1, len(years), len(ages)), "deaths" in data
    observed = data["deaths" if has_counts else "rate"].values.reshape(shape)
    weight = constant["weight"].values.reshape(shape)
    exposure = constant["exposure"].values.reshape(shape) if has_counts else None
    rates = predictions.variables["rate"].values.reshape(-1, len(observed), len(ahead), len(ages))
    varies = len(rates) >= _FEWEST_DRAWS and bool(predictions.attrs.get("path_uncertainty", 1))
    noted = [predictions.attrs.get(name) for name in EXTREMES]
    extremes = [rates.min(), rates.max()] if None in noted else noted
    how = varies, predictions.attrs.get("jump_off") == "observed", np.asarray(extremes)
    moved = float(predictions.attrs.get(MOVED, 0.0))
    grid = years, int(data["year_width"].values[0]), ages, data["age_width"].values
    borrows = np.full(len(observed), bool(predictions.attrs.get("borrows")))
    if borrows.any():  # from the population with the most cells, and then with the most deaths
        borrows[np.lexsort((np.nansum(observed, (1, 2)), (weight > 0).sum((1, 2))))[-1]] = False
    # Cells are judged by if they were fitted, or were dropped for having no deaths.
    used = weight > 0
    if exposure is not None:
        used |= (observed == 0) & used.any(2, keepdims=True) & (exposure > 0)
    members = np.arange(len(observed))
    every = Measurements(*grid, observed, exposure, used, year_weights(weight), ahead, rates, members, *how)
    # Small pieces stay in the processor's cache.
    most = max(CHUNK_BYTES // (8 * 8 * min(len(rates), MANY_DRAWS) * len(ages)), 1)
    for same in alike(np.column_stack([used.any(2), np.flip(used.any(1), 1).argmax(1), borrows])):
        for some in np.array_split(same, -(-len(same) // most)):
            yield replace(every.some(some), borrows=bool(borrows[same[0]]), moved=moved)
