"""``forecast``: run a fitted program on into years with no data."""

import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mortjax.data.audit import origin
from mortjax.data.order import grid_of, warn_of_order
from mortjax.data.plausibility import warn_of_long_span
from mortjax.data.validation import covariates_of, observations, observed_rates
from mortjax.errors import DataError
from mortjax.forecasting.fitted_years import explaining, greatest_move
from mortjax.forecasting.jump_off import JUMP_OFFS, graduated
from mortjax.forecasting.scenarios import continued
from mortjax.forecasting.verdict import MOVED, noted_extremes, warn_if_unsound
from mortjax.forecasting.yearly_sites import carried_on
from mortjax.modelling.cells import Cells
from mortjax.modelling.checks import check_choice, check_count
from mortjax.modelling.draws import Draws
from mortjax.modelling.model import Values
from mortjax.modelling.protocols import Staged, in_zoo
from mortjax.modelling.replay import replay
from mortjax.modelling.simulate import Simulated, continue_paths, working_space
from mortjax.modelling.stacks import Members
from mortjax.results.groups import Result, build, groups, record
from mortjax.results.legacy.records import JUMP_OFF, keeps_its_draws
from mortjax.results.packing import DRAW, Labels
from mortjax.results.stored import Part, Stored, unpack
from mortjax.runtime import compile as runtime
from mortjax.runtime.compile import take
from mortjax.runtime.memory import CHUNK_BYTES, require_memory
from mortjax.runtime.parallel import batched_by, parallel_map
from mortjax.runtime.rows import MOST_ROWS
from mortjax.statespace.weights import year_weights

#: No rate is forecast outside these, in deaths per person-year. They bind only when dynamics explode.
RATE_LIMITS = (1e-30, 1e6)


def forecast(
    fit: Result,
    horizon: int = 30,
    draws: int = 1000,
    jump_off: str | None = None,
    seed: int = 0,
    *,
    exposure: Any = None,
    covariates: Mapping[str, Any] | None = None,
    parameter_uncertainty: bool = True,
    path_uncertainty: bool = True,
    precision: str = "float64",
) -> Result:
    """Simulate future death rates.

    Parameters
    ----------
    fit : InferenceData or DataTree
        From ``fit``, ``bootstrap`` or ``load``.
    horizon : int
        The number of periods after the last of the data: years, unless the data are grouped.
    draws : int
        The number of simulated futures. They come in antithetic pairs, which steadies means and medians.
    jump_off : {"fitted", "observed", "graduated"}, optional
        Whether the forecast starts from the last year's fitted or observed rates. A cell with no deaths
        or no data in that year starts from its fitted rate either way, and years of zero weight are passed over.
        ``"graduated"`` starts from the last three years' smoothed rates, and pools the changes of ages at which few
        die. It is the default for ``DYSM`` and ``MaximumEntropy``, and ``"fitted"`` is for all others.
    seed : int
        Forecasts of one fit with one seed share their random numbers. Those of other data or models do not.
    exposure : DataArray or array ([population], year, age), optional
        Future person-years. With them, deaths are drawn too. They may lack a dimension, to hold for all of it.
    covariates : mapping of str to array (horizon, ...) or (draw, horizon, ...), optional
        The future values of the data's other variables by year, for a model that uses them. A number holds for
        all years. Fewer draws than the forecast's are repeated.
    parameter_uncertainty : bool
        Whether to draw the parameters and the last state, or hold them at their estimates (a posterior's means).
    path_uncertainty : bool
        Whether to draw future shocks. With both off, every draw is the central forecast.
    precision : {"float64", "float32"}
        In which the device simulates, whatever the precision of the fit. The rates are stored as float64.

    Returns
    -------
    InferenceData or DataTree
        The fit, with a group ``predictions`` of one chain: ``rate (chain, draw, [population], year, age)`` in
        deaths per person-year, ``deaths`` if there is exposure, and the model's own series, such as ``kappa``.

    Warns
    -----
    ForecastWarning
        Once, with what is wrong and what to do, if ``check`` finds that the numbers are unusable.
    """
    switches = {"parameter_uncertainty": parameter_uncertainty, "path_uncertainty": path_uncertainty}
    out = project(
        fit,
        horizon,
        draws,
        jump_off,
        seed,
        exposure=exposure,
        covariates=covariates,
        precision=precision,
        **switches,
    )
    return warn_if_unsound(out)


def project(
    fit: Result,
    horizon: int,
    draws: int,
    jump_off: str | None = None,
    seed: int = 0,
    *,
    exposure: Any = None,
    covariates: Mapping[str, Any] | None = None,
    parameter_uncertainty: bool = True,
    path_uncertainty: bool = True,
    precision: str = "float64",
    branches: int = 1,
) -> Result:
    """``forecast`` without its warning, for a caller that reports the ``verdict`` in its own way.

    ``branches`` paths in a row share one draw of the parameters, which is far quicker for a large model. Their
    deaths are then drawn only in the years with exposure.
    """
    check_count("horizon", horizon)
    warn_of_long_span("horizon", horizon, 1000)
    check_count("draws", draws)
    check_count("seed", seed, least=0)
    check_choice("precision", precision, runtime.PRECISIONS)
    stored = unpack(fit, projected=True)
    paired = not keeps_its_draws(fit)
    jump_off = (stored.model.jump_off if paired else JUMP_OFF) if jump_off is None else jump_off
    check_choice("jump_off", jump_off, JUMP_OFFS)
    future = _future_grid(stored.data, horizon)
    copies = 1 if exposure is None else 2
    require_memory(copies * float(draws) * future.size, "The forecast", "Lower draws= or horizon=.")
    person_years = None if exposure is None else _person_years(exposure, future)
    scenario = continued(stored.data, covariates or {}, future["year"].values, draws // branches)
    labels = Labels(stored.model, future.to_dataset(name="rate"))
    labels.dims |= dict.fromkeys(("rate", "deaths"), future.dims[labels.separate :])  # type: ignore[arg-type]

    path, whole = stored.draws.latent.path, labels.joined(len(DRAW))

    def lengthened(members: Members) -> tuple[Part, Cells, Values]:
        part = stored.part(members)
        own = {"population": members} if labels.separate else {}
        ahead = {name: one.isel(own, missing_dims="ignore").values for name, one in scenario.items()}
        timeless = {
            name: one.values for name, one in covariates_of(part.data).items() if "year" not in one.dims
        }
        fixed = {name: value for name, value in part.cells.fixed.items() if name not in ended}
        return part, replace(part.cells.extended(horizon), others=timeless, fixed=fixed), ahead

    with runtime.precision(precision), explaining(stored.model, horizon):
        model, ended = carried_on(fit, stored, horizon)
        moved = {} if in_zoo(model) else {MOVED: greatest_move(model, *lengthened(0))}

    def simulate(members: Members) -> list[float]:
        part, cells, ahead = lengthened(members)
        rngs = _generators(stored, part, members, int(seed), paired)
        chosen = _choose_draws(part, draws // branches, parameter_uncertainty, paired, rngs)
        paths = continue_paths(model, cells, chosen, rngs, path_uncertainty, paired, ahead, branches)
        chosen = take(chosen, np.arange(draws) // branches) if branches > 1 else chosen
        rate, extremes = _limited(paths.rate)
        rate = _rates(stored, part, chosen, paths._replace(rate=rate), jump_off)
        found = {"rate": rate}
        if person_years is not None:
            lived = person_years[members] if labels.separate else person_years
            end = 1 + np.nonzero(lived)[-2].max(initial=0) if branches > 1 else horizon
            deaths, given = np.zeros(rate.shape), (rate, np.nan_to_num(lived), paths.spread[..., 1:, :])
            deaths[..., :end, :] = paths.draw(rngs[0], *(x[..., :end, :] for x in given))
            deaths[:, np.isnan(lived)] = np.nan
            found["deaths"] = deaths
        found |= {name: one for name, one in paths.series.items() if name not in found}
        whole.put(members, {name: array[None] for name, array in found.items()})
        return _limited(rate)[1] if jump_off == "graduated" else extremes

    # Only small populations gain by a stack, which must leave room for a whole chunk of draws.
    years, ages = stored.weight.shape[-2:]
    room = CHUNK_BYTES / (
        8 * MOST_ROWS * working_space(years + horizon, ages, path.shape[-2] / years, path.shape[-1])
    )
    plain = person_years is None and branches == 1 and not covariates_of(stored.data)
    # A forecast has no loop to wait for, so its pieces go round the cores or the devices under either batching.
    with runtime.precision(precision), batched_by("threads"):
        extremes = parallel_map(simulate, stored.stacks(room if plain else 1))

    predictions = labels.group(whole, DRAW, (horizon, path.shape[-1]))
    predictions["rate"].attrs = origin(record(fit))
    predictions.attrs = {
        "jump_off": jump_off,
        "seed": int(seed),
        **({"covariates": ", ".join(scenario)} if scenario else {}),
        **noted_extremes(extremes),
        **moved,
        "borrows": int(isinstance(stored.model, Staged)),
        "parameter_uncertainty": int(parameter_uncertainty),
        "path_uncertainty": int(path_uncertainty),
    }
    kept = {name: data for name, data in groups(fit).items() if not name.startswith("predictions")}
    if person_years is not None:
        kept["predictions_constant_data"] = future.copy(data=person_years).to_dataset(name="exposure")
    return build(kept | {"predictions": predictions}, record(fit))


def _future_grid(data: xr.Dataset, horizon: int) -> xr.DataArray:
    """An empty array ``([population], year, age)`` with the coordinates of the forecast."""
    like = observations(data)
    require_memory(
        float(horizon) * like.size / like.sizes["year"], "One path of the forecast", "Lower horizon=."
    )
    step = int(data["year_width"][-1])
    years = int(data["year"][-1]) + step * np.arange(1, horizon + 1)
    coords = {
        **like.drop_vars(["year", "year_width"]).coords,
        "year": years,
        "year_width": ("year", [step] * horizon),
    }
    return xr.DataArray(
        np.broadcast_to(np.nan, (*like.shape[:-2], horizon, like.shape[-1])), coords, like.dims
    )


def _person_years(exposure: Any, future: xr.DataArray) -> np.ndarray:
    if isinstance(exposure, xr.Dataset) and "exposure" in exposure:
        exposure = exposure["exposure"]
    try:
        if isinstance(exposure, xr.DataArray):
            exposure = exposure.sel(
                {dim: future[dim].values for dim in exposure.dims if dim in exposure.coords}
            )
            exposure = exposure.variable.set_dims(dict(future.sizes)).transpose(*future.dims)
        warn_of_order("exposure=", exposure, grid_of(future, future.dims))
        array = np.broadcast_to(np.asarray(exposure, float), future.shape)
    except (KeyError, ValueError) as error:
        years = future["year"].values
        raise DataError(
            f"exposure= must cover the forecast: {future.dims} of shape {future.shape}, for the years {years[0]} to "
            f"{years[-1]} and the ages of the fit. ({error})"
        ) from None
    if ((array < 0) | np.isinf(array)).any():
        raise DataError("exposure= holds negative or infinite person-years. Use NaN where they are unknown.")
    return array


def _generators(
    stored: Stored, part: Part, members: Members, seed: int, paired: bool
) -> list[np.random.Generator]:
    """Each fit's random numbers, which a hash of its data tells from those of another under the same seed."""
    name, cells = type(stored.model).__name__.encode(), part.cells
    counts = np.stack((cells.deaths, cells.exposure), int(cells.stacked), dtype=np.float32)
    return [
        np.random.default_rng([seed, index, *[zlib.crc32(name + own.tobytes())] * paired])
        for index, own in zip(np.ravel(members).tolist(), counts if cells.stacked else [counts], strict=True)
    ]


def _choose_draws(part: Part, count: int, vary: bool, paired: bool, rngs: list[np.random.Generator]) -> Draws:
    """``count`` of the stored draws, each used as equally often as can be, and two at a time if ``paired``."""
    pool = part.draws.flat()
    if not vary:
        pool = pool.mean()
    elif part.uncertainty is not None:
        pool = part.uncertainty
    size = len(pool.latent.path)
    in_pairs = paired and vary and part.uncertainty is not None and size % 2 == 0  # as these are stored
    orders = np.array([rng.permutation(size // 2 if in_pairs else size) for rng in rngs])
    if in_pairs:
        orders = (2 * orders[..., None] + np.arange(2)).reshape(len(rngs), size)
    elif paired and count >= 2 * size:
        # A draw is used twice, with opposite futures, only if there are too few to go round.
        orders = orders.repeat(2, axis=1)
    rows = orders.T[np.arange(count) % orders.shape[1]]
    return take(pool, (rows, np.arange(len(rngs))) if part.cells.stacked else rows[:, 0])


def _rates(stored: Stored, part: Part, chosen: Draws, paths: Simulated, jump_off: str) -> np.ndarray:
    """The future rates, from those of ``paths``, whose first year is the last of the data."""
    future = paths.rate[..., 1:, :]
    if jump_off == "observed":
        # A year that was left out is no start, and one that counts in part is followed in part.
        weight = year_weights(part.cells.weight)[..., None]
        last = weight.shape[-2] - 1 - (weight[..., ::-1, :] > 0).argmax(-2, keepdims=True)
        fitted = paths.rate[..., :1, :]
        if (weight[..., -1, :] < 1).any():
            every = replay(stored.model, part.cells, chosen, "rate").grids["rate"]
            fitted = _limited(np.take_along_axis(every, last[None], -2))[0]
        observed, share = (
            np.take_along_axis(a, last, -2) for a in (observed_rates(part.data).values, weight)
        )
        observed = np.where(observed > 0, observed**share * fitted ** (1 - share), fitted)
        future = np.where(np.isin(fitted, RATE_LIMITS), future, paths.rebase(future, fitted, observed))
    elif jump_off == "graduated":
        central = replay(stored.model, part.cells, part.draws.flat().mean(), "rate").grids["rate"][0]
        future = graduated(part.cells, _limited(central)[0], future)
    return stored.closed(part, future)


def _limited(rate: np.ndarray) -> tuple[np.ndarray, list[float]]:
    """The rates held within their limits, and the least and the greatest of them."""
    rate = np.asarray(rate, float)
    least, most = rate.min(), rate.max()
    if least >= RATE_LIMITS[0] and most <= RATE_LIMITS[1]:
        return rate, [least, most]
    return _limited(np.clip(np.nan_to_num(rate, nan=np.inf), *RATE_LIMITS))  # NaN is infinity minus infinity
