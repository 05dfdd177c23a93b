"""``mortjax report`` on both sexes of every country: ``python benchmarks/reports.py HMD_FOLDER [CODE ...]``.

They share one process, so only the first of each shape compiles. Each row sets the forecast beside the data.
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

from click.testing import CliRunner
from markdown_rows import header, row

import mortjax as mj
from mortjax.cli import main
from mortjax.results.groups import data_of

COLUMNS = [
    "Country",
    "Years",
    "Model",
    "e65 observed",
    "Next year",
    "In 30 years",
    "Widest e0 interval",
    "Warnings",
    "Seconds",
]


def measure(folder: Path) -> list[str]:
    """One country's choices, and its period life expectancy at 65."""
    with tempfile.TemporaryDirectory() as out:
        start = time.perf_counter(), time.process_time()
        result = CliRunner().invoke(
            main, ["report", str(folder), "--sex", "female,male", "--out", out], catch_exceptions=False
        )
        seconds = f"{time.perf_counter() - start[0]:.0f} ({time.process_time() - start[1]:.0f} of CPU)"
        if result.exit_code:
            return [folder.name, result.stderr.splitlines()[-1]]
        fit = mj.load(Path(out, "fit.nc"))
    chosen = dict(line.split(". ")[0].split(": ", 1) for line in result.stdout.splitlines() if ": " in line)
    observed = mj.life_expectancy(data_of(fit), 65).isel(year=-1).values
    draws = mj.life_expectancy(mj.forecast(fit, 41), [0, 65])
    lower, median, upper = draws.quantile([0.025, 0.5, 0.975], ("chain", "draw"))
    by_sex = (observed, *(median.sel(age=65).isel(year=i).values for i in (0, 29)))
    return [
        folder.name,
        *(chosen[topic] for topic in ("Years", "Model")),
        *(" / ".join(f"{x:.1f}" for x in years) for years in by_sex),
        f"{(upper.drop_vars('quantile') - lower.drop_vars('quantile')).sel(age=0).max().item():.1f}",
        str(result.output.count("Warning") + result.output.count("Do not use")),
        seconds,
    ]


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    warnings.simplefilter("ignore")
    header(*COLUMNS)
    for folder in sorted(Path(sys.argv[1]).iterdir()):
        if folder.is_dir() and folder.name in (sys.argv[2:] or [folder.name]):
            row(*measure(folder))
