"""Cash flows under every draw of the rates, at a cost of members plus draws and not of their product.

A member's chance of being alive under a draw is that under the central table, which is exact, times a ratio. That
ratio is near one and smooth in age and time, so it is worked out at a few *nodes* of age and *knots* of time, and
interpolated. The members' payments are summed onto those points, and each draw then meets only the sums. In a
small book the points are the members' own ages and payment dates, and nothing is interpolated.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mortjax.actuarial.scheme.book import Book
from mortjax.actuarial.scheme.payments import (
    Payments,
    ages_of,
    discounts,
    hazard,
    offsets,
    payments,
    years_to_follow,
)
from mortjax.actuarial.tables import Table

#: Gives, for one block of draws after another, the member's and the spouse's forces less the central ones.
Departures = Callable[[], Iterable[tuple[Table, Table]]]

_MOST_SUMS, _MOST_RATIOS = 4e6, 2e7
_POINTS_A_YEAR = (4, 2, 1)
_LARGEST_LOG_RATIO = 300


class Points(NamedTuple):
    """Where the ratios are worked out."""

    nodes: tuple[np.ndarray, np.ndarray]  # ages of members, and of spouses; none of those if there are none
    knots: np.ndarray  # times within each year, from 0 to 1
    years: int


class Flows:
    """The payments to members who share their tables."""

    def __init__(self, book: Book, rows: np.ndarray, draws: int, departures: Departures) -> None:
        members = book.members.take(rows)
        self._book, self._points = book, _points(book, rows, draws)
        (own, spouses), knots, years = self._points
        self._factors = discounts(book, years)
        # From payments to knots, as they stand and discounted: (year, payment, 2, knot).
        self._to_knots = _interpolation(knots, offsets(book)).toarray()
        self._kernel = self._to_knots[:, None] * np.stack([self._factors**0, self._factors], -1)[..., None]
        sizes = len(own), len(spouses), len(own) * len(spouses)
        self._sums = [np.zeros((size, years, 2, len(knots))) for size in sizes]
        self._certain = sparse.csr_array((len(own) * years * len(knots), 2 * years))
        self._means = self._mean_ratios(departures)

        #: For each of ``rows``, the liability for a pension of one, as a mean over the draws.
        self.unit_values = np.zeros(len(rows))
        #: The present value ``(year, payment)`` of what is paid at each date, under the central table.
        self.by_date = np.zeros_like(self._factors)
        ages, done = ages_of(book, members), 0
        for part in payments(book, rows):
            chosen = slice(done, done := done + len(part.rows))
            self.unit_values[chosen] = self._add(
                part, members.amount[chosen], ages[0][chosen], ages[1][chosen]
            )

    def _ratios(self, departures: Departures) -> Iterator[list[np.ndarray]]:
        """For members and for spouses, ``(year * knot, draw, node)`` by blocks of draws."""
        nodes, knots, years = self._points
        # A knot at the end of a year is the first of the next.
        times = (np.arange(years)[:, None] * (knots < 1).sum() + np.arange(len(knots))).ravel()
        for tables in departures():
            count, found = max(len(table.force) for table in tables), []
            for table, ages in zip(tables, nodes, strict=True):
                logs = -hazard(self._book, table, ages, years + 1, knots[knots < 1])
                ratio = np.exp(np.minimum(logs, _LARGEST_LOG_RATIO))
                ratio = ratio.reshape(len(ratio), len(ages), (years + 1) * (knots < 1).sum()).transpose(
                    2, 0, 1
                )
                found.append(np.broadcast_to(ratio, (len(ratio), count, len(ages))).take(times, 0))
            yield found

    def _mean_ratios(self, departures: Departures) -> list[np.ndarray]:
        """Those ``(node, year, knot)`` of members, of spouses, and of both together."""
        _, knots, years = self._points
        totals, count = [np.zeros((years * len(knots), len(sums))) for sums in self._sums], 0
        for own, spouse in self._ratios(departures):
            count += own.shape[1]
            for total, part in zip(totals, (own.sum(1), spouse.sum(1), own.mT @ spouse), strict=True):
                total += part.reshape(total.shape)
        return [np.ascontiguousarray(total.T).reshape(-1, years, len(knots)) / count for total in totals]

    def _add(self, part: Payments, amount: np.ndarray, age: np.ndarray, spouse_age: np.ndarray) -> np.ndarray:
        """Sum these members' payments onto the points, and return their unit values."""
        nodes, years = self._points.nodes, part.due.shape[1]
        own, values = _neighbours(nodes[0], age), np.zeros(len(age))
        terms = [(own, part.due * part.alive)]
        if part.certain.any():
            values += self._add_certain(part, amount, own)
            terms[0][1][part.guaranteed()] = 0
        if part.spouse_alive is not None:
            # A spouse is paid while alive, less while both are.
            spouse, paid = _neighbours(nodes[1], spouse_age), part.to_spouse[:, None, None] * part.due
            paid *= part.spouse_alive
            terms += [(spouse, paid), (_crossed(own, spouse, len(nodes[1])), -paid * part.alive)]
        kernel = self._kernel[:years].reshape(years, self._book.frequency, -1)
        for ((index, weight), paid), sums, mean in zip(terms, self._sums, self._means, strict=False):
            used, position = np.unique(index, return_inverse=True)
            shares = np.zeros((len(used), len(age)))
            np.add.at(shares, (position.reshape(index.shape), np.arange(len(age))[:, None]), weight)
            at_knots = np.empty((len(age), years, kernel.shape[-1]))
            np.matmul(paid.swapaxes(0, 1), kernel, out=at_knots.swapaxes(0, 1))
            sums[used, :years] += np.tensordot(
                shares * amount, at_knots.reshape(-1, *sums[0, :years].shape), 1
            )
            discounted = at_knots[..., len(self._points.knots) :]
            values += np.einsum("lyk,lyk->l", np.tensordot(shares.T, mean[used, :years], 1), discounted)
            self.by_date[:years] += np.tensordot(amount, paid, 1) * self._factors[:years]
        return values

    def _add_certain(
        self, part: Payments, amount: np.ndarray, own: tuple[np.ndarray, np.ndarray]
    ) -> np.ndarray:
        """Guaranteed payments, which all take the ratio at the date of the first."""
        _, knots, years = self._points
        paid = part.due * part.guaranteed() * part.reaches_first()[:, None, None]
        discounted, yearly = paid * self._factors[: paid.shape[1]], np.zeros((len(paid), 2, years))
        yearly[..., : paid.shape[1]] = np.stack([paid.sum(-1), discounted.sum(-1)], axis=1)
        year, place = np.divmod(part.first, self._book.frequency)
        before, weight = _neighbours(knots, place / self._book.frequency)
        start = _crossed(own, (year[:, None] * len(knots) + before, weight), years * len(knots))
        shares = _as_matrix(*start, self._certain.shape[0])
        self._certain += shares.T @ sparse.csr_array(amount[:, None] * yearly.reshape(len(paid), -1))
        self.by_date[: paid.shape[1]] += np.tensordot(amount, discounted, 1)
        return shares @ self._means[0].ravel() * yearly[:, 1].sum(-1)

    def by_draw(self, departures: Departures) -> np.ndarray:
        """The cash flows ``(draw, 2, year)``, as they stand and discounted."""
        nodes, knots, years = self._points
        own_sums, spouse_sums, joint_sums = (
            np.ascontiguousarray(sums.transpose(1, 3, 0, 2)).reshape(years * len(knots), -1, 2)
            for sums in self._sums
        )
        joint_sums, found = joint_sums.reshape(len(joint_sums), len(nodes[0]), -1), []
        for own, spouse in self._ratios(departures):
            both = (own @ joint_sums).reshape(*spouse.shape, 2)
            paid = own @ own_sums + spouse @ spouse_sums + (spouse[..., None, :] @ both)[..., 0, :]
            paid = paid.reshape(years, len(knots), -1, 2).sum(1).transpose(1, 2, 0)
            if self._certain.nnz:
                paid += (own.transpose(1, 2, 0).reshape(len(paid), -1) @ self._certain).reshape(paid.shape)
            found.append(paid)
        return np.concatenate(found)


def _points(book: Book, rows: np.ndarray, draws: int) -> Points:
    """The finest points that the work allows. Under one table every ratio is one, so the coarsest are exact."""
    members = book.members.take(rows)
    age, spouse_age = ages_of(book, members)
    ages = age, spouse_age[members.spouse_share * members.married > 0]
    years = int(years_to_follow(book, members).max())

    def spaced(count: int) -> Points:
        own, spouses = (np.unique([np.floor(x * count), np.ceil(x * count)]) / count for x in ages)
        knots = offsets(book) if book.frequency <= count + 1 else np.linspace(0, 1, count + 1)
        return Points((own, spouses), knots, years)

    if draws == 1:
        return Points((ages[0][:1], ages[1][:1]), np.zeros(1), years)
    exact = Points((np.unique(ages[0]), np.unique(ages[1])), offsets(book), years)
    for points in (exact, *map(spaced, _POINTS_A_YEAR)):
        (own, spouses), times = map(len, points.nodes), years * len(points.knots)
        if own * max(spouses, 1) * times <= _MOST_SUMS and draws * (own + spouses) * times <= _MOST_RATIOS:
            break
    return points


def _neighbours(points: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two points ``(len(at), 2)`` between which to interpolate, and their weights."""
    before, share = np.divmod(np.interp(at, points, np.arange(len(points))), 1)
    return np.minimum(before.astype(int)[:, None] + [0, 1], len(points) - 1), np.column_stack(
        [1 - share, share]
    )


def _crossed(
    outer: tuple[np.ndarray, np.ndarray], inner: tuple[np.ndarray, np.ndarray], size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The four neighbours in a flattened grid, whose inner axis has this size."""
    index, weight = outer[0][:, :, None] * size + inner[0][:, None], outer[1][:, :, None] * inner[1][:, None]
    return index.reshape(-1, 4), weight.reshape(-1, 4)


def _as_matrix(index: np.ndarray, weight: np.ndarray, size: int) -> sparse.csr_array:
    rows = np.repeat(np.arange(len(index)), index.shape[1])
    return sparse.csr_array((weight.ravel(), (rows, index.ravel())), (len(index), size))


def _interpolation(points: np.ndarray, at: np.ndarray) -> sparse.csr_array:
    return _as_matrix(*_neighbours(points, at), len(points))
