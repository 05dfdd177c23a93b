"""The linear solve behind a Newton step.

Populations meet only through the shared effects and the sums of contrasts. Eliminating each population's
own effects first makes time and memory proportional to their number.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular

from mortjax.bilinear.information import Block, Group, contrast_sums, groups, information, positions, score
from mortjax.bilinear.predictor import Array, Effects, Structure

cholesky = partial(jax.lax.linalg.cholesky, symmetrize_input=False)
forward = partial(solve_triangular, lower=True)
backward = partial(solve_triangular, lower=True, trans=1)


def factorise(
    structure: Structure, effects: Effects, weight: Array, residual: Array, projector: Array, damping: Array
) -> Callable[[Array], Effects]:
    """Factorise the damped information, and return the map from cell residuals to a move.

    The move is NaN where the matrix is not positive definite.
    """
    own, shared = groups(structure)

    def damped(group: Group, matrix: Array) -> Array:
        diagonal = jnp.diagonal(matrix, axis1=-2, axis2=-1)
        matrix = matrix + _pins(structure, group, effects, diagonal)
        # An effect with next to no data behind it stays where it is.
        extra = damping * diagonal + 1e-12
        return matrix + extra[..., None] * jnp.eye(diagonal.shape[-1], dtype=matrix.dtype)

    block = information(own, own, effects, weight, residual, projector)
    if structure.cohort:
        where = positions(own, effects)[Block("gamma")]
        block = block.at[:, where, where].add(jnp.max(weight) * (jnp.eye(len(projector)) - projector))
    # LAPACK reads by columns, so a transpose on the way in and out spares two copies.
    upper = _each(lambda matrix: cholesky(matrix.T).T, damped(own, block))

    if not shared:

        def solve_apart(cells: Array) -> Effects:
            separate = _each(
                lambda a, b: cho_solve((a.T, True), b), upper, score(own, effects, cells, projector)
            )
            return _as_move(structure, effects, separate, None, projector)

        return solve_apart

    root = upper.mT

    # The border holds the shared effects, then one Lagrange multiplier for each sum of contrasts.
    sums = contrast_sums(structure, effects).T
    cross = information(own, shared, effects, weight, residual, projector)
    n_shared = cross.shape[-1]
    border = jnp.concatenate([cross, jnp.broadcast_to(sums, (len(cross), *sums.shape))], axis=-1)
    border = _each(forward, root, border).reshape(-1, border.shape[-1])
    gram = border.T @ border
    schur = damped(
        shared, information(shared, shared, effects, weight, residual, projector).sum(0, keepdims=True)
    )[0]
    sums_root = cholesky(gram[n_shared:, n_shared:])
    coupling = forward(sums_root, gram[n_shared:, :n_shared])
    shared_root = cholesky(schur - gram[:n_shared, :n_shared] + coupling.T @ coupling)

    def solve(cells: Array) -> Effects:
        half = _each(forward, root, score(own, effects, cells, projector))
        carried = border.T @ half.ravel()
        excess = forward(sums_root, carried[n_shared:])
        pull = score(shared, effects, cells, projector).sum(0) - carried[:n_shared] + coupling.T @ excess
        common = cho_solve((shared_root, True), pull)
        multipliers = backward(sums_root, excess - coupling @ common)
        half = half - (border @ jnp.concatenate([common, multipliers])).reshape(half.shape)
        separate = _each(backward, root, half)
        return _as_move(structure, effects, separate, common[None], projector)

    return solve


def _each(function: Callable[..., Array], *arrays: Array) -> Array:
    """Apply a LAPACK routine to one population at a time.

    A batched call waits on XLA's own thread pool, and fits that run side by side can then deadlock.
    """
    if len(arrays[0]) == 1:
        return function(*(array[0] for array in arrays))[None]
    return jax.lax.map(lambda one: function(*one), arrays)


def _pins(structure: Structure, group: Group, effects: Effects, diagonal: Array) -> Array:
    """Curvature along the rescalings, mixings and shifts of terms that leave the predictor unchanged."""
    n_copies, size = diagonal.shape
    rows = []
    for block, where in positions(group, effects).items():
        along = []
        if block.name == "beta" and block.term is not None:
            terms = range(len(structure.factors))
            along = [effects.beta[:n_copies, j] for j in terms if structure.can_mix(block.term, j)]
        elif block.name == "beta_cohort":
            along = [effects.beta_cohort]
        elif block.name == "kappa" and structure.alpha:
            along = [jnp.ones_like(diagonal[:, where])]
        if along:
            rows.append(jnp.pad(jnp.stack(along, axis=1), ((0, 0), (0, 0), (where.start, size - where.stop))))
    if not rows:
        return 0.0
    directions = jnp.concatenate(rows, axis=1)
    pins = directions * diagonal[:, None]
    pins /= jnp.sqrt(jnp.sum(pins * directions, axis=-1, keepdims=True) + 1e-30)
    return jnp.swapaxes(pins, 1, 2) @ pins


def _as_move(structure: Structure, like: Effects, own: Array, shared: Array, projector: Array) -> Effects:
    """Unpack the two groups' vectors, and clear the rounding error in their constraints."""
    found: dict[Block, Array] = {}
    for group, vector in zip(groups(structure), (own, shared), strict=True):
        found |= {block: vector[:, where] for block, where in positions(group, like).items()}
    for term, factor in enumerate(structure.factors):
        if factor.period == "contrast":
            found[Block("kappa", term)] -= found[Block("kappa", term)].mean(0)
    if structure.cohort:
        found[Block("gamma")] @= projector

    def field(name: str, term: int | None = None) -> Array:
        template = getattr(like, name) if term is None else getattr(like, name)[:, term]
        return jnp.zeros_like(template) + found.get(Block(name, term), 0)

    def by_term(name: str) -> Array:
        return jnp.stack([field(name, term) for term in range(len(structure.factors))], axis=1)

    return Effects(field("alpha"), by_term("beta"), by_term("kappa"), field("beta_cohort"), field("gamma"))
