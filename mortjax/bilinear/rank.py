"""The number of parameters that the data can tell apart: the rank of the predictor's Jacobian."""

from functools import lru_cache

import numpy as np

from mortjax.bilinear.information import contrast_sums, groups, information
from mortjax.bilinear.predictor import Effects, Structure

_ZERO = 1e-10  # eigenvalues of a matrix scaled to a unit diagonal; rounding leaves about 1e-14


def jacobian_rank(structure: Structure, used: np.ndarray, like: Effects, projector: np.ndarray) -> int:
    """The rank over the ``used`` cells (P, T, X), within the constraints, with ``like``'s fixed loadings.

    It is taken at a generic point, where it does not hang on how near a fit lies to a degenerate one.
    """
    fixed = [i for i, factor in enumerate(structure.factors) if factor.age == "fixed"]
    cohort = (like.beta_cohort[0], projector) if structure.cohort else (np.empty(0), np.empty(0))
    arrays = (like.beta[0, fixed], cohort[0] * (structure.cohort == "fixed"), cohort[1])
    return _rank(
        structure, used.shape, used.astype(bool).tobytes(), *(a.astype(float).tobytes() for a in arrays)
    )


@lru_cache(maxsize=32)
def _rank(
    structure: Structure, shape: tuple[int, ...], used: bytes, loadings: bytes, cohort: bytes, subspace: bytes
) -> int:
    weight = np.frombuffer(used, bool).reshape(shape).astype(float)
    effects = _generic_point(structure, shape, np.frombuffer(loadings), np.frombuffer(cohort))
    projector = np.frombuffer(subspace).reshape(-1, effects.gamma.shape[-1])
    own, shared = groups(structure)

    def gram(rows: dict, columns: dict) -> np.ndarray:
        return information(rows, columns, effects, weight, 0 * weight, projector)

    block = gram(own, own)
    scale = _inverse_root_diagonal(block)
    block = block * scale[:, :, None] * scale[:, None, :]
    if not shared:
        return int((np.linalg.eigvalsh(block) > _ZERO).sum())

    values, vectors = np.linalg.eigh(block)
    vectors, kept = vectors * scale[:, :, None], values > _ZERO
    cross, corner = gram(own, shared), gram(shared, shared).sum(0)
    response = (vectors * (kept / np.maximum(values, _ZERO))[:, None]) @ (vectors.swapaxes(1, 2) @ cross)
    scale = _inverse_root_diagonal(corner)
    schur = corner - (cross.swapaxes(1, 2) @ response).sum(0)
    shared_values, shared_vectors = np.linalg.eigh(schur * scale[:, None] * scale)
    rank = int(kept.sum() + (shared_values > _ZERO).sum())

    # A sum-to-zero constraint costs a parameter unless a move that leaves the predictor alone can meet it.
    sums = contrast_sums(structure, effects)
    if len(sums):
        idle = [v[:, ~k] for v, k in zip(vectors, kept, strict=True)]
        idle.append(response.sum(0) @ (scale[:, None] * shared_vectors[:, shared_values <= _ZERO]))
        rank -= len(sums) - int((np.linalg.svd(sums @ np.hstack(idle), compute_uv=False) > 1e-7).sum())
    return rank


def _inverse_root_diagonal(matrix: np.ndarray) -> np.ndarray:
    diagonal = np.diagonal(matrix, axis1=-2, axis2=-1)
    return np.where(diagonal > 1e-14, diagonal, 1) ** -0.5


def _generic_point(
    structure: Structure, shape: tuple[int, ...], loadings: np.ndarray, cohort_loading: np.ndarray
) -> Effects:
    n_populations, n_years, n_ages = shape
    normal = np.random.default_rng(0).normal
    fixed = iter(loadings.reshape(-1, n_ages))

    def draw(scope: str, size: int) -> np.ndarray:
        if scope in ("own", "contrast"):
            values = normal(size=(n_populations, size))
            return values - values.mean(0) if scope == "contrast" else values
        return np.tile(next(fixed) if scope == "fixed" else normal(size=size), (n_populations, 1))

    return Effects(
        np.zeros((n_populations, n_ages)),
        np.stack([draw(factor.age, n_ages) for factor in structure.factors], axis=1),
        np.stack([draw(factor.period, n_years) for factor in structure.factors], axis=1),
        np.tile(cohort_loading, (n_populations, 1)) if structure.cohort == "fixed" else draw("own", n_ages),
        draw("own", n_years + n_ages - 1),
    )
