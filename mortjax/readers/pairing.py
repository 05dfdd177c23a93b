"""Matching deaths with their exposure, for each population and sex."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations
from pathlib import PurePath
from typing import Any

import numpy as np

from mortjax.data.validation import FORCE, refuse_swapped
from mortjax.data.words import name_key, one_spelling
from mortjax.errors import DataError
from mortjax.readers.age_groups import on_shared_ages, warn_of_closed_end
from mortjax.readers.block import Block
from mortjax.readers.head_counts import central_exposure
from mortjax.readers.headers import words
from mortjax.readers.options import Options, listing, warn
from mortjax.readers.probabilities import unit_advice

# The blocks of one population and sex: "deaths" and "exposure" on one grid, or "rate".
Series = dict[str, Block]


def pair_blocks(blocks: list[Block], options: Options) -> dict[tuple[str, str | None], Series]:
    """The series of each chosen population and sex."""
    by_place = _by_place(_with_places(blocks))
    if len(by_place) == 1:
        _warn_of_areas(blocks)
    spelt = {name_key(place): place for place in by_place}
    places = [
        place if place in by_place else spelt.get(name_key(place), place) for place in options.places or ()
    ]
    if absent := [place for place in places if place not in by_place]:
        raise DataError(f"There is no population {listing(absent)}; the data have {listing(by_place, 60)}.")
    return {
        (place, sex): _series(by_place[place], sex, options.oldest)
        for place in places or _complete(by_place)
        for sex in _sexes(by_place[place], options.sexes)
    }


def _warn_of_areas(blocks: list[Block]) -> None:
    """Warn if one of the tables that make up a population is of a region that another does not name."""
    for one, other in permutations({block.quantity: block for block in blocks}.values(), 2):
        said = {*words(f"{other.place} {other.title}").split()}
        for area in one.areas:
            if not {*(re.findall(r"[^\W\d]+", words(area)) or words(area).split())} <= said:  # less its code
                warn(
                    f"{one.source} is for {area!r}, but is paired with {other.source}, which does not name it. If "
                    f"""they are of one place, pass layout='{{population = "={area}"}}'."""
                )
                return


def _by_place(blocks: list[Block]) -> dict[str, list[Block]]:
    """Names that differ only in case are one population, unless each has all that it needs."""
    by_place: dict[str, list[Block]] = defaultdict(list)
    for block in blocks:
        by_place[str(block.place)].append(block)
    for old, new in one_spelling(by_place).items():
        if old != new and not _repeats(by_place[old] + by_place[new]):
            by_place[new] += by_place.pop(old)
    return by_place


def _complete(by_place: dict[str, list[Block]]) -> list[str]:
    """The populations to read. Two tables of many countries seldom list just the same ones."""
    held = {place: {block.quantity for block in blocks} for place, blocks in by_place.items()}
    halves = [place for place in held if held[place] in ({"deaths"}, {"exposure"})]
    whole = [place for place in held if place not in halves]
    if not whole and len({*map(min, held.values())}) > 1:
        died, lived = (next(x for x in held if held[x] == {quantity}) for quantity in ("deaths", "exposure"))
        raise DataError(
            f"{by_place[lived][0].source} has the exposure of {lived!r}, but the deaths are of {died!r}. If those "
            f"""are one population, pass layout='{{population = "={died}"}}'."""
        )
    shared = {block.source for place in whole for block in by_place[place]}
    if not halves or any(block.source not in shared for place in halves for block in by_place[place]):
        return list(by_place)
    warn(f"Left out {listing(halves)}, for which only one of deaths and exposure is given.")
    return whole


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


def _sexes(blocks: list[Block], asked: tuple[str, ...] | None) -> Sequence[str | None]:
    sexes = {block.sex for block in blocks}
    chosen: Any = asked or (["total"] if "total" in sexes else [*sorted(filter(None, sexes))] or [None])
    unknown = next((block.source for block in blocks if block.sex is None), None)
    if unknown and len(asked or sexes - {None}) > 1:
        raise DataError(
            f"{unknown} does not say which sex it is for. Pass that one sex as sex=, which is 'total' if "
            "it counts both together."
        )
    if unknown and (sex := chosen[0]) in ("female", "male"):
        doubt = f"{unknown} names no sex, and is taken to be for {sex}s alone."
        if not asked:
            warn(f"{doubt} If it is, pass sex={sex!r}.")
        elif {"female", "male"} <= sexes or any(block.among_sexes for block in blocks):
            warn(f"{doubt} If it is, say so in its title or a column. If it counts both, pass sex='total'.")
    return chosen


def _series(blocks: list[Block], sex: str | None, oldest: int | None) -> Series:
    found: dict[str, Block] = {}
    # Exposure that is given as such is better than any from head counts.
    given = any(block.quantity == "exposure" and block.kind == "central" for block in blocks)
    blocks = [block for block in blocks if not given or block.kind not in ("january", "december")]
    for block in blocks:
        if block.sex in (sex, None):
            if block.quantity in found:
                raise DataError(
                    f"Both {found[block.quantity].source} and {block.source} give {block.quantity} for "
                    f"{block.place}. Read one of them (for a workbook, with sheet=)."
                )
            found[block.quantity] = block
    for quantity in dict.fromkeys(block.quantity for block in blocks if block.quantity not in found):
        by_sex = {block.sex: block for block in blocks if block.quantity == quantity}
        if sex == "total" and {"female", "male"} <= by_sex.keys():
            if quantity == "rate":
                return _both_sexes(_series(blocks, "female", oldest), _series(blocks, "male", oldest))
            found |= _both_sexes({quantity: by_sex["female"]}, {quantity: by_sex["male"]})
        elif quantity != "rate" or len(found) < 2:
            raise DataError(
                f"{next(iter(by_sex.values())).source} has no data for sex={sex!r}; it has "
                f"{listing(sorted(map(str, by_sex)))}."
            )

    exposure = found.get("exposure")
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

    closed = [block for block in (events, exposure) if np.isfinite(block.age_widths[-1])]
    events, exposure = _on_one_grid(events, exposure, oldest)
    if closed and np.isinf(events.age_widths[-1]) and (oldest is None or oldest >= events.ages[-1]):
        warn_of_closed_end(closed[0], events, exposure)
    if events.quantity == "deaths":
        sources = " and ".join(dict.fromkeys([events.source, exposure.source]))
        refuse_swapped(events.values, exposure.values, events.ages, sources)
    exposure = central_exposure(events, exposure)
    if events.quantity == "rate":
        events = replace(events, values=np.where(exposure.values == 0, 0, events.values * exposure.values))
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
        fault = f"Many rates in {rate.source} are above 1."
        if rate.kind == FORCE:
            fault = (
                f"Many probabilities of dying in {rate.source} are above 0.6. If they are of surviving, "
                "subtract them from one."
            )
        raise DataError(f"{fault} {unit_advice(rate)} If they are not rates, say what they are with holds=.")


def _both_sexes(female: Series, male: Series) -> Series:
    if "rate" in female or "rate" in male:
        raise DataError("Rates for the two sexes cannot be combined without exposures. Choose a sex.")
    pairs = {name: _on_one_grid(female[name], male[name]) for name in female}
    return {name: replace(one, values=one.values + other.values) for name, (one, other) in pairs.items()}


def _on_one_grid(one: Block, other: Block, oldest: int | None = None) -> tuple[Block, Block]:
    """Two blocks over the years and ages that they share."""
    names = f"{one.source} and {other.source}"
    if one.country and other.country and one.country != other.country:
        raise DataError(f"{names} are for different populations: {one.country} and {other.country}.")
    one, other = on_shared_ages(one, other, oldest)
    years, here, there = np.intersect1d(one.years, other.years, return_indices=True)
    if not len(years) or (one.year_widths[here] != other.year_widths[there]).any():
        raise DataError(f"{names} do not cover the same periods. Use files on one grid, such as 1x1.")
    if len(lost := np.setxor1d(one.years, other.years)):
        warn(f"Left out {len(lost)} year(s) that only one of {names} has: {listing(lost, 4)}.")
    shared: dict[str, Any] = {"years": years, "year_widths": one.year_widths[here]}
    return replace(one, values=one.values[here], **shared), replace(
        other, values=other.values[there], **shared
    )
