"""What the models' default priors share: the level of mortality, and the pace of its change.

All that a default prior takes from the data is kept in ``cells.constants`` under a name that starts with ``prior_``.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from mortjax.modelling.cells import Cells

#: The standard deviation of a log rate's yearly drift, and the mean size of its yearly shocks.
DRIFT_SD, SHOCK_MEAN = 0.02, 0.04
#: The mean of the standard deviation of a cell's noise, on the scale of log rates.
NOISE_MEAN = 0.1
#: The standard deviation of an age's loading, as a multiple of the typical loading.
LOADING_SD = 1.25
#: The constant that holds ``standard_log_rates``.
LEVEL = "prior_log_rate"
_HIGHEST_RATE = 0.7  # at which rates level off among the oldest


def standard_log_rates(cells: Cells) -> np.ndarray:
    """A fixed schedule of log rates ``([population], age)``, raised or lowered to each population's level."""
    widths = np.array(cells.widths)
    age = np.array(cells.ages) + np.where(np.isfinite(widths), widths - 1, 5) / 2
    # Siler's law: infancy, a constant hazard, and ageing.
    standard = np.log(0.01 * np.exp(-2.5 * age) + 4e-4 + 4e-5 * np.exp(0.095 * age))
    deaths, lived = ((cells.weight * array).sum(-2) for array in (cells.deaths, cells.exposure))
    known = (deaths > 0) & (lived > 0)
    gap = np.log(np.where(known, deaths, 1) / np.where(known, lived, 1)) - _capped(standard)
    shift = np.average(gap, -1, known + 1e-12, keepdims=True)
    return _capped(standard + shift)


def _capped(log_rate: np.ndarray) -> np.ndarray:
    return np.minimum(log_rate, np.log(_HIGHEST_RATE))


def log_rate_prior(centre: Any) -> dist.Normal:
    """A normal around log rates, which narrows as they rise so that a rate of one is three deviations away."""
    return dist.Normal(centre, jnp.clip(-centre / 3, 0.4, 2.0))


def level_prior(cells: Cells, shape: tuple[int, ...]) -> dist.Distribution:
    """The prior of each age's mean log rate, as one event of ``shape``."""
    return log_rate_prior(jnp.reshape(cells.constants[LEVEL], shape)).to_event(len(shape))
