"""Backtest the zoo on twelve European countries, and print Markdown tables for docs/evaluation.md.

python benchmarks/leaderboard.py HMD_FOLDER [MODEL ...]
python benchmarks/leaderboard.py HMD_FOLDER --ages-at-death
"""

import os
import time
import warnings
from pathlib import Path
from typing import Any

import click
import pandas as pd

import mortjax as mj
from mortjax.evaluation.summary import mean_scores

COUNTRIES = ["AUT", "CHE", "GBRTENW", "DEUTW", "DNK", "FIN", "FRATNP", "ITA", "NLD", "NOR", "ESP", "SWE"]
SEXES = ("female", "male")
# Each entry is a class in mortjax.models, its options, and those of its fit and forecast. CBD and M6 to M8
# are left out, since they are meant for old ages alone.
ENTRIES: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
    "smooth-trend": ("SmoothTrend", {}, {}),
    "lee-carter": ("LeeCarter", {}, {}),
    "lee-carter-known-drift": ("LeeCarter", {}, {"parameter_uncertainty": False}),
    "lee-carter-observed": ("LeeCarter", {}, {"jump_off": "observed"}),
    "apc": ("APC", {"clip": 3}, {}),
    "renshaw-haberman": ("RenshawHaberman", {"clip": 3}, {}),
    "plat": ("Plat", {"clip": 3}, {}),
    "state-space": ("StateSpaceLeeCarter", {"heteroscedastic": True}, {"method": "mle"}),
    "integrated": ("IntegratedLeeCarter", {}, {}),
    "lexis": ("LexisStateSpace", {}, {"method": "two_stage"}),
    "li-lee": ("LiLee", {}, {}),
    "li-lee-two-step": ("LiLee", {}, {"estimation": "two_step"}),
    "common-age-effect": ("CommonAgeEffect", {}, {}),
    "dysm": ("DYSM", {}, {"method": "mle"}),
}


def entry(name: str) -> tuple[Any, dict[str, Any]]:
    kind, options, engine = ENTRIES[name]
    return getattr(mj.models, kind)(**options), engine


def call(name: str) -> str:
    kind, *options = ENTRIES[name]
    model, engine = (", ".join(f"{key}={x!r}" for key, x in part.items()) for part in options)
    return f"`{kind}({model})`" + f", `{engine}`" * bool(engine)


def scores(folder: Path, models: dict[str, Any], ages: tuple[int, int], **design: Any) -> pd.DataFrame:
    """Each sex apart, so that a multi-population model joins the countries but not the sexes."""
    years = min(design["origins"]) - design["window"] + 1, max(design["origins"]) + 10
    tables = []
    for sex in SEXES:
        data = mj.read_hmd([folder / code for code in COUNTRIES], sex=sex, ages=ages, years=years)
        tables.append(
            mj.backtest(models, data, horizon=10, by=["population", "origin"], **design).assign(sex=sex)
        )
    return pd.concat(tables, ignore_index=True)


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def leaderboard(folder: Path, names: list[str]) -> None:
    row(
        "Model",
        "Coverage",
        "Interval score",
        "MAE",
        "CRPS",
        "e0 coverage",
        "e0 MAE",
        "Warned",
        "Unconverged",
        "Failed",
        "CPU seconds",
    )
    row(*["---"] * 11)
    for name in names:
        start = time.process_time()
        design = {"origins": [1989, 1999, 2009], "window": 30, "scale": ["log_rate", "life_expectancy"]}
        table = scores(folder, {name: entry(name)}, (0, 90), **design)
        rates, years = mean_scores(table).itertuples()
        windows = table[table["scale"] == "log_rate"]
        row(
            call(name),
            *(f"{x:.3f}" for x in (rates.coverage, rates.interval_score, rates.mae, rates.crps)),
            *(f"{x:.2f}" for x in (years.coverage, years.mae)),
            (windows["warning"] != "").sum(),
            (~windows["converged"] & ~windows["failed"]).sum(),
            windows["failed"].sum(),
            f"{time.process_time() - start:.0f}",
        )


def ages_at_death(folder: Path) -> None:
    """Errors relative to DYSM's: the median and quartiles over countries and windows."""
    models = {"DYSM": entry("dysm"), "Lee-Carter": entry("lee-carter"), "Li-Lee": entry("li-lee-two-step")}
    table = scores(folder, models, (0, 110), origins=[1979, 1992, 2005], window=20, scale="age_at_death")
    wide = table.pivot(index=["sex", "population", "origin"], columns="model", values=["mae", "mse"])
    row("Model", *(f"{sex}s, {score}" for sex in SEXES for score in ("MAE", "MSE")))
    row(*["---"] * 5)
    for name in models:
        ratios = [(wide[score][name] / wide[score]["DYSM"])[sex] for sex in SEXES for score in ("mae", "mse")]
        cells = ["{:.2f} [{:.2f}, {:.2f}]".format(*ratio.quantile([0.5, 0.25, 0.75])) for ratio in ratios]
        row(name, *cells)
    print("Windows that did not converge:", (~table["converged"]).groupby(table["model"]).sum().to_dict())


@click.command(help=__doc__)
@click.argument(
    "folder", type=click.Path(exists=True, path_type=Path), default=os.environ.get("MORTJAX_HMD_DIR")
)
@click.argument("names", nargs=-1, type=click.Choice(list(ENTRIES)))
@click.option(
    "--ages-at-death", "distribution", is_flag=True, help="Compare DYSM with Lee-Carter and Li-Lee."
)
def main(folder: Path, names: tuple[str, ...], distribution: bool) -> None:
    warnings.simplefilter("ignore", UserWarning)  # the tables count the windows that did not converge
    if distribution:
        ages_at_death(folder)
    else:
        leaderboard(folder, list(names or ENTRIES))


if __name__ == "__main__":
    main()
