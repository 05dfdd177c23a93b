"""Warnings of what a table's words leave open, where the other reading would change every rate."""

import re

from mortjax.readers.block import Block
from mortjax.readers.headers import NOT_MORTALITY, held, quantity_named, says_person_years, words
from mortjax.readers.layout import Layout, as_text, is_whole, numbers, scale_of
from mortjax.readers.meanings import hints, own_words
from mortjax.readers.notes import caution
from mortjax.readers.options import Options
from mortjax.readers.table import Table

_OF_DYING = re.compile(r"mx|qx|death|dying|mortalit(?!y improvement)")
_YEARS = r"([2-9]|[1-9]\d|two|three|five|ten) years?"
_OVER_YEARS = re.compile(
    rf"\b({_YEARS} ((death|mortality) )?(probabilit|qx?\b)\w*|(within|next) {_YEARS}|(5|10) ?qx)\b"
)
# The subject of a title, and not what "rates with standard errors" or "rates are the ratio of" adds to it.
_DERIVED = re.compile(
    r"(?<!and )(?<!with )(?<!the )(?<!their )(?<!see )\b(standard (error|deviation)s?|variances?|ratios?|cumulative|"
    r"(lower|upper)( 9\d)?( confidence)? (limit|bound)s?|^(lower|upper)$)\b(?! (are|is)\b)"
)
_OTHER_YEAR = re.compile(
    r"\byears? (end(ed|ing)|to)( in| on)?( 3[01](st|th)?)? (march|june|september)\b|\bjune years?\b"
)


def warn_of_doubts(parts: list[tuple[Table, Layout, Layout]], blocks: list[Block], options: Options) -> None:
    """Warn if blocks may hold rates of something else, or numbers for another length of time.

    ``parts`` are the tables that they came from, each with its layout and what the caller stated of that.
    """
    doubts: dict[str | None, str] = {}  # each with the first table that raises it
    for table, layout, stated in parts:
        title = "\n".join(map(words, hints(table)))
        for quantity, (columns, _) in numbers(layout, len(table.header)).items():
            own = [table.header[columns[0]], *map(str, layout.get("where", {}).values())]
            name, doubt = words(" ".join(own)), None
            made = [block for block in blocks if block.quantity == {"q": "rate"}.get(quantity, quantity)]
            if is_whole(stated) or not made:
                continue
            if quantity == "exposure":
                if not (options.exposure_kind or "exposure_kind" in stated or table.facts.publisher):
                    doubt = _of_one_year(made, name if "pop" in name else f"{name}\n{title}", layout)
            elif quantity == "rate" and not (options.holds or "rate" in options.columns):
                doubt = _of_another_rate(f"{name}\n{title}")
            elif quantity == "q":
                doubt = _of_several_years(made, f"{name}\n{title}")
            if quantity != "exposure" and not (options.holds or any(map(quantity_named, own))):
                doubt = doubt or _of_a_statistic(table, quantity)
            if held(layout) == ["deaths"] and not options.exposure_kind:
                doubt = doubt or _of_other_months(table, layout)
            doubts.setdefault(doubt, table.name)
    for doubt in filter(None, doubts):
        caution(doubts[doubt], doubt)


def _of_one_year(blocks: list[Block], said: str, layout: Layout) -> str | None:
    years = max(block.year_widths.max() for block in blocks)
    if years == 1 or any(map(says_person_years, said.splitlines())):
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


def _of_a_statistic(table: Table, quantity: str) -> str | None:
    lines = map(words, "\n".join(hints(table)).splitlines())
    if not (other := next(filter(None, map(_DERIVED.search, lines)), None)):
        return None
    return f"it says {other[0]!r}, but is read as plain {quantity}. If it is that, pass holds={quantity!r}."


def _of_other_months(table: Table, layout: Layout) -> str | None:
    if not (year := _OTHER_YEAR.search("\n".join(own_words(table, layout)))):
        return None
    return (
        f"it says {year[0]!r}, but its years are paired as calendar years. If the exposure is for the same months, "
        "pass exposure_kind='central'. If it is the head count on their last day, pass exposure_kind='december'."
    )


def _of_several_years(blocks: list[Block], said: str) -> str | None:
    if not (span := _OVER_YEARS.search(said)) or all((block.age_widths[:-1] > 1).any() for block in blocks):
        return None
    return (
        f"it says {span[0]!r}, but its ages are single, so each probability is read as for one year. If it is for "
        "more, the rates are too high: use one-year probabilities."
    )
