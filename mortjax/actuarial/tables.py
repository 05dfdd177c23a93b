"""The rates that apply to each of a scheme's records: one closed table for each sex or rating group."""

import json
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mortjax.actuarial import lives, schedules
from mortjax.data.labels import known_sex
from mortjax.data.words import name_key
from mortjax.errors import DataError, SlipWarning
from mortjax.lifetables.closure import Closure
from mortjax.lifetables.forces import from_q, is_certain, to_q
from mortjax.lifetables.table import Grid, single_age_table
from mortjax.readers.headers import plain
from mortjax.readers.options import listing
from mortjax.readers.policies.records import Records
from mortjax.results.stored import fitted_rates

DRAWS = ("chain", "draw")
#: Joins the levels of several factors into the name of a population.
JOINER = ", "
#: The coordinate that names, in JSON, the columns whose levels those are.
FACTORS = "factors"
_SEXES = {"female", "male"}
_DRAWS_AT_ONCE = 50
_LEAST_Q = 1e-300


class Table(NamedTuple):
    """Forces of mortality ``(..., year, age)`` by single years and ages, whose edges hold beyond them."""

    force: np.ndarray
    first_year: int
    first_age: int

    def at(self, years: np.ndarray, ages: np.ndarray) -> np.ndarray:
        """The forces ``(..., len(years), len(ages))``."""
        rows = np.clip(years - self.first_year, 0, self.force.shape[-2] - 1)
        return self.force[..., rows[:, None], np.clip(ages - self.first_age, 0, self.force.shape[-1] - 1)]


@dataclass(frozen=True)
class Source:
    """One population's rates ``([chain, draw], year, age)``. A table by age alone has the one year 0."""

    rates: xr.DataArray
    grid: Grid

    @classmethod
    def of(cls, rates: xr.DataArray, closure: Closure = "kannisto") -> "Source":
        """From one population of the output of `as_table`."""
        if rates.sizes.get("year", 1) == 1:
            rates = rates.isel(year=0, missing_dims="ignore").drop_vars(
                ["year", "year_width"], errors="ignore"
            )
            rates = rates.expand_dims(year=[0])
        return cls(rates.transpose(..., "year", "age"), schedules.checked_grid(rates, closure))

    @property
    def is_fixed(self) -> bool:
        """Whether one table holds for every year."""
        return self.rates.sizes["year"] == 1

    @property
    def draws(self) -> int:
        """How many there are, in all chains."""
        return int(np.prod(self.rates.shape[:-2]))

    @property
    def years(self) -> np.ndarray:
        """The single calendar years."""
        return schedules.single_years(self.rates)

    def blocks(self) -> Iterator[np.ndarray]:
        """The closed tables ``(draw, year, age)``, some draws at a time."""
        values, step = self.rates.values, schedules.calendar(self.rates)[1]
        for _, index in schedules.chunks(values, 2, _DRAWS_AT_ONCE):
            table = single_age_table(values[None][index].astype(float, copy=False), self.grid)
            yield table if step == 1 else np.repeat(table, step, axis=1)

    @cached_property
    def central(self) -> Table:
        """The geometric mean of each q over the draws, which a multiple of the table multiplies exactly."""
        if self.draws == 1:
            force = next(self.blocks())[0]
        else:
            mean = sum(log_q(block).sum(0) for block in self.blocks()) / self.draws
            force = from_q(np.exp(mean))
        return Table(force, int(self.years[0]), int(self.grid.ages[0]))

    @property
    def oldest(self) -> int:
        """The oldest age at which anyone can be alive."""
        ended = is_certain(self.central.force).all(0)
        return int(self.grid.single_ages[ended.argmax()]) if ended.any() else lives.oldest_age(self.grid)


def log_q(force: np.ndarray) -> np.ndarray:
    """The log of the probability of dying, which stays finite where nobody dies."""
    return np.log(np.maximum(to_q(force), _LEAST_Q))


def as_table(source: Any) -> xr.DataArray:
    """`schedules.as_rates` as ``([chain, draw], [population], [year], age)``, so that draws pair by position."""
    rates, dims = schedules.as_rates(source), (*DRAWS, "population", "year", "age")
    if others := set(rates.dims) - set(dims):
        raise DataError(
            f"A table has no place for the dimension {others.pop()!r}. Select along it, or rename it 'population'."
        )
    return rates.transpose(*dims, missing_dims="ignore")


def rates_of(source: Any) -> xr.DataArray:
    """`as_table`, which also takes a fit for its fitted rates."""
    is_fit = hasattr(source, "posterior") and not hasattr(source, "predictions")
    return as_table(fitted_rates(source) if is_fit else source)


def by_population(given: Any) -> dict[str, xr.DataArray]:
    """Each population's rates by name, from a mapping or from rates over ``population``. A lone one has no name."""
    if isinstance(given, Mapping) and not isinstance(given, xr.Dataset) and not hasattr(given, "groups"):
        named = {
            JOINER.join(map(str, key)) if isinstance(key, tuple) else str(key): x for key, x in given.items()
        }
        if not named:
            raise DataError("Give the rates by name, as in {'female': ..., 'male': ...}.")
        return {name: own_population(rates_of(one), name) for name, one in named.items()}
    rates = rates_of(given)
    if rates.sizes.get("population", 1) == 1:
        return {"": rates.isel(population=0, missing_dims="ignore")}
    names = rates["population"].values.astype(str).tolist()
    if "sex" in rates.coords and sorted(np.ravel(rates["sex"])) == ["female", "male"]:
        names = rates["sex"].values.tolist()  # "Sweden female" is for women
    return {name: rates.isel(population=i) for i, name in enumerate(names)}


def own_population(values: xr.DataArray, name: str, sex: str | None = None) -> xr.DataArray:
    """The population of this name, or else the only one of its sex, or else the only one."""
    if values.sizes.get("population", 1) == 1:
        return values.isel(population=0, missing_dims="ignore")
    names = values["population"].values.astype(str)
    sexes = np.broadcast_to(values["sex"], names.shape) if "sex" in values.coords else names
    sex = sex or next(filter(None, map(known_sex, name.split(JOINER))), None)
    for found in (names == name, np.array([sex is not None and known_sex(one) == sex for one in sexes])):
        if found.sum() == 1:
            return values.isel(population=found.argmax())
    raise DataError(
        f"Cannot tell which of the populations {listing(names)} goes with {name or sex or 'this table'!r}. "
        "Select one with .sel(population=...), or give the table a coordinate 'sex'."
    )


class Assignment(NamedTuple):
    """For each record, the position of its own table among the names, and that of the other sex or else -1."""

    own: np.ndarray
    other: np.ndarray


def assign(records: Records, sources: Mapping[str, Source], sex: str | None) -> Assignment:
    """Match records to tables. Each part of a table's name is a sex, or a label in one of the records' columns."""
    count, names = len(records.frame), list(sources)
    if names in ([], [""]):
        return Assignment(np.zeros(count, int), np.zeros(count, int))
    rated = _rating_columns(records, sources[names[0]].rates)
    parts = _parts(rated, names)
    keys, own, other = np.zeros(len(names), int), np.zeros(count, int), np.zeros(count, int)
    has_other = True
    # The factors of a graduation end its names, in their order.
    factors = [] if rated is records else list(rated.frame.columns)
    for at, labels in enumerate(zip(*parts, strict=True), len(factors) - len(parts[0])):
        sexes = set(map(known_sex, labels))
        if at >= 0 and ({*map(name_key, labels)} - _SEXES) & {*map(name_key, records.labels(factors[at])[1])}:
            column = factors[at]
        elif sexes <= _SEXES or sexes == {*_SEXES, "total"}:
            column = _sex_column(records, sex)
        else:
            column = _column_with(rated, labels)
        # A column of sexes may have a third label, or codes such as 1 and 2. Spouses swap the first two.
        is_sex = plain(column) in map(plain, _sex_columns(records, sex))
        spell = one_name if is_sex else name_key
        levels = list(dict.fromkeys(map(spell, labels)))
        if is_sex and sexes & _SEXES:
            levels = list(dict.fromkeys(["female", "male", *levels]))
        elif is_sex and len(levels) != 2:
            has_other = is_sex = False
        codes, written = records.labels(column)
        level = np.array([levels.index(spell(x)) if spell(x) in levels else -1 for x in written])[codes]
        unknown = [written[i] for i in np.unique(codes[level < 0])]
        records.refuse(
            level < 0,
            f"{column!r} is {listing(unknown)}, for which there is no table",
            f"Make it one of {listing(dict.fromkeys(labels))}",
        )
        keys = keys * len(levels) + [levels.index(spell(label)) for label in labels]
        own = own * len(levels) + level
        other = other * len(levels) + np.where(is_sex & (level < 2), 1 - level, level)
    if len(set(keys)) < len(keys):
        raise DataError(f"Two of the tables {listing(names)} are for the same lives. Keep one.")
    position = np.full(max(own.max(), other.max(), keys.max()) + 1, -1)
    position[keys] = np.arange(len(keys))
    records.refuse(position[own] < 0, "there is no table for such a life", f"Add one to {listing(names)}")
    return Assignment(position[own], np.where(has_other, position[other], -1))


def one_name(label: str) -> str:
    """What all spellings of a label share, with "F" and "women" as "female"."""
    return known_sex(label) or name_key(label)


def sex_of(values: xr.DataArray) -> str | None:
    """The sex that one population's rates or improvements are for, if they say so and it is not both."""
    sex = known_sex(values["sex"].item()) if "sex" in values.coords else None
    return None if sex == "total" else sex


def warn_of_other_sex(records: Records, sources: Mapping[str, Source], sex: str | None) -> None:
    """Warn of two tables that are swapped, and of lives that a lone table was not made for."""
    own = {known_sex(name): sex_of(source.rates) for name, source in sources.items()}
    if own == {"female": "male", "male": "female"}:
        message = "The rates named 'female' are for men, and those named 'male' for women. Swap them."
        warnings.warn(message, SlipWarning, stacklevel=3)
    if list(sources) != [""] or len(columns := _sex_columns(records, sex)) != 1:
        return
    (codes, labels), table = records.labels(columns[0]), sex_of(sources[""].rates)
    sexes = np.array([known_sex(label) or "" for label in labels])[codes]
    if sex:
        records.warn(sexes == "", f"{sex!r} is not a known sex", "Make it 'female' or 'male'")
    if table:
        records.warn(
            sexes == ("male" if table == "female" else "female"),
            f"{columns[0]!r} is not {table!r}, which is the sex of the only table",
            "Give rates for both sexes",
        )


def _sex_columns(records: Records, sex: str | None) -> list[Any]:
    return [sex] if sex else [name for name in records.frame.columns if plain(name) in ("sex", "gender")]


def _sex_column(records: Records, sex: str | None) -> Any:
    if len(found := _sex_columns(records, sex)) != 1:
        raise DataError(f"The rates are by sex, so name the column of sexes in {records.name} with sex=.")
    return found[0]


def _rating_columns(records: Records, rates: xr.DataArray) -> Records:
    """Those from which the rates were graduated, if the records have them all; or else every column."""
    factors = json.loads(rates[FACTORS].item()) if FACTORS in rates.coords else []
    kept = [name for factor in factors for name in records.frame.columns if plain(name) == plain(factor)]
    return Records(records.name, records.frame[kept]) if 0 < len(factors) <= len(kept) else records


def _parts(records: Records, names: Sequence[str]) -> list[list[str]]:
    """The labels that make up each name. One that holds the joiner, as "(0, 5000]" does, stays whole."""
    whole: set[str] = set()
    if any(sum(not known_sex(part) for part in name.split(JOINER)) > 1 for name in names):
        texts = (name for name in records.frame.columns if records.column(name).dtype.kind == "O")
        every = "\n".join(names).casefold()
        whole = {
            x for name in texts for x in records.labels(name)[1] if JOINER in x and x.casefold() in every
        }
    # Bands that no record is in are known by their brackets.
    labels = [*map(re.escape, sorted(whole, key=len, reverse=True)), r"[(\[][^,]*, [^,]*[)\]]", ".+?"]
    parts = [re.findall(f"({'|'.join(labels)})(?:{JOINER}|$)", name, re.IGNORECASE) for name in names]
    return parts if len(set(map(len, parts))) == 1 else [[name] for name in names]


def _column_with(records: Records, labels: Sequence[str]) -> Any:
    """The one column in which most of the first rows have one of these labels, and that has the most of them."""
    first = Records(records.name, records.frame.head(1000))
    wanted, fits = set(map(name_key, labels)), {}
    for name in records.frame.columns:
        codes, written = first.labels(name)
        if (known := np.array([name_key(label) in wanted for label in written])).any():
            share = known[codes].mean()
            fits[name] = share > 0.5, known.sum(), share
    best = [name for name, fit in fits.items() if fit == max(fits.values())]
    if len(best) != 1:
        raise DataError(
            f"The tables are for {listing(dict.fromkeys(labels))}, so just one column of {records.name} must have "
            f"those labels, and {listing(best) or 'none'} do. Add it, drop the others, or select one table."
        )
    return best[0]
