"""Capital for longevity risk: over one year, in run-off, and by Solvency II's standard formula."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from mortjax.actuarial.revision import Revision
from mortjax.actuarial.schedules import SHOCK
from mortjax.data.plausibility import check_level
from mortjax.errors import DataError, DataWarning
from mortjax.forecasting.forecast import project
from mortjax.forecasting.verdict import warn_if_unsound
from mortjax.lifetables.closure import OPEN_AGE
from mortjax.lifetables.forces import scaled
from mortjax.models.checks import check_count
from mortjax.models.record import from_json
from mortjax.results.groups import Result, data_of, group, record
from mortjax.runtime.progress import progress_bar

Valuation = Callable[[xr.DataArray], xr.DataArray]

_SHOCK = 0.2  # the lasting fall in probabilities of dying, under Solvency II
#: The revision is learnt from at least this many paths, which leaves an error of about 2% in the capital.
_FEWEST_PATHS = 20_000
_BATCH, _PILOT_BATCHES = 1000, 5
_SHORTEST_HORIZON = 30
_NEGLIGIBLE = 1e-5  # the share of a value that may be lost by cutting the forecast short


def one_year_var(
    fit: Result,
    value: Valuation,
    level: float = 0.995,
    *,
    scenarios: int = 10_000,
    horizon: int | None = None,
    exposure: Any = None,
    seed: int = 0,
    progress: bool | None = None,
) -> xr.Dataset:
    """Measure how far one more year of deaths could raise the value of a liability.

    Each scenario draws next year's deaths, updates the central forecast by one filter step, and values the
    liability again at the same date. The step revises all that the forecast takes to be uncertain, such as
    the level and the drift of a period effect.

    Parameters
    ----------
    fit : InferenceData or DataTree
        From ``fit``, ``bootstrap`` or ``load``, of data by single years.
    value : callable
        Maps rates ``(chain, draw, [population], year, age)`` to a DataArray with a value for each draw, as
        ``lambda rates: annuity(rates, 65, 0.02)`` does. Any other dimensions are kept.
    level : float
        The probability that the value stays below the figure reported.
    scenarios : int
        How many times next year is simulated.
    horizon : int, optional
        The years of rates that ``value`` is given; by default as many as it needs.
    exposure : DataArray or array ([population], age), optional
        Next year's person-years in the fitted population; by default the latest in the data.
    seed : int
    progress : bool, optional
        Whether to show a progress bar. By default it shows in terminals and notebooks.

    Returns
    -------
    xarray.Dataset
        ``best_estimate``, the value under the central forecast; ``one_year``, the ``level`` quantile of the
        updated values; ``run_off``, that quantile over whole future paths; and ``shock``, the value if every
        probability of dying falls by 20%, for each annuity or assurance that this makes dearer. ``capital`` is each
        of the last three less the first, by ``basis``; that for the shock is never negative.
        By ``scenario``, ``deaths`` are next year's (or its rates, for data without counts), and ``revalued`` is
        the updated value.
    """
    if not callable(value):
        raise TypeError(
            "value must be a function of the rates, such as lambda rates: annuity(rates, 65, 0.02)."
        )
    check_level(level, 0.995)
    check_count("scenarios", scenarios, 2)
    check_count("seed", seed, 0)
    data = data_of(fit)
    if (step := int(data["year_width"][0])) != 1:
        raise DataError(f"A one-year view needs data by single years, and these are in periods of {step}.")
    central = _central(fit, value, horizon)
    pair = np.repeat(central.values[0], 2, axis=0)
    best = _valued(value, central, pair)[0]
    shock = _valued(value, central.assign_coords({SHOCK: _SHOCK}), scaled(pair, 1 - _SHOCK))[0]
    shock = shock.drop_vars(SHOCK, errors="ignore")

    lived = np.zeros(central.shape[2:])  # later years need no deaths
    lived[..., 0, :] = _next_exposure(data, exposure)
    expected = (central.values * lived)[0, 0, ..., 0, :]
    # Populations that were fitted apart say nothing of each other.
    apart = "population" in data.dims and not from_json(record(fit)["model_json"]).joint
    parts = data.sizes["population"] if apart else 1

    def by_part(values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), parts, -1).swapaxes(0, 1)

    numbers = np.random.default_rng(seed).integers(2**31, size=-(-max(scenarios, _FEWEST_PATHS) // _BATCH))
    drawn: list[np.ndarray] = []
    run_off = []

    def batches() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Next year's deaths, and all years' log rates less the central ones."""
        for number in numbers:
            out = project(fit, central.sizes["year"], _BATCH, seed=int(number), exposure=lived)
            if not drawn:
                warn_if_unsound(out)
            rates, deaths = (group(out, "predictions")[name].values[0] for name in ("rate", "deaths"))
            drawn.append(deaths[..., 0, :].copy())
            run_off.append(_valued(value, central, rates))
            yield drawn[-1], np.log(rates / central.values[0]).astype(np.float32)
            advance(1)

    with progress_bar("One-year VaR", len(numbers), progress) as advance:
        rest = batches()
        pilot = list(itertools.islice(rest, _PILOT_BATCHES))
        next_year = np.concatenate([changes[..., 0, :] for _, changes in pilot])
        first = zip(*map(by_part, (expected[None], next_year, np.concatenate(drawn))), strict=True)
        revisions = [Revision(due[0], change, deaths, "deaths" in data) for due, change, deaths in first]
        for batch in itertools.chain(pilot, rest):
            for revision, deaths, changes in zip(revisions, *map(by_part, batch), strict=True):
                revision.learn(deaths, changes)

    def revalue(deaths: np.ndarray) -> xr.DataArray:
        changes = [revision(own) for revision, own in zip(revisions, by_part(deaths), strict=True)]
        factors = np.exp(np.stack(changes, axis=1)).reshape(-1, *central.shape[2:])
        return _valued(value, central, central.values[0] * factors)

    deaths = np.concatenate(drawn)[:scenarios]
    revalued = xr.concat([revalue(deaths[i : i + _BATCH]) for i in range(0, scenarios, _BATCH)], "scenario")
    stressed = {
        "one_year": best.copy(data=np.quantile(revalued, level, axis=0)),
        "run_off": best.copy(data=np.quantile(np.concatenate(run_off), level, axis=0)),
        "shock": shock,
    }
    rises = {name: one - best for name, one in stressed.items()} | {"shock": (shock - best).clip(0)}
    capital = xr.concat(list(rises.values()), "basis").assign_coords(basis=list(rises))
    # The value may have ages of its own, so those of the deaths go by another name.
    cells = (
        central.isel(chain=0, draw=0, year=0, drop=True).reset_coords(drop=True).rename(age="age_at_death")
    )
    by_scenario = {"revalued": revalued, "deaths": cells.expand_dims(scenario=scenarios).copy(data=deaths)}
    return xr.Dataset(
        {"best_estimate": best, **stressed, "capital": capital, **by_scenario}, attrs={"level": level}
    )


def _central(fit: Result, value: Valuation, horizon: int | None) -> xr.DataArray:
    """The central forecast, cut to the years that ``value`` uses, since the work grows with their number."""
    ages = data_of(fit)["age"].values
    longest = (
        max(int(max(ages[-1], OPEN_AGE) - ages[0]) + 5, _SHORTEST_HORIZON) if horizon is None else horizon
    )
    out = project(fit, longest, 1, parameter_uncertainty=False, path_uncertainty=False)
    central = group(out, "predictions")["rate"]
    pair = np.repeat(central.values[0], 2, axis=0)
    whole = _valued(value, central, pair)
    for years in range(5, longest, 5) if horizon is None else ():
        shorter = central.isel(year=slice(years))
        try:
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                if np.allclose(_valued(value, shorter, pair[..., :years, :]), whole, _NEGLIGIBLE, 0):
                    return shorter
        except (ValueError, LookupError):  # it needs later years
            continue
    return central


def _valued(value: Valuation, like: xr.DataArray, rates: np.ndarray) -> xr.DataArray:
    """The value ``(scenario, ...)`` of ``rates (scenario, [population], year, age)``."""
    coords = {**like.drop_vars("draw").coords, "draw": np.arange(len(rates))}
    found = value(xr.DataArray(rates[None], coords, like.dims, "rate"))
    if not isinstance(found, xr.DataArray) or found.sizes.get("draw") != len(rates):
        raise TypeError(
            "value must return a DataArray with a value for each draw, as annuity does. Do not average over draws."
        )
    if not np.isfinite(found).all():
        raise ValueError("value gave NaN or infinity for some rates, so no quantile can be taken.")
    found = found.isel(chain=0, missing_dims="ignore").drop_vars(["chain", "draw"], errors="ignore")
    return found.rename(draw="scenario").transpose("scenario", ...)


def _next_exposure(data: xr.Dataset, given: Any) -> np.ndarray:
    """Person-years ``([population], age)``. Over an exposure of one, deaths are the rates of data without counts."""
    if "exposure" not in data:
        if given is not None:
            raise DataError("These data hold rates alone, so next year's are drawn without exposure=.")
        return np.ones(data.sizes["age"])
    past = data["exposure"].fillna(0)
    years_at_risk = xr.DataArray(np.arange(past.sizes["year"]), dims="year").where(past.sum("age") > 0, 0)
    latest = past.isel(year=years_at_risk.max("year").reset_coords(drop=True)).transpose(..., "age")
    if given is None:
        return latest.values
    try:
        if isinstance(given, xr.DataArray):
            given = given.reindex_like(latest).broadcast_like(latest).transpose(*latest.dims)
        lived = np.broadcast_to(np.asarray(given, float), latest.shape)
    except ValueError:
        raise DataError(f"exposure= must be over {latest.dims}, of shape {latest.shape}.") from None
    if not (np.isfinite(lived) & (lived >= 0)).all() or not lived.any(-1).all():
        raise DataError("exposure= must give every fitted age zero or more person-years, and not all zero.")
    return lived
