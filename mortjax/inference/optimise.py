"""Maximise a compiled function from the host, by L-BFGS in coordinates that its curvature has whitened.

One compiled gradient serves the search and, by differences, the Hessian. Compiling the search or a second
derivative as well would cost more time than it saves.

A position is ``n`` parameters followed by any number of coordinates whose curvature is known to be one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from ..runtime.compile import in_double
from ..runtime.parallel import parallel_map

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

#: Curvature added to each parameter, so that no step is longer than ten where the function is flat.
RIDGE = 1e-2


class Whitening(NamedTuple):
    """The affine map ``centre + dense @ w[:n] + diagonal * w`` from coordinates ``w`` of about unit variance."""

    centre: Any  # (size,)
    dense: Any  # (size, n)
    diagonal: Any  # (size,), zero in the first n

    def __call__(self, white: Any) -> Any:
        # With the matrix on the left, XLA does not transpose it for every gradient.
        return self.centre + (self.dense @ white[..., : self.dense.shape[1]].T).T + self.diagonal * white

    def pull(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient in the whitened coordinates."""
        pulled = self.diagonal * gradient
        pulled[: self.dense.shape[1]] += gradient @ self.dense
        return pulled

    def principal_axes(self) -> np.ndarray:
        """Orthogonal columns ``(n, n)``, one standard error long without the ridge."""
        n = self.dense.shape[1]
        directions, lengths, _ = np.linalg.svd(self.dense[:n])
        return directions * lengths / np.sqrt(np.maximum(1 - RIDGE * lengths**2, 1e-6))


class Optimum(NamedTuple):
    whitening: Whitening  # centred on the best position found
    value: float
    shortfall: float  # what a Newton step would still gain; infinite at a saddle point


def maximise(
    objective: Objective,
    start: np.ndarray,
    n: int,
    tolerance: float,
    rounds: int,
    refresh: Callable[[np.ndarray], tuple[Objective, np.ndarray]] | None = None,
    near: Callable[[np.ndarray], Objective] | None = None,
) -> Optimum:
    """Alternate between measuring the curvature and climbing, until a Newton step would gain under ``tolerance``.

    ``refresh`` may replace the objective and the position after each climb. ``near`` may give a cheaper form of
    the objective that holds close to a position.
    """
    if not in_double():
        tolerance = max(tolerance, 0.05)
    dense = np.eye(len(start), n) * 1e-3 * (1 + np.abs(start[:n]))
    whitening = Whitening(start, dense, (np.arange(len(start)) >= n).astype(float))
    for attempt in range(rounds + 1):
        value, gradient = objective(whitening.centre)
        if not np.isfinite(value) or not np.isfinite(gradient).all():
            raise FloatingPointError(
                "The likelihood or its gradient is not finite where the search starts. Fit fewer, more recent "
                "years or other ages, and check the priors and fixed values. A model of your own can give "
                "starting values in start(self, cells)."
            )
        whitening, is_saddle = _measure(objective if near is None else near(whitening.centre), whitening)
        shortfall = 0.5 * (whitening.pull(gradient) ** 2).sum()
        if (shortfall < tolerance and not is_saddle and attempt) or attempt == rounds:
            break
        position = _maximise(objective, whitening, value, tolerance)
        if refresh is not None:
            objective, position = refresh(position)
        whitening = whitening._replace(centre=position)
    return Optimum(whitening, value, np.inf if is_saddle else shortfall)


def _measure(objective: Objective, whitening: Whitening) -> tuple[Whitening, bool]:
    """Whiten afresh by differencing the gradient along the present axes; also say if it is a saddle point."""
    centre, dense, _ = whitening
    n = dense.shape[1]
    if not n:
        return whitening, False
    gradient = objective(centre)[1]

    def difference(axis: np.ndarray) -> np.ndarray:
        for step in np.array([1.0, -1.0, 0.03]) * (1e-3 if in_double() else 0.3):
            if np.isfinite(change := (gradient - objective(centre + step * axis)[1]) / step).all():
                return change
        return np.zeros_like(gradient)

    products = np.stack(parallel_map(difference, dense.T), axis=1)
    # The other coordinates follow the parameters to their conditional maximum.
    coupling = products[n:]
    information = dense.T @ products - coupling.T @ coupling
    dense = np.concatenate([dense[:n], dense[n:] - coupling])
    information, ridge = (information + information.T) / 2, RIDGE * dense[:n].T @ dense[:n]
    scale = np.sqrt(np.abs(np.diag(information)) + np.diag(ridge))
    information, ridge = (matrix / np.outer(scale, scale) for matrix in (information, ridge))
    heights, axes = np.linalg.eigh(information)
    is_saddle = bool((heights < -1e-2 - (axes * (ridge @ axes)).sum(0)).any())
    heights, axes = np.linalg.eigh((axes * np.abs(heights)) @ axes.T + ridge)
    dense = (dense / scale) @ axes / np.sqrt(np.maximum(heights, 1e-12))
    return whitening._replace(dense=np.ascontiguousarray(dense)), is_saddle


def _maximise(objective: Objective, whitening: Whitening, level: float, tolerance: float) -> np.ndarray:
    best: list[Any] = [0.0, whitening.centre]

    def loss(white: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(position := whitening(white))
        if not np.isfinite(value) or not np.isfinite(gradient).all():
            return 10.0 + abs(best[0]), np.zeros_like(
                white
            )  # higher than any point so far, so the search backs off
        if value - level > best[0]:
            best[:] = value - level, position
        return level - value, -whitening.pull(gradient)

    size = len(whitening.centre)
    if size:
        options = {"maxiter": 150, "maxcor": 30, "ftol": 0.0, "gtol": 0.1 * np.sqrt(tolerance / size)}
        scipy.optimize.minimize(loss, np.zeros(size), jac=True, method="L-BFGS-B", options=options)
    return best[1]
