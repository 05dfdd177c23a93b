"""``capital``: how far a scheme's liability could rise, by source of risk."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from mortjax.actuarial.capital import STANDARD_SHOCK
from mortjax.actuarial.scheme import chance
from mortjax.actuarial.scheme.book import Book, book_of
from mortjax.actuarial.scheme.payments import central_values
from mortjax.data.plausibility import check_level, check_number
from mortjax.errors import ModelWarning
from mortjax.lifetables.forces import scaled
from mortjax.modelling.checks import check_count
from mortjax.runtime.parallel import parallel_map, serial_blas

_FEWEST_BEYOND = 2  # draws past the quantile


def capital(
    found: xr.Dataset,
    level: float = 0.995,
    *,
    level_error: float | None = None,
    scenarios: int = 20_000,
    seed: int = 0,
) -> pd.DataFrame:
    """Measure how far a scheme's liability could rise, through the trend, its own level of mortality and chance.

    Parameters
    ----------
    found
        From `value`. The risk in the trend comes from the draws of its rates, so a fixed basis has none.
    level
        The probability that the rise stays below the figure reported.
    level_error
        The standard error of the scheme's level of mortality, as a share of it, such as 0.04. By default it comes
        from the draws of the base table, as made by `graduate`, and a table without draws has none.
    scenarios
        How many times the lives are simulated.
    seed : int

    Returns
    -------
    pandas.DataFrame
        Amounts above the mean liability, for the ``trend``, the ``level``, ``chance`` and the three ``together``.
        ``one_year`` is the rise once a year's deaths are known, and ``run_off`` that by the last death. In both,
        ``standard_formula`` is the rise if every q falls by 20%, over the members for whom that is a rise.
    """
    book = book_of(found)
    check_level(level, 0.995)
    check_count("scenarios", scenarios, 100)
    check_count("seed", seed, 0)
    if level_error is not None:
        check_number("level_error", level_error, 0.04)
        if not 0 <= level_error < 1:
            raise ValueError(f"level_error is a share of the death rates; 4% is 0.04, not {level_error!r}.")
    liability, by_level = (found[name].values.ravel() for name in ("liability", "level_error"))
    if np.ptp(liability) and len(liability) * (1 - level) < _FEWEST_BEYOND:
        warnings.warn(
            f"{len(liability)} draws are too few for a {level:.1%} point, so the run-off capital is too low. "
            f"Forecast with draws={round(5 / (1 - level))} or more.",
            ModelWarning,
            stacklevel=2,
        )
    rng, shock = np.random.default_rng(seed), -np.log1p(-STANDARD_SHOCK)
    with serial_blas():
        best, shocked = parallel_map(lambda fall: central_values(_lighter(book, fall)), (0, shock))
        luck = chance.simulate(book, best, scenarios, rng)

    # The log of the liability is close to a line in the log of the level.
    sensitivity = max(np.log(shocked.sum() / best.sum()) / shock, 1e-12)
    chosen = np.resize(rng.permutation(len(liability)), scenarios)
    trend, error = (liability - by_level - liability.mean())[chosen], by_level[chosen]
    if level_error is None:
        level_error = by_level.std() / liability.mean() / sensitivity
    else:
        error = liability.mean() * np.expm1(sensitivity * level_error * _normals(scenarios, rng))
    # Next year's deaths, which also hold that year's luck, revise the level by their credibility.
    credibility = 1 - 1 / (1 + level_error**2 * luck.effective_deaths)
    news = np.sqrt(credibility) * _standardised(error) + np.sqrt(1 - credibility) * _standardised(
        luck.one_year
    )
    risks = {
        "trend": (float(found["one_year_spread"]) * _normals(scenarios, rng), trend),
        "level": (error.std() * np.sqrt(credibility) * news, error),
        "chance": (luck.one_year, luck.run_off),
    }
    draws = np.array(list(risks.values()))
    rises = np.quantile(np.concatenate([draws, draws.sum(0, keepdims=True)]), level, axis=-1)
    table = pd.DataFrame(rises, pd.Index([*risks, "together"], name="risk"), ["one_year", "run_off"])
    table.loc["standard_formula"] = np.maximum(shocked - best, 0).sum()
    table.attrs = {"level": level, "liability": float(liability.mean()), "level_error": float(level_error)}
    return table


def _lighter(book: Book, fall: float) -> Book:
    """The book with every log q lower by ``fall``."""
    tables = {name: one._replace(force=scaled(one.force, np.exp(-fall))) for name, one in book.tables.items()}
    return book._replace(tables=tables)


def _normals(count: int, rng: np.random.Generator) -> np.ndarray:
    """Evenly spaced quantiles of a standard normal in random order, which add no error of their own."""
    return rng.permutation(ndtri((np.arange(count) + 0.5) / count))


def _standardised(draws: np.ndarray) -> np.ndarray:
    return (draws - draws.mean()) / (draws.std() or 1)
