"""A pension scheme: its value, a one-year value at risk, and the command. Each case returns rows of the workloads."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from measure import peak_gigabytes, seconds, timed, times, warm

import mortjax as mj

SEXES = ["female", "male"]


def members(count: int) -> pd.DataFrame:
    """Pensioners and deferred members aged 45 to 100. No two have the same dates of birth and spouse's age."""
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "dob": np.datetime64("2020-03-31") - (365.25 * (45 + 55 * rng.beta(2, 2.5, count))).astype(int),
            "sex": rng.choice(SEXES, count),
            "pension": rng.lognormal(9, 0.8, count),
            "gap": rng.normal(0, 4, count).clip(-14, 14),
        }
    )


def value() -> list[list[str]]:
    fit = mj.fit(mj.models.LiLee(), mj.example_data(sex=SEXES, ages=(30, 100), years=(1990, 2019)))
    work = partial(
        mj.value,
        rates=mj.forecast(fit, 80, draws=1000),
        interest={1: 0.02, 30: 0.035},
        date="2020-03-31",
        birth="dob",
        amount="pension",
        retirement_age=65,
        escalation=0.025,
        spouse_share=0.5,
        married=0.8,
        spouse_age_gap="gap",
    )
    tenth = partial(work, members(100_000))
    first, found = timed(tenth)
    later, memory = warm(tenth), peak_gigabytes()
    risk, whole = timed(partial(mj.capital, found))[0], timed(partial(work, members(1_000_000)))[0]
    label = "`value`, {} members with spouses, monthly, 1,000 draws"
    note = f"{times(whole / later)} the time of a tenth as many; {peak_gigabytes():.1f} GB"
    return [
        [label.format("100,000"), seconds(first), seconds(later), f"{memory:.1f} GB with the forecast"],
        [label.format("1,000,000"), "", seconds(whole), note],
        ["`capital` for the 100,000", seconds(risk), "", ""],
    ]


def one_year() -> list[list[str]]:
    fit = mj.fit(mj.models.CoherentTrend(), mj.example_data(sex=SEXES, years=(1990, 2019)))
    work = partial(mj.one_year_var, fit, lambda rates: mj.annuity(rates, 65, 0.02), progress=False)
    first, later = timed(work)[0], timed(work)[0]
    return [["`one_year_var` of CoherentTrend, two sexes aged 0-100", seconds(first), seconds(later), ""]]


def command() -> list[list[str]]:
    nation = mj.example_data(sex=SEXES, years=(1980, 2019))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        mj.example_records(nation, 75_000)[:50_000].to_csv(folder / "members.csv", index=False)
        nation.to_dataframe()[["sex", "deaths", "exposure"]].droplevel(0).to_csv(folder / "nation.csv")
        words = ["scheme", "members.csv", "--reference", "nation.csv", "--spouse-share", "0.5"]
        run = partial(subprocess.run, [sys.executable, "-m", "mortjax", *words], cwd=folder, check=True)
        cache = {"XDG_CACHE_HOME": str(folder / "cache")}
        first, later = (timed(partial(run, capture_output=True, env=os.environ | cache))[0] for _ in range(2))
    return [["`mortjax scheme`, 50,000 members and a nation's data", seconds(first), seconds(later), ""]]


CASES = {"scheme-value": value, "scheme-one-year": one_year, "scheme-command": command}
