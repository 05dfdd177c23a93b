"""How wide and how steady the recommended forecasts are on data that end in the pandemic.

python benchmarks/todays_data.py RECENT_HMD_FOLDER

It prints a Markdown table for docs/evaluation.md, from each sex of every country whose data reach 2023.
"""

import os
import warnings
from pathlib import Path
from typing import Any

import click
import numpy as np
import xarray as xr
from leaderboard import SEXES
from markdown_rows import header, row

import mortjax as mj

LAST_YEARS = range(2018, 2024)
LEFT_OUT = dict.fromkeys((2020, 2021, 2022), 0)
#: The report fits the second of these to the two sexes.
MODELS = {
    "`SmoothTrend(cohort=True)`, ages 0-90": (mj.models.SmoothTrend(cohort=True), 90),
    "`CoherentTrend()` of the two sexes, ages 0-100": (mj.models.CoherentTrend(), 100),
}


def fitted(model: Any, data: xr.Dataset, last: int, weights: Any = None) -> Any:
    return mj.fit(model, data.sel(year=slice(last - 29, last)), weights=weights, log_likelihood=False)


def moves(fits: list[Any]) -> np.ndarray:
    """The changes, in percent, of the central annuity at 65 in 2025 from each fit to the next."""
    central = (mj.forecast(fit, 45, 1, parameter_uncertainty=False, path_uncertainty=False) for fit in fits)
    values = np.array([mj.annuity(out, 65, 0.02, year=2025).values for out in central])
    return 100 * np.abs(values[1:] / values[:-1] - 1)


def width(fit: Any) -> np.ndarray:
    """That of the 95% interval of period life expectancy at 65 in 2063."""
    years = mj.life_expectancy(mj.forecast(fit, 45), 65, year=2063)
    return np.diff(years.quantile([0.025, 0.975], ("chain", "draw")), axis=0)


@click.command(help=__doc__)
@click.argument(
    "folder", type=click.Path(exists=True, path_type=Path), default=os.environ.get("MORTJAX_RECENT_DIR")
)
def main(folder: Path) -> None:
    warnings.simplefilter("ignore", UserWarning)
    header(
        "Model",
        "Width, in years",
        "Move: mean",
        "Move: largest",
        "Mean move on adding 2023, with 2020-2022 left out",
    )
    for name, (model, oldest) in MODELS.items():
        read = (
            mj.read_hmd(path, sex=list(SEXES), ages=(0, oldest)) for path in folder.iterdir() if path.is_dir()
        )
        widths, yearly, left_out = [], [], []
        for data in (data for data in read if data["year"][-1] >= LAST_YEARS[-1]):
            fits = [fitted(model, data, last) for last in LAST_YEARS]
            widths.append([width(fit) for fit in fits])
            yearly.append(moves(fits))
            left_out.append(moves([fitted(model, data, last, LEFT_OUT) for last in LAST_YEARS[-2:]]))
        shares = (f"{x:.2f}%" for x in (np.mean(yearly), np.max(yearly), np.mean(left_out)))
        row(name, f"{np.min(widths):.1f} to {np.max(widths):.1f}", *shares)


if __name__ == "__main__":
    main()
