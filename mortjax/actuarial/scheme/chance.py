"""The luck of a scheme's own lives: how far the liability can stray when the table is right."""

from typing import NamedTuple

import numpy as np

from mortjax.actuarial.scheme.book import Book
from mortjax.actuarial.scheme.payments import LONGEST, Payments, discounts, pairs, payments

#: So many of the largest pensions live out every scenario. The sum of the others is as good as normal.
_LARGEST = 300
_OTHER_LIFETIMES = 2_000_000


class Chance(NamedTuple):
    """Departures ``(scenario,)`` from the expected liability."""

    one_year: np.ndarray
    run_off: np.ndarray
    #: How many deaths of equal weight would tell as much about the level as the next year's.
    effective_deaths: float


def simulate(book: Book, liabilities: np.ndarray, scenarios: int, rng: np.random.Generator) -> Chance:
    """Simulate the members, whose expected ``liabilities`` are known, life by life."""
    amount, factors = book.members.amount, discounts(book, LONGEST).ravel()
    is_large = np.zeros(len(amount), bool)
    is_large[np.argsort(-liabilities, kind="stable")[:_LARGEST]] = True
    repeats = int(np.clip(_OTHER_LIFETIMES / max((~is_large).sum(), 1), 4, scenarios))
    total, covariance, moments = np.zeros((2, scenarios)), np.zeros((2, 2)), np.zeros(2)
    for rows in pairs(book):
        for large, chosen in ((True, rows[is_large[rows]]), (False, rows[~is_large[rows]])):
            for part in payments(book, chosen) if len(chosen) else ():
                married = book.members.married[part.rows]
                luck = amount[part.rows, None] * _luck(
                    part, married, factors, scenarios if large else repeats, rng
                )
                if large:
                    total += luck.sum(1)
                else:
                    covariance += np.tensordot(luck, luck, ((1, 2), (1, 2))) / repeats
                moments += (1 - part.alive[:, 1, 0]) @ liabilities[part.rows, None] ** np.array([1, 2])
    one_year, run_off = total + rng.multivariate_normal(np.zeros(2), covariance, scenarios, method="eigh").T
    return Chance(one_year, run_off, moments[0] ** 2 / max(moments[1], 1e-300))


def _luck(
    part: Payments, married: np.ndarray, factors: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """The value of a pension of one, less its expectation, ``(2, life, count)``: after a year, and in the end."""
    lives, _, year = part.due.shape
    worth = part.due.reshape(lives, -1) * factors[: part.due[0].size]
    summed = np.pad(np.cumsum(worth, axis=1), ((0, 0), (1, 0)))
    first, sure = part.first[:, None], np.minimum(part.first + part.certain, worth.shape[1])[:, None]
    alive, number = part.alive.reshape(lives, -1), np.arange(worth.shape[1])

    def upto(payments: np.ndarray) -> np.ndarray:
        return np.take_along_axis(summed, payments, 1)

    def later(chance: np.ndarray) -> np.ndarray:
        """The value of payments after the first year that need this survival, given survival through it."""
        given = np.maximum(chance[:, year : year + 1], 1e-300)
        return (worth * chance)[:, year:].sum(1, keepdims=True) / given

    lived = _payments_lived(alive, count, rng)
    run_off = np.where(lived > first, upto(np.maximum(lived, sure)), 0)
    needed = np.maximum(np.where(number < sure, first, number), year)
    given_a_year = np.take_along_axis(alive, needed, 1) / np.maximum(alive[:, year : year + 1], 1e-300)
    survives = lived > year
    one_year = np.where(survives, (worth * given_a_year).sum(1, keepdims=True), run_off)
    if part.spouse_alive is not None:
        spouse = part.spouse_alive.reshape(lives, -1)
        outlived, chance = _payments_lived(spouse, count, rng), married[:, None]
        # Whether there is a spouse comes to light when the member dies.
        share = part.to_spouse[:, None] * (rng.random(lived.shape) < chance) / np.maximum(chance, 1e-300)
        run_off = run_off + share * np.maximum(upto(outlived) - upto(lived), 0)
        so_far = np.maximum(upto(np.minimum(outlived, year)) - upto(lived), 0)
        to_come = (outlived > year) * (later(spouse) - survives * later(spouse * alive))
        one_year = one_year + np.where(survives, part.to_spouse[:, None], share) * (so_far + to_come)
    expected = part.expected().reshape(lives, -1) @ factors[: worth.shape[1]]
    return np.stack([one_year, run_off]) - expected[:, None]


def _payments_lived(alive: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draws ``(life, count)`` of the number of payment dates that each life sees."""
    lift = 2 * np.arange(len(alive))[:, None]  # which puts all the lives into one sorted array
    found = np.searchsorted((lift - alive).ravel(), lift - rng.random((len(alive), count)))
    return found - lift // 2 * alive.shape[1]
