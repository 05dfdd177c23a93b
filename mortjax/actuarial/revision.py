"""How one more year of deaths revises a forecast: a step of the ensemble Kalman filter.

A forecast's draws pair next year's deaths with all the later rates, under the uncertainty of both the state and
the parameters. So the regression of those log rates on the deaths is the filter's gain, whatever the model.
"""

import numpy as np

#: A pattern over age is left out if next year's deaths show less than this of it, as signal over noise in variance.
_FAINTEST = 0.02
_MOST_PATTERNS = 40
_HEAVY_TAILS = 1.5  # times the variance of a normal's squared distances
_ORDINARY = 0.9  # the share of years that count in full


class Revision:
    """The regression for cells that were fitted together, learnt from one batch of draws after another.

    Parameters
    ----------
    expected : array (cell,)
        Next year's deaths under the central forecast; zero where nobody is at risk.
    change : array (draw, cell)
        A first batch of next year's log rates, less the central ones.
    deaths : array (draw, cell)
        The deaths drawn with them.
    counted : bool
        Whether these are counts, and not the rates of data without counts.
    """

    def __init__(self, expected: np.ndarray, change: np.ndarray, deaths: np.ndarray, counted: bool) -> None:
        self._used = expected > 0
        self._expected = expected[self._used]
        signal = np.expm1(change[:, self._used])
        # A cell with few deaths may have none in this batch, and still has a Poisson's noise.
        noise = np.maximum((self._excess(deaths) - signal).var(0), counted / self._expected + 1e-12) ** 0.5
        # Many ages say little more than a few patterns do, and each one kept adds Monte Carlo error.
        sizes, patterns = np.linalg.eigh(np.atleast_2d(np.cov(signal / noise, rowvar=False)))
        count = np.clip((sizes > _FAINTEST).sum(), 1, _MOST_PATTERNS)
        self._patterns = patterns[:, -count:] / noise[:, None]
        self._patterns /= np.median(np.abs(self._excess(deaths) @ self._patterns), axis=0)

        distances = ((self._excess(deaths) @ self._patterns) ** 2).sum(1)
        heavy = distances.var() > _HEAVY_TAILS * 2 * distances.mean() ** 2 / count
        self._far = np.quantile(distances, _ORDINARY) if heavy else None
        self._squares: np.ndarray | float = 0.0
        self._products: np.ndarray | float = 0.0

    def _excess(self, deaths: np.ndarray) -> np.ndarray:
        return deaths[:, self._used] / self._expected - 1

    def _features(self, deaths: np.ndarray) -> np.ndarray:
        """A constant and the score of each pattern. Under heavy tails, an extreme year has a gain of its own."""
        scores = self._excess(deaths) @ self._patterns
        if self._far is not None:
            ordinary = self._far / np.maximum((scores**2).sum(1, keepdims=True), self._far)
            scores = np.hstack([scores * ordinary, scores * (1 - ordinary)])
        return np.column_stack([np.ones(len(scores)), scores])

    def learn(self, deaths: np.ndarray, changes: np.ndarray) -> None:
        """Add draws of ``deaths (draw, cell)``, and of later log rates less the central ones ``(draw, n)``."""
        features = self._features(deaths)
        self._squares = self._squares + features.T @ features
        self._products = self._products + features.T @ changes

    def __call__(self, deaths: np.ndarray) -> np.ndarray:
        """The change ``(scenario, n)`` in the central log rates after ``deaths (scenario, cell)``."""
        squares = np.asarray(self._squares)
        gain = np.linalg.pinv(squares, hermitian=True) @ self._products
        # Centred, so that on average the news leaves the central forecast where it is.
        return (self._features(deaths) - squares[0] / squares[0, 0]) @ gain
