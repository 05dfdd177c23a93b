"""Proposing what a table's numbers mean, from its header, its title and the names of its sheet and file."""

import re
from collections import Counter
from pathlib import PurePath

import numpy as np

from mortjax.data.dates import split_date
from mortjax.data.labels import is_age, parse_age
from mortjax.errors import DataError
from mortjax.readers import headers
from mortjax.readers.block import Block
from mortjax.readers.duplicates import triangle_column
from mortjax.readers.headers import COUNTS, QUANTITIES, held, key_named, plain
from mortjax.readers.headings import label_in
from mortjax.readers.layout import Layout, across, columns_at, down, numbers
from mortjax.readers.notes import caution, note
from mortjax.readers.numbers import is_endless, looks_numeric, rough_numbers
from mortjax.readers.options import Options, listing
from mortjax.readers.refusals import NoTableError
from mortjax.readers.stacking import rows_where
from mortjax.readers.table import Table

_DAYS = {(1, 1): "january", (12, 31): "december", (6, 30): "mid_year", (1, 7): "mid_year"}
_IN_MULTIPLES = re.compile(  # a line that speaks of nothing else, such as sums assured
    r"((\d{4}|table \d+|all|figures|numbers?|values|data|counts|units?|are|in|of|and|by|age|sex|year|resident|"
    r"deaths?|populations?|exposures?) )*(thousands|hundreds|millions|000s?)( of (persons|people))?"
)
_OPEN_FLAG = re.compile(r"(is)?open(ended)?(age)?(interval|group)?")
_SPAN = re.compile(
    r"n|width|age(gro?u?p)?(int(erval)?|span|width|length|to|end|max|upper|high)|(to|end|max|upper)age"
)
_AGE_AT_START = re.compile(r"\bage (at|on) (the )?((start|beginning) of (the )?year|1(st)? jan\w*)")
_AGE_REACHED = re.compile(
    r"age reached( (in|during) the year)?|age attained (in|during) the year|erreichte[sm] alter|"
    r"age (at|on) (the )?(end of (the )?year|year end|31(st)? dec|dec\w* 31)|^(age|alder|alter|leeftijd) 31 de[cz]\w*$|"
    r"age atteint( dans l annee)?|difference de millesime|alder (vid|ved) arets (slut|utgang)|"
    r"alter am jahresende|leeftijd ?op ?31 ?dec|bereikte leeftijd|edad alcanzada|eta raggiunta",
    re.MULTILINE,
)


def hints(table: Table) -> list[str]:
    """The texts that describe a table, the nearest first."""
    return [table.sheet or "", table.title, PurePath(table.name.removesuffix(f" [{table.sheet}]")).name]


def own_words(table: Table, layout: Layout) -> list[str]:
    """The words that describe a layout's numbers: in their columns' names and in labels, and then in the `hints`."""
    used = {
        *range(len(table.header))[:3],
        *down(layout).values(),
        *(x[0] for x, _ in numbers(layout, len(table.header)).values()),
    }
    # Beside calendar years, a column of years of birth is only a further label.
    spare = {i for i in used if "year" in down(layout) and key_named(table.header[i]) == "born"}
    names = [table.header[i] for i in used - spare] + [*map(str, layout.get("where", {}).values())]
    texts = "\n".join([*names, *_constants(table).values()]), *hints(table)
    return ["\n".join(map(headers.words, re.split(r"[\n|]", text))) for text in texts]


def _constants(table: Table) -> dict[str, str]:
    """The label of each column that has the same in most of its rows, as "Unit" or "Contents" may."""
    sample = table.cells[:: max(len(table.cells) // 20, 1)].T
    common = {x: Counter(cells).most_common(1)[0] for x, cells in zip(table.header, sample, strict=False)}
    return {plain(x): headers.text(label) for x, (label, n) in common.items() if n > 0.8 * sample.shape[1]}


def quantity_of(table: Table, said: str | None, name: str, options: Options) -> str:
    """What a column holds: as its name ``said``, or by its publisher, the caller, the title or the file's name."""
    texts = hints(table)
    hinted = next(filter(None, map(headers.quantity_in, texts)), None)
    # Actuaries call q a rate too, so only mx and the caller's own word are proof against it.
    is_sure = re.search(r"mx|central", plain(name)) or options.holds or "rate" in options.columns
    if said == "rate" and (options.holds == "q" or (hinted == "q" and not is_sure)):
        return "q"
    if said in QUANTITIES:
        return str(said)
    if headers.place_in_title(table.title):  # HMD's own title outranks any name
        hinted = headers.quantity_in(table.title)
    elif given := table.facts.quantity or options.holds:
        return given
    elif other := headers.NOT_MORTALITY.search(headers.words(" ".join(texts))):
        raise NoTableError(
            f"{table.name} seems to hold something other than mortality, since it speaks of {other[0]!r}. If it "
            "does hold deaths, rates or probabilities of dying, say which with holds=."
        )
    elif options.beside_exposure:
        by_name = headers.quantity_in(texts[-1]) not in (None, "deaths", "exposure")
        by_title = hinted not in (None, "deaths", "exposure") and "deaths" not in " ".join(texts).casefold()
        hinted = hinted if by_name or by_title else "deaths"
    if hinted not in QUANTITIES:
        raise _unknown(table.name)
    return str(hinted)


def refuse_by_size(block: Block, layout: Layout, options: Options) -> None:
    """Refuse numbers that a name or a title made counts, if they are the size of rates."""
    is_guess = len(held(layout)) == 1 and not options.holds and block.quantity not in options.columns
    known = block.values[block.values > 0]
    is_small = len(known) > 1 and known.max() <= 1 and np.median(known) < 0.5
    if is_guess and block.quantity in COUNTS and is_small:
        raise _unknown(block.source, f": its words suggest {block.quantity}, but none is above 1")


def _unknown(source: str, why: str = "") -> DataError:
    return DataError(
        f"Cannot tell what the numbers in {source} are{why}. Say holds='rate' for central death rates, holds='q' "
        "for probabilities of dying, or holds='survivors'. Pass counts as read_table(deaths, exposure)."
    )


def meanings(table: Table, layout: Layout, options: Options) -> Layout:
    """The units, the kinds of exposure and of age, and the open group that a table's own words give."""
    found: Layout = {}
    for quantity, (columns, _) in numbers(layout, len(table.header)).items():
        own = label_in(table.header[columns[0]], "heading", across(layout))
        name = " ".join(map(str, layout.get("where", {}).values())) or own
        is_named = any(map(headers.quantity_named, name.split("|"))) or quantity in options.columns
        title = _title_of_unit(table, layout, quantity, columns, is_named)
        chosen = rows_where(table, {**layout.get("where", {}), **options.where})
        unit = _constants(chosen).get("unit", "") * (len(held(layout)) == 1)
        scales = [table.facts.scale, *(headers.scale_in(x, quantity) for x in (name, unit, title))]
        is_guess = quantity == "deaths" and not (options.holds or quantity in options.columns)
        is_count = re.search(r"numbers? of deaths(?! per).*rates", headers.words(title))
        is_rate = any(headers.scale_in(x, "rate") < 0.01 for x in (name, unit, title * (not is_count)))
        is_rate |= len(held(layout)) == 1 and "rate" in map(plain, _constants(chosen).values())
        if is_guess and is_rate:
            cure = f"columns={{'rate': {name!r}}}" if is_named else "holds='rate'"
            caution(table.name, f"it has the unit of a rate, but is read as deaths. For rates, pass {cure}.")
        if scale := next((x for x in scales if x != 1), None):
            found.setdefault("scale", {})[quantity] = scale
        if quantity == "exposure" and "exposure_kind" not in layout:
            found["exposure_kind"] = _exposure_kind(table, layout, name, columns, is_named, options)
    flags = [i for i, name in enumerate(table.header) if _OPEN_FLAG.fullmatch(plain(name))]
    if table.facts.last_age_open or flags:
        found["open"] = table.facts.last_age_open or columns_at(flags[:1])
    elif (span := _span_column(table, layout)) is not None:
        found["span"] = columns_at([span])
    return found | _age_kind(table, found | layout)


def _age_kind(table: Table, layout: Layout) -> Layout:
    """The key for ages that are reached in the year. Any other sign that they are not last birthday is warned of."""
    said, axes = "\n".join(own_words(table, layout)), down(layout)
    of_counts = layout.keys() & COUNTS and triangle_column(table, axes) is None
    of_counts = of_counts and "born" not in map(key_named, np.delete(table.header, axes.get("age", 0)))
    if match := _AGE_REACHED.search(said) or (
        of_counts and "born" not in layout and headers.BY_BIRTH.search(said)
    ):
        note(table.name, f"it says {match[0]!r}, so its ages are those reached in the year.")
        return {"age_kind": "reached"}
    if "age_kind" in layout:
        return {}
    footer = "" if layout.get("exposure_kind") == "december" else headers.words(table.footer())
    if match := _AGE_REACHED.search(footer):
        caution(table.name, f"a footnote speaks of {match[0]!r}. Its ages are read as ages last birthday.")
    elif match := re.search(r"\bage (at )?(nearest|next) birthday", said) or (
        held(layout) != ["exposure"] and _AGE_AT_START.search(said)
    ):
        caution(table.name, f"it says {match[0]!r}, and its ages are not shifted to ages last birthday.")
    elif "age" in axes and headers.is_other_age(name := table.header[axes["age"]]):
        caution(
            table.name,
            f"{name!r} is read as the age last birthday, in years, at the time of the deaths. If it is not, add a "
            """column that is. If it is, pass layout='{age_kind = "last_birthday"}'.""",
        )
    elif ages := _inner_ages(table.labels(axes["age"])[1] if "age" in axes else table.header):
        caution(
            table.name,
            f"its ages {listing(ages, 3)} are taken to start their groups. If they are midpoints or upper ends, "
            """write the groups as in 60-64. If not, pass layout='{age_kind = "last_birthday"}'.""",
        )
    return {}


def _inner_ages(labels: list[str]) -> list[int]:
    """Bare ages, if they are those in the middle or at the end of the usual groups of five or ten years."""
    ages = sorted({age for age, width in map(parse_age, filter(is_age, labels)) if np.isnan(width)})
    return ages if len(ages) > 2 and {*np.diff(ages)} <= {5, 10} and ages[0] % 5 in (2, 4) else []


def _span_column(table: Table, layout: Layout) -> int | None:
    """A column of widths or last ages that has none for some bare age, as ``AgeInt`` has -1 for the open group."""
    axes = down(layout)
    for i, name in enumerate(table.header):
        if "age" in axes and i not in axes.values() and _SPAN.fullmatch(plain(name)):
            endless = table.each(i, is_endless)[table.each(axes["age"], looks_numeric)]
            if 0 < 2 * endless.sum() <= len(endless):
                is_count = plain(name) == "n" and (rough_numbers(table.cells[:200, i]) > 10).any()
                return None if is_count else i
    return None


def _title_of_unit(table: Table, layout: Layout, quantity: str, columns: list[int], is_named: bool) -> str:
    """The lines of a title that may give the unit of some columns."""
    lines = table.title.splitlines()
    if is_named and quantity in COUNTS and all(headers.scale_in(x, quantity) == 1 for x in table.header):
        return "\n".join(x for x in lines if _gives_unit(x, quantity, layout))
    if not any(headers.scale_in(line, quantity) < 1 for line in lines):
        return table.title * (not is_named)
    is_large = (rough_numbers(table.cells[:200, columns[:5]].ravel()) > 1).any()
    if is_named:  # a name without a unit is believed, unless no probability could be so large
        return "\n".join(x for x in lines if quantity == "q" and is_large and headers.mentions(x, "q"))
    return "\n".join(x for x in lines if is_large or "births" not in x.casefold())  # a life table's radix


def _gives_unit(line: str, quantity: str, layout: Layout) -> bool:
    """Whether a line gives a count's multiple. "Deaths and population (thousands)" does not, above deaths alone."""
    named = {x for x in COUNTS if headers.mentions(line, x)}
    is_meant = quantity in (named or COUNTS) and (quantity == "exposure" or named <= layout.keys())
    return is_meant and bool(_IN_MULTIPLES.fullmatch(headers.words(line)))


def _exposure_kind(
    table: Table, layout: Layout, name: str, columns: list[int], is_named: bool, options: Options
) -> str:
    title = "\n".join(hints(table))
    is_person_years = any(map(headers.says_person_years, name.split("|") if is_named else [title]))
    stated = headers.kind_in(name) or table.facts.exposure_kind
    if triangle_column(table, down(layout)) is not None and options.exposure_kind != "central":
        if stated or options.exposure_kind or (is_named and not is_person_years):
            return "triangles"
    elif stated is None and headers.kind_in_title(title) == "initial":
        stated = "initial"
    elif stated is None and not is_person_years:
        stated = _kind_of_dates(table, layout, columns, options) or headers.kind_in_title(title)
        is_hmd = "sex" in across(layout) and re.search(r"population size|population.*\.txt", title, re.I)
        stated = stated or ("january" if is_hmd and "year" in down(layout) and not is_named else None)

    given = options.exposure_kind
    if given is None and stated is None and _is_base_of_q(table, layout, columns):
        caution(
            table.name,
            "its q is deaths over exposure, as if that were initial exposure, but it is read as person-years. Say "
            "which, with exposure_kind='initial' or exposure_kind='central'.",
        )
    elif given is None and stated is None and not is_person_years:
        said = "\n".join([*own_words(table, layout), headers.words(table.footer())])
        (caution if re.search(headers.TURN, headers.OTHER_DAY.sub("", said)) else note)(
            table.name,
            "the population is taken to be person-years, or counted at mid-year. If it was counted on "
            "1 January, on 31 December or at an exact age, say so with exposure_kind=.",
        )
    if given and stated and stated != given and {stated, given} != {"central", "mid_year"}:
        caution(table.name, f"its exposure looks like {stated!r}, but is read as exposure_kind={given!r}.")
    return given or stated or "central"


def _is_base_of_q(table: Table, layout: Layout, columns: list[int]) -> bool:
    """Whether a column of q is the deaths over this exposure, much more nearly than if it were central."""
    deaths = numbers(layout, len(table.header)).get("deaths", ([], []))[0]
    chances = [i for i, name in enumerate(table.header) if headers.quantity_named(name) == "q"]
    if not len(deaths) == len(columns) == len(chances) == 1:
        return False
    died, lived, q = (rough_numbers(table.cells[:200, i]) for i in (*deaths, *columns, *chances))
    ratio = died / np.where((lived > 0) & np.isfinite(q), lived, np.nan)
    return bool(np.nansum(abs(q - ratio)) < np.nansum(ratio**2) / 8)


def _kind_of_dates(table: Table, layout: Layout, columns: list[int], options: Options) -> str | None:
    """The day on which heads were counted. Beside deaths, a date is only a way to write the year."""
    if len(held(layout)) > 1:
        return None
    labels = [label_in(table.header[i], "year", ["year"]) for i in columns]
    labels = table.labels(down(layout)["year"])[1] if "year" in down(layout) else labels
    dates = filter(None, map(split_date, [*labels, str(layout.get("year", table.sheet))]))
    kinds = {_DAYS.get((min(date[1:3]), max(date[1:3]))) for date in dates if date.year > 99}
    if len(kinds) > 1 and kinds & {"january", "december"} and not options.exposure_kind:
        raise DataError(
            f"{table.name} has head counts on different days of the year. Keep those on one day, or say how to "
            "treat them all with exposure_kind=."
        )
    if None in kinds:
        caution(
            table.name,
            "its head counts are not for the turn or the middle of a year, but stand for mid-year.",
        )
    return (kinds.pop() or "mid_year") if len(kinds) == 1 else "mid_year" if kinds else None
