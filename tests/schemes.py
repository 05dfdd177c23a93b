"""Tables and schemes with a known truth."""

import numpy as np
import pandas as pd
import xarray as xr

COLUMNS = {"birth": "dob", "sex": "sex", "amount": "pension"}
STUDY = {"birth": "dob", "entry": "start", "exit": "end", "died": "dead", "window": (2015, 2019)}


def law(ages=range(30, 111), level=1.0):
    ages = np.array(ages)
    coords = {"age": ages, "age_width": ("age", np.where(ages == 110, np.inf, 1))}
    return xr.DataArray(level / (1 + np.exp(11 - 0.11 * (ages + 0.5))), coords, "age", "rate")


def random_rates(rng, draws, level=1.0, years=90):
    """A random walk in the log rates from 2024, with a drift, and noise in each cell."""
    walk = np.cumsum(rng.normal(-0.015, 0.02, (draws, years, 1)), axis=1)
    table = law(level=level)
    values = table.values * np.exp(walk + rng.normal(0, 0.02, (draws, years, table.size)))
    return xr.DataArray(values, {"year": 2024 + np.arange(years), **table.coords}, ("draw", "year", "age"))


def by_sex(rng, draws):
    return {"female": random_rates(rng, draws, 0.8), "male": random_rates(rng, draws, 1.2)}


def members(rng, count):
    """With every term in a column of its own name."""
    return pd.DataFrame(
        {
            "dob": np.datetime64("1925-01-01") + rng.integers(0, 60 * 365, count),
            "sex": rng.choice(["female", "male"], count),
            "pension": rng.lognormal(9, 0.8, count),
            "retirement_age": rng.choice([60, 65, 67.5], count),
            "escalation": rng.choice([0, 0.025], count),
            "revaluation": rng.uniform(0, 0.04, count),
            "spouse_share": rng.choice([0, 0.5, 2 / 3], count),
            "married": rng.choice([0.8, 1], count),
            "spouse_age_gap": rng.uniform(-8, 8, count),
            "guarantee": rng.choice([0, 2.5, 10], count),
        }
    )


def terms(table):
    return {name: name for name in table.columns[3:]} | COLUMNS


def true_ratio(age, is_high):
    """To `law`. It rises with age, bends a little, and is lower for large pensions by a gap that fades."""
    return np.exp(-0.2 + 0.06 * (age - 78) / 10 + 0.03 * np.sin(age / 6) - 0.3 * is_high * (110 - age) / 35)


def records(rng, count, years=5):
    """Pensioners on 1 January 2015, who die at `true_ratio` times `law` at their age last birthday."""
    age, pension = 60 + rng.beta(1.2, 2.5, count) * 40, rng.lognormal(9, 0.8, count)
    is_high, allowance, death = pension > np.exp(9.3), rng.standard_exponential(count), np.full(count, np.inf)
    for step in range(years + 1):
        whole = age // 1 + step
        start, force = (
            np.maximum(whole - age, 0),
            law().values[whole.astype(int) - 30] * true_ratio(whole, is_high),
        )
        hazard = force * (whole + 1 - age - start)
        death = np.where(np.isinf(death) & (allowance < hazard), start + allowance / force, death)
        allowance -= hazard
    first, dead = np.datetime64("2015-01-01"), death < years
    end = first + (365.25 * np.where(dead, death, 0)).astype(int)
    return pd.DataFrame(
        {
            "dob": first - np.round(365.25 * age).astype(int),
            "start": first,
            "end": pd.Series(end).where(dead),
            "dead": dead,
            "pension": pension,
            "band": np.where(is_high, "high", "low"),
        }
    )
