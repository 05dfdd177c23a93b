"""Andersson and Lindholm's validation of a count model, against Poisson deaths at its rates."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp, xlogy

from mortjax.data.plausibility import check_level, warn_of_other_sex
from mortjax.data.validation import validate
from mortjax.errors import DataError
from mortjax.evaluation.backtests.scores import score_draws
from mortjax.evaluation.diagnostics.draws import rate_draws
from mortjax.forecasting.forecast import forecast
from mortjax.forecasting.scenarios import by_year
from mortjax.modelling.checks import check_choice, check_count
from mortjax.results.groups import Result, data_of, group
from mortjax.runtime.memory import require_memory


class _Sample(NamedTuple):
    name: str
    data: xr.Dataset  # NaN in the cells that are not scored
    rates: np.ndarray  # (draw, [population], year, age)


def validation_scores(
    fit: Result,
    data: xr.Dataset | None = None,
    *,
    by: str | Sequence[str] | None = "age",
    level: float = 0.95,
    draws: int = 1000,
    seed: int = 0,
) -> pd.DataFrame:
    """Score a fit's deaths in its own years, and its forecast in the years after them.

    Parameters
    ----------
    fit
        A fit to deaths and exposure.
    data
        Data that go on past the fitted years, for the scores out of sample. Any covariates take their values there.
    by
        ``"age"``, ``"year"``, both, or None for totals. Populations always have their own rows.
    level
        The probability of the central interval.
    draws, seed
        For the rates and the deaths.

    Returns
    -------
    pandas.DataFrame
        ``sample`` (``"in"`` or ``"out"``) and the groups; the means of ``mae``, ``interval_score`` and
        ``coverage``, in deaths; and two shares of the way in log-likelihood from one rate for each age in
        that sample, to one for each cell. ``r2_deviance`` takes the log of each cell's mean probability, and
        ``r2_deviance_star`` the mean of its log. `criteria` has the first for the likelihood as a whole.
    """
    keys = [by] if isinstance(by, str) else list(by or ())
    for key in keys:
        check_choice("by", key, ("age", "year", "population"))
    check_level(level)
    rng = np.random.default_rng(seed)
    cells = pd.concat(_cell_scores(sample, level, draws, rng) for sample in _samples(fit, data, draws, seed))
    groups = cells.groupby(["sample", *dict.fromkeys(["population"] * ("population" in cells) + keys)])
    sums = groups[["null", "predictive", "expected"]].sum()
    gap = sums["null"].where(sums["null"] < 0)
    table = groups[["mae", "interval_score", "coverage"]].mean()
    table["r2_deviance"], table["r2_deviance_star"] = 1 - sums["predictive"] / gap, 1 - sums["expected"] / gap
    return table.assign(cells=groups.size()).reset_index()


def variance_split(
    fit: Result, data: xr.Dataset | None = None, *, draws: int = 1000, seed: int = 0
) -> xr.Dataset:
    """Split the variance of each crude death rate into Poisson noise and uncertainty in the true rate.

    Parameters
    ----------
    fit, data, draws, seed
        As in `validation_scores`.

    Returns
    -------
    xarray.Dataset
        Over ``([population], year, age)``: ``poisson``, the mean rate over the exposure; ``signal``, the
        variance of the rate; their ``total``; and ``poisson_share``. A ``two_stage`` fit treats its own
        years' rates as known, so there it has no signal unless it is bootstrapped.
    """
    parts = []
    for sample in _samples(fit, data, draws, seed):
        poisson = sample.rates.mean(axis=0) / sample.data["exposure"]
        parts.append(xr.Dataset({"poisson": poisson, "signal": poisson.copy(data=sample.rates.var(axis=0))}))
    split = xr.concat(parts, "year", coords="minimal", compat="override")
    total = split["poisson"] + split["signal"]
    return split.assign(total=total, poisson_share=split["poisson"] / total)


def _samples(fit: Result, data: xr.Dataset | None, draws: int, seed: int) -> Iterator[_Sample]:
    check_count("draws", draws, 2)
    own = data_of(fit)
    if "deaths" not in own:
        raise DataError("This fit is to rates alone. Poisson scores need deaths and exposure; use backtest.")
    later = None if data is None else _later(validate(data, covariates=True), own)
    require_memory(4.0 * draws * own["deaths"].size, "The validation", "Lower draws=.")
    yield _Sample("in", own.where(group(fit, "constant_data")["weight"] > 0), rate_draws(fit, draws))
    if later is not None:
        true = {name: one for name, one in by_year(later).items() if name in by_year(own)}
        out = forecast(fit, later.sizes["year"], draws, seed=seed, covariates=true)
        yield _Sample("out", later.where(later["exposure"] > 0), group(out, "predictions")["rate"].values[0])


def _later(data: xr.Dataset, own: xr.Dataset) -> xr.Dataset:
    """The years of ``data`` after those of the fit, on the fit's ages and populations."""
    first = int(own["year"][-1] + own["year_width"][-1])
    try:
        later = data.sel(
            {
                name: own[name].values
                for name in ("age", "population")
                if name in own.coords and name in data.dims
            }
        )
        later = later.isel(year=slice(data.indexes["year"].get_loc(first), None))
        same = later["deaths"].dims == own["deaths"].dims and later["year_width"][0] == own["year_width"][0]
        if same and np.array_equal(later["age_width"], own["age_width"]):
            warn_of_other_sex(own, later, "The fit")
            return later
    except KeyError:
        pass
    raise DataError(
        f"data must hold deaths for the fit's ages and populations, in the period from {first} on."
    )


def _cell_scores(sample: _Sample, level: float, draws: int, rng: np.random.Generator) -> pd.DataFrame:
    data = sample.data
    used = data["deaths"].notnull().values
    deaths = data["deaths"].values[used]
    constant = (data["deaths"].sum("year") / data["exposure"].sum("year") * data["exposure"]).transpose(
        *data["deaths"].dims
    )
    means = sample.rates[:, used] * data["exposure"].values[used]

    def below_saturated(mean: np.ndarray) -> np.ndarray:
        return xlogy(deaths, mean / np.where(deaths > 0, deaths, 1)) + deaths - mean

    scores = score_draws(rng.poisson(means[np.arange(draws) % len(means)]), deaths, level, 1.0)
    logs = below_saturated(means)
    labels = {
        dim: data[dim].values[at] for dim, at in zip(data["deaths"].dims, np.nonzero(used), strict=True)
    }
    return pd.DataFrame(labels | scores).assign(
        sample=sample.name,
        null=below_saturated(constant.values[used]),
        predictive=logsumexp(logs, axis=0) - np.log(len(logs)),
        expected=logs.mean(axis=0),
    )
