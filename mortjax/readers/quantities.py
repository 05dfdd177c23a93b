"""Proposing which of a table's columns, or which of its rows, hold each quantity."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from mortjax.data.labels import known_sex
from mortjax.readers import headers
from mortjax.readers.headers import KEYS, NAMES, QUANTITIES, plain, quantity_named
from mortjax.readers.headings import LEVELS, Heading, is_flag
from mortjax.readers.layout import Layout, columns_at, down
from mortjax.readers.measures import choose_measures
from mortjax.readers.notes import caution, note
from mortjax.readers.numbers import holds_numbers, rough_numbers
from mortjax.readers.options import Options, listing
from mortjax.readers.refusals import NoTableError
from mortjax.readers.table import Table, position

_VALUES = ("value", "obsvalue", "count", "values", "valeur", "valor", "valore", "wert", "anzahl")
_SAMPLE = 500  # rows
_MOST_INDICATORS = 40
Columns = Mapping[str | None, list[int]]  # by quantity, which is None if no name says what it is
Parts = list[tuple[Columns, Layout]]  # for each layout its columns, and the further keys that it needs


def in_wide(table: Table, found: Layout, spread: dict[int, Heading], options: Options) -> Parts:
    """The numbers of a table whose ``spread`` columns are each of one year or one age."""
    parts: Parts = [({None: list(spread)}, {})]
    if (chosen := _by_heading(table, spread, options)).keys() == {"deaths", "rate"}:
        parts = [(chosen, {})]
    elif chosen:  # deaths and head counts may cover different years, so each has a layout
        parts = [({quantity: columns}, {}) for quantity, columns in chosen.items()]
    else:
        parts = _by_indicator(table, found, list(spread), options) or parts
    return [(part, more | _told_apart(part, spread, found, options)) for part, more in parts]


def side_by_side(table: Table, found: Layout, headings: dict[int, Heading], options: Options) -> Parts:
    """Groups of columns, such as deaths and exposure for each sex; none if another column is of everyone."""
    grouped = {
        i: x for i, x in headings.items() if LEVELS in table.header[i] or (x.sex and quantity_named(x.rest))
    }
    others = {plain(table.header[i]) for i in headings.keys() - grouped if holds_numbers(table.cells[:, i])}
    if any(others & {*NAMES[x]} for x in QUANTITIES) or not (chosen := _by_heading(table, grouped, options)):
        return []
    sexes = [{known_sex(grouped[i].sex) for i in columns} for columns in chosen.values()]
    if (shared := set.intersection(*sexes)) and (short := set.union(*sexes) - shared):
        caution(table.name, f"left out {listing(short)}, for lack of a column.")
        chosen = {key: [i for i in x if known_sex(grouped[i].sex) in shared] for key, x in chosen.items()}
    return [(chosen, _told_apart(chosen, grouped, found, options))]


def in_long(table: Table, found: Layout, named: dict[str, int], options: Options) -> Parts:
    """The numbers of a table with a row for each age and year. ``named`` has the columns that are already known."""
    free = {i: name for i, name in enumerate(table.header) if name and i not in down(found).values()}
    numeric = [i for i in free if holds_numbers(table.cells[:, i])]
    asked = {role: column for role, column in named.items() if role in QUANTITIES}
    usual = (*_VALUES, "total") if len(numeric) == 1 and "sex" in found else _VALUES
    values = [named["value"]] if "value" in named else [i for i in free if plain(free[i]) in usual][:1]
    if values and not asked and ((parts := _by_indicator(table, found, values, options)) or "value" in named):
        return parts or [({None: values}, {})]
    if not (asked and asked.keys() <= table.roles.keys()):
        asked = choose_measures(table.name, free, lambda i: _sample(table.cells[:, i]), asked, options)
    if asked:
        return [({quantity: [column] for quantity, column in asked.items()}, {})]

    sexed: dict[str | None, list[int]] = defaultdict(list)
    for i, name in free.items():
        if "sex" not in down(found) and (known_sex(name) or headers.sex_in(name)) and not is_flag(name):
            sexed[headers.quantity_in(name)].append(i)
    if sexed:
        parts = _by_indicator(table, found, sexed[None], options) if None in sexed else []
        return [(part, more | {"sex": found["header"]}) for part, more in parts or [(sexed, {})]]
    if values or (len(numeric) == 1 and options.holds):
        return [({None: values or numeric}, {})]
    raise NoTableError(
        f"{table.name} has no column with a usual name for deaths, rates or probabilities of dying; it has "
        f"{listing(filter(None, table.header), 20)}. Name it with columns={{'deaths': ...}}, or as 'rate' or 'q'."
    )


def _sample(cells: np.ndarray) -> np.ndarray:
    return rough_numbers(cells[:_SAMPLE].T.ravel()[:_SAMPLE])


def _asked(names: list[str], options: Options) -> dict[str, int]:
    """Where among some names are those that ``columns=`` gives for quantities."""
    found = {role: position(names, name) for role, name in options.columns.items() if role in QUANTITIES}
    return {role: at for role, at in found.items() if at is not None}


def _by_heading(table: Table, headings: dict[int, Heading], options: Options) -> Columns:
    """The columns of each quantity to read, by the level of their names that says what they hold."""
    columns: dict[str, list[int]] = defaultdict(list)
    for i, heading in headings.items():
        levels = heading.rest.split(LEVELS)
        telling = [x for x in levels if quantity_named(x) or _asked([x], options)]
        chances = [x for x in telling if quantity_named(x) == "q"]  # whose unit may be called "rate"
        name = (chances or telling or levels)[-1]
        columns[name if len(name) < 5 else name.casefold()].append(i)  # only the case tells lx from Lx
    names, groups = list(columns), list(columns.values())
    picked = choose_measures(
        table.name,
        dict(enumerate(names)),
        lambda at: _sample(table.cells[:, groups[at]]),
        _asked(names, options),
        options,
    )
    return {quantity: groups[at] for quantity, at in picked.items()}


def _told_apart(chosen: Columns, headings: dict[int, Heading], found: Layout, options: Options) -> Layout:
    """The axes, besides age and year, that the header must give for each column to be a cell of its own."""
    used = [[headings[i] for i in columns] for columns in chosen.values()]
    more = {"sex": found["header"]} if any(heading.sex for some in used for heading in some) else {}
    if options.columns.get("population") == "heading":
        more["population"] = found["header"]
    elif "heading" in options.sum_over or any(len({x[:2] for x in some}) < len({*some}) for some in used):
        more["heading"] = found["header"]
    return more


def _by_indicator(table: Table, found: Layout, values: list[int], options: Options) -> Parts:
    """The rows of each quantity, if a column says what each row's numbers are."""
    for column, name in enumerate(table.header):
        is_key = column in down(found).values() or any(plain(name) in NAMES[role] for role in KEYS)
        if not name or is_key or column in values or name in options.sum_over:
            continue
        codes, labels = table.labels(column)
        if len(labels) > _MOST_INDICATORS:
            continue
        names = {i: label for i, label in enumerate(labels) if len(label) > 1}  # a lone letter is a flag

        def numbers(code: int, codes: np.ndarray = codes) -> np.ndarray:
            return _sample(table.cells[np.ix_(codes == code, values)])

        if chosen := choose_measures(table.name, names, numbers, _asked(labels, options), options):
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
