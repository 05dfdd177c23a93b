"""Starting values for the bilinear predictor, in NumPy."""

import numpy as np

from mortjax.bilinear.predictor import Effects, Factor, Structure, predictor
from mortjax.bilinear.working import Table


def first_guess(structure: Structure, family: str, table: Table, held: Effects) -> Effects:
    """Fit the terms one after another to the crude rates, by weighted least squares.

    ``held`` has the values of the fixed effects and of the cohort effect, and zero for the other
    alphas and period effects. The table may have batch axes, which the guess then has too.
    """
    left, weight = _crude(family, table)
    left = left - predictor(structure, held)
    guess = Effects(*(np.broadcast_to(effect, left.shape[:-3] + effect.shape).copy() for effect in held))
    alpha, beta, kappa = guess[:3]
    if structure.alpha:
        alpha[:] = _ratio((weight * left).sum(-2), weight.sum(-2))
        left -= alpha[..., None, :]

    # Fixed age functions are seldom orthogonal, so their terms are fitted together.
    linear = [i for i, factor in enumerate(structure.factors) if factor == Factor("fixed", "own")]
    if linear:
        design = beta[..., linear, :]
        gram = (weight[..., None, :] * design[..., None, :, :]) @ design[..., None, :, :].mT
        scores = (np.linalg.pinv(gram, hermitian=True) @ ((weight * left) @ design.mT)[..., None])[..., 0]
        kappa[..., linear, :] = scores.mT
        left -= scores @ design

    alone = structure.factors == (Factor("own", "own"),) and structure.alpha and not structure.cohort
    for i, factor in enumerate(structure.factors):
        if i in linear or factor.period == "fixed":
            continue
        if factor.period == "contrast":
            left -= left.mean(-3, keepdims=True)
        # A sloped loading to begin with, since what earlier terms leave can be orthogonal to a constant.
        b = beta[..., i, :] if factor.age == "fixed" else np.linspace(2, 1, left.shape[-1])[None]
        weighted = weight * left
        for _ in range(6 if i else 3):
            k = _regress(weighted, weight, b, factor.period == "shared")
            if factor.age != "fixed":
                b = _regress(weighted.mT, weight.mT, k, factor.age == "shared")
        beta[..., i, :] = b
        kappa[..., i, :] = k - k.mean(-2, keepdims=True) if factor.period == "contrast" else k
        if alone:
            return _with_alpha(guess, weighted, weight)
        left -= beta[..., i, None, :] * kappa[..., i, :, None]
    return guess


def _with_alpha(guess: Effects, weighted: np.ndarray, weight: np.ndarray) -> Effects:
    """Refit a lone term together with alpha, to the ``weighted`` rates less alpha. That spares the ascent a step."""
    kappa, total = guess.kappa[..., 0, :], weight.sum(-2)
    for _ in range(2):
        first, second = _times(weight.mT, kappa), _times(weight.mT, kappa**2)
        centre = _ratio(first, total)
        beta = _ratio(_times(weighted.mT, kappa), second - centre * first)
        kappa = _ratio(_times(weighted, beta) + _times(weight, beta**2 * centre), _times(weight, beta**2))
    return guess._replace(
        alpha=guess.alpha - beta * centre, beta=beta[..., None, :], kappa=kappa[..., None, :]
    )


def planned_starts(
    structure: Structure, family: str, table: Table, held: Effects, projector: np.ndarray
) -> list[Effects]:
    """The first guess, and other shares of the trend where two terms can both carry it.

    Such a likelihood has a ridge that runs off to infinity both ways, as the two terms grow and cancel.
    The maximum lies on one side, and from the other side the ascent never reaches it.
    """
    guess = first_guess(structure, family, table, held)
    if has_rival_terms(structure):
        return [guess, *(_share_trend(guess, share, guess.beta[:, 1]) for share in (0.5, -0.5))]
    cohorts = np.arange(len(projector))
    if structure.cohort and not structure.is_linear and np.abs(cohorts @ projector).max() > 1e-6:
        trend = (guess.beta.mean(-1, keepdims=True) * guess.kappa).sum((0, 1))
        gamma = np.polyfit(np.arange(len(trend)), trend, 1)[0] * (cohorts @ projector)[None]
        return [
            guess,
            *(first_guess(structure, family, table, held._replace(gamma=s * gamma)) for s in (3, -2)),
        ]
    return [guess]


def perturbed(structure: Structure, effects: Effects, rng: np.random.Generator) -> Effects:
    """A random start around ``effects``."""
    if has_rival_terms(structure):
        return _share_trend(effects, rng.uniform(-1, 1), rng.normal(size=effects.alpha.shape))
    beta = effects.beta.copy()
    for i, factor in enumerate(structure.factors):
        if factor.age != "fixed":
            noise = rng.normal(size=beta[: 1 if factor.age == "shared" else None, i].shape)
            beta[:, i] += noise * np.abs(beta[:, i]).mean(-1, keepdims=True) / 2
    return effects._replace(beta=beta)


def across_the_ridge(effects: Effects) -> Effects:
    """For rival terms that have grown and cancel: nearly the same rates, with the two terms' signs exchanged.

    The ridge's two ends meet at infinity, so a likelihood that rises towards one rises away from the other.
    """
    (common, own), (trend, specific) = effects.beta.swapaxes(0, 1), effects.kappa.swapaxes(0, 1)
    scale = (own * common).sum(1, keepdims=True) / (common**2).sum(1, keepdims=True)
    net = trend + scale * specific
    factor = -max(np.abs(trend).max() / np.abs(net).max() / 5, 1.0)
    beta = np.stack([common, common + factor * (own / scale - common)], axis=1)
    return effects._replace(beta=beta, kappa=np.stack([trend / factor, net - trend / factor], axis=1))


def has_rival_terms(structure: Structure) -> bool:
    """Whether each population's own term can imitate the common one, as in Li and Lee's model."""
    return structure.factors == (Factor("shared", "shared"), Factor("own", "own"))


def _share_trend(effects: Effects, share: float, tilt: np.ndarray) -> Effects:
    """Hand a share of the common term to the populations' own, with slightly tilted loadings."""
    common, trend = effects.beta[:, 0], effects.kappa[:, 0]
    own = common + 0.1 * np.abs(common).max() * tilt / (np.abs(tilt).max(1, keepdims=True) + 1e-300)
    return effects._replace(
        beta=np.stack([common, own], axis=1), kappa=np.stack([(1 - share) * trend, share * trend], axis=1)
    )


def _crude(family: str, table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Crude rates on the link scale, and weights near their inverse variances."""
    y, exposure, used = table
    if family == "gaussian":
        return y, np.broadcast_to(used, y.shape)
    # Shrink each cell towards its age's rate, by half a death.
    usual = ((used * y).sum(-2, keepdims=True) + 0.5) / ((used * exposure).sum(-2, keepdims=True) + 1)
    rate = (y + 0.5) / (exposure + 0.5 / usual)
    if family == "binomial":
        rate = np.minimum(rate, 0.99)
        rate = rate / (1 - rate)
    return np.log(rate), used * (y + usual * exposure) / 2


def _regress(weighted: np.ndarray, weight: np.ndarray, on: np.ndarray, pooled: bool) -> np.ndarray:
    """The slope of each row of a target (..., P, m, n), given times its ``weight``, on (..., P, n)."""
    top, bottom = _times(weighted, on), _times(weight, on**2)
    return _ratio(*(x.sum(-2, keepdims=True) if pooled else x for x in (top, bottom)))


def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return (matrix @ vector[..., None])[..., 0]


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)
