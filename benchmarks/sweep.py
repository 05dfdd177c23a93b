"""Fit every model to every population, and count the forecasts that are sound, warned of, or silently absurd.

python benchmarks/sweep.py HMD_FOLDER [MODEL ...] --recent RECENT_HMD_FOLDER

It prints a Markdown table for docs/checks.md. Each verdict is kept in --out, so the same command resumes.
The exit status is 1 if any forecast was silently absurd or anything crashed.
"""

import json
import os
import signal
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import click
import numpy as np
import xarray as xr
from markdown_rows import header, row
from sweep_cases import PANDEMIC, SETTINGS, cases

import mortjax as mj
from mortjax.inference.request import SAMPLERS
from mortjax.models.catalogue import CATALOGUE
from mortjax.runtime.files import atomic_path

HORIZON = 30
#: On data that end in the pandemic, these must also give an answer that could be signed.
RECOMMENDED = ("smooth-trend", "coherent-trend")
OUTCOMES = ("sound", "sound, warned", "absurd, warned", "refused", "too slow", "silently absurd", "crashed")
#: The CPU time after which a fit is given up.
MOST_SECONDS = 180


class TooSlow(BaseException):
    """Like an interrupt, it passes any handler of errors."""


def give_up(*_: Any) -> None:
    raise TooSlow


def absurdity(out: Any, data: xr.Dataset, nation: xr.Dataset) -> str:
    """The first rule that a forecast breaks, if any. These rules share no code with ``mortjax.check``."""
    rates = out["predictions"]["rate"].isel(chain=0)
    if not ((rates > 1e-20) & (rates < 1e4)).all():
        return "some rate is beyond all bounds"
    ends = rates.isel(year=[0, -1])
    median, recent = ends.median("draw"), data.isel(year=slice(-3, None)).sum("year")
    ratio = (median.isel(year=0) * recent["exposure"] / recent["deaths"]).where(recent["deaths"] >= 50)
    if ((ratio < 0.5) | (ratio > 2)).any():
        return "a well-observed rate halves or doubles in the first year"
    change = median.isel(year=1) / median.isel(year=0)
    if ((change < 0.01) | (change > 10)).any():
        return "a rate falls a hundredfold or rises tenfold"
    years = mj.life_expectancy(ends).quantile([0.025, 0.5, 0.975], "draw")
    lower, middle, upper = (years.isel(quantile=i, drop=True) for i in range(3))
    now = mj.life_expectancy(nation.isel(year=slice(-3, None))).mean("year")
    scale = 1.0 if data["age"][0] == 0 else 0.8
    if (abs(middle.isel(year=0) - now) > 3 * scale).any():
        return "life expectancy jumps in the first year"
    gain = middle.isel(year=1) - now
    if ((gain < -5 * scale) | (gain > 15 * scale)).any():
        return "life expectancy runs away"
    if ((upper - lower).isel(year=1) > 20 * scale).any():
        return "the interval for life expectancy is too wide"
    return ""


def unusable(fit: Any, model: Any, data: xr.Dataset) -> str:
    """The first of the stricter rules that a recommended model breaks on data that end in the pandemic, if any."""
    years = mj.life_expectancy(mj.forecast(fit, 40), [0, 65]).isel(year=-1, chain=0)
    width = years.quantile(0.975, "draw").values - years.quantile(0.025, "draw").values
    if (width > [15, 10]).any():
        return "an interval for life expectancy is over 15 years wide at birth, or 10 at 65"
    if "population" in years.dims and (years.diff("population") > 0).mean("draw").max() > 0.05:
        return "men outlive women in over a twentieth of the futures"

    def annuity(last: int) -> np.ndarray:
        own = data.sel(year=slice(None, last))
        fitted = mj.fit(model, own, weights=dict.fromkeys((2020, 2021, 2022), 0), log_likelihood=False)
        central = mj.forecast(fitted, 45, 1, parameter_uncertainty=False, path_uncertainty=False)
        return mj.annuity(central, 65, 0.02, year=2025).values

    if data["year"][-1] >= 2023 and (abs(annuity(2023) / annuity(2022) - 1) > 0.03).any():
        return "after 2020-2022 are left out, 2023 moves the annuity at 65 by 3%"
    return ""


def judge(name: str, data: xr.Dataset, nation: xr.Dataset, strictly: bool) -> dict[str, str]:
    """Fit, forecast and judge."""
    model = CATALOGUE[name]
    method = "mle" if model.methods[0] in SAMPLERS else None
    signal.signal(signal.SIGPROF, give_up)
    signal.setitimer(signal.ITIMER_PROF, MOST_SECONDS)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            out = mj.forecast(mj.fit(model, data, method, log_likelihood=False, progress=False), HORIZON)
    except TooSlow:
        return {"outcome": "too slow"}
    except mj.DataError as error:
        return {"outcome": "refused", "reason": str(error)}
    except Exception as error:
        return {"outcome": "crashed", "reason": repr(error)}
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    # Only the forecast's own warning counts, since whoever opens a saved fit sees no other.
    warning = next((str(one.message) for one in caught if one.category is mj.ForecastWarning), "")
    reason = absurdity(out, data, nation) or (unusable(out, model, data) if strictly else "")
    outcome = [["sound", "sound, warned"], ["silently absurd", "absurd, warned"]][bool(reason)][bool(warning)]
    return {"outcome": outcome, "reason": reason, "warning": warning}


def sweep(folder: Path, out: Path, name: str, setting: str) -> Counter[str]:
    """The outcomes of one model in one setting."""
    counts: Counter[str] = Counter()
    for label, data, nation in cases(folder, setting, name, CATALOGUE[name].joint):
        path = out / name / setting.replace(" ", "-") / f"{label}.json"
        if not path.exists() or json.loads(path.read_text())["outcome"] == "crashed":
            verdict = judge(name, data, nation, setting == PANDEMIC and name in RECOMMENDED)
            with atomic_path(path) as scratch:
                scratch.write_text(json.dumps(verdict))
        verdict = json.loads(path.read_text())
        counts[verdict["outcome"]] += 1
        if verdict["outcome"] in OUTCOMES[-2:]:
            click.echo(f"{name}, {setting}, {label}: {verdict['outcome']}: {verdict['reason']}", err=True)
    return counts


def in_words(counts: Counter[str]) -> str:
    """How far to trust a model on one kind of data, and how many of its forecasts were sound with no warning."""
    if not (total := counts.total()):
        return ""
    sound, absurd, refused = (counts[outcome] / total for outcome in ("sound", "absurd, warned", "refused"))
    verdicts = {
        "FAULT": any(counts[bad] for bad in OUTCOMES[-2:]),
        "Sound": sound >= 0.9,
        "Mostly sound": sound >= 2 / 3,
        "Refused": refused > 0.5,
        "Avoid": absurd + refused + counts["too slow"] / total > 0.5,
        "Often warned of": True,
    }
    return f"{next(words for words, holds in verdicts.items() if holds)} ({counts['sound']} of {total})"


@click.command(help=__doc__)
@click.argument(
    "folder", type=click.Path(exists=True, path_type=Path), default=os.environ.get("MORTJAX_HMD_DIR")
)
@click.argument("names", nargs=-1, type=click.Choice(list(CATALOGUE)))
@click.option(
    "--recent",
    type=click.Path(exists=True, path_type=Path),
    envvar="MORTJAX_RECENT_DIR",
    required=True,
    help="Countries whose data run through the pandemic.",
)
@click.option("--out", type=click.Path(path_type=Path), default="mortjax-out/sweep", help="For the verdicts.")
@click.option("--processes", type=click.IntRange(1), default=2, help="Models and settings to run at once.")
@click.option("--setting", "settings", multiple=True, type=click.Choice(SETTINGS), default=SETTINGS)
def main(
    folder: Path, names: tuple[str, ...], recent: Path, out: Path, processes: int, settings: tuple[str, ...]
) -> None:
    chosen, total = list(names or CATALOGUE), Counter[str]()
    header("Model", *map(str.capitalize, settings))
    with ProcessPoolExecutor(processes, get_context("spawn"), max_tasks_per_child=1) as pool:
        pending = {
            name: [
                pool.submit(sweep, recent if one == PANDEMIC else folder, out, name, one) for one in settings
            ]
            for name in chosen
        }
        for name, futures in pending.items():
            found = [future.result() for future in futures]
            row(f"`{name}`", *map(in_words, found))
            total = sum(found, total)
    click.echo(dict(total), err=True)
    raise SystemExit(int(any(total[bad] for bad in OUTCOMES[-2:])))


if __name__ == "__main__":
    main()
