"""Warnings of what a table's words leave open, where the other reading would change every rate."""

import re

from mortjax.readers.block import Block
from mortjax.readers.headers import NOT_MORTALITY, says_person_years, words
from mortjax.readers.layout import Layout, as_text, numbers, scale_of
from mortjax.readers.meanings import hints
from mortjax.readers.notes import caution
from mortjax.readers.options import Options
from mortjax.readers.table import Table

_OF_DYING = re.compile(r"mx|qx|death|dying|mortalit(?!y improvement)")
_YEARS = r"([2-9]|[1-9]\d|two|three|five|ten) years?"
_OVER_YEARS = re.compile(
    rf"\b({_YEARS} ((death|mortality) )?(probabilit|qx?\b)\w*|(within|next) {_YEARS}|(5|10) ?qx)\b"
)


def warn_of_doubts(table: Table, layout: Layout, stated: Layout, block: Block, options: Options) -> None:
    """Warn if a block may hold rates of something else, or numbers for another length of time."""
    title = "\n".join(map(words, hints(table)))
    for quantity, (columns, _) in numbers(layout, table.cells.shape[1]).items():
        own = [*table.header[columns[0] : columns[0] + 1], *map(str, layout.get("where", {}).values())]
        name, doubt = words(" ".join(own)), None
        if quantity == block.quantity == "exposure":
            if not (options.exposure_kind or "exposure_kind" in stated or table.facts.publisher):
                doubt = _of_one_year(block, name if "pop" in name else f"{name}\n{title}", layout)
        elif quantity == block.quantity == "rate":
            if not (options.holds or "rate" in options.columns or "rate" in stated):
                doubt = _of_another_rate(f"{name}\n{title}")
        elif quantity == "q" and block.quantity == "rate":
            doubt = _of_several_years(block, f"{name}\n{title}")
        if doubt:
            caution(table.name, doubt)


def _of_one_year(block: Block, said: str, layout: Layout) -> str | None:
    if (years := block.year_widths.max()) == 1 or any(map(says_person_years, said.splitlines())):
        return None
    cure = {"scale": {"exposure": int(years) * scale_of(layout, "exposure")}, "exposure_kind": "central"}
    return (
        f"its population is taken to be summed over the {years} years of each period. If it is, pass "
        "exposure_kind='central'. If it is of one year, and the deaths are of all, pass "
        f"layout='{as_text([cure])}'."
    )


def _of_another_rate(said: str) -> str | None:
    if not (other := NOT_MORTALITY.search(said)) or _OF_DYING.search(said):
        return None
    return (
        f"it speaks of {other[0]!r}, but its rates are read as death rates. If they are, pass holds='rate'."
    )


def _of_several_years(block: Block, said: str) -> str | None:
    if (block.age_widths[:-1] > 1).any() or not (span := _OVER_YEARS.search(said)):
        return None
    return (
        f"it says {span[0]!r}, but its ages are single, so each probability is read as for one year. If it is for "
        "more, the rates are too high: use one-year probabilities."
    )
