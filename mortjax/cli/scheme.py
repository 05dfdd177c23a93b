"""``mortjax scheme``: from a pension scheme's records to one page and one workbook."""

import datetime
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mortjax.cli import options, skipping
from mortjax.cli.process import reported, start_quickly
from mortjax.errors import DataError, DataWarning

if TYPE_CHECKING:
    import xarray as xr

_COLUMNS = {
    "birth": "dates of birth",
    "sex": "sexes",
    "amount": "yearly pensions",
    "entry": "dates of entry",
    "exit": "dates of exit",
    "died": "statuses, or dates of death",
}
_TERMS = {
    "retirement_age": "When deferred pensions start",
    "escalation": "The yearly increase in payment",
    "revaluation": "That in deferment",
    "spouse_share": "A spouse's share of the pension",
    "married": "The chance that there is a spouse",
    "spouse_age_gap": "The spouse's age less the member's",
    "guarantee": "Years that are guaranteed",
}
_SEXES = ["female", "male"]
_FLAGS = {
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--monthfirst",
    "death_codes=": "--death-code",
    "window=": "--since",
    **{f"{name}=": f"--{name.replace('_', '-')}" for name in (*_COLUMNS, *_TERMS, "base_year")},
}


def as_flags(message: str) -> str:
    """Reword a message about records, so that it names this command's options."""

    def window(found: re.Match[str]) -> str:
        return f"--since {found[1]} --date {datetime.date.fromisoformat(found[2]) + datetime.timedelta(1)}"

    def codes(found: re.Match[str]) -> str:
        return " ".join(f"--death-code {code}" for code in found[1].split(", "))

    message = re.sub(r"window=\('([^']+)', '(\d{4}-\d\d-\d\d)'\)", window, message)
    message = re.sub(r"death_codes=\[(.*?)\]", codes, message)
    message = re.sub(rf"\b({'|'.join(_FLAGS)})(?=(\w?))", lambda x: _FLAGS[x[1]] + " " * bool(x[2]), message)
    return skipping.as_flags(message)


def _number_or_text(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def _curve(context: click.Context, parameter: click.Parameter, text: str) -> float | dict[float, float]:
    try:
        if "=" not in text:
            return float(text)
        return {
            float(n): float(x) for n, x in options.pairs(context, parameter, tuple(text.split(","))).items()
        }
    except (TypeError, ValueError):
        raise click.BadParameter("Write a rate, as in 0.04, or spot rates, as in 1=0.03,20=0.045.") from None


def _members_options(command: Any) -> Any:
    for name, what in reversed(_TERMS.items()):
        flag = f"--{name.replace('_', '-')}"
        command = click.option(flag, metavar="NUMBER|COLUMN", type=_number_or_text, help=f"{what}.")(command)
    for name, what in reversed(_COLUMNS.items()):
        command = click.option(f"--{name}", metavar="COLUMN", help=f"The {what}, if oddly named.")(command)
    return command


@click.command()
@click.argument("members", required=False)
@click.option(
    "--reference", multiple=True, metavar="DATA", help="A nation's data, or a table; or one for each sex."
)
@options.out
@click.option("--date", metavar="2025-03-31", help="Of valuation; by default the day after the records end.")
@click.option("--interest", default="0.02", callback=_curve, help="A rate, or spot rates: 1=0.03,20=0.045.")
@click.option("--frequency", type=click.IntRange(1), default=12, help="Payments in a year.")
@_members_options
@click.option("--factor", "factors", multiple=True, metavar="COLUMN", help="A rating factor, beside the sex.")
@click.option("--since", metavar="DATE", help="The start of the experience; by default ten years back.")
@click.option(
    "--improvements", multiple=True, metavar="RATE|FILE", help="A rate, or a scale; or one for each sex."
)
@click.option("--base-year", type=int, help="That of the base table, if not the reference's last.")
@click.option("--population", help="The reference's population, if it has several.")
@click.option("--death-code", "death_codes", multiple=True, help="A status that means death.")
@click.option("--dayfirst/--monthfirst", default=None, help="The order in dates such as 01/02/2020.")
@options.draws
@options.seed
def scheme(members: str | None, reference: Sequence[str], out: str, **given: Any) -> None:
    """Value a pension scheme, with its experience and capital, on one page and in one workbook.

    MEMBERS has a row for each member, living or not. With no arguments, a simulated scheme is valued. Writes
    report.html and scheme.xlsx.
    """
    if (members is None) != (not reference):
        raise click.UsageError("Give both MEMBERS and --reference, or neither for a simulated scheme.")
    with reported(as_flags):
        start_quickly()
        from mortjax.cli import outputs
        from mortjax.data.writing import write_workbook
        from mortjax.readers.policies.example import example_records
        from mortjax.report.scheme.membership import read_membership
        from mortjax.report.scheme.outputs import page, sheets, summary
        from mortjax.report.scheme.work import Assumptions, run_scheme
        from mortjax.report.study import collected
        from mortjax.runtime.files import atomic_folder

        outputs.check_writable(Path(out).expanduser())
        cautions: list[str] = []
        try:
            with collected() as cautions:
                data = _reference(reference, given["population"], given["base_year"])
                reading = {key: given[key] for key in ("dayfirst", "since")}
                reading["death_codes"] = list(given["death_codes"]) or None
                membership = read_membership(
                    members or example_records(data), given, given["date"], **reading
                )
                given |= {"terms": {name: given[name] for name in _TERMS}}
                given["improvements"] = _improvements(given["improvements"])
                chosen = Assumptions(**{key: given[key] for key in Assumptions.__dataclass_fields__})
                found = run_scheme(membership, data, chosen, lambda step: click.echo(f"{step} ...", err=True))
            cautions += [] if found.trend is None else found.trend.remarks
            faults = [
                f"Do not use these figures as they stand. {x.fault}" for x in [found.trend] if x and x.fault
            ]
        finally:
            for text in cautions:
                warnings.warn(text, DataWarning, stacklevel=1)
        with atomic_folder(folder := outputs.prepare(out)) as scratch:
            (scratch / "report.html").write_text(page(found, cautions, as_flags), "utf-8", "replace")
            write_workbook(sheets(found, [*map(as_flags, faults + cautions)]), scratch / "scheme.xlsx")
        lines = [f"{name}: {x:,.{0 if abs(x) >= 100 or x % 1 == 0 else 3}f}" for name, x in summary(found)]
        click.echo("\n".join([f"Valued on {membership.date}", *lines, *map(as_flags, faults)]))
        click.echo(f"\nWrote report.html and scheme.xlsx to {folder}")


def _reference(files: Sequence[str], population: str | None, year: int | None) -> "xr.Dataset":
    """Both sexes if the data have them. ``year`` is for a table that has none of its own."""
    from mortjax.cli import loading

    if not files:
        return loading.load(sex=_SEXES, ages=(50, 100), years=(1990, 2019))
    errors = []
    for sex in (_SEXES, None):
        for own in dict.fromkeys((None, year)):
            try:
                return loading.load(files, sex=sex, populations=population, year=own)
            except DataError as error:
                errors.append(str(error))
    raise DataError(errors[-1].replace("as in year=", "as in --base-year ").partition(" or year=")[0])


def _improvements(given: Sequence[str]) -> Any:
    import xarray as xr

    from mortjax.readers.scales import read_scale

    if not given or (len(given) == 1 and isinstance(_number_or_text(given[0]), float)):
        return float(given[0]) if given else None
    scales = [read_scale(name) for name in given]
    if len(scales) == 1:
        return scales[0]
    sexes = [str(scale["sex"].values) if "sex" in scale.coords else "" for scale in scales]
    if sorted(sexes) != _SEXES:
        raise DataError("Give one scale, or one for each sex whose title or file name says which.")
    both = xr.concat(scales, "population", coords=["sex"], compat="equals", join="inner")
    return both.assign_coords(population=sexes).assign_attrs(
        source=", ".join(x.attrs["source"] for x in scales)
    )
