"""Proposing where a table's labels and numbers are, from the names of its columns."""

import re
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from mortjax.data.labels import is_age, known_sex
from mortjax.errors import DataError
from mortjax.readers import headers
from mortjax.readers.headers import KEYS, NAMES, QUANTITIES, key_named, plain, quantity_named
from mortjax.readers.headings import LEVELS, YEAR, Heading, is_flag, is_year_heading, split_heading
from mortjax.readers.layout import Layout, across, columns_at, down
from mortjax.readers.meanings import quantity_of
from mortjax.readers.measures import choose_measures
from mortjax.readers.notes import caution, note
from mortjax.readers.numbers import holds_numbers, looks_numeric, rough_numbers
from mortjax.readers.options import Options, listing
from mortjax.readers.outlines import filled_in, sections
from mortjax.readers.refusals import NoTableError
from mortjax.readers.stacking import rows_where
from mortjax.readers.table import Table, position

_VALUES = ("value", "obsvalue", "count", "values", "valeur", "valor", "valore", "wert", "anzahl")
_SAMPLE = 500  # rows
_MOST_INDICATORS = 40
# For each quantity, or None if no name says which it is, its columns.
Columns = Mapping[str | None, list[int]]


def positions(table: Table, found: Layout, options: Options) -> list[Layout]:
    """The table's layouts. The axes are added to ``found`` as they are met, so that a refusal can show them."""
    named = {role: name for role, name in table.facts.columns.items() if name not in options.columns.values()}
    named |= {role: name for role, name in options.columns.items() if table.find(name) is not None}
    keys = _keys(table, named, down(found), options)
    by_age = "year" in keys or ("born" in keys and not any(map(is_year_heading, table.header)))
    axis = "year" if not by_age else "age" if "age" not in keys else None
    taken = {*keys.values(), *map(table.find, named.values())}
    headings = {
        i: split_heading(name, axis) for i, name in enumerate(table.header) if name and i not in taken
    }
    spread = _spread(table, headings, options)
    if axis and spread:
        found.setdefault("born" if axis == "year" and "born" in across(found) else axis, found["header"])
        if axis == "year" and not keys.keys() & {"age", "born"}:
            keys["age"] = _unnamed_ages(table, spread)
    found |= {role: columns_at([column]) for role, column in keys.items() if role not in found}
    _refuse_without_ages(table, keys, found)
    _warn_of_odd_columns(table, keys, spread)
    table = rows_where(filled_in(table, keys.values()), options.where, strict=False)
    for role in ("sex", "year"):
        if (
            role not in found
            and not (role == "year" and "born" in found)
            and sections(table, role) is not None
        ):
            found[role] = "sections"

    first, last = table.lines[0], ""
    if spread and (inner := keys.get("age" if axis == "year" else "year")) is not None:
        rows = np.flatnonzero(table.each(inner, lambda label: bool(re.search(r"\d", label))))
        last = (
            table.lines[rows[-1]] if len(rows) and rows[-1] + 1 < len(table.lines) else ""
        )  # then come notes
    layouts = []
    for chosen, more in _numbers(table, found, spread, headings, named, options):
        ranges: Layout = {}
        for said, columns in chosen.items():
            name = next(iter(more.get("where", {}).values()), table.header[columns[0]])
            ranges[quantity_of(table, said, name, options)] = columns_at(columns, first, last)
        layouts.append(ranges | more | found)
    used = " ".join([*table.header, *(label for x in layouts for label in x.get("where", {}).values())])
    for role, name in options.columns.items():
        is_across = name == "heading" or (spread and role in ("age", "year"))
        if role in named or is_across or plain(name) in plain(used):
            (options.unmatched or set()).discard(role)
        elif options.unmatched is None:
            table.column(name)
    return layouts


def _keys(table: Table, named: Mapping[str, str], stated: dict[str, int], options: Options) -> dict[str, int]:
    """The columns of age, year, sex and population: as the caller or the publisher said, or by their names."""
    keys = {role: table.column(name) for role, name in named.items() if role in KEYS} | stated
    taken = {*map(table.find, [*named.values(), *options.sum_over]), *stated.values()}
    names = {i: name for i, name in enumerate(table.header) if i not in taken}
    for role in (role for role in (*KEYS, "born") if role not in keys):
        usual = ([i for i in names if plain(names[i]) == name] for name in NAMES[role])
        found = ([i for i in some if not _is_head_count(table, i)] for some in usual)
        best = next(filter(None, found), [i for i in names if key_named(names[i]) == role][:1])
        if len(best) > 1:
            raise DataError(
                f"{table.name} has two columns called {names[best[0]]!r}, which differ. Say which is meant, as in "
                f"""layout='{{{role} = "{columns_at(best[:1])}"}}'."""
            )
        keys |= dict.fromkeys([role], best[0]) if best else {}
    if (
        "born" in keys
        and "born" not in stated
        and not any(map(YEAR.fullmatch, table.labels(keys["born"])[1]))
    ):
        del keys["born"]  # it names the row of years, or groups that are no years
    if {"age", "year"} <= keys.keys() and "born" not in stated:
        keys.pop("born", None)  # it may still tell Lexis triangles apart
    return keys


def _is_head_count(table: Table, column: int) -> bool:
    """Whether a column called "population" holds numbers, and not names."""
    return plain(table.header[column]) in NAMES["exposure"] and holds_numbers(table.cells[:, column])


def _sex_column(table: Table, keys: Mapping[str, int]) -> int | None:
    """Under any name or none, a column of nothing but sexes is the sex."""
    inner = keys.get("age", keys.get("year", keys.get("born", 0)))
    data = table.each(inner, lambda label: bool(is_age(label) or YEAR.fullmatch(label)))
    for i in range(len(table.header)):
        if i not in keys.values() and not looks_numeric(table.cells[len(table.cells) // 2, i]):
            labels = set(table.each(i, str)[data])
            sexes = set(map(known_sex, labels))
            if None not in sexes and (
                {"female", "male"} <= sexes or (sexes - {"total"} and min(map(len, labels)) > 2)
            ):
                return i
    return None


def _spread(table: Table, headings: dict[int, Heading], options: Options) -> dict[int, Heading]:
    """The columns that are each of one year, or of one age."""
    spread = {i: heading for i, heading in headings.items() if heading.label}
    if any(not heading.rest for heading in spread.values()):  # so "Change since 2010" is no column of data
        return {i: h for i, h in spread.items() if not h.rest or is_year_heading(table.header[i])}
    return spread if len(spread) > 1 or any(is_year_heading(table.header[i]) for i in spread) else {}


def _warn_of_odd_columns(table: Table, keys: Mapping[str, int], spread: Mapping[int, Heading]) -> None:
    """Warn of numbers among the columns of years or ages whose own heading is none, as when it is mistyped."""
    among = range(max(keys.values(), default=0) + 1, max(spread, default=0))
    named = (
        i for i in among if i not in spread and not re.search("total|all|sum|code", plain(table.header[i]))
    )
    if odd := [i for i in named if not is_flag(table.header[i]) and holds_numbers(table.cells[:, i])]:
        caution(
            table.name, f"left out the numbers in {columns_at(odd)}, which have no year or age above them."
        )


def _unnamed_ages(table: Table, spread: dict[int, Heading]) -> int:
    """The column of ages: one with labels such as 85+, or else the last unnamed one before the years."""
    unnamed = [
        i
        for i, name in enumerate(table.header)
        if i not in spread and not any(plain(name) in NAMES[role] for role in (*KEYS, *QUANTITIES))
    ]
    ages = [i for i in unnamed if table.each(i, is_age).mean() > 0.5]
    labelled = [i for i in ages if table.each(i, lambda x: is_age(x) and not looks_numeric(x)).any()]
    left = [[i for i in some if i < min(spread)] for some in (ages, unnamed)]
    if found := labelled or left[0] or ages or left[1]:
        return found[-1]
    raise NoTableError(f"{table.name} has years in its header, but no column was found to hold ages.")


def _refuse_without_ages(table: Table, keys: Mapping[str, int], found: Layout) -> None:
    if "age" not in found and not {"born", "year"} <= found.keys():
        raise NoTableError(
            f"{table.name} has no column with a usual name for age; it has "
            f"{listing(filter(None, table.header), 20)}. Name it with columns={{'age': ...}}."
        )
    if "age" in keys and not any(map(is_age, labels := table.labels(keys["age"])[1])):
        raise NoTableError(
            f"{table.name} has no ages, such as 40, 1-4 or 85+, in {found.pop('age')}: it has {listing(labels, 3)}."
        )


def _numbers(
    table: Table,
    found: Layout,
    spread: dict[int, Heading],
    headings: dict[int, Heading],
    named: dict[str, str],
    options: Options,
) -> list[tuple[Columns, Layout]]:
    """For each layout its columns of numbers, and the keys that tell them apart."""
    keys = down(found)
    if "sex" not in found and (column := _sex_column(table, keys)) is not None:
        found["sex"], keys["sex"] = columns_at([column]), column
    free = {i: name for i, name in enumerate(table.header) if name and i not in keys.values()}
    asked = {role: table.column(name) for role, name in named.items() if role in QUANTITIES}
    values = (
        [table.column(named["value"])] if "value" in named else [i for i in free if plain(free[i]) in _VALUES]
    )
    if wanted := np.ravel(options.where.get("heading", [])).tolist() * (table.find("heading") is None):
        spread, headings = (
            {i: x for i, x in some.items() if {x.rest, *x.rest.split(LEVELS)} & {*wanted}}
            for some in (spread, headings)
        )
    if spread:
        chosen = _by_heading(table, spread, options)
        # Deaths and head counts may cover different years, so each has a layout. Rates need their deaths.
        parts = [chosen] if chosen.keys() == {"deaths", "rate"} else [{q: x} for q, x in chosen.items()]
        by_rows = [] if chosen else _by_indicator(table, free.keys() - spread.keys(), list(spread), options)
        numbers: list[tuple[Columns, Layout]] = (
            [(part, {}) for part in parts if part] or by_rows or [({None: list(spread)}, {})]
        )
        return [(part, more | _told_apart(part, spread, found, options)) for part, more in numbers]

    # Groups of columns side by side, such as deaths and exposure for each sex, unless one is of everyone.
    grouped = {
        i: x for i, x in headings.items() if LEVELS in table.header[i] or (x.sex and quantity_named(x.rest))
    }
    plain_names = {plain(free[i]) for i in free if i not in grouped and holds_numbers(table.cells[:, i])}
    of_everyone = asked or any(plain_names & {*NAMES[quantity]} for quantity in QUANTITIES)
    if not of_everyone and (chosen := _by_heading(table, grouped, options, whole=True)):
        return [(chosen, _told_apart(chosen, grouped, found, options))]
    if (
        values
        and not asked
        and (by_rows := _by_indicator(table, free.keys() - {*values}, values[:1], options))
    ):
        return by_rows
    if "value" in named and not asked:
        return [({None: values}, {})]
    if not (asked and asked.keys() <= table.facts.columns.keys()):
        asked = choose_measures(
            table.name, free, lambda i: rough_numbers(table.cells[:_SAMPLE, i]), asked, options
        )
    if asked:
        return [({quantity: [column] for quantity, column in asked.items()}, {})]

    sexed: dict[str | None, list[int]] = defaultdict(list)
    for i, name in free.items():
        if "sex" not in keys and (known_sex(name) or headers.sex_in(name)) and not is_flag(name):
            sexed[headers.quantity_in(name)].append(i)
    if sexed:
        by_rows = (
            _by_indicator(table, free.keys() - {*sexed[None]}, sexed[None], options) if None in sexed else []
        )
        return [(part, more | {"sex": found["header"]}) for part, more in by_rows or [(sexed, {})]]
    numeric = [i for i in free if holds_numbers(table.cells[:, i])]
    if values or (len(numeric) == 1 and (options.holds or plain(free[numeric[0]]) == "total")):
        return [({None: values[:1] or numeric}, {})]
    raise NoTableError(
        f"{table.name} has no column with a usual name for deaths, rates or probabilities of dying; it has "
        f"{listing(filter(None, table.header), 20)}. Name it with columns={{'deaths': ...}}, or as 'rate' or 'q'."
    )


def _by_heading(table: Table, headings: dict[int, Heading], options: Options, whole: bool = False) -> Columns:
    """The columns of each quantity to read, by the level of their names that says what they hold."""
    given = [name for role, name in options.columns.items() if role in QUANTITIES]
    columns: dict[str, list[int]] = defaultdict(list)
    for i, heading in headings.items():
        levels = [
            x for x in heading.rest.split(LEVELS) if quantity_named(x) or position(given, x) is not None
        ]
        name = levels[-1] if levels else heading.rest.rpartition(LEVELS)[2]
        columns[name if len(name) < 5 else name.casefold()].append(i)  # only the case tells lx from Lx
    names = list(columns)
    asked = {
        q: at
        for q in QUANTITIES
        if q in options.columns and (at := position(names, options.columns[q])) is not None
    }
    picked = choose_measures(
        table.name,
        dict(enumerate(names)),
        lambda at: rough_numbers(table.cells[:_SAMPLE, columns[names[at]][0]]),
        asked,
        options,
    )
    chosen: Columns = {quantity: columns[names[at]] for quantity, at in picked.items()}
    sexes = [{known_sex(headings[i].sex) for i in some} for some in chosen.values()]
    if whole and chosen and (shared := set.intersection(*sexes)) and (short := set.union(*sexes) - shared):
        caution(table.name, f"left out {listing(short)}, for lack of a column.")
        return {q: [i for i in some if known_sex(headings[i].sex) in shared] for q, some in chosen.items()}
    return chosen


def _told_apart(chosen: Columns, headings: dict[int, Heading], found: Layout, options: Options) -> Layout:
    """The axes, besides age and year, that the header must give for each column to be a cell of its own."""
    used = [[headings[i] for i in columns] for columns in chosen.values()]
    more = {"sex": found["header"]} if any(heading.sex for some in used for heading in some) else {}
    if options.columns.get("population") == "heading":
        more["population"] = found["header"]
    elif "heading" in options.sum_over or any(len({x[:2] for x in some}) < len({*some}) for some in used):
        more["heading"] = found["header"]
    return more


def _by_indicator(
    table: Table, free: set[int], values: list[int], options: Options
) -> list[tuple[Columns, Layout]]:
    """The rows of each quantity, if a column says what each row's numbers are."""
    asked = {role: name for role, name in options.columns.items() if role in QUANTITIES}
    for column in sorted(free):
        name, (codes, labels) = table.header[column], table.labels(column)
        if (
            len(labels) > _MOST_INDICATORS
            or name in options.sum_over
            or any(plain(name) in NAMES[x] for x in KEYS)
        ):
            continue
        named = {role: i for role, label in asked.items() if (i := position(labels, label)) is not None}
        names = {i: label for i, label in enumerate(labels) if len(label) > 1}  # a lone letter is a flag

        def numbers(code: int, codes: np.ndarray = codes) -> np.ndarray:
            return rough_numbers(table.cells[codes == code][:_SAMPLE, values].T.ravel()[:_SAMPLE])

        if chosen := choose_measures(table.name, names, numbers, named, options):
            if len(labels) > 1 or table.facts.publisher:
                note(
                    table.name,
                    f"read the rows whose {name} is {listing(labels[i] for i in chosen.values())}.",
                )
            return [({q: values}, {"where": {columns_at([column]): labels[i]}}) for q, i in chosen.items()]
        if any(headers.NOT_MORTALITY.search(headers.words(label)) for label in labels):
            raise NoTableError(
                f"{table.name} holds {listing(labels)}, and no deaths, rates or probabilities of dying."
            )
    return []
