"""Age groups that overlap within a table, or differ between deaths and exposure."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mortjax.data.labels import infer_age_widths, is_age, parse_age, span_label
from mortjax.errors import DataError
from mortjax.readers.block import Block
from mortjax.readers.headers import held, text
from mortjax.readers.headings import is_older
from mortjax.readers.notes import caution, note
from mortjax.readers.numbers import looks_numeric
from mortjax.readers.options import listing
from mortjax.readers.table import Table

_USUAL_OPEN_AGE = 100


def with_open_age(table: Table) -> Table:
    """``Y_OPEN`` or ``older`` starts after the last age given in its year, so it fits only where that is the oldest."""
    if (age := table.roles.get("age")) is None or not (is_open := table.each(age, is_older)).any():
        return table
    columns = [table.roles[quantity] for quantity in held(table.roles)]
    given = np.any([table.each(i, looks_numeric) for i in columns], axis=0)
    if not (table.facts.publisher or given[is_open].any()):  # it is a remark
        return table
    said = text(table.cells[is_open.argmax(), age])
    labels = sorted(filter(is_age, table.labels(age)[1]), key=parse_age)
    lower, stated = np.reshape([*map(parse_age, labels)], (-1, 2)).T
    end_of = dict(zip(labels, lower + infer_age_widths(lower, stated), strict=True))
    ends = table.each(age, lambda label: end_of.get(label, -1))
    ends = np.where(given & np.isfinite(ends), ends, -1)
    if (start := int(ends.max())) < 0:
        raise DataError(
            f"{table.name} has {said} but no single ages, so where that group starts is unknown. Write it as in 85+."
        )

    keys = [
        table.labels(table.roles[key])[0]
        for key in ("year", "born", "population", "sex")
        if key in table.roles
    ]
    early = (
        is_open & given & (pd.Series(ends).groupby(keys or is_open * 0).transform("max").to_numpy() != start)
    )
    cells = table.cells.copy()
    cells[is_open, age], cells[np.ix_(early, columns)] = f"{start}+", ""
    say = note if table.facts.publisher and start == _USUAL_OPEN_AGE else caution
    say(table.name, f"{said} is taken to be {start}+, which is right if no older single ages were left out.")
    if early.any():
        caution(
            table.name,
            f"{early.sum()} value(s) of {said} start below age {start}, and are treated as missing.",
        )
    return replace(table, cells=cells)


def without_subtotals(table: Table, rows: pd.DataFrame) -> pd.DataFrame:
    """One population's rows, less groups such as ``75+`` that finer ones make up exactly."""
    start = rows["age"].to_numpy()
    end = start + np.nan_to_num(rows["age_width"].to_numpy(), nan=1, posinf=np.inf)
    groups = sorted(pd.DataFrame({0: start, 1: end}).drop_duplicates().itertuples(index=False, name=None))
    keep, dropped = np.ones(len(rows), dtype=bool), []
    for first, last in (group for group in groups if group[1] - group[0] > 1):
        reached = {first}
        for group in groups:
            if group[0] in reached and group != (first, last):
                reached.add(group[1])
        if last not in reached:
            continue
        own, years = (start == first) & (end == last), rows["year"]
        finer = (start >= first) & (end <= last) & ~own
        # A stray row, or a change of groups over the years, is no subtotal.
        if table.facts.publisher or years[own].nunique() == years[finer].nunique() == years.nunique():
            keep &= ~own
            dropped.append(span_label(int(first), last - first))
    if dropped:
        note(table.name, f"left out the ages {listing(dropped)}, which are sums of other rows.")
    return rows[keep]


def without_early_open_groups(source: str, rows: pd.DataFrame) -> pd.DataFrame:
    """One population's rows, less the open groups of years that end at a younger age than others do."""
    early = np.isinf(rows["age_width"].to_numpy()) & (rows["age"].to_numpy() < rows["age"].max())
    if early.any() and (early := early & (rows["age"] == rows.groupby("year")["age"].transform("max"))).any():
        groups = listing(f"{age:.0f}+" for age in np.unique(rows["age"][early]))
        caution(
            source, f"some years end in {groups} while others go on, so those cells are treated as missing."
        )
    return rows[~early] if early.any() else rows


def with_absent_groups(
    ages: np.ndarray, widths: np.ndarray, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A population's ages and stated widths, with those ``(group, 2)`` of the whole table that fill its gaps."""
    within = groups[inside := (groups[:, 0] >= ages[0]) & (groups[:, 0] <= ages[-1])]
    if len(within) == 1:  # a lone number has no neighbours of its own to give it a width
        return ages, infer_age_widths(*groups.T)[inside]
    own, shared = (
        x[:-1] + infer_age_widths(x, stated)[:-1] == x[1:] for x, stated in ((ages, widths), within.T)
    )
    by_chance = np.isnan(widths).all() and np.diff(ages).max(initial=0) not in (1, 5, 10)  # as 60, 62, 64 are
    if (own.all() and not by_chance) or not shared.all():
        return ages, widths
    return within[:, 0].astype(int), within[:, 1]


def on_shared_ages(one: Block, other: Block, oldest: int | None) -> tuple[Block, Block]:
    """Two blocks in the same age groups. Counts are summed into the finest groups that both can give."""
    bounds = [np.append(block.ages, block.ages[-1] + block.age_widths[-1]) for block in (one, other)]
    if np.array_equal(one.ages, other.ages) and np.array_equal(one.age_widths[:-1], other.age_widths[:-1]):
        last = one.age_widths[-1], other.age_widths[-1]
        if last[0] == last[1] or np.isinf(last).any():  # only one may say that the last age is open
            widths = np.maximum(one.age_widths, other.age_widths)
            return replace(one, age_widths=widths), replace(other, age_widths=widths)

    shared = np.intersect1d(bounds[0], bounds[1])
    # Where they end apart, a bare last age may be an open group, so it cannot be used.
    if bounds[0][-1] != bounds[1][-1]:
        shared = shared[shared < min(bounds[0][-1], bounds[1][-1])]
    enough = len(shared) > 1 and (
        bounds[0][-1] == bounds[1][-1] or (oldest is not None and oldest < shared[-1])
    )
    whole = all(
        np.array_equal(np.diff(ends), b.age_widths) for ends, b in zip(bounds, (one, other), strict=True)
    )
    if not (enough and whole and all(_can_sum(block, shared) for block in (one, other))):
        labels = [set(map(span_label, block.ages, block.age_widths)) for block in (one, other)]
        cure = (
            f"Choose ages=({shared[0]:.0f}, {shared[-1] - 1:.0f})"
            if len(shared) > 1 and whole and not enough
            else "Give both the same groups"
        )
        raise DataError(
            f"{one.source} and {other.source} have different ages: only one has "
            f"{listing(sorted(labels[0] ^ labels[1]), 4)}. {cure}."
        )
    return _summed(one, shared), _summed(other, shared)


def warn_of_closed_end(closed: Block, events: Block, exposure: Block) -> None:
    """Warn if the last age of ``closed`` was opened to match its pair, and its label or its rate denies that."""
    is_odd = closed.is_closed
    if events.quantity == "deaths" and len(events.ages) > 1:
        known = ~np.isnan(events.values + exposure.values)[:, -2:]
        died, lived = (block.values[:, -2:].sum(axis=0, where=known) for block in (events, exposure))
        due = died[0] * lived[1] / lived[0] if lived[0] else 0  # at the rate of the age before
        # An open group's deaths are about as many as the people at its first age.
        is_odd |= due > 100 and not 0.6 * due < died[1] < max(3 * due, 0.4 * lived[1])
    if is_odd:
        first, last = events.ages[[0, -1]]
        caution(
            closed.source,
            f"its last age, {span_label(last, closed.age_widths[-1])}, is paired with {last}+, but seems to leave out "
            f"older people. Pass ages=({first}, {last - 1}); or, if it has them, layout='{{open = true}}'.",
        )


def _can_sum(block: Block, bounds: np.ndarray) -> bool:
    inside = (block.ages >= bounds[0]) & (block.ages < bounds[-1])
    return block.quantity != "rate" or inside.sum() == len(bounds) - 1


def _summed(block: Block, bounds: np.ndarray) -> Block:
    starts = np.searchsorted(block.ages, bounds)
    ages, widths = bounds[:-1].astype(int), np.diff(bounds)
    if (merged := np.diff(starts) > 1).any():
        groups = listing(map(span_label, ages[merged], widths[merged]), 3)
        note(block.source, f"ages were summed into {groups}, to match the other table.")
    if starts[0]:
        note(block.source, f"ages below {ages[0]} were left out, since the other table lacks them.")
    values = np.add.reduceat(block.values[:, : starts[-1]], starts[:-1], axis=1)
    return replace(block, values=values, ages=ages, age_widths=widths)
