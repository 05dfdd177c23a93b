"""How one more year of deaths revises a forecast: a step of the ensemble Kalman filter.

A forecast's draws pair next year's deaths with all the later rates, under the uncertainty of both the state and
the parameters. So the regression of those log rates on the deaths is the filter's gain, whatever the model.

If a year can hold a passing shock with heavy tails, an extreme year should count for less. By Tweedie's formula the
revision is then linear in the slope of the log density of the news, and not in the news itself.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

#: A pattern over age is left out if its variance is below this share of the noise's, and of the strongest pattern's.
_FAINT = 0.15
_MOST_PATTERNS = 40
_LINEAR_BELOW = 5.0  # deaths; the log of a smaller count would mostly be noise
_BANDS = (0.6, 0.9, 0.98)  # quantiles of distance, which start the mixture's components
_EM_STEPS = 60
_FARTHEST = 0.99  # the quantile of distance beyond which a year has no more leverage


#: Deaths in the first years, and all years' log rates less the central ones: ``(draw, [population], year, age)``.
Batch = tuple[np.ndarray, np.ndarray]


class Revisions:
    """A `Revision` for each of the ``parts`` that were fitted apart, learnt from the ``pilot`` and the ``rest``."""

    def __init__(
        self, expected: np.ndarray, pilot: Sequence[Batch], rest: Iterable[Batch], parts: int, counted: bool
    ) -> None:
        self._parts, self._shape, seen = parts, pilot[0][1].shape[1:], []
        deaths, changes = (np.concatenate([batch[i][..., 0, :] for batch in pilot]) for i in (0, 1))
        first = zip(*map(self._split, (expected[None], changes, deaths)), strict=True)
        self._each = [Revision(due[0], change, died, counted) for due, change, died in first]
        for deaths, changes in itertools.chain(pilot, rest):
            seen.append(deaths[..., 0, :])
            for revision, *own in zip(self._each, self._split(seen[-1]), self._split(changes), strict=True):
                revision.learn(*own)
        #: The first year's deaths ``(draw, [population], age)`` in all those batches.
        self.deaths = np.concatenate(seen)
        self.luck = float(np.mean([revision.luck for revision in self._each]))

    def _split(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), self._parts, -1).swapaxes(0, 1)

    def __call__(self, deaths: np.ndarray) -> np.ndarray:
        """The change ``(scenario, [population], year, age)`` in the central log rates after these deaths."""
        changes = [revision(own) for revision, own in zip(self._each, self._split(deaths), strict=True)]
        return (np.stack(changes, axis=1) if self._parts > 1 else changes[0]).reshape(-1, *self._shape)


class Revision:
    """The regression for cells that were fitted together, learnt from one batch of draws after another.

    Parameters
    ----------
    expected : array (cell,)
        Next year's deaths under the central forecast; zero where nobody is at risk.
    change : array (draw, cell)
        Some thousands of draws of next year's log rates, less the central ones.
    deaths : array (draw, cell)
        The deaths drawn with them.
    counted : bool
        Whether these are counts, and not the rates of data without counts.
    """

    def __init__(self, expected: np.ndarray, change: np.ndarray, deaths: np.ndarray, counted: bool) -> None:
        self._used = expected > 0
        self._expected, self._offset = expected[self._used], _LINEAR_BELOW * counted
        signal, excess = change[:, self._used], self._excess(deaths)
        # A cell with few deaths may have none in these draws, and still has a Poisson's noise.
        noise = np.maximum((excess - signal).var(0), counted / self._expected + 1e-12) ** 0.5
        # Many ages say little more than a few patterns do, and each one kept adds Monte Carlo error.
        sizes, patterns = np.linalg.eigh(np.atleast_2d(np.cov(signal / noise, rowvar=False)))
        count = np.clip((sizes > _FAINT * min(sizes[-1], 1)).sum(), 1, _MOST_PATTERNS)
        patterns = patterns[:, -count:] / noise[:, None]
        self._centre = np.median(excess @ patterns, axis=0)
        spread = np.abs(excess @ patterns - self._centre).mean(0) + 1e-12
        self._patterns, self._centre = patterns / spread, self._centre / spread

        news = self._news(deaths)
        self._mixture = _Mixture.of(news)
        self._farthest = np.quantile(np.linalg.norm(news, axis=1), _FARTHEST)
        self._squares: np.ndarray | float = 0.0
        self._products: np.ndarray | float = 0.0

    def _excess(self, deaths: np.ndarray) -> np.ndarray:
        """The change in each log rate that the deaths suggest."""
        base = self._expected + self._offset
        return np.log((deaths[:, self._used] + self._offset) / base) * base / self._expected

    def _news(self, deaths: np.ndarray) -> np.ndarray:
        return self._excess(deaths) @ self._patterns - self._centre

    def _features(self, deaths: np.ndarray) -> np.ndarray:
        news = self._news(deaths)
        if self._mixture is None:
            return np.column_stack([np.ones(len(news)), news])
        # The news itself stays in, for the part of a shock that lasts.
        bounded = news / np.maximum(np.linalg.norm(news, axis=1, keepdims=True) / self._farthest, 1)
        return np.column_stack([np.ones(len(news)), self._mixture.slope(news), bounded])

    def learn(self, deaths: np.ndarray, changes: np.ndarray) -> None:
        """Add draws of ``deaths (draw, cell)``, and of later log rates less the central ones ``(draw, n)``."""
        features = self._features(deaths)
        self._squares = self._squares + features.T @ features
        self._products = self._products + features.T.astype(changes.dtype) @ changes

    def __call__(self, deaths: np.ndarray) -> np.ndarray:
        """The change ``(scenario, n)`` in the central log rates after ``deaths (scenario, cell)``."""
        squares = np.asarray(self._squares)
        # Centred, so that on average the news leaves the central forecast where it is.
        features = self._features(deaths) - squares[0] / squares[0, 0]
        weights = features @ np.linalg.pinv(squares, hermitian=True)
        return weights.astype(np.float32) @ np.asarray(self._products, np.float32)

    @property
    def luck(self) -> float:
        """The share of any variance that the regression explains by chance alone."""
        squares = np.asarray(self._squares)
        return (len(squares) - 1) / squares[0, 0]


class _Mixture(NamedTuple):
    """Normal laws around zero, from ordinary years to extreme ones."""

    weights: np.ndarray  # (component,)
    precisions: np.ndarray  # (component, size, size)

    @classmethod
    def of(cls, points: np.ndarray) -> "_Mixture | None":
        """Fit ``points (n, size)`` by EM. None if AIC prefers a single normal law."""
        count, size = points.shape
        distance = np.linalg.norm(points, axis=1)
        shares = np.eye(len(_BANDS) + 1)[np.digitize(distance, np.quantile(distance, _BANDS))].T
        for _ in range(_EM_STEPS):
            mixture = cls._weighted(points, shares)
            shares, loglik = mixture._shares(points)
        single = cls._weighted(points, np.ones((1, count)))._shares(points)[1]
        added = len(_BANDS) * (size * (size + 1) / 2 + 1)
        return mixture if loglik - single > added else None

    @classmethod
    def _weighted(cls, points: np.ndarray, shares: np.ndarray) -> "_Mixture":
        # A few ordinary points in each component keep a rare one from collapsing.
        totals, prior = shares.sum(1) + 1e-9, points.shape[1] + 1
        scatter = (shares[:, None] * points.T) @ points + prior * np.eye(points.shape[1])
        return cls(totals / totals.sum(), np.linalg.inv(scatter / (totals + prior)[:, None, None]))

    def _shares(self, points: np.ndarray) -> tuple[np.ndarray, float]:
        """Each point's probability ``(component, n)`` of coming from each component, and the log-likelihood."""
        heights = np.log(self.weights) + np.linalg.slogdet(self.precisions)[1] / 2
        joint = heights[:, None] - (points @ self.precisions * points).sum(-1) / 2
        total = logsumexp(joint, axis=0)
        return np.exp(joint - total), total.sum()

    def slope(self, points: np.ndarray) -> np.ndarray:
        """Minus the gradient ``(n, size)`` of the log density."""
        return (self._shares(points)[0][..., None] * (points @ self.precisions)).sum(0)
