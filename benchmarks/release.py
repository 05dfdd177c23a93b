"""Time a released commit and this checkout in turns: ``MORTJAX_HMD_DIR=hmd python benchmarks/release.py [CASE ...]``.

The cases are those below, and those of ``run.py`` as each commit defines them. It prints a table of the medians of
three rounds, since a shared machine's pace drifts. The ``ess-`` cases run only by name and once, for about half an hour
in all, and are set against the better of two releases.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
import warnings
from collections import defaultdict
from functools import partial
from pathlib import Path
from statistics import median

RELEASES = ("7fa0c99", "65089f3")  # the last one first
ROOT = Path(__file__).parent.parent
ROUNDS = 3
Times = dict[str, float]


def many_populations() -> Times:
    """Small Lee-Carter fits, beside a plain JAX program that gives only their rates."""
    import jax
    import jax.numpy as jnp
    import numpy as np
    from measure import warm

    import mortjax as mj

    def plain(deaths: jax.Array, exposure: jax.Array) -> jax.Array:
        def sweep(_: int, effects: tuple) -> tuple:
            alpha, beta, kappa = effects
            alpha += jnp.log(deaths.sum(0) / (exposure * jnp.exp(alpha + beta * kappa)).sum(0))
            mean = exposure * jnp.exp(alpha + beta * kappa)
            kappa += (((deaths - mean) @ beta) / (mean @ beta**2))[:, None]
            mean = exposure * jnp.exp(alpha + beta * kappa)
            return alpha, beta + kappa[:, 0] @ (deaths - mean) / (kappa[:, 0] ** 2 @ mean), kappa

        alpha, beta, kappa = jax.lax.fori_loop(0, 8, sweep, (jnp.zeros(30), jnp.ones(30), jnp.zeros((30, 1))))
        return jnp.exp(alpha + beta * kappa)

    model, data = mj.models.LeeCarter(), mj.example_data(ages=(60, 89), years=(1990, 2019), populations=1000)
    found = {}
    for way in ("vmap", "threads"):
        fit = mj.fit(model, data, batching=way)
        found[f"1,000 Lee-Carter fits of 30 x 30, {way}"] = warm(
            lambda way=way: mj.fit(model, data, batching=way)
        )
    with jax.enable_x64(True):
        run, arrays = jax.jit(jax.vmap(plain)), (data["deaths"].values, data["exposure"].values)
        np.testing.assert_allclose(run(*arrays), mj.fitted_rates(fit)[0, 0], rtol=1e-3)
        found["Their rates alone, in plain JAX"] = warm(lambda: run(*arrays).block_until_ready())
    mj.forecast(fit, 30, 100)
    label = "Their checked forecasts of 30 years and 100 draws, with life expectancies"
    return found | {label: warm(lambda: mj.life_expectancy(mj.forecast(fit, 30, 100)))}


def one_lee_carter() -> Times:
    from measure import hmd, timed, warm

    import mortjax as mj

    data = hmd("GBRTENW", "male", (0, 100), (1961, 2011))
    first = timed(lambda: mj.fit(mj.models.LeeCarter(), data))[0]
    later = warm(lambda: mj.fit(mj.models.LeeCarter(), data), 2.0)
    return {"Lee-Carter, 101 x 51: first": first, "Lee-Carter, 101 x 51: warm": later}


def many_trends() -> Times:
    from measure import warm

    import mortjax as mj

    data = mj.example_data(ages=(60, 89), years=(1990, 2019), populations=64)
    mj.fit(mj.models.SmoothTrend(), data.isel(population=0))
    return {"64 SmoothTrend fits of 30 x 30": warm(lambda: mj.fit(mj.models.SmoothTrend(), data))}


def _trend(last: int, horizon: int) -> float:
    from measure import hmd, timed

    import mortjax as mj

    data = hmd("USA", "male", (0, 90), (1989, last))
    return timed(lambda: mj.forecast(mj.fit(mj.models.SmoothTrend(cohort=True), data), horizon))[0]


def trend() -> Times:
    """With the default cache on disk, which is empty at first."""
    import jax
    import measure  # noqa: F401

    jax.config.update("jax_enable_compilation_cache", True)
    label = "SmoothTrend(cohort=True), 91 x 30, fit and forecast"
    if (mark := Path(os.environ["XDG_CACHE_HOME"], "trend")).exists():
        return {f"{label}: in the next process": _trend(2018, 30)}
    mark.touch()
    calls = {"first": (2018, 30), "warm": (2018, 30), "a year more, and another horizon": (2019, 40)}
    return {f"{label}: {call}": _trend(*arguments) for call, arguments in calls.items()}


def report() -> Times:
    from measure import timed

    country = Path(os.environ["MORTJAX_HMD_DIR"], "GBRTENW")
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "mortjax", "report", country, "--sex", "female,male", "--out", out]
        work = partial(subprocess.run, command, check=True, capture_output=True)
        return {f"`mortjax report`, both sexes: {call}": timed(work)[0] for call in ("first", "warm cache")}


def effective_draws(name: str) -> Times:
    """Default ``nuts`` under three seeds. Each sex's figure is its whole time over the sum of its least ESS."""
    from measure import hmd, timed

    import mortjax as mj

    six, m = ["AUT", "BEL", "CZE", "DNK", "SWE", "CHE"], mj.models
    model, countries, ages, years = {
        "lee-carter": (m.LeeCarter(), "GBRTENW", (0, 100), (1961, 2011)),
        "m7": (m.M7(), "GBRTENW", (55, 89), (1961, 2011)),
        "lcsv": (
            m.StateSpaceLeeCarter(heteroscedastic=True, volatility="period"),
            "DNK",
            (0, 99),
            (1835, 2010),
        ),
        "common-age": (m.CommonAgeEffect(), six, (60, 89), (1961, 2010)),
        "dysm": (m.DYSM(), "SWE", None, (1980, 1999)),
    }[name]
    found = {}
    for sex in ("female", "male"):
        data = hmd(countries, sex, ages, years)
        data = mj.group_ages(data, [0, 1, *range(5, 100, 5)]) if name == "lcsv" else data
        runs = [
            timed(partial(mj.fit, model, data, "nuts", seed=seed, log_likelihood=False)) for seed in range(3)
        ]
        took, ess = sum(run[0] for run in runs), sum(mj.criteria(run[1])["ess"] for run in runs)
        found[f"`nuts`, {name}, {sex}s: for each 1,000 of the least ESS"] = 1000 * took / ess
    return found


CASES = {
    "many": many_populations,
    "one": one_lee_carter,
    "many-trends": many_trends,
    "report": report,
    "trend": trend,
}
SAMPLED = {
    f"ess-{name}": partial(effective_draws, name)
    for name in ("lee-carter", "m7", "lcsv", "common-age", "dysm")
}


def _seconds(cell: str) -> float:
    number, unit = cell.split()
    return float(number) / (1000 if unit == "ms" else 1)


def measure(name: str) -> Times:
    """Seconds by label, for the package and the benchmarks that are first on the path."""
    warnings.simplefilter("ignore")
    import arviz
    import workloads

    import mortjax as mj

    _ = arviz, mj.fit, mj.forecast, mj.bootstrap, mj.backtest
    if name in CASES | SAMPLED:
        return (CASES | SAMPLED)[name]()
    found = {}
    for label, first, later, note in workloads.CASES[name]():
        if rate := re.search(r"([\d.]+) ESS/s", note):
            found[f"{label}: for each 1,000 of the least ESS"] = 1000 / float(rate[1])
        else:
            found |= {f"{label}: {call}": _seconds(t) for call, t in (("first", first), ("warm", later)) if t}
    return found


def run(tree: Path, name: str, cache: Path) -> Times:
    """Measure in a new process."""
    paths = {
        "PYTHONPATH": os.pathsep.join(map(str, (tree, tree / "benchmarks"))),
        "XDG_CACHE_HOME": str(cache),
    }
    command = [sys.executable, "-P", Path(__file__).absolute(), "--measure", name]
    done = subprocess.run(
        command, env=os.environ | paths, cwd=tree, check=True, stdout=subprocess.PIPE, text=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def in_turns(trees: list[Path], name: str, rounds: int) -> dict[str, list[float]]:
    """Each tree's median time, for each label that they all have. Each turn starts with an empty cache on disk."""
    times: dict[str, dict[Path, list[float]]] = defaultdict(lambda: defaultdict(list))
    for tree in trees * rounds:
        with tempfile.TemporaryDirectory() as cache:
            for _ in range(1 + (name == "trend")):  # its second process finds the first one's programs
                for label, took in run(tree, name, Path(cache)).items():
                    times[label][tree].append(took)
    return {label: [median(own[x]) for x in trees] for label, own in times.items() if len(own) == len(trees)}


def unpacked(commit: str, folder: Path) -> Path:
    """The files of a commit, in a folder of their own."""
    (tree := folder / commit).mkdir()
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, capture_output=True).stdout
    subprocess.run(["tar", "-x", "-C", tree], input=archive, check=True)
    return tree


def main(names: list[str]) -> None:
    from measure import seconds

    with tempfile.TemporaryDirectory() as folder:
        trees = [unpacked(commit, Path(folder)) for commit in RELEASES]
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder, ROOT / "mortjax"], check=True)
        print("| Work | Release | Now | Speed-up |\n| --- | --- | --- | --- |")
        for name in names or CASES:
            sides = [*trees[: 1 + (name in SAMPLED)], ROOT.absolute()]
            for label, (*old, now) in in_turns(sides, name, 1 if name in SAMPLED else ROUNDS).items():
                took = min(old)
                print(f"| {label} | {seconds(took)} | {seconds(now)} | {took / now:.2f}x |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(sys.argv[2])))
    else:
        main(sys.argv[1:])
