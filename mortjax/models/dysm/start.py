"""Rough states from the moments of each year's deaths, in NumPy."""

import numpy as np

from mortjax.models.dysm.densities import BETA_SUPPORT
from mortjax.models.dysm.mixture import Mixture

_SHAPE = -3.0


def rough_states(mixture: Mixture, deaths: np.ndarray, seen: np.ndarray, ages: tuple[int, ...]) -> np.ndarray:
    """States ([population], year, d) for life-table ``deaths`` ([population], year, age), where ``seen``."""
    shares = deaths / deaths.sum(-1, keepdims=True)
    usual = (shares * seen[..., None]).sum(-2, keepdims=True) / seen.sum(-1)[..., None, None]
    shares = np.where(seen[..., None], shares, usual) + 1e-6
    middle = np.array(ages) + (np.diff(ages, append=ages[-1] + 1) - 1) / 2
    middle[-1] += max(105 - ages[-1], 0) / 4

    def moments(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mass = (shares * mask).sum(-1)
        mean = (shares * mask) @ middle / mass
        return mass, mean, np.sqrt((shares * mask) @ middle**2 / mass - mean**2 + 1)

    if mixture.old_age == "beta":
        old, mean, sd = moments(middle >= BETA_SUPPORT[0])
        adult, mu, sigma = moments((middle > 0) & (middle < BETA_SUPPORT[0] + 5))
    else:
        _, mean, sd = moments(middle >= (45 if mixture.adult else 1))
        adult = np.minimum(2 * moments((middle > 0) & (middle < 45))[0], 0.6) * mixture.adult
        old, mu, sigma = np.maximum(1 - shares[..., 0] - adult, 0.05), np.array(50.0), np.array(20.0)
    lean = np.sqrt(2 / np.pi) * _SHAPE / np.hypot(1, _SHAPE)
    omega = sd / np.sqrt(1 - lean**2)
    place = np.clip((mean - BETA_SUPPORT[0]) / np.ptp(BETA_SUPPORT), 0.05, 0.95)
    size = np.maximum(place * (1 - place) * (np.ptp(BETA_SUPPORT) / sd) ** 2 - 1, 1.0)
    found = {
        "logit_adult": np.log((adult + 1e-3) / (old + shares[..., 0])),
        "logit_old_age": np.log(old / shares[..., 0]),
        "mu": mu,
        "log_sigma": np.log(sigma),
        "xi": mean - omega * lean,
        "log_omega": np.log(omega),
        "alpha": _SHAPE,
        "log_a": np.log(place * size),
        "log_b": np.log((1 - place) * size),
        "log_infant_scale": -1.2,
    }
    return np.stack([np.broadcast_to(found[name], seen.shape) for name in mixture.states], axis=-1)
