"""Which column is which, in long tables and HMD's layout of one column for each sex."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mortjax.data.labels import is_age, known_sex
from mortjax.errors import DataError
from mortjax.readers import headers
from mortjax.readers.headers import KEYS, NAMES, QUANTITIES, plain
from mortjax.readers.headings import is_flag
from mortjax.readers.measures import choose_measures
from mortjax.readers.notes import note
from mortjax.readers.numbers import holds_numbers, looks_numeric, rough_numbers
from mortjax.readers.options import Options, listing
from mortjax.readers.table import Table, position

_VALUES = ("value", "obsvalue", "count", "values", "valeur", "valor", "valore", "wert", "anzahl")
_SAMPLE = 500  # rows
_MOST_INDICATORS = 40


class Measure(NamedTuple):
    """A column of numbers; None where its name does not say."""

    column: int
    quantity: str | None
    sex: str | None = None


class Layout(NamedTuple):
    """The columns of a long table."""

    keys: dict[str, int]  # of age, year, sex and population
    measures: list[Measure]
    others: list[int]


def by_indicator(table: Table, options: Options) -> list[Table]:
    """A table for each quantity, if the numbers are in one column and another says what each row's is."""
    value = (
        table.find(table.facts.columns["value"]) if "value" in table.facts.columns else _value(table.header)
    )
    if value is None or any(role in QUANTITIES for role in table.facts.columns):
        return [table]
    asked = {role: name for role, name in options.columns.items() if role in QUANTITIES}
    if any(table.find(name) is not None for name in asked.values()):
        return [table]
    for column, name in enumerate(table.header):
        if column == value or not name or name in table.named(options).values() or name in options.sum_over:
            continue
        codes, labels = table.labels(column)
        if len(labels) > _MOST_INDICATORS or any(plain(name) in NAMES[role] for role in KEYS):
            continue
        named = {role: i for role, label in asked.items() if (i := position(labels, label)) is not None}
        names = {i: label for i, label in enumerate(labels) if len(label) > 1}  # a lone letter is a flag

        def numbers(code: int, codes: np.ndarray = codes) -> np.ndarray:
            return rough_numbers(table.cells[codes == code, value][:_SAMPLE])

        if chosen := choose_measures(table.name, names, numbers, named, options):
            (options.unmatched or set()).difference_update(named)
            if len(labels) > 1 or table.facts.publisher:
                note(
                    table.name,
                    f"read the rows whose {name} is {listing(labels[i] for i in chosen.values())}.",
                )
            return [
                _part(table, codes == code, value, column, quantity, labels[code])
                for quantity, code in chosen.items()
            ]
        if any(headers.NOT_MORTALITY.search(headers.words(label)) for label in labels):
            raise DataError(
                f"{table.name} holds {listing(labels)}, and no deaths, rates or probabilities of dying."
            )
    return [table]


def _part(table: Table, rows: np.ndarray, value: int, indicator: int, quantity: str, label: str) -> Table:
    header = list(table.header)
    header[value], header[indicator] = label, ""
    columns = {role: name for role, name in table.facts.columns.items() if role != "value"} | {
        quantity: label
    }
    return replace(table.rows(rows), header=header, facts=replace(table.facts, columns=columns))


def find_layout(table: Table, options: Options) -> Layout:
    """Give each column its role: as the caller or the publisher said, or else by its usual name."""
    names = [plain(name) for name in table.header]
    named = table.named(options)
    if any(role in QUANTITIES for role in table.facts.columns):  # the rest may be in other rows
        named = {role: name for role, name in named.items() if role in KEYS or table.find(name) is not None}
    roles = {role: table.column(name) for role, name in named.items()}
    (options.unmatched or set()).difference_update(
        role for role in named if named[role] == options.columns.get(role)
    )
    summed = {table.find(name) for name in options.sum_over}
    for role in KEYS:
        if role not in roles and (found := _key(table, role, {*roles.values(), *summed})) is not None:
            roles[role] = found
    keys = {role: roles.pop(role) for role in KEYS if role in roles}
    free = [i for i in range(len(names)) if names[i] and i not in keys.values()]

    value = roles.pop("value", None)
    if value is not None and not roles:
        measures = [Measure(value, None)]
    elif (
        any(role in QUANTITIES for role in table.facts.columns) and roles.keys() <= table.facts.columns.keys()
    ):
        measures = [Measure(column, quantity) for quantity, column in roles.items()]
    else:
        chosen = choose_measures(
            table.name,
            {i: table.header[i] for i in free},
            lambda i: rough_numbers(table.cells[:_SAMPLE, i]),
            roles,
            options,
        )
        measures = [Measure(column, quantity) for quantity, column in chosen.items()]
    measures = measures or _unnamed_measures(table, free, "sex" in keys, options)
    if "age" not in keys or not measures:
        lacking = "age" if "age" not in keys else "deaths"
        others = ", or as 'rate' or 'q' if it holds death rates or probabilities of dying" * (
            lacking == "deaths"
        )
        raise DataError(
            f"{table.name} has no column for {lacking}; it has {listing(filter(None, table.header), 20)}. "
            f"Name it with columns={{{lacking!r}: ...}}{others}."
        )
    used = {measure.column for measure in measures}
    codes = {f"{name}code" for name in names if name}  # CDC WONDER repeats each column as a code
    return Layout(keys, measures, [i for i in free if i not in used and names[i] not in codes])


def _key(table: Table, role: str, taken: set[int | None]) -> int | None:
    names = {i: plain(name) for i, name in enumerate(table.header) if i not in taken}
    for usual in NAMES[role]:
        found = [i for i, name in names.items() if name == usual]
        if usual in NAMES["exposure"]:  # a head count, or a name
            found = [i for i in found if not holds_numbers(table.cells[:, i])]
        if len(found) > 1:
            raise DataError(f"{table.name} has two columns called {table.header[found[0]]!r}. Rename one.")
        if found:
            return found[0]
    if role != "sex":
        return None
    # Under any name or none, a column of nothing but sexes is the sex.
    ages = next((i for i, name in enumerate(table.header) if headers.key_named(name) == "age"), None)
    for i in (
        i for i in names if ages is not None and not looks_numeric(table.cells[len(table.cells) // 2, i])
    ):
        labels = set(table.each(i, str)[table.each(ages, is_age)]) if ages is not None else set()
        sexes = set(map(known_sex, labels))
        if None not in sexes and (
            {"female", "male"} <= sexes or (sexes - {"total"} and min(map(len, labels)) > 2)
        ):
            return i
    return None


def _value(names: list[str]) -> int | None:
    return next((i for i, name in enumerate(names) if plain(name) in _VALUES), None)


def _unnamed_measures(table: Table, free: list[int], has_sex: bool, options: Options) -> list[Measure]:
    """A column for each sex, a column called "value", or the only column of numbers if its meaning is given."""
    sexes = {i: known_sex(table.header[i]) or headers.sex_in(table.header[i]) for i in free}
    sexes = {i: sex for i, sex in sexes.items() if sex and not is_flag(table.header[i])}
    if sexes and not has_sex:
        return [Measure(i, headers.quantity_in(table.header[i]), sex) for i, sex in sexes.items()]
    if (value := _value([name if i in free else "" for i, name in enumerate(table.header)])) is not None:
        return [Measure(value, None)]
    numeric = [i for i in free if holds_numbers(table.cells[:, i])]
    if len(numeric) == 1 and (options.holds or plain(table.header[numeric[0]]) == "total"):
        return [Measure(numeric[0], None)]
    return []
