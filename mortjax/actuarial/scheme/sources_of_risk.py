"""The draws of a book's tables: how they depart from the central ones, and how much of that a year reveals."""

from collections.abc import Iterator, Sequence
from itertools import repeat

import numpy as np

from mortjax.actuarial.tables import Source, Table, log_q
from mortjax.lifetables.forces import scaled

_HIGHEST_FORCE = 50  # at which none survive, whether or not that is certain
_BANDS = ((60, 74), (75, 94))
_YEARS_RECALLED, _YEARS_SEARCHED = 2, 30
#: A first year whose variance is this many times the next one's holds the news of several, which were left out.
_CATCHING_UP = 1.5
_SAME = 1e-6


def has_level(source: Source) -> bool:
    """Whether the first year is a base table with draws, which differ by the error in its level."""
    is_base = source.is_fixed or source.rates.coords.get("base_year") == source.years[0]
    first = source.rates.values[..., 0, :].reshape(source.draws, -1)
    return bool(is_base) and not np.allclose(first, first[0], rtol=1e-12, atol=0, equal_nan=True)


def departures(source: Source, level_only: bool = False) -> Iterator[Table]:
    """Each block of draws less the central table, in all or through the base table alone. One table never ends."""
    central = source.central
    if source.draws == 1 or (level_only and not has_level(source)):
        yield from repeat(Table(np.zeros((1, 1, 1)), 0, 0))
    for block in source.blocks():
        if level_only:
            block = scaled(central.force, np.exp(log_q(block[:, :1]) - log_q(central.force[:1])))
        yield central._replace(force=block.clip(max=_HIGHEST_FORCE) - central.force.clip(max=_HIGHEST_FORCE))


def one_year_spread(sources: Sequence[Source], liability: np.ndarray, year: int) -> float:
    """The standard deviation of the change in the expected ``liability (draw,)`` once one more year is known.

    That is what the year's mortality adds to a regression on the mortality of the years before it. Rates by
    periods of several years give each year an equal share of its period's variance.
    """
    moving = [source for source in sources if source.draws > 1 and not source.is_fixed]
    if not moving:
        return 0.0
    first = max(min(int(source.years[0]) for source in moving), year - _YEARS_SEARCHED)
    years = np.arange(first, max(first, year) + _YEARS_SEARCHED)
    indexes = np.concatenate([_indexes(source, years) for source in moving], axis=-1)
    is_news = np.diff(indexes, axis=1, prepend=0).std(0).max(-1) > _SAME
    years, indexes = years[is_news], indexes[:, is_news]
    if len(years) < 2:
        return 0.0
    at = max(int(np.searchsorted(years, year, side="right")) - 1, 0)
    length = np.diff(years)[min(at, len(years) - 2)]
    if at == 0:
        at += indexes[:, 0].var(0).sum() > _CATCHING_UP * (indexes[:, 1] - indexes[:, 0]).var(0).sum()
    known = max(at - _YEARS_RECALLED, 0)
    (before, rank), (after, more) = (_unexplained(liability, indexes[:, known:end]) for end in (at, at + 1))
    # Each regressor explains this much by chance.
    luck = (more - rank) * after / max(len(liability) - more - 1, 1)
    return float(np.sqrt(max(before - after - luck, 0) / length))


def _indexes(source: Source, years: np.ndarray) -> np.ndarray:
    """The mean log q ``(draw, year, band)`` of two bands of age, without any error in the level."""
    ages = source.grid.single_ages
    bands = [np.unique(np.clip(np.arange(low, high + 1), ages[0], ages[-1])) for low, high in _BANDS]
    first, found = int(source.years[0]), []
    for block in source.blocks():
        table = Table(block, first, ages[0])
        found.append(np.stack([log_q(table.at(np.append(first, years), x)).mean(-1) for x in bands], -1))
    means = np.concatenate(found)
    return (means[:, 1:] - has_level(source) * means[:, :1]) * (years >= first)[:, None]


def _unexplained(values: np.ndarray, indexes: np.ndarray) -> tuple[float, int]:
    """The variance that a regression on ``indexes (draw, ...)`` leaves, and their rank."""
    centred = (indexes - indexes.mean(0)).reshape(len(values), -1)
    patterns, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    patterns = patterns[:, sizes > max(0.01 * sizes.max(initial=0), _SAME * len(values) ** 0.5)]
    return float((values - patterns @ (patterns.T @ (values - values.mean()))).var()), patterns.shape[1]
