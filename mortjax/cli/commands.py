"""The commands and their options."""

import warnings
from pathlib import Path
from typing import Any

import click

from mortjax import __version__
from mortjax.cli import options
from mortjax.cli.doctor import doctor
from mortjax.cli.process import log, reported, start_quickly
from mortjax.cli.report import report
from mortjax.cli.scheme import scheme
from mortjax.cli.skipping import as_flags, skip_years_option, without_years
from mortjax.errors import ForecastWarning
from mortjax.runtime.files import atomic_folder


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(__version__)
def main() -> None:
    """Fit stochastic mortality models, forecast with them, and test the forecasts.

    To try it on simulated data, run: mortjax report
    """


main.add_command(report)
main.add_command(scheme)
main.add_command(doctor)


@main.command()
@click.option("--model", default="lee-carter", help="A name from `mortjax models`.")
@click.option("--method", help="The engine; by default the model's own.")
@click.option("--horizon", type=click.IntRange(1), default=30, help="Periods to forecast.")
@options.out
@options.data
@skip_years_option
@click.option(
    "--option", multiple=True, metavar="KEY=VALUE", callback=options.settings, help="Of the model: factors=2."
)
@click.option(
    "--fit", multiple=True, metavar="KEY=VALUE", callback=options.settings, help="Of the engine: chains=2."
)
@click.option(
    "--jump-off", type=options.JUMP_OFF, help="The rates to start from; by default the model's own choice."
)
@options.level
@options.draws
@options.seed
def forecast(
    model: str,
    method: str | None,
    horizon: int,
    out: str,
    option: dict[str, Any],
    fit: dict[str, Any],
    skip_years: list[int],
    jump_off: str | None,
    level: float,
    draws: int,
    seed: int,
    **reading: Any,
) -> None:
    """Fit a model and forecast death rates and life expectancy.

    DATA is an HMD folder or zip, a table, a workbook or an R file, or several. Without it, a simulated
    country is used. Writes fit.nc, rates.csv, life_expectancy.csv and figures.
    """
    with reported(as_flags):
        start_quickly()
        from mortjax.cli import forecasts, loading, outputs, zoo

        chosen, engine = zoo.choose(model, option, {"method": method, "seed": seed, **fit})
        engine = without_years(engine, skip_years)
        data = loading.load(**reading)
        click.echo(loading.summary(data) + "\n")
        folder = outputs.prepare(out)
        projection = forecasts.Projection(horizon=horizon, draws=draws, jump_off=jump_off, level=level)
        made = forecasts.make(chosen, data, engine, projection)
        if made.warning:
            warnings.warn(made.warning, ForecastWarning, stacklevel=1)
        with atomic_folder(folder) as scratch:
            names = forecasts.write(made, scratch)
        parts = [forecasts.summary(made, model), *map(as_flags, forecasts.notes(chosen, made))]
        click.echo("\n\n".join([*parts, outputs.wrote(names, folder, forecasts.FIGURES)]))


@main.command()
@click.option(
    "--model",
    "models",
    multiple=True,
    metavar="NAME[:METHOD]",
    default=["lee-carter", "smooth-trend"],
    callback=options.words,
    help="Names from `mortjax models`.",
)
@click.option(
    "--origins",
    multiple=True,
    metavar="1999,2009",
    callback=options.integers,
    help="The last fitted years; by default up to three, one horizon apart.",
)
@click.option(
    "--window", type=click.IntRange(1), help="Periods in each fit; by default all up to the origin."
)
@click.option("--horizon", type=click.IntRange(1), default=10, help="Periods to score.")
@click.option(
    "--scale",
    multiple=True,
    default=["log_rate"],
    callback=options.words,
    help="log_rate, rate, deaths, age_at_death, life_expectancy or annuity.",
)
@click.option(
    "--by",
    multiple=True,
    default=["population", "origin", "horizon"],
    callback=options.words,
    help="What has its own row in scores.csv; also year, age or cell.",
)
@options.out
@options.data
@skip_years_option
@options.level
@options.draws
@options.seed
def backtest(models: list[str], out: str, skip_years: list[int], **given: Any) -> None:
    """Score forecasts from past years against what happened.

    DATA is as for `mortjax forecast`. Writes scores.csv, and figures of skill and coverage.
    """
    with reported(as_flags):
        start_quickly()
        from mortjax.cli import backtests, loading, outputs, zoo
        from mortjax.evaluation.backtests.backtest import backtest as run

        design = {key: given.pop(key) for key in (*backtests.DESIGN, "seed") if key in given}
        entries = {}
        for entry in models:
            name, _, method = entry.partition(":")
            entries[entry] = zoo.choose(name, {}, without_years({"method": method or None}, skip_years))
        data = loading.load(**given)
        click.echo(loading.summary(data) + "\n")
        folder = outputs.prepare(out)
        scores = run(entries, data, **design)
        if scores["mae"].isna().all():
            raise ValueError("No window could be scored.")
        with atomic_folder(folder) as scratch:
            names = backtests.write(scores, scratch)
        click.echo(f"{backtests.summary(scores)}\n\n{outputs.wrote(names, folder, backtests.FIGURES)}")


@main.command()
@options.data
@click.option("--plot", metavar="FILE", help="Save a heat map of the death rates, as PNG, PDF or SVG.")
def describe(plot: str | None, **reading: Any) -> None:
    """Read DATA and print what it holds, without fitting anything."""
    with reported(options.as_flags):
        from mortjax.cli import loading

        data = loading.load(**reading)
        click.echo(loading.summary(data, with_layout=True))
        if plot:
            from mortjax.cli.outputs import write_heat_maps

            click.echo(f"\nWrote {', '.join(write_heat_maps(data, Path(plot)))}")


@main.command()
def models() -> None:
    """List the models, and the methods that can fit each."""
    from mortjax.cli import zoo

    click.echo(zoo.listing())


@main.command()
@click.argument("job", type=click.Path(exists=True, dir_okay=False))
@click.option("--check", is_flag=True, help="Check the job and its data, and stop.")
@click.option("--out", metavar="DIR", help="Replaces the job's folder for results.")
@click.option("--scheduler", metavar="ADDRESS", help="Replaces the job's Dask scheduler.")
@click.option("--strict", is_flag=True, help="Count a fit that has not converged as a failure.")
def run(job: str, check: bool, out: str | None, scheduler: str | None, strict: bool) -> None:
    """Run the forecasts and backtests of a TOML job file.

    Run it again to resume. The exit status is 0 if every part succeeded, 1 if any failed, and 2 if the job
    was refused before any work.
    """
    with reported(status=2):
        start_quickly()
        from mortjax.cli import jobfile, jobs

        checked = jobfile.read_job(job, out=out, scheduler=scheduler)
        jobs.refuse_other_results(checked)
    if check:
        click.echo(f"{job} is sound: {checked.describe()}.")
        return
    with reported():
        status = jobs.run(checked, None, log)["status"]
    if (status == "failed").any() or (strict and (status != "done").any()):
        raise SystemExit(1)
