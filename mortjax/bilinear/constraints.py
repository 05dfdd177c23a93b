"""Identification: one choice among the parameter values that give the same rates."""

from itertools import permutations

import numpy as np

from mortjax.bilinear.predictor import Effects, Structure, cohort_field

# Scaling a loading to sum to one would blow it up when the sum is below this share of its absolute sum.
LEAST_NET_SHARE = 0.2


def standardise(structure: Structure, effects: Effects, like: Effects | None = None) -> Effects:
    """Centre the period effects, separate terms that can trade parts, and scale the free loadings.

    With ``like``, the loadings are scaled by the rule that suits those effects, so that refits compare.
    """
    effects = centre(structure, effects)
    beta, kappa = effects.beta.copy(), effects.kappa.copy()
    terms = range(len(structure.factors))
    free = [i for i in terms if structure.factors[i].age != "fixed"]
    for i, j in permutations(free, 2):
        if structure.can_mix(i, j) and not structure.can_mix(j, i):
            # The later of the two terms gives up what it has in common with the earlier one.
            share = -_share(beta, i, j) if i > j else _share(kappa, j, i)
            beta[..., i, :] += share * beta[..., j, :]
            kappa[..., j, :] -= share * kappa[..., i, :]

    for i in free:
        fixed = [j for j in terms if j not in free and structure.can_mix(i, j)]
        if not fixed:
            continue
        design = beta[..., :1, fixed, :]
        shares = beta[..., i, None, :] @ np.linalg.pinv(design)
        beta[..., i, None, :] -= shares @ design
        kappa[..., fixed, :] += shares.mT * kappa[..., i, None, :]

    for kind in {structure.factors[i] for i in free}:
        alike = np.s_[..., [i for i in free if structure.factors[i] == kind], :]
        if len(alike[1]) > 1:
            beta[alike], kappa[alike] = _principal_axes(beta[alike], kappa[alike], kind.age)

    anchor = scale_anchor((like.beta if like else beta)[..., free, :])
    scale = (anchor * beta[..., free, :]).sum(-1, keepdims=True)
    scale = np.where(scale == 0, 1.0, scale)
    beta[..., free, :] /= scale
    kappa[..., free, :] *= scale
    effects = effects._replace(beta=beta, kappa=kappa)
    if structure.cohort == "own":
        scale = (scale_anchor((like or effects).beta_cohort) * effects.beta_cohort).mean(-1, keepdims=True)
        effects = effects._replace(beta_cohort=effects.beta_cohort / scale, gamma=effects.gamma * scale)
    return effects


def _share(by_term: np.ndarray, term: int, on: int) -> np.ndarray:
    """The slope (..., 1, 1) of one term of effects (..., P, I, n) on another, over all populations."""
    own, other = by_term[..., term, :], by_term[..., on, :]
    return (own * other).sum((-2, -1), keepdims=True) / (other**2).sum((-2, -1), keepdims=True)


def scale_anchor(loading: np.ndarray) -> np.ndarray:
    """Weights whose product with a loading (..., X) is set to one: ones, or else the loading's signs."""
    net, gross = loading.sum(-1, keepdims=True), np.abs(loading).sum(-1, keepdims=True)
    signs = np.where(loading * np.where(net < 0, -1, 1) < 0, -1.0, 1.0)
    return np.where(np.abs(net) >= LEAST_NET_SHARE * gross, 1.0, signs)


def centre(structure: Structure, effects: Effects, n_years: int | None = None) -> Effects:
    """Move each period effect's mean over the first ``n_years`` into alpha, if there is one. NumPy or JAX."""
    if not structure.alpha:
        return effects
    level = effects.kappa[..., :n_years].mean(-1, keepdims=True)
    return effects._replace(alpha=effects.alpha + (effects.beta * level).sum(-2), kappa=effects.kappa - level)


def free_directions(structure: Structure, beta: np.ndarray, term: int) -> np.ndarray:
    """A basis (..., X, free) of changes to one loading of (..., I, X) that neither rescale it nor mix in another."""
    own = beta[..., term, None, :]
    others = beta[..., [j for j in range(beta.shape[-2]) if j != term and structure.can_mix(term, j)], :]
    others = others - others @ own.mT / (own @ own.mT) * own
    return complement(np.concatenate([scale_anchor(own), others], axis=-2))


def _principal_axes(beta: np.ndarray, kappa: np.ndarray, scope: str) -> tuple[np.ndarray, np.ndarray]:
    """Rewrite interchangeable terms with orthogonal loadings and period effects, the largest first."""
    basis, triangle = np.linalg.qr(beta.mT)
    scores = triangle @ kappa
    gram = scores @ scores.mT
    turn = np.linalg.eigh(gram.sum(-3, keepdims=True) if scope == "shared" else gram)[1][..., ::-1]
    return (basis @ turn).mT, turn.mT @ scores


def absorbed_degrees(structure: Structure, loadings: np.ndarray, cohort_loading: np.ndarray) -> int:
    """How many of the cohort polynomials 1, c, c^2, ... the other terms can take over exactly.

    ``loadings`` (I, X) matter only in the rows of fixed age functions.
    """
    if structure.cohort == "own":
        return int(structure.alpha)
    n_ages = len(cohort_loading)
    design = loadings[[factor.age == "fixed" for factor in structure.factors]]
    cohorts = np.linspace(-1, 1, 2 * n_ages - 1)
    for degree in range(6):
        left = field = cohort_loading * cohort_field(cohorts**degree, n_ages)
        if structure.alpha:
            left = left - left.mean(0)
        if np.abs(left - left @ np.linalg.pinv(design) @ design).max() > 1e-9 * np.abs(field).max():
            break
    return degree


def cohort_basis(seen: np.ndarray, degrees: int) -> np.ndarray:
    """An orthonormal basis of the cohort effects with no polynomial trend over the ``seen`` cohorts."""
    trends = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(seen)), max(degrees - 1, 0))
    return complement((trends[:, :degrees] * seen[:, None]).T)


def complement(rows: np.ndarray) -> np.ndarray:
    """An orthonormal basis (..., n, n - k) of the vectors orthogonal to ``rows`` (..., k, n)."""
    k, n = rows.shape[-2:]
    return np.linalg.qr(rows.mT, mode="complete")[0][..., k:] if k else np.eye(n)


def bridge(series: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Fill the unseen entries of series (..., n) by straight lines, and beyond the ends by the mean slope."""
    known = np.flatnonzero(seen)
    if len(known) in (0, len(seen)):
        return series
    time = np.arange(len(seen))
    inside = np.clip(time, known[0], known[-1])
    before, after = known[np.searchsorted(known, inside, "right") - 1], known[np.searchsorted(known, inside)]
    share = (inside - before) / np.maximum(after - before, 1)
    slope = (series[..., known[-1:]] - series[..., known[:1]]) / max(known[-1] - known[0], 1)
    return (1 - share) * series[..., before] + share * series[..., after] + slope * (time - inside)
