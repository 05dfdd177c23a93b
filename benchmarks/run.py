"""Make the tables of docs/benchmarks.md: ``MORTJAX_HMD_DIR=hmd python benchmarks/run.py [CASE ...]``.

Each case runs alone in a new process. Naming cases measures only those again, and keeps the other rows.
"""

import os
import platform
import re
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.metadata import version
from multiprocessing import get_context
from pathlib import Path

import policies
import schemes
import workloads
import zoo

import mortjax as mj
from mortjax.models.catalogue import CATALOGUE
from mortjax.results.groups import arviz

PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"
TABLES = {
    "zoo": (zoo.COLUMNS, {name: partial(zoo.row, name) for name in CATALOGUE}),
    "workloads": (workloads.COLUMNS, workloads.CASES | policies.CASES | schemes.CASES),
}
CASES = {name: case for _, cases in TABLES.values() for name, case in cases.items()}


def measure(name: str) -> list[list[str]]:
    """Run one case, after the imports."""
    warnings.simplefilter("ignore")
    _ = arviz(), mj.fit, mj.forecast, mj.bootstrap, mj.backtest
    return CASES[name]()


def _block(mark: str) -> re.Pattern[str]:
    return re.compile(f"(?<=<!-- {mark} -->\n).*?(?=<!-- end -->)", re.DOTALL)


def write_page(results: dict[str, list[list[str]]]) -> None:
    """Put rows in place of those with the same first cell. Once all cases have run, no old row is kept."""
    text = PAGE.read_text()
    libraries = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpyro", "statsmodels", "pystmomo"))
    cores = f"{os.cpu_count()} {platform.machine()} cores"
    blocks = {"machine": f"{cores}; Python {platform.python_version()}, {libraries}."}
    for mark, (columns, cases) in TABLES.items():
        old = [] if cases.keys() <= results.keys() else _block(mark).findall(text)[0].splitlines()[2:]
        rows = [columns, ["---"] * len(columns), *(row for name in cases for row in results.get(name, []))]
        lines = [f"| {' | '.join(row)} |" for row in rows]
        by_label = {line.split("|")[1]: line for line in lines[:2] + old + lines[2:]}
        blocks[mark] = "\n".join(by_label.values())
    for mark, block in blocks.items():
        text = _block(mark).sub(f"{block}\n", text, count=1)
    PAGE.write_text(text)


def main(names: list[str]) -> None:
    if unknown := set(names) - set(CASES):
        sys.exit(f"Unknown cases {sorted(unknown)}. The cases are: {' '.join(CASES)}")
    if "MORTJAX_HMD_DIR" not in os.environ:
        sys.exit("Set MORTJAX_HMD_DIR to a folder of HMD country folders.")
    results = {}
    for name in names or CASES:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            results[name] = pool.submit(measure, name).result()
        print(*(" | ".join(row) for row in results[name]), sep="\n", flush=True)
        write_page(results)


if __name__ == "__main__":
    main(sys.argv[1:])
