"""A simulated country, for trying mortjax without any download."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from mortjax.data.selection import Span, population_name, sex_list, within
from mortjax.data.validation import DIMS, validate
from mortjax.errors import DataError

# Always simulating this whole grid makes every selection a part of the same history.
_AGES = np.arange(111)
_YEARS = np.arange(1900, 2031)
_BASE_YEAR = 1995
_BIRTHS = 60_000
_LEVEL = {"female": 1.0, "male": 1.7}
_ACCIDENT_HUMP = {"female": 1.2e-4, "male": 6e-4}


def example_data(
    *,
    sex: str | Sequence[str] = "female",
    ages: Span = (0, 100),
    years: Span = (1970, 2019),
    populations: int | Sequence[str] | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Simulate deaths and exposure for a country of about ten million people.

    Mortality has infant, accident and senescent parts, and falls along a random trend, fastest in childhood.
    On top come passing yearly shocks, mild cohort effects and Poisson noise. No model in the zoo is exactly
    true of it.

    Parameters
    ----------
    sex
        ``"female"``, ``"male"`` or ``"total"``. A list makes each sex a population.
    ages, years
        ``(first, last)``, both included, or a range; within ages 0-110 and years 1900-2030.
    populations
        A number of related countries, or their names. They share a trend, and each wanders around it.
    seed
        The same seed gives the same history, whatever ages and years are chosen.

    Returns
    -------
    xarray.Dataset
        ``deaths`` and ``exposure`` over ``([population], year, age)``, labelled as simulated.
    """
    sexes = sex_list(sex)
    if isinstance(populations, int):
        places = [f"Country {number + 1}" for number in range(populations)]
    else:
        places = ["Country 1"] if populations is None else list(populations)
    if not places or isinstance(populations, str):
        raise DataError("populations= must be a positive number or a list of names.")
    kept_ages = within(_AGES, np.ones_like(_AGES), ages, "ages", "the example")
    kept_years = within(_YEARS, np.ones_like(_YEARS), years, "years", "the example")
    counts = np.array(
        [
            _counts(seed, place, one)[:, kept_years][..., kept_ages].copy()
            for place in range(len(places))
            for one in sexes
        ]
    )
    data = xr.Dataset(
        {"deaths": (DIMS, counts[:, 0]), "exposure": (DIMS, counts[:, 1])},
        {
            "population": [
                population_name(place, one, places=len(places), sexes=len(sexes))
                for place in places
                for one in sexes
            ],
            "sex": sexes[0] if len(sexes) == 1 else ("population", sexes * len(places)),
            "year": _YEARS[kept_years],
            "age": _AGES[kept_ages],
        },
        {"label": "Simulated example", "source": f"simulated by mortjax.example_data(seed={seed})"},
    )
    if populations is None and isinstance(sex, str):
        data = data.isel(population=0, drop=True)
    return validate(data)


def _counts(seed: int, place: int, sex: str) -> np.ndarray:
    """Deaths and exposure, (2, year, age)."""
    if sex == "total":
        return _counts(seed, place, "female") + _counts(seed, place, "male")
    country = np.random.default_rng([seed, 1, place])
    own = np.random.default_rng([seed, 2, place, sex == "male"])
    rates = np.exp(_log_rates(np.random.default_rng([seed, 0]), country, own, sex))

    size = _BIRTHS * (country.uniform(0.5, 2) if place else 1)
    births = size * np.exp(_autoregression(country, len(_YEARS), 0.95, 0.03))
    exposure = np.empty_like(rates)
    alive = births[0] * np.exp(rates[0] - np.cumsum(rates[0]))
    for t, rate in enumerate(rates):
        alive[0] = births[t]
        exposure[t] = alive * -np.expm1(-rate) / rate
        alive = np.roll(alive * np.exp(-rate), 1)
    exposure = exposure.round(2)
    return np.array([own.poisson(exposure * rates), exposure])


def _log_rates(
    world: np.random.Generator, country: np.random.Generator, own: np.random.Generator, sex: str
) -> np.ndarray:
    x, n = _AGES, len(_YEARS)
    senescence = _LEVEL[sex] * 8e-6 * np.exp(0.108 * x)
    schedule = (
        _LEVEL[sex] ** 0.4 * (5e-3 * (x == 0) + 4e-4 * np.exp(-0.45 * (x - 1)) + 1.1e-4)
        + _ACCIDENT_HUMP[sex] * np.exp(-4 * np.log((x + 0.5) / 24) ** 2)
        + _LEVEL[sex] * 6e-4 * np.exp(-(((x - 52) / 16) ** 2))
        + senescence / (1 + senescence)
    )
    improvement = 0.002 + 0.022 * np.exp(-x / 14) + 0.016 / (1 + np.exp((x - 88) / 6))

    walk = np.cumsum(world.normal(0, 0.9, n))
    progress = _YEARS - _BASE_YEAR + walk - walk[_YEARS == _BASE_YEAR] + _autoregression(country, n, 0.9, 0.5)
    tilt = _autoregression(world, n, 0.97, 0.008)[:, None] * np.cos(np.pi * x / 70)
    winter = (world.normal(0, 0.012, n) + country.normal(0, 0.008, n))[:, None] * (0.4 + x / 90)
    cohort = _autoregression(country, n + len(x), 0.9, 0.01)[np.arange(n)[:, None] - x + x[-1]]
    level = country.normal(0, 0.08) * (1 - x / 120)
    noise = own.normal(0, 0.01, (n, len(x)))
    return np.log(schedule) + level - improvement * progress[:, None] + tilt + winter + cohort + noise


def _autoregression(rng: np.random.Generator, length: int, memory: float, scale: float) -> np.ndarray:
    path = rng.normal(0, scale, length)
    path[0] /= np.sqrt(1 - memory**2)
    for t in range(1, length):
        path[t] += memory * path[t - 1]
    return path
