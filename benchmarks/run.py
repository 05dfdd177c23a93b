"""Print a table of times: ``MORTJAX_HMD_DIR=hmd python benchmarks/run.py zoo|workloads|schemes [CASE ...]``.

Each case runs alone in a new process.
"""

import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import batches
import policies
import release
import schemes
import workloads
import zoo
from markdown_rows import header, row
from measure import seconds

import mortjax as mj
from mortjax.models.catalogue import CATALOGUE
from mortjax.results.groups import arviz


def many() -> list[list[str]]:
    return [[label, "", seconds(took), ""] for label, took in release.many_populations().items()]


TABLES = {
    "zoo": (zoo.COLUMNS, {name: partial(zoo.row, name) for name in CATALOGUE}),
    "workloads": (workloads.COLUMNS, workloads.CASES | policies.CASES | {"many": many} | batches.CASES),
    "schemes": (workloads.COLUMNS, schemes.CASES),
}


def measure(table: str, name: str) -> list[list[str]]:
    """Run one case, after the imports."""
    warnings.simplefilter("ignore")
    _ = arviz(), mj.fit, mj.forecast, mj.bootstrap, mj.backtest
    return TABLES[table][1][name]()


def main(table: str = "", *names: str) -> None:
    if table not in TABLES:
        sys.exit(__doc__)
    columns, cases = TABLES[table]
    if unknown := set(names) - set(cases):
        sys.exit(f"Unknown cases {sorted(unknown)}. The cases are: {' '.join(cases)}")
    if "MORTJAX_HMD_DIR" not in os.environ:
        sys.exit("Set MORTJAX_HMD_DIR to a folder of HMD country folders.")
    header(*columns)
    for name in names or cases:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            for cells in pool.submit(measure, table, name).result():
                row(*cells)


if __name__ == "__main__":
    main(*sys.argv[1:])
