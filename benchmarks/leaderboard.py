"""Backtest the zoo on twelve European countries, and print Markdown tables for docs/evaluation.md.

python benchmarks/leaderboard.py HMD_FOLDER [MODEL ...]
python benchmarks/leaderboard.py HMD_FOLDER [MODEL ...] --annuity
python benchmarks/leaderboard.py RECENT_HMD_FOLDER [MODEL ...] --after-2021
"""

import os
import time
import warnings
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd
import xarray as xr
from markdown_rows import header, row

import mortjax as mj
from mortjax.evaluation.backtests.means import mean_scores

COUNTRIES = ["AUT", "CHE", "GBRTENW", "DEUTW", "DNK", "FIN", "FRATNP", "ITA", "NLD", "NOR", "ESP", "SWE"]
#: These helped to choose the priors of the trend models, so scores are also given without them.
TUNED_ON = ["BEL", "CHE", "CZE", "ESP", "GBRTENW", "JPN", "NOR", "USA"]
SEXES = ("female", "male")
# Each entry is a class in mortjax.models, its options, and those of its fit and forecast. CBD and M6 to M8
# are left out, since they are meant for old ages alone, and so is DYSM, which aims at ages at death.
ENTRIES: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
    "coherent-trend": ("CoherentTrend", {}, {}),
    "smooth-trend-cohort": ("SmoothTrend", {"cohort": True}, {}),
    "smooth-trend": ("SmoothTrend", {}, {}),
    "lee-carter": ("LeeCarter", {}, {}),
    "lee-carter-known-drift": ("LeeCarter", {}, {"parameter_uncertainty": False}),
    "lee-carter-observed": ("LeeCarter", {}, {"jump_off": "observed"}),
    "jump-lee-carter": ("JumpLeeCarter", {}, {}),
    "apc": ("APC", {"clip": 3}, {}),
    "renshaw-haberman": ("RenshawHaberman", {"clip": 3}, {}),
    "plat": ("Plat", {"clip": 3}, {}),
    "state-space": ("StateSpaceLeeCarter", {"heteroscedastic": True}, {"method": "mle"}),
    "integrated": ("IntegratedLeeCarter", {}, {}),
    "lexis": ("LexisStateSpace", {}, {"method": "two_stage"}),
    "li-lee": ("LiLee", {}, {}),
    "li-lee-two-step": ("LiLee", {}, {"estimation": "two_step"}),
    "common-age-effect": ("CommonAgeEffect", {}, {}),
    "hyndman-ullah": ("HyndmanUllah", {}, {}),
    "oeppen": ("Oeppen", {}, {}),
    "maximum-entropy": ("MaximumEntropy", {}, {}),
}
#: The annuity has so few windows that the random numbers of one seed can move its coverage by 0.05.
ANNUITY_SEEDS = range(3)
SHORT_LIST = ("smooth-trend-cohort", "coherent-trend", "lee-carter")


def entry(name: str) -> tuple[Any, dict[str, Any]]:
    kind, options, engine = ENTRIES[name]
    return getattr(mj.models, kind)(**options), engine


def call(name: str) -> str:
    kind, *options = ENTRIES[name]
    model, engine = (", ".join(f"{key}={x!r}" for key, x in part.items()) for part in options)
    return f"`{kind}({model})`" + f", `{engine}`" * bool(engine)


def by_sex(folder: Path, ages: tuple[int, int], years: tuple[int, int]) -> list[xr.Dataset]:
    """Each sex apart, so that a multi-population model joins the countries but not the sexes."""
    return [
        mj.read_hmd([folder / code for code in COUNTRIES], sex=sex, ages=ages, years=years) for sex in SEXES
    ]


def recent(folder: Path) -> list[xr.Dataset]:
    """The same for countries whose data run past 2021, each to its own last year."""
    countries = sorted(path for path in folder.iterdir() if path.is_dir())
    return [
        mj.combine(
            {one.name: mj.read_hmd(one, sex=sex, ages=(0, 90), years=(1990, None)) for one in countries}
        )
        for sex in SEXES
    ]


def scores(sexes: list[xr.Dataset], models: dict[str, Any], **design: Any) -> pd.DataFrame:
    tables = [
        mj.backtest(models, data, **design).assign(sex=sex) for sex, data in zip(SEXES, sexes, strict=True)
    ]
    return pd.concat(tables, ignore_index=True)


def leaderboard(sexes: list[xr.Dataset], names: list[str], origins: list[int], horizon: int) -> None:
    rates = ["Coverage", "Interval score", "MAE"]
    counts = ["Warned", "Unconverged", "Failed", "CPU seconds"]
    columns = [
        "Model",
        *rates,
        "CRPS",
        *(f"60-90: {name}" for name in rates),
        "e0 coverage",
        "e0 MAE",
        *counts,
    ]
    header(*columns)
    design = {"origins": origins, "window": 30, "horizon": horizon, "by": ["population", "origin", "age"]}
    ranked = []
    for name in names:
        start = time.process_time()
        table = scores(sexes, {name: entry(name)}, scale=["log_rate", "life_expectancy"], **design)
        every, years = mean_scores(table).itertuples()
        old = next(mean_scores(table[table["age"] >= 60]).itertuples())
        windows = table[table["scale"] == "log_rate"].drop_duplicates(["sex", "population", "origin"])
        cells = (
            call(name),
            *(f"{x:.3f}" for x in (every.coverage, every.interval_score, every.mae, every.crps)),
            *(f"{x:.3f}" for x in (old.coverage, old.interval_score, old.mae)),
            *(f"{x:.2f}" for x in (years.coverage, years.mae)),
            (windows["warning"] != "").sum(),
            (~windows["converged"] & ~windows["failed"]).sum(),
            windows["failed"].sum(),
            f"{time.process_time() - start:.0f}",
        )
        ranked.append((every.interval_score, cells))
        if name.endswith(("trend", "trend-cohort")):
            rest = untuned(table[table["scale"] == "log_rate"])
            click.echo(
                f"Without {TUNED_ON}: {triple(rest)}; 60-90: {triple(rest[rest['age'] >= 60])}", err=True
            )
    for _, cells in sorted(ranked):
        row(*cells)


def annuities(folder: Path, names: list[str]) -> None:
    """The annuity at 65 over 25 years from 1979 and 1992, in every country but Iceland whose data reach back."""
    scales = {
        "Annuity": ("annuity", 0),
        "Rates at 60-90": ("log_rate", 60),
        "Rates at all ages": ("log_rate", 0),
    }
    header("Model", *scales, "Annuity, in the countries that chose no prior")
    codes = sorted(path.name for path in folder.iterdir() if path.is_dir() and path.name != "ISL")
    design = {
        "window": 30,
        "horizon": 25,
        "scale": ["annuity", "log_rate"],
        "by": ["population", "origin", "age"],
    }
    for name in names:
        tables = []
        for origin in (1979, 1992):
            read = [
                {code: mj.read_hmd(folder / code, sex=sex, ages=(0, 90)) for code in codes} for sex in SEXES
            ]
            span = list(range(origin - 29, origin + 26))
            sexes = [
                mj.combine({code: d.sel(year=span) for code, d in one.items() if d["year"][0] <= span[0]})
                for one in read
            ]
            for seed in ANNUITY_SEEDS:
                tables.append(scores(sexes, {name: entry(name)}, origins=[origin], seed=seed, **design))
        table = pd.concat(tables)
        parts = [table[(table["scale"] == scale) & (table["age"] >= age)] for scale, age in scales.values()]
        row(call(name), triple(parts[0], 4), *map(triple, parts[1:]), triple(untuned(parts[0]), 4))


def untuned(table: pd.DataFrame) -> pd.DataFrame:
    return table[~table["population"].isin(TUNED_ON)]


def triple(table: pd.DataFrame, digits: int = 3) -> str:
    """Coverage / interval score / MAE."""
    (means,) = mean_scores(table).itertuples()
    return f"{means.coverage:.3f} / {means.interval_score:.3f} / {means.mae:.{digits}f}"


def after_2021(sexes: list[xr.Dataset], names: list[str]) -> None:
    """The scores from 2021, and how far 2020 and 2021 move the median life expectancy at birth in 2050."""
    header("Model", "Rates at all ages", "Rates at 60-90", "Move: mean", "Move: largest")
    for name in names:
        model, options = entry(name)

        def in_2050(data: xr.Dataset, last: int, model: Any = model, options: Any = options) -> np.ndarray:
            fit = mj.fit(model, data.sel(year=slice(None, last)), options.get("method"))
            return (
                mj.life_expectancy(mj.forecast(fit, 2050 - last), year=2050).median(("chain", "draw")).values
            )

        shifts = np.abs([in_2050(data, 2021) - in_2050(data, 2019) for data in sexes])
        table = scores(
            sexes, {name: entry(name)}, origins=[2021], window=30, horizon=3, by=["population", "age"]
        )
        row(
            call(name),
            triple(table),
            triple(table[table["age"] >= 60]),
            f"{shifts.mean():.2f}",
            f"{shifts.max():.2f}",
        )


@click.command(help=__doc__)
@click.argument(
    "folder", type=click.Path(exists=True, path_type=Path), default=os.environ.get("MORTJAX_HMD_DIR")
)
@click.argument("names", nargs=-1, type=click.Choice(list(ENTRIES)))
@click.option(
    "--after-2021", "pandemic", is_flag=True, help="Forecast from 2021, with a folder of recent data."
)
@click.option("--annuity", is_flag=True, help="Score the annuity at 65 over 25 years.")
def main(folder: Path, names: tuple[str, ...], pandemic: bool, annuity: bool) -> None:
    warnings.simplefilter("ignore", UserWarning)  # the tables count the windows that did not converge
    chosen = list(names or (SHORT_LIST if pandemic or annuity else ENTRIES))
    if annuity:
        annuities(folder, chosen)
    elif pandemic:
        after_2021(recent(folder), chosen)
    else:
        sexes = by_sex(folder, (0, 90), (1960, 2019))
        leaderboard(sexes, chosen, [1989, 1999, 2009], 10)


if __name__ == "__main__":
    main()
