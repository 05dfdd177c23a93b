"""Which of a table's numbers to use. A life table's dx, Lx and ex are not deaths and exposure."""

import re
from collections.abc import Callable, Mapping

import numpy as np

from mortjax.errors import DataError
from mortjax.readers.headers import COUNTS, NAMES, held, plain, quantity_named, scale_in
from mortjax.readers.headings import split_heading
from mortjax.readers.layout import columns_at
from mortjax.readers.notes import caution
from mortjax.readers.options import Options, listing

_SYMBOLS = frozenset(["dx", "ndx", "d", "ex", "e", "nx"])  # counts to some, and life-table columns to others
_COPY = re.compile(r"\.+\d\d?$")  # what pandas and R add to a name that repeats
_LONGEST_LIFE = 130
Numbers = Callable[[int], np.ndarray]


def choose_measures(
    source: str, names: Mapping[int, str], numbers: Numbers, named: Mapping[str, int], options: Options
) -> dict[str, int]:
    """The position of each quantity to read. Those in ``named`` win over any guess from ``names``."""
    free = {i: name for i, name in names.items() if i not in named.values()}
    free = {i: name for i, name in free.items() if plain(name) != "lx" or _is_survivors(name, numbers(i))}
    candidates = free

    def guesses(*quantities: str) -> dict[str, int]:
        return {q: i for q in quantities if q not in named and (i := _guess(source, q, free)) is not None}

    guessed = guesses("q", "survivors", "rate")
    found = {**guessed, **named}
    if "rate" in guessed and "q" in found and not _agree(numbers(found["rate"]), numbers(found["q"])):
        del found["rate"]  # M(x) is a commutation column
    elif (
        "rate" in guessed
        and "survivors" in found
        and _are_decrements(numbers(found["rate"]), numbers(found["survivors"]))
    ):
        del found["rate"]  # "Deaths per 100,000" are of the table's radix

    symbols = {plain(name): i for i, name in free.items()}
    lived = symbols.get("ex", symbols.get("e"))
    of_life = bool({"q", "survivors"} & found.keys() or {"px", "tx", "lx"} & {*map(plain, names.values())})
    if "rate" in found and lived is not None:  # an exposure times the rate gives the deaths, and ex does not
        implied = np.nansum([x * y for x, y in zip(numbers(found["rate"]), numbers(lived), strict=False)])
        died = [np.nansum(numbers(i)) for i, name in names.items() if quantity_named(name) == "deaths"]
        of_life |= not any(total < 2 * implied for total in died)
    expectancy = of_life and lived is not None and np.nanmax(numbers(lived), initial=0) <= _LONGEST_LIFE
    if named.keys() & COUNTS:
        free = {i: name for i, name in free.items() if not (expectancy and i == lived)}
    elif symbols.keys() & {"mx", "nmx"} and symbols.keys() & {"lx", "qx", "nqx"}:
        free = {}
    elif expectancy or ("survivors" in found and lived is None):
        free = {i: name for i, name in free.items() if plain(name) not in _SYMBOLS}
    counts = guesses("deaths", "exposure")
    if not (
        "deaths" in counts
        and "survivors" in found
        and _are_decrements(numbers(counts["deaths"]), numbers(found["survivors"]))
    ):
        found |= counts
    best = _best(found, named, options)
    pair = [i for quantity, i in counts.items() if best.get(quantity) == i and plain(names[i]) in _SYMBOLS]
    if len(pair) == 2 and not options.exposure_kind and _are_decrements(*map(numbers, pair)):
        falls, alive = (names[i] for i in pair)
        caution(
            source,
            f"its {falls} are the falls in its {alive} from age to age, as in commutation columns, but they are "
            "read as deaths and person-years. If they count a closed group of lives, pass exposure_kind='initial'.",
        )
    for quantity, read in best.items():
        if quantity not in named:
            _warn_of_twins(source, quantity, read, candidates)
    return best


def _stem(name: str) -> tuple[str, float]:
    """The name and unit that copies share. Actuaries write qx for men and qy for women."""
    return re.sub(r"^(n?[qmlde])y$", r"\1x", plain(_COPY.sub("", name))), scale_in(name, "q")


def _warn_of_twins(source: str, quantity: str, read: int, names: Mapping[int, str]) -> None:
    if twins := [i for i, name in names.items() if i != read and _stem(name) == _stem(names[read])]:
        other = columns_at(twins[:1]) if names[twins[0]] == names[read] else names[twins[0]]
        caution(
            source,
            f"of its columns {listing(names[i] for i in (read, *twins))}, only the first is read. They may be "
            f"for different sexes. Say which is meant, as in columns={{{quantity!r}: {other!r}}}.",
        )


def _best(found: dict[str, int], named: Mapping[str, int], options: Options) -> dict[str, int]:
    """One account of the deaths, with the exposure; or deaths and rates, which imply the exposure."""
    events = held(found.keys() - {"exposure"})
    asked = [q for q in events if q in named] or [
        q for q in events if q == options.holds and q not in ("deaths", "rate")
    ]
    alone = "exposure" not in found or ("exposure" not in named and {"deaths", "rate"} <= named.keys())
    if alone and {"deaths", "rate"} <= found.keys() and set(asked) <= {"deaths", "rate"}:
        return {quantity: found[quantity] for quantity in ("deaths", "rate")}
    if alone and not options.beside_exposure:
        events = [quantity for quantity in events if quantity != "deaths"] or events
    chosen = [*(asked or events)[:1], "exposure"]
    return {quantity: found[quantity] for quantity in held(found.keys() & chosen)}


def _guess(source: str, quantity: str, names: Mapping[int, str]) -> int | None:
    for usual in NAMES[quantity]:
        if found := [i for i, name in names.items() if plain(name) == usual]:
            if len(found) > 1 and quantity not in ("q", "survivors"):
                raise DataError(
                    f"{source} has two columns called {names[found[0]]!r}. Say which is meant by its letter, as in "
                    f"columns={{{quantity!r}: {columns_at(found[:1])!r}}}."
                )
            return found[0]
    if any(split_heading(name).sex for name in names.values()):
        return None  # "Total population" would be paired with one sex's deaths
    found = [i for i, name in names.items() if quantity_named(name) == quantity]
    if len({_stem(names[i]) for i in found}) > 1 and quantity != "survivors":
        raise DataError(
            f"{source} has several columns that could hold {quantity}: {listing(names[i] for i in found)}. "
            f"Choose one with columns={{{quantity!r}: ...}}."
        )
    return found[0] if found else None


def _is_survivors(name: str, values: np.ndarray) -> bool:
    """Whether a column is lx, not the person-years Lx. In capitals, only its radix can tell."""
    top = np.nanmax(values, initial=0)
    return name[0] == "l" or bool(top > 0 and np.log10(top) % 1 == 0)


def _agree(rates: np.ndarray, q: np.ndarray) -> bool:
    """Whether rates could give these probabilities, in age groups up to ten years wide."""
    size = min(len(rates), len(q))
    ratios = rates[:size] / np.where(q[:size] > 0, q[:size], np.nan)
    return not np.isfinite(ratios).any() or 0.05 < np.nanmedian(ratios) < 2


def _are_decrements(deaths: np.ndarray, survivors: np.ndarray) -> bool:
    """Whether the deaths are those of the life table itself."""
    size = min(len(deaths), len(survivors))
    gaps = abs(deaths[: size - 1] + np.diff(survivors[:size]))
    return size > 2 and np.mean(gaps <= 1.5e-5 * np.nanmax(survivors, initial=0)) > 0.6
