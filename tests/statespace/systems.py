"""Random linear-Gaussian systems, and the same in statsmodels."""

import numpy as np
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from mortjax.statespace.dynamics import Dynamics
from mortjax.statespace.families import Counts, Gaussian
from mortjax.statespace.system import System


def random_parts(seed, states, noisy=None, steps=12, cells=5):
    """Parameters, and data drawn from them with some cells and one whole step missing."""
    rng, noisy = np.random.default_rng(seed), noisy or states
    transition = 0.7 * np.eye(states) + 0.1 * rng.standard_normal((states, states))
    transition[noisy:] = np.eye(states, k=-1)[noisy:]
    parts = {
        "transition": transition,
        "intercept": 0.2 * rng.standard_normal(states) * (np.arange(states) < noisy),
        "noise": np.tril(0.05 * rng.standard_normal((noisy, noisy))) + 0.3 * np.eye(noisy),
        "offset": rng.standard_normal(cells),
        "loadings": rng.standard_normal((cells, states)),
        "sigma": rng.uniform(0.5, 1.0, cells),
    }
    state, rows = rng.standard_normal(states), []
    for _ in range(steps):
        rows.append(parts["offset"] + parts["loadings"] @ state + parts["sigma"] * rng.standard_normal(cells))
        state = transition @ state + parts["intercept"]
        state[:noisy] += parts["noise"] @ rng.standard_normal(noisy)
    y = np.where(rng.random((steps, cells)) < 0.15, np.nan, rows)
    y[steps // 2] = np.nan
    return parts, y


def ours(parts, y, volatility=None):
    d = len(parts["intercept"])
    counts = Counts.build(np.exp(y), np.ones_like(y), np.isfinite(y) * 1.0)
    dynamics = Dynamics(
        np.full(d, 0.1), 1.5 * np.eye(d), parts["transition"], parts["intercept"], parts["noise"]
    )
    return System.build(
        dynamics, Gaussian(counts, parts["offset"], parts["loadings"], parts["sigma"]), volatility
    )


def theirs(parts, y):
    d, r = len(parts["intercept"]), len(parts["noise"])
    smoother = KalmanSmoother(y.shape[1], d, k_posdef=r, tolerance=0)
    smoother.bind(np.array(y))
    smoother["design"], smoother["obs_intercept"] = parts["loadings"], parts["offset"]
    smoother["obs_cov"] = np.diag(parts["sigma"] ** 2)
    smoother["transition"], smoother["state_intercept"] = parts["transition"], parts["intercept"]
    smoother["selection"], smoother["state_cov"] = np.eye(d, r), parts["noise"] @ parts["noise"].T
    smoother.initialize_known(np.full(d, 0.1), 2.25 * np.eye(d))
    return smoother.smooth()


def direction(parts, seed):
    """A random change of the parameters that keeps the system's structure."""
    rng = np.random.default_rng(seed)
    return {
        name: rng.standard_normal(value.shape) * (value != 0) * (value != 1) for name, value in parts.items()
    }


def moved(parts, change, distance):
    return {name: value + distance * change[name] for name, value in parts.items()}


def slope_of_theirs(parts, y, change):
    return (theirs(moved(parts, change, 1e-6), y).llf - theirs(moved(parts, change, -1e-6), y).llf) / 2e-6
