"""The options that commands share, and the parsing of their values."""

import re
import tomllib
from collections.abc import Callable
from typing import Any

import click

from mortjax.readers.options import EXPOSURE_KINDS, HOLDS

JUMP_OFF = click.Choice(["fitted", "observed", "graduated"])


def span(_: click.Context, __: click.Parameter, text: str | None) -> tuple[int | None, int | None] | None:
    """``0-100``, ``1961-`` or ``65`` as a pair of ends."""
    if text is None:
        return None
    match = re.fullmatch(r"(\d*)\s*(?:([-:\u2013])\s*(\d*))?", text.strip())
    if not match or not (match[1] or match[3]):
        raise click.BadParameter(f"{text!r} is not a range. Write FIRST-LAST, as in 0-100, or FIRST-.")
    first, last = match[1], match[3] if match[2] else match[1]
    return int(first) if first else None, int(last) if last else None


def integers(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> list[int] | None:
    """Whole numbers, separated by commas or given by repeating the option."""
    try:
        return [int(part) for text in texts for part in text.split(",")] or None
    except ValueError:
        raise click.BadParameter("Write whole numbers with commas between them.") from None


def words(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> list[str]:
    """Names, separated by commas or given by repeating the option."""
    return [part.strip() for text in texts for part in text.split(",")]


def pairs(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> dict[str, Any]:
    """``KEY=TEXT``; a repeated key collects a list."""
    found: dict[str, list[str]] = {}
    for text in texts:
        key, sign, value = text.partition("=")
        if not (key and sign):
            raise click.BadParameter(f"{text!r} is not of the form KEY=VALUE.")
        found.setdefault(key.strip(), []).append(value.strip())
    return {key: values[0] if len(values) == 1 else values for key, values in found.items()}


def settings(context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> dict[str, Any]:
    """``KEY=VALUE``, where a value that is no number, truth value, list or table is a word."""
    found = {}
    for text in texts:
        ((key, value),) = pairs(context, parameter, (text,)).items()
        try:
            found[key] = tomllib.loads(f"value = {value.lower() if value in ('True', 'False') else value}")[
                "value"
            ]
        except tomllib.TOMLDecodeError:
            found[key] = value
    return found


_DATA = (
    click.argument("source", nargs=-1, metavar="[DATA]..."),
    click.option("--sex", multiple=True, callback=words, help="female, male or total; or several."),
    click.option("--ages", metavar="0-100", callback=span, help="Ages to use, both ends included."),
    click.option("--years", metavar="1961-2011", callback=span, help="Years to use, both ends included."),
    click.option("--population", "populations", multiple=True, help="A population to read; by default all."),
    click.option(
        "--age-groups", multiple=True, metavar="0,1,5,...", callback=integers, help="Regroup by lower bounds."
    ),
    click.option("--exposure", metavar="FILE", help="The exposures, if their name does not say so."),
    click.option(
        "--column", "columns", multiple=True, metavar="ROLE=NAME", callback=pairs, help="As in deaths=Tote."
    ),
    click.option("--where", multiple=True, metavar="COLUMN=VALUE", callback=pairs, help="Keep these rows."),
    click.option("--sum-over", multiple=True, metavar="COLUMN", help="Add up the rows of this column."),
    click.option("--sheet", multiple=True, help="A sheet to read, or a pattern such as 20*."),
    click.option(
        "--layout", multiple=True, metavar="TEXT|FILE", help="Where the numbers are, as `describe` prints it."
    ),
    click.option("--holds", type=click.Choice(HOLDS), help="What unlabelled numbers are."),
    click.option(
        "--exposure-kind", type=click.Choice(EXPOSURE_KINDS), help="Person-years, or when heads were counted."
    ),
    click.option("--year", help="The year or period of a table that has none."),
    click.option("--grid", metavar="5x1", help="Which files of an HMD folder to read."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if it is ambiguous."),
    click.option("--encoding", help="If not UTF-8, UTF-16 or Windows-1252."),
)

level = click.option(
    "--level",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=0.95,
    help="The probability of the intervals.",
)
draws = click.option("--draws", type=click.IntRange(2), default=1000, help="Paths in a forecast.")
seed = click.option("--seed", type=click.IntRange(0), default=0, help="The same seed gives the same result.")
out = click.option("--out", metavar="DIR", default="mortjax-out", help="The folder for the results.")


def data(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add DATA and the options that say how to read it; they arrive as `loading.load` takes them."""
    for option in reversed(_DATA):
        command = option(command)
    return command


def as_flags(message: str) -> str:
    """Reword a message that names Python arguments, so that it names the command's options."""
    message = re.sub(
        r"columns=\{('age': \.\.\.).*?\}", "--column age=NAME --column deaths=NAME, and so on", message
    )
    message = re.sub(r"columns=\{'(\w+)': (?:'(.*?)'|(\.\.\.))\}", r"--column '\1=\2\3'", message)
    message = re.sub(r"where=\{'(.*?)': '(.*?)'\}", r"--where '\1=\2'", message)
    message = re.sub(r"\b(ages|years)=\((\d+|None), (\d+|None)\)", r"--\1 \2-\3", message)
    message = re.sub(r"(--(?:ages|years) [\d-]*)None", r"\1", message)
    message = re.sub(r"read_table\(deaths, exposure\)", "DEATHS --exposure EXPOSURES", message)
    names = (
        "ages|years|sex|where|sum_over|sheet|holds|exposure_kind|year|grid|decimal|encoding|layout|"
        "origins|window|horizon|draws"
    )
    message = re.sub(rf"(?<![\w'(-])({names})=(?=([\w']?))", _flag, message)
    return re.sub(r"\b(column|population)s=", r"--\1", message)


def _flag(match: re.Match[str]) -> str:
    return f"--{match[1].replace('_', '-')}{' ' if match[2] else ''}"
