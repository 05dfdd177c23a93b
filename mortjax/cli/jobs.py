"""Running a job: its parts in this process or on a cluster, each kept as soon as it is finished."""

import hashlib
import json
import os
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from mortjax.cli import backtests, forecasts, outputs
from mortjax.cli.jobfile import JobFile, Part, read_job
from mortjax.data.writing import write_csv
from mortjax.errors import ConvergenceWarning, DataError
from mortjax.evaluation.backtests.backtest import backtest
from mortjax.evaluation.backtests.executors import run_tasks
from mortjax.evaluation.backtests.tasks import fingerprints, require_forecast_memory, with_checkpoint
from mortjax.results.groups import record
from mortjax.results.legacy.records import JUMP_OFF
from mortjax.runtime.files import atomic_path

Log = Callable[[str], None]
#: What was made, the problem, and the seconds taken, which a worker that died does not tell.
Outcome = tuple[forecasts.Made | None, str, float | None]
_RECEIPT = "done.json"
_CHECKPOINT = "checkpoint.npz"
_WINDOWS = "windows"
_STATE = ("status", "problem", "cautions")
_CONNECT_SECONDS = 60


def run_job(
    path: str | os.PathLike[str], *, out: str | os.PathLike[str] | None = None, executor: Any = None
) -> pd.DataFrame:
    """Run a job file, as ``mortjax run`` does. Parts that an earlier run finished are kept.

    Parameters
    ----------
    path
        The TOML file.
    out
        Replaces the job's folder for results.
    executor
        A ``dask.distributed.Client`` or ``concurrent.futures.Executor``, in place of the job's scheduler.

    Returns
    -------
    pandas.DataFrame
        For each part its ``work``, ``model``, ``population`` and ``folder``, and a ``status`` of ``"done"``,
        ``"unconverged"`` or ``"failed"`` with the ``problem``. That also holds a forecast's warning.
        ``cautions`` has any other warning about a forecast's data, fit or life table.
    """
    job = read_job(path, out=out)
    refuse_other_results(job)
    return run(job, executor, lambda message: None)


def refuse_other_results(job: JobFile) -> None:
    """Refuse folders that cannot take this job's results, or that hold those of other data or options."""
    backtest_folders = [_backtest_folder(job, sex) / _WINDOWS for sex in job.data if job.backtest is not None]
    for folder in (job.out, *(part.folder for part in job.parts), *backtest_folders):
        outputs.check_writable(folder)
    for part in job.parts:
        receipt = _receipt(part)
        if receipt and receipt["fingerprint"] not in _fingerprints(part):
            raise DataError(
                f"{part.folder} holds a result from other data, options or another version of mortjax. "
                "Delete that folder, or give the job another 'out'."
            )


def run(job: JobFile, executor: Any, log: Log) -> pd.DataFrame:
    """Do what is left of a checked job, and write ``summary.csv``."""
    outputs.prepare(job.out)
    log(f"Starting {job.describe()}")
    with _connected(job.scheduler if executor is None else None, executor) as pool, warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the log and the summary say it
        rows = _forecast(job, pool, log) + _backtest(job, pool, log)
    summary = pd.DataFrame(rows, columns=["work", "model", "population", "folder", *_STATE])
    write_csv(summary, job.out / "summary.csv")
    counts = ", ".join(f"{count} {status}" for status, count in summary["status"].value_counts().items())
    log(f"Finished: {counts}. See {job.out / 'summary.csv'}")
    return summary


@contextmanager
def _connected(scheduler: str | None, executor: Any) -> Iterator[Any]:
    if scheduler is None:
        yield executor
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError('A scheduler needs Dask. Install it with: pip install "dask[distributed]"') from None
    is_file, deadline = scheduler.endswith(".json"), time.monotonic() + _CONNECT_SECONDS
    while is_file and not os.path.exists(scheduler):  # Dask would wait for ever
        if time.monotonic() > deadline:
            raise FileNotFoundError(
                f"No scheduler wrote {scheduler} within {_CONNECT_SECONDS} s. Is one running?"
            )
        time.sleep(0.2)
    with Client(
        **{"scheduler_file" if is_file else "address": scheduler}, timeout=_CONNECT_SECONDS
    ) as client:
        yield client


def _forecast(job: JobFile, executor: Any, log: Log) -> list[tuple[str, ...]]:
    receipts = {part.folder: _whole_receipt(part, log) for part in job.parts}
    results = {folder: [kept.get(key, "") for key in _STATE] for folder, kept in receipts.items() if kept}
    if results:
        log(f"Keeping {len(results)} finished forecast(s)")

    def done(part: Part, outcome: Outcome) -> None:
        made, problem, seconds = outcome
        status = "failed" if made is None else "unconverged" if problem else "done"
        if made is not None and made.warning:
            problem = f"{problem} Warning: {made.warning}".strip()
        cautions = "" if made is None else made.cautions
        results[part.folder] = [status, problem, cautions]
        if made is not None:
            _keep(part, made, dict(zip(_STATE, results[part.folder], strict=True)))
        took = "" if seconds is None else f" in {seconds:.1f} s"
        progress = f"[{len(results)}/{len(job.parts)}]"
        said = f"{problem} {cautions}".strip()
        log(f"{progress} {part.name}, {part.population}: {status}{took}. {said}".strip())

    left = [part for part in job.parts if part.folder not in results]
    run_tasks(_work, left, done, lambda part, reason: (None, reason, None), executor, job.batching, _fit_of)
    return [
        ("forecast", part.name, part.population, _inside(job, part.folder), *results[part.folder])
        for part in job.parts
    ]


def _inside(job: JobFile, folder: Path) -> str:
    return folder.relative_to(job.out).as_posix()


def _engine(part: Part) -> dict[str, Any]:
    require_forecast_memory(part.data, part.projection.horizon, part.projection.draws)
    return with_checkpoint(part.model, {**part.engine, "progress": False}, part.folder / _CHECKPOINT)


def _fit_of(part: Part) -> dict[str, Any]:
    return {"model": part.model, "data": part.data, **_engine(part)}


def _work(part: Part, fitted: Any = None) -> Outcome:
    start = time.monotonic()
    try:
        made = forecasts.make(part.model, part.data, _engine(part), part.projection, fitted)
    except Exception as error:  # one part's failure must not cost the others
        return None, f"{type(error).__name__}: {error}", time.monotonic() - start
    return made, record(made.fit)["problem"], time.monotonic() - start


def _keep(part: Part, made: forecasts.Made, result: dict[str, str]) -> None:
    """The receipt comes last, so a part counts as finished only once all its files are whole."""
    paths = {name: part.folder / name for name in forecasts.write(made, part.folder)}
    receipt = {
        **result,
        "fingerprint": _fingerprints(part)[0],
        "bytes": {name: path.stat().st_size for name, path in paths.items()},
        "sha256": {name: _digest(path) for name, path in paths.items()},
    }
    with atomic_path(part.folder / _RECEIPT) as scratch:
        scratch.write_text(json.dumps(receipt, indent=1))
    (part.folder / _CHECKPOINT).unlink(missing_ok=True)
    for stale in part.folder.glob(".*.partial*"):  # from a run that was killed while writing
        stale.unlink(missing_ok=True)


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _fingerprints(part: Part) -> list[str]:
    projection = replace(part.projection, jump_off=part.projection.jump_off or part.model.jump_off)
    released = replace(part.projection, jump_off=part.projection.jump_off or JUMP_OFF)
    return [
        fingerprints(part.model, part.model, part.engine, part.data, one)[i]
        for i, one in enumerate((projection, released))
    ]


def _receipt(part: Part) -> dict[str, Any] | None:
    path = part.folder / _RECEIPT
    try:
        return json.loads(path.read_text())
    except (FileNotFoundError, NotADirectoryError):
        return None
    except ValueError:
        raise DataError(f"{path} is damaged. Delete it, and that part will be run again.") from None


def _whole_receipt(part: Part, log: Log) -> dict[str, Any] | None:
    receipt = _receipt(part)
    if receipt is None:
        return None
    for name, size in receipt["bytes"].items():
        path, digest = (
            part.folder / name,
            receipt.get("sha256", {}).get(name),
        )  # older receipts have sizes alone
        if not path.is_file() or path.stat().st_size != size or digest not in (None, _digest(path)):
            log(f"{path} is missing, truncated or changed, so its part will be run again")
            return None
    return receipt


def _backtest_folder(job: JobFile, sex: str) -> Path:
    return job.out / "backtest" / sex


def _backtest(job: JobFile, executor: Any, log: Log) -> list[tuple[str, ...]]:
    if job.backtest is None:
        return []
    rows: list[tuple[str, ...]] = []
    for sex, data in job.data.items():
        folder = _backtest_folder(job, sex)
        log(f"Backtesting {sex}".strip())
        scores = backtest(
            job.models,
            data,
            **job.backtest,
            seed=job.seed,
            batching=job.batching,
            executor=executor,
            checkpoint=folder / _WINDOWS,
        )
        backtests.write(scores, folder)
        log(backtests.summary(scores))
        for name, own in scores.groupby("model", sort=False):
            problem = next(filter(None, own["problem"]), "")
            status = "failed" if own["failed"].any() else "unconverged" if problem else "done"
            if warning := next(filter(None, own["warning"]), ""):
                problem = f"{problem} Warning: {warning}".strip()
            rows.append(
                ("backtest", str(name), f"all {sex}".strip(), _inside(job, folder), status, problem, "")
            )
    return rows
