"""Capital for longevity risk: over one year, in run-off, and by Solvency II's standard formula."""

import functools
import itertools
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mortjax.actuarial.revision import Batch, Revisions
from mortjax.actuarial.schedules import SHOCK
from mortjax.data.plausibility import check_level
from mortjax.errors import DataError, DataWarning, MissingCovariateError, ModelWarning, warn
from mortjax.forecasting.forecast import project
from mortjax.forecasting.scenarios import held_still
from mortjax.forecasting.verdict import warn_if_unsound
from mortjax.lifetables.closure import OPEN_AGE
from mortjax.lifetables.forces import scaled
from mortjax.modelling.checks import check_count
from mortjax.results.groups import Result, data_of, group, record
from mortjax.results.packing import LATENT
from mortjax.results.saved_model import from_json
from mortjax.runtime.parallel import serial_blas
from mortjax.runtime.progress import progress_bar
from mortjax.statespace.weights import year_weights

Valuation = Callable[[xr.DataArray], xr.DataArray]

STANDARD_SHOCK = 0.2  # the lasting fall in probabilities of dying, under Solvency II
_PILOT_PATHS, _AT_ONCE, _MANY_STATES = 5000, 500, 16
_SHORTEST_HORIZON = 30
_NEGLIGIBLE = 1e-5  # the share of a value that may be lost by cutting the forecast short


class _Plan(NamedTuple):
    """How the paths from which the revision is learnt are simulated."""

    paths: int  # at least
    batch: int  # enough to use every draw of a point estimate's parameters
    branches: int  # as in `project`


_SMALL, _LARGE = _Plan(20_000, 1000, 2), _Plan(10_000, 2000, 10)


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
    the level and the drift of a period effect. If the fit left out its last years, the news that they would have
    brought is not counted.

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
    weight = group(fit, "constant_data")["weight"].transpose(..., "year", "age").values
    # After years that were left out, the first new one brings their news too. The next brings one year's.
    lag = int((year_weights(weight)[..., -1] < 1).any())
    central, longer = _central(fit, value, horizon, lag)
    pair = np.repeat(central.values[0], 2, axis=0)
    best = _valued(value, central, pair)[0]
    shock = _valued(value, central.assign_coords({SHOCK: STANDARD_SHOCK}), scaled(pair, 1 - STANDARD_SHOCK))[
        0
    ]
    shock = shock.drop_vars(SHOCK, errors="ignore")

    lived = np.zeros(longer.shape)  # later years need no deaths
    lived[..., : lag + 1, :] = _next_exposure(data, exposure)[..., None, :]
    expected = (longer * lived)[..., 0, :]
    # Populations that were fitted apart say nothing of each other.
    apart = "population" in data.dims and not from_json(record(fit)["model_json"]).joint
    parts = data.sizes["population"] if apart else 1

    plan = _LARGE if group(fit, "raw")[LATENT.path].shape[-1] > _MANY_STATES else _SMALL
    numbers = np.random.default_rng(seed).integers(2**31, size=-(-max(scenarios, plan.paths) // plan.batch))
    run_off: list[xr.DataArray] = []
    future: dict[str, Any] = {"exposure": lived, "covariates": held_still(data, longer.shape[-2])}

    def batches() -> Iterator[Batch]:
        """The first years' deaths, and all years' log rates less the central ones."""
        for number in numbers:
            out = project(
                fit, longer.shape[-2], plan.batch, seed=int(number), branches=plan.branches, **future
            )
            if not run_off:
                warn_if_unsound(out)
            rates, deaths = (group(out, "predictions")[name].values[0] for name in ("rate", "deaths"))
            run_off.append(_valued(value, central, rates[..., : central.sizes["year"], :]))
            changes = np.divide(rates, longer, dtype=np.float32)
            yield deaths[..., : lag + 1, :].copy(), np.log(changes, out=changes)
            advance(1)

    def after(first: Revisions, batch: Batch) -> Batch:
        """The batch as it stands once its first year is known, and moved back by a year."""
        change = first(batch[0][..., 0, :])[..., 1:, :]
        ratio = np.exp(-change[..., :1, :]) * longer[..., :1, :] / longer[..., 1:2, :]
        return batch[0][..., 1:, :] * ratio, batch[1][..., 1:, :] - change

    with serial_blas(), progress_bar("One-year VaR", len(numbers), progress) as advance:
        rest = batches()
        pilot = list(itertools.islice(rest, _PILOT_PATHS // plan.batch))
        if lag:
            first = Revisions(expected, pilot, (), parts, "deaths" in data)
            pilot, rest = [after(first, one) for one in pilot], (after(first, one) for one in rest)
        revise = Revisions(expected, pilot, rest, parts, "deaths" in data)

    def revalue(deaths: np.ndarray) -> xr.DataArray:
        factors = revise(deaths)
        return _valued(value, central, np.exp(factors, out=factors) * central.values[0])

    # Neighbouring paths share their parameters and the size of their shock, so a few scenarios are spread over all.
    deaths = revise.deaths[np.arange(scenarios) * len(revise.deaths) // scenarios]
    with serial_blas():
        each = [revalue(deaths[i : i + _AT_ONCE]) for i in range(0, scenarios, _AT_ONCE)]
    revalued, whole = xr.concat(each, "scenario"), np.concatenate(run_off)
    # The regression's own error widens the revisions, by a share of the variance that the news leaves.
    mean, variance = revalued.values.mean(0), revalued.values.var(0)
    error = revise.luck * np.maximum(whole.var(0) - variance, 0) / np.maximum(variance, 1e-300)
    revalued = revalued.copy(data=mean + (revalued.values - mean) * np.sqrt(np.maximum(1 - error, 0)))
    stressed = {
        "one_year": best.copy(data=np.quantile(revalued, level, axis=0)),
        "run_off": best.copy(data=np.quantile(whole, level, axis=0)),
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


def _central(fit: Result, value: Valuation, horizon: int | None, lag: int) -> tuple[xr.DataArray, np.ndarray]:
    """The central forecast, cut to the years that ``value`` uses; and its rates for ``lag`` more years."""
    ages = data_of(fit)["age"].values
    longest = max(int(max(ages[-1], OPEN_AGE) - ages[0]) + 5, _SHORTEST_HORIZON)
    if horizon is not None:
        check_count("horizon", longest := horizon)
    centred = functools.partial(
        project, fit, longest + lag, 1, parameter_uncertainty=False, path_uncertainty=False
    )
    try:
        out = centred()
    except MissingCovariateError:
        out = centred(covariates=held_still(data_of(fit), longest + lag))
        warn(
            "The model's covariates are held at their last values, so this capital leaves out their risk.",
            ModelWarning,
        )
    central = group(out, "predictions")["rate"]
    pair = np.repeat(central.values[0], 2, axis=0)

    def worth(years: int) -> xr.DataArray:
        return _valued(value, central.isel(year=slice(years)), pair[..., :years, :])

    whole = worth(longest)
    for years in (*range(5, longest, 5), longest) if horizon is None else (longest,):
        # It may need later years.
        with (
            suppress(ValueError, LookupError),
            warnings.catch_warnings(action="ignore", category=DataWarning),
        ):
            if np.allclose(worth(years), whole, _NEGLIGIBLE, 0):
                break
    return central.isel(year=slice(years)), pair[0, ..., : years + lag, :]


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
