"""Years that a command or a job leaves out of its fits."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import click

from mortjax.cli import options


def _years(context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> list[int]:
    years: list[int] = []
    for text in options.words(context, parameter, texts):
        first, last = options.span(context, parameter, text) or (None, None)
        if first is None or last is None or not first <= last < first + 1000:
            raise click.BadParameter(f"{text!r} is not a year or a range of them, such as 1914-1918.")
        years += range(first, last + 1)
    return years


skip_years_option = click.option(
    "--skip-years", multiple=True, metavar="2020,2021", callback=_years, help="Years or ranges to leave out."
)


def as_flags(message: str) -> str:
    """Reword a message for a command that forecasts."""
    message = re.sub(
        r"weights=\{([\d:, ]+)\}", lambda found: "--skip-years " + re.sub(r": 0| ", "", found[1]), message
    )
    return options.as_flags(message.replace("jump_off='observed'", "--jump-off observed"))


def without_years(engine: Mapping[str, Any], years: Iterable[int]) -> dict[str, Any]:
    """Options of `fit`, with a weight of zero for ``years``."""
    skipped, weights = {str(year): 0 for year in years}, engine.get("weights", {})
    if skipped and not isinstance(weights, Mapping):
        raise ValueError("Years can be skipped only beside weights by year, such as {2021 = 0.5}.")
    return {**engine, "weights": {**weights, **skipped}} if skipped else dict(engine)
