"""Matching deaths with their exposure, for each population and sex."""

from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import PurePath

import numpy as np

from mortjax.data.labels import span_label
from mortjax.data.reading.blocks import Block
from mortjax.data.reading.options import Options, listing, warn
from mortjax.data.validation import refuse_swapped
from mortjax.errors import DataError

# The blocks of one population and sex: "deaths" and "exposure" on one grid, or "rate".
Series = dict[str, Block]


def pair_blocks(blocks: list[Block], options: Options) -> dict[tuple[str, str | None], Series]:
    """The series of each chosen population and sex."""
    by_place: dict[str, list[Block]] = defaultdict(list)
    for block in _with_places(blocks):
        by_place[str(block.place)].append(block)
    if absent := [place for place in options.places or () if place not in by_place]:
        raise DataError(f"There is no population {listing(absent)}; the data have {listing(by_place, 60)}.")
    return {
        (place, sex): _series(by_place[place], sex)
        for place in options.places or by_place
        for sex in options.sexes or _default_sexes(by_place[place])
    }


def _with_places(blocks: list[Block]) -> list[Block]:
    """Tables that name no population join the one that is named, unless they repeat each other."""
    named = {block.place for block in blocks} - {None}
    countries = {block.country for block in blocks}
    halves = len({(block.source, block.quantity) for block in blocks}) == len({b.quantity for b in blocks})
    if None not in countries and (halves or len(countries) == 1) and not _repeats(blocks):
        return [replace(block, place=blocks[0].place) for block in blocks]
    if len(named) <= 1 and not _repeats(blocks):
        place = named.pop() if named else _stem(blocks[0])
        return [replace(block, place=place) for block in blocks]
    return [replace(block, place=block.place or _stem(block)) for block in blocks]


def _repeats(blocks: list[Block]) -> bool:
    return max(Counter((block.quantity, block.sex) for block in blocks).values()) > 1


def _stem(block: Block) -> str:
    return PurePath(block.source).stem


def _default_sexes(blocks: list[Block]) -> list[str | None]:
    sexes = {block.sex for block in blocks}
    if None in sexes and len(sexes) > 2:
        unknown = next(block for block in blocks if block.sex is None)
        raise DataError(f"{unknown.source} does not say which sex it is for. Pass sex=.")
    return ["total"] if "total" in sexes else [*sorted(filter(None, sexes))] or [None]


def _series(blocks: list[Block], sex: str | None) -> Series:
    found: dict[str, Block] = {}
    for block in blocks:
        if block.sex in (sex, None):
            if block.quantity in found:
                raise DataError(
                    f"Both {found[block.quantity].source} and {block.source} give {block.quantity} for "
                    f"{block.place}. Read one of them (for a workbook, with sheet=)."
                )
            found[block.quantity] = block
    sexes = {block.sex for block in blocks}
    if sex == "total" and {"female", "male"} <= sexes and len(found) < len({b.quantity for b in blocks}):
        return _both_sexes(_series(blocks, "female"), _series(blocks, "male"))
    if not found:
        raise DataError(
            f"{blocks[0].source} has no data for sex={sex!r}; it has {listing(sorted(map(str, sexes)))}."
        )

    exposure = found.get("exposure") or found.get("january")
    events = found.get("deaths") or found.get("rate")
    if events is None:
        raise _lacking(next(iter(found.values())), "exposure", "deaths or rates")
    if exposure is None and "deaths" in found and "rate" in found:
        events, rate = _on_one_grid(events, found["rate"])
        if zeros := int((rate.values == 0).sum()):
            warn(f"{rate.source}: {zeros} zero rate(s) give no exposure, so those cells count as missing.")
        exposure = replace(rate, values=events.values / np.where(rate.values > 0, rate.values, np.nan))
    if exposure is None and "deaths" in found:
        raise _lacking(events, "deaths", "exposures")
    if events.quantity == "rate":
        _refuse_scaled(events)
    if exposure is None:
        return {"rate": events}

    events, exposure = _on_one_grid(events, exposure)
    if events.quantity == "rate":
        events = replace(events, values=np.where(exposure.values == 0, 0, events.values * exposure.values))
    try:
        refuse_swapped(events.values, exposure.values, events.ages)
    except DataError as error:
        raise DataError(f"{listing(dict.fromkeys([events.source, exposure.source]))}: {error}") from None
    return {"deaths": events, "exposure": exposure}


def _lacking(block: Block, held: str, needed: str) -> DataError:
    return DataError(
        f"{block.source} gives only {held} for {block.place}; the matching {needed} are needed too. "
        "Pass both, as in read_table(deaths, exposure), or their folder. If they are in this table, name "
        "them with columns=."
    )


def _refuse_scaled(rate: Block) -> None:
    young = rate.values[:, rate.ages < 90]
    if (young > 1).sum() > 0.1 * (~np.isnan(young)).sum():
        raise DataError(
            f"Many rates in {rate.source} are above 1. Divide rates per 1,000 or 100,000 by that number."
        )


def _both_sexes(female: Series, male: Series) -> Series:
    if "rate" in female or "rate" in male:
        raise DataError("Rates for the two sexes cannot be combined without exposures. Choose a sex.")
    pairs = {name: _on_one_grid(female[name], male[name]) for name in female}
    return {name: replace(one, values=one.values + other.values) for name, (one, other) in pairs.items()}


def _on_one_grid(one: Block, other: Block) -> tuple[Block, Block]:
    """Two blocks over the years that they share."""
    names = f"{one.source} and {other.source}"
    if one.country and other.country and one.country != other.country:
        raise DataError(f"{names} are for different populations: {one.country} and {other.country}.")
    groups = [set(map(span_label, block.ages, block.age_widths)) for block in (one, other)]
    same_but_open = (
        np.array_equal(one.ages, other.ages) and np.isinf([one.age_widths[-1], other.age_widths[-1]]).any()
    )
    if groups[0] != groups[1] and not same_but_open:
        raise DataError(
            f"{names} have different ages: only one has {listing(sorted(groups[0] ^ groups[1]), 4)}."
        )
    years, here, there = np.intersect1d(one.years, other.years, return_indices=True)
    if not len(years) or (one.year_widths[here] != other.year_widths[there]).any():
        raise DataError(f"{names} do not cover the same periods. Use files on one grid, such as 1x1.")
    if len(lost := np.setxor1d(one.years, other.years)):
        warn(f"Left out {len(lost)} year(s) that only one of {names} has: {listing(lost, 4)}.")
    widths = np.maximum(one.age_widths, other.age_widths)
    shared = {"years": years, "year_widths": one.year_widths[here], "age_widths": widths}
    return replace(one, values=one.values[here], **shared), replace(
        other, values=other.values[there], **shared
    )
