"""``mortjax report``: from any data to one page."""

import warnings
from typing import TYPE_CHECKING, Any

import click

from mortjax.cli import options
from mortjax.cli.process import reported, start_quickly
from mortjax.cli.skipping import as_flags, skip_years_option
from mortjax.errors import ForecastWarning

if TYPE_CHECKING:
    from mortjax.report.shortlist import Candidate
    from mortjax.report.study import Study


@click.command()
@options.out
@options.data
@skip_years_option
@click.option("--skip-none", is_flag=True, help="Fit every year, whatever the model.")
@click.option(
    "--model",
    "models",
    multiple=True,
    metavar="NAME[:METHOD]",
    callback=options.words,
    help="Names from `mortjax models`; by default a list that suits the data.",
)
@click.option(
    "--option", multiple=True, metavar="KEY=VALUE", callback=options.settings, help="Of each model named."
)
@click.option("--jump-off", type=options.JUMP_OFF, help="Of each model named.")
@click.option(
    "--origins", multiple=True, metavar="1999,2009", callback=options.integers, help="Where backtests start."
)
@click.option(
    "--horizon", type=click.IntRange(1), help="Periods to forecast; by default what the annuities need."
)
@click.option(
    "--at", "valuation_ages", multiple=True, metavar="60,65", callback=options.integers, help="Ages to value."
)
@click.option("--interest", type=float, default=0.02, help="The effective annual rate.")
@click.option("--frequency", type=click.IntRange(1), default=1, help="The annuity's payments in a year.")
@options.level
@options.draws
@options.seed
def report(
    out: str,
    skip_years: list[int],
    skip_none: bool,
    models: list[str],
    option: dict[str, Any],
    jump_off: str | None,
    **given: Any,
) -> None:
    """Fit the recommended model, and write one page of forecasts, annuity values and evidence.

    DATA is as for `mortjax forecast`. The years, ages and models are chosen to suit it, unless you give them,
    and the page says why. Writes report.html and fit.nc.
    """
    if (option or jump_off) and not models:
        raise click.UsageError("--option and --jump-off apply to the models that you name with --model.")
    if skip_years and skip_none:
        raise click.UsageError("Give --skip-years or --skip-none, not both.")
    with reported(as_flags):
        start_quickly()
        from mortjax.actuarial.discounting import Curve
        from mortjax.cli import loading, outputs
        from mortjax.report.page import render
        from mortjax.report.scope import Given, choose_scope
        from mortjax.report.study import Settings, collected, run_study
        from mortjax.results.files import save
        from mortjax.runtime.files import atomic_folder

        own = {key: given.pop(key) for key in Settings.__dataclass_fields__ if key in given}
        settings = Settings([_named(entry, option, jump_off) for entry in dict.fromkeys(models)], **own)
        with collected():  # refused now, and not after the fits; the valuation gives any warning
            Curve.of(settings.interest)
        data = loading.load(**given)
        click.echo(loading.summary(data) + "\n")
        settled = {key: bool(given[key]) for key in ("populations", "years", "ages")}
        scope = choose_scope(data, Given(**settled, skipped=[] if skip_none else skip_years or None))
        folder = outputs.prepare(out)

        study = run_study(scope, settings, _say)
        _say("Drawing the page")
        page = render(study, loading.as_python(**given), as_flags)
        with atomic_folder(folder) as scratch:
            save(study.best.fit, scratch / "fit.nc")
            (scratch / "report.html").write_text(page, encoding="utf-8", errors="replace")
        for text in filter(None, [*study.best.remarks, study.best.fault, *study.cautions]):
            warnings.warn(text, ForecastWarning, stacklevel=1)
        click.echo(f"{_summary(study)}\n\nWrote report.html and fit.nc to {folder}")


def _say(step: str) -> None:
    click.echo(f"{step} ...", err=True)


def _named(entry: str, option: dict[str, Any], jump_off: str | None) -> "Candidate":
    from mortjax.cli import zoo
    from mortjax.report.shortlist import Candidate

    name, _, method = entry.partition(":")
    model, _ = zoo.choose(name, option, {"method": method or None})
    return Candidate(entry, model, zoo.as_call(model), method or None, jump_off)


def _summary(study: "Study") -> str:
    from mortjax.report.page import answers

    lines = [f"{choice.topic}: {choice.chosen}. {as_flags(choice.reason)}" for choice in study.choices]
    age, settings = study.main_age, study.settings
    lines += [
        "",
        f"For those aged {age} in {int(study.annuity['year'])}: median ({100 * settings.level:g}% interval)",
    ]
    for answer in answers(study).values():
        years, value = ("{} ({})".format(*answer[key][age]) for key in ("cohort", "annuity"))
        lines.append(
            f"{answer['title']}: life expectancy {years}, annuity at {100 * settings.interest:g}% {value}"
        )
    others = study.best.findings[study.best.findings["advice"] != study.best.fault]
    for row in others.to_dict("records"):
        where = f"{row['population']}: " * ("population" in study.annuity.dims)
        lines += ["", f"{'Fault' if row['serious'] else 'Note'}: {where}{as_flags(row['advice'])}"]
    if study.best.fault:
        lines += ["", "Do not use these figures as they stand: see the warning."]
    return "\n".join(lines)
