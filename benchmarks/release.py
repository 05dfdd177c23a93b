"""Time a released commit and this checkout in turns: ``MORTJAX_HMD_DIR=hmd python benchmarks/release.py [CASE ...]``.

The cases are ``smooth-trend-91`` and those of ``run.py``, each as its own commit defines it. It prints a table.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

RELEASE = "65089f3"
ROOT = Path(__file__).parent.parent
HEADLINES = ("smooth-trend-91", "two-stage", "processes", "common-age-nuts", "dysm-female")


def _seconds(cell: str) -> float:
    number, unit = cell.split()
    return float(number) / (1000 if unit == "ms" else 1)


def measure(name: str) -> dict[str, float]:
    """Seconds by label, for the package and the benchmarks that are first on the path."""
    import workloads
    import zoo
    from measure import hmd, timed, warm

    import mortjax as mj
    from mortjax.models.catalogue import CATALOGUE
    from mortjax.results.groups import arviz

    warnings.simplefilter("ignore")
    _ = arviz(), mj.fit, mj.forecast, mj.bootstrap, mj.backtest
    if name in workloads.CASES:
        found = {}
        for label, first, later, note in workloads.CASES[name]():
            if rate := re.search(r"([\d.]+) ESS/s", note):
                found[f"{label}: for each 1,000 of the least ESS"] = 1000 / float(rate[1])
            else:
                found |= {
                    f"{label}: {call}": _seconds(t) for call, t in (("first", first), ("warm", later)) if t
                }
        return found
    if name == "smooth-trend-91":
        model, data, label = (
            mj.models.SmoothTrend(),
            hmd("USA", "male", (0, 90), (1990, 2019)),
            "SmoothTrend, 91 x 30",
        )
    else:
        model, data, label = CATALOGUE[name], zoo._sizes(name)[0], f"`{name}`"
    first = timed(lambda: mj.fit(model, data))[0]
    return {f"{label}: first": first, f"{label}: warm": warm(lambda: mj.fit(model, data), 3.0)}


def run(tree: Path, name: str) -> dict[str, float]:
    """Measure in a new process, with no compiled programs on disk."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (tree, tree / "benchmarks")))}
    environment["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    command = [sys.executable, "-P", Path(__file__).absolute(), "--measure", name]
    done = subprocess.run(command, env=environment, cwd=tree, check=True, stdout=subprocess.PIPE, text=True)
    return json.loads(done.stdout.splitlines()[-1])


def main(names: list[str]) -> None:
    from measure import seconds

    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True
        ).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder, ROOT / "mortjax"], check=True)
        print("| Work | Release | Now | Speed-up |\n| --- | --- | --- | --- |")
        for name in names or HEADLINES:
            old, new = run(Path(folder), name), run(ROOT.absolute(), name)
            for label, took in old.items():
                print(
                    f"| {label} | {seconds(took)} | {seconds(new[label])} | {took / new[label]:.2f}x |",
                    flush=True,
                )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(sys.argv[2])))
    else:
        main(sys.argv[1:])
