"""``mortjax report`` with no options on every country: ``python benchmarks/reports.py HMD_FOLDER [CODE ...]``.

They share one process, so only the first of each shape compiles. Each row sets the forecast beside the data.
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

from click.testing import CliRunner

import mortjax as mj
from mortjax.cli import main
from mortjax.results.groups import data_of

COLUMNS = [
    "Country",
    "Years",
    "Left out",
    "Model",
    "e65 observed",
    "Next year",
    "In 30 years",
    "Sound",
    "Seconds",
]


def row(folder: Path) -> list[str]:
    """One country's choices, and its period life expectancy at 65."""
    with tempfile.TemporaryDirectory() as out:
        start = time.perf_counter(), time.process_time()
        result = CliRunner().invoke(main, ["report", str(folder), "--out", out], catch_exceptions=False)
        seconds = f"{time.perf_counter() - start[0]:.0f} ({time.process_time() - start[1]:.0f} of CPU)"
        if result.exit_code:
            return [folder.name, result.stderr.splitlines()[-1]]
        fit = mj.load(Path(out, "fit.nc"))
    chosen = dict(line.split(". ")[0].split(": ", 1) for line in result.stdout.splitlines() if ": " in line)
    used = (fit["constant_data"]["weight"] > 0).any("age")
    observed = mj.life_expectancy(data_of(fit), 65, year=int(used["year"][used][-1])).item()
    draws = mj.life_expectancy(mj.forecast(fit, 30), 65)
    lower, median, upper = draws.quantile([0.025, 0.5, 0.975], ("chain", "draw")).values
    return [
        folder.name,
        *(chosen[topic] for topic in ("Years", "Years left out", "Model")),
        f"{observed:.1f}",
        f"{median[0]:.1f}",
        f"{median[-1]:.1f} ({lower[-1]:.1f} to {upper[-1]:.1f})",
        "no" if "Do not use" in result.stdout else "yes",
        seconds,
    ]


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    warnings.simplefilter("ignore")
    print(f"| {' | '.join(COLUMNS)} |\n{'| --- ' * len(COLUMNS)}|")
    for folder in sorted(Path(sys.argv[1]).iterdir()):
        if folder.is_dir() and folder.name in (sys.argv[2:] or [folder.name]):
            print(f"| {' | '.join(row(folder))} |", flush=True)
