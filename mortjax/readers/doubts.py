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
    r"(lower|upper)( 9\d)?( confidence)? (limit|bound)s?|^(lower|upper)$)\b(?! (are|is)\b)",
    re.MULTILINE,
)
_OTHER_YEAR = re.compile(
    r"\byears? (end(ed|ing)|to)( in| on)?( 3[01](st|th)?)? (march|june|september)\b|\bjune years?\b"
)
_OTHER_EVENTS = re.compile(r"\b(births|marriages|divorces|(im|e)?migrants|lapses|withdrawals|surrenders)\b")
_OTHER = "it speaks of {0!r}, but is read as a plain table of mortality. If it is one, pass holds={1!r}."
_ONE_YEAR = (
    "it says {0!r}, but its ages are single, so each probability is read as for one year. If it is for "
    "more, the rates are too high: use one-year probabilities."
)
_NOT_OBSERVED = re.compile(r"\b(expected|graduated|fitted|smoothed|modell?ed|assumed)\b")
_MADE_UP = (
    "its rates are called {0!r}, and times the exposure they stand for the deaths. If it has those that were "
    "observed, name them with columns={{'deaths': ...}}. If these rates are meant, name them with columns=."
)
_SHORT_YEARS = (
    "its years run from {0} to {1}, and are kept as they are. If they stand for calendar years, write them in "
    "full, since cohorts and dates depend on them."
)
_SAME_MONTHS = (
    "it says {0!r}, but its years are paired as calendar years. If the exposure is for the same months, "
    "pass exposure_kind='central'. If it is the head count on their last day, pass exposure_kind='december'."
)


def warn_of_doubts(parts: list[tuple[Table, Layout, Layout]], blocks: list[Block], options: Options) -> None:
    """Warn if blocks may hold rates of something else, or numbers for another length of time.

    ``parts`` are the tables that they came from, each with its layout and what the caller stated of that.
    """
    doubts: dict[str | None, str] = {}  # each with the first table that raises it
    # Years that start at 0 or 1 only count.
    if short := [block.years for block in blocks if 1 < block.years[0] < 1000]:
        doubts[_SHORT_YEARS.format(*short[0][[0, -1]])] = parts[0][0].name
    for table, layout, stated in parts:
        title = "\n".join(map(words, "\n".join(hints(table)).splitlines()))
        for quantity, (columns, _) in numbers(layout, len(table.header)).items():
            own = [table.header[columns[0]], *map(str, layout.get("where", {}).values())]
            name = words(" ".join(own))
            said = f"{name}\n{title}"
            made = [block for block in blocks if block.quantity == {"q": "rate"}.get(quantity, quantity)]
            if is_whole(stated) or not made:
                continue
            if quantity == "exposure":
                if not (options.exposure_kind or "exposure_kind" in stated or table.facts.publisher):
                    doubts.setdefault(_of_one_year(made, name if "pop" in name else said, layout), table.name)
                continue
            is_guess = not (options.holds or quantity in options.columns)
            is_single = not all((block.age_widths[:-1] > 1).any() for block in made)
            is_paired = held(layout) == ["deaths"] and not options.exposure_kind
            is_any_rate = quantity == "rate" and not _OF_DYING.search(said)
            is_any_count = quantity == "deaths" and not (_OF_DYING.search(said) or quantity_named(own[0]))
            for applies, match, doubt in (
                (is_guess and is_any_count, _OTHER_EVENTS.search(said), _OTHER),
                (is_guess and is_any_rate, NOT_MORTALITY.search(said), _OTHER),
                (is_guess and not any(map(quantity_named, own)), _DERIVED.search(title), _OTHER),
                (
                    is_guess and quantity != "deaths" and "exposure" in layout,
                    _NOT_OBSERVED.search(name),
                    _MADE_UP,
                ),
                (is_single and quantity == "q", _OVER_YEARS.search(said), _ONE_YEAR),
                (is_paired, _OTHER_YEAR.search("\n".join(own_words(table, layout))), _SAME_MONTHS),
            ):
                if applies and match:
                    doubts.setdefault(doubt.format(match[0], quantity), table.name)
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
