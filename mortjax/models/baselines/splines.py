"""Each year's log rates, smoothed over age by a penalised Poisson spline. NumPy."""

import numpy as np

from mortjax.modelling.cells import Cells

#: Smoothed rates do not fall from this age on.
RISING_FROM = 65
_MOST_KNOTS, _PENALTIES = 30, 10.0 ** np.arange(-1, 6)
_STEPS, _AGAINST_FALLS = 30, 1e8


def smoothed_log_rates(cells: Cells) -> np.ndarray:
    """Log rates ``(year, age)``, of no meaning in a year with no data. AIC chooses one penalty for all years."""
    from scipy.interpolate import BSpline  # slow to import, and most models never need it

    # In the square root of age, the steep fall of infancy needs no more bending than the rest.
    ages, knots = np.array(cells.ages), int(np.clip(cells.n_ages // 2, 2, _MOST_KNOTS))
    root = np.sqrt(ages)
    inner = np.linspace(root[0], root[-1] + 1e-9, knots)
    grid = inner[0] + (inner[1] - inner[0]) * np.arange(-3, knots + 3)
    basis = BSpline.design_matrix(root, grid, 3, extrapolate=True).toarray()
    bends, rises = np.diff(np.eye(basis.shape[1]), 2, axis=0), np.diff(basis[ages >= RISING_FROM], axis=0)
    deaths, exposure = cells.weight * cells.deaths, cells.weight * cells.exposure
    start = np.log((deaths.sum(0) + 0.5) / (exposure.sum(0) + 0.5))

    def fit(penalty: float) -> tuple[float, np.ndarray]:
        eta, held = np.tile(start, (cells.n_years, 1)), np.zeros((cells.n_years, len(rises)), bool)
        for _ in range(_STEPS):
            mean = exposure * np.exp(eta)
            # A hundredth of a death at each age's overall rate keeps a year with few or none finite.
            information = (basis.T * (mean + 0.01)[:, None]) @ basis
            total = (
                information + penalty * bends.T @ bends + _AGAINST_FALLS * (rises.T * held[:, None]) @ rises
            )
            score = (mean * eta + np.minimum(deaths - mean, 2 * mean) + 0.01 * start) @ basis
            coefficients = np.linalg.solve(total + 1e-9 * np.eye(len(bends.T)), score[..., None])[..., 0]
            before, eta, falls = eta, coefficients @ basis.T, (coefficients @ rises.T < 0) & ~held
            held |= falls & (np.abs(eta - before).max() < 0.1)
            if np.abs(eta - before).max() < 1e-4 and not falls.any():
                break
        freedom = np.trace(
            np.linalg.solve(total + 1e-9 * np.eye(len(bends.T)), information), axis1=1, axis2=2
        )
        return freedom.sum() - (deaths * eta - exposure * np.exp(eta)).sum(), eta

    curves = min(map(fit, _PENALTIES), key=lambda pair: pair[0])[1]
    old = ages >= RISING_FROM
    curves[:, old] = np.maximum.accumulate(curves[:, old], axis=1)  # the penalty leaves tiny falls
    return curves
