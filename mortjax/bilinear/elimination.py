"""The linear solve behind a Newton step.

Populations meet only through the shared effects and the sums of contrasts. Eliminating each population's
own effects first makes time and memory proportional to their number. Among those, the effects of one age meet
no other age's, so they go first, and only the period and cohort effects are left in a dense matrix.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular

from mortjax.bilinear.information import (
    Block,
    Group,
    contrast_sums,
    groups,
    information,
    information_along,
    positions,
    score,
)
from mortjax.bilinear.predictor import Array, Effects, Structure

cholesky = partial(jax.lax.linalg.cholesky, symmetrize_input=False)
forward = partial(solve_triangular, lower=True)
backward = partial(solve_triangular, lower=True, trans=1)

#: The inverse of a square root of each population's matrix, and its transpose. Both act on columns (P, n, c).
Halves = tuple[Callable[[Array], Array], Callable[[Array], Array]]


def factorise(
    structure: Structure, effects: Effects, weight: Array, residual: Array, projector: Array, damping: Array
) -> Callable[[Array], Effects]:
    """Factorise the damped information, and return the map from cell residuals to a move.

    The move is NaN where the matrix is not positive definite.
    """
    own, shared = groups(structure)

    def between(rows: Group, columns: Group) -> Array:
        return information(rows, columns, effects, weight, residual, projector)

    def damped(group: Group, matrix: Array) -> Array:
        diagonal = jnp.diagonal(matrix, axis1=-2, axis2=-1)
        pins = _pins(structure, group, effects, diagonal)
        matrix += sum(pin[:, :, None] * pin[:, None] for pin in pins.swapaxes(0, 1))
        return matrix + _extra(diagonal, damping)[..., None] * jnp.eye(matrix.shape[-1], dtype=matrix.dtype)

    axis, *others = own
    first, rest = {axis: own[axis]}, {other: own[other] for other in others}
    down, up = _sparse_halves(structure, first, effects, weight, damping)
    if rest:
        block = between(rest, rest)
        if structure.cohort:
            where = positions(rest, effects)[Block("gamma")]
            block = block.at[:, where, where].add(jnp.max(weight) * (jnp.eye(len(projector)) - projector))
        down, up = _bordered_halves((down, up), between(first, rest), damped(rest, block))

    def half_solved(cells: Array) -> Array:
        return down(score(own, effects, cells, projector)[..., None])

    if not shared:
        return lambda cells: _as_move(structure, effects, up(half_solved(cells))[..., 0], None, projector)

    # The border holds the shared effects, then one Lagrange multiplier for each sum of contrasts.
    sums, cross = contrast_sums(structure, effects).T, between(own, shared)
    n_shared = cross.shape[-1]
    border = jnp.concatenate([cross, jnp.broadcast_to(sums, (len(cross), *sums.shape))], axis=-1)
    border = down(border).reshape(-1, border.shape[-1])
    gram = border.T @ border
    schur = damped(shared, between(shared, shared).sum(0, keepdims=True))[0]
    sums_root = cholesky(gram[n_shared:, n_shared:])
    coupling = forward(sums_root, gram[n_shared:, :n_shared])
    shared_root = cholesky(schur - gram[:n_shared, :n_shared] + coupling.T @ coupling)

    def solve(cells: Array) -> Effects:
        half = half_solved(cells)
        carried = border.T @ half.ravel()
        excess = forward(sums_root, carried[n_shared:])
        pull = score(shared, effects, cells, projector).sum(0) - carried[:n_shared] + coupling.T @ excess
        common = cho_solve((shared_root, True), pull)
        multipliers = backward(sums_root, excess - coupling @ common)
        half = half - (border @ jnp.concatenate([common, multipliers])).reshape(half.shape)
        return _as_move(structure, effects, up(half)[..., 0], common[None], projector)

    return solve


def _extra(diagonal: Array, damping: Array) -> Array:
    """The damping of each effect. One with next to no data behind it stays where it is."""
    return damping * diagonal + 1e-12


def _sparse_halves(
    structure: Structure, group: Group, effects: Effects, weight: Array, damping: Array
) -> Halves:
    """Those of effects along one axis, whose information is a small matrix at each place, plus their pins."""
    gram = information_along(group, effects, weight)
    count, size, _, places = gram.shape
    diagonal, units = jnp.einsum("piix->pix", gram), jnp.eye(size, dtype=gram.dtype)[..., None]
    gram += _extra(diagonal, damping)[:, None] * units
    rows: list[Array] = []
    for index in range(size):  # Gram-Schmidt, since a call to LAPACK for each place costs more than the work
        row = units[index] - sum(one * (one * gram[:, index]).sum(1, keepdims=True) for one in rows)
        rows.append(row * jax.lax.rsqrt((row * gram[:, index]).sum(1, keepdims=True)))
    inverse = jnp.stack(rows, 1)[..., None]

    def times(matrix: Array, x: Array) -> Array:
        parts = x.reshape(count, size, places, -1)
        return sum(matrix[:, :, i] * parts[:, i, None] for i in range(size)).reshape(x.shape)  # type: ignore[union-attr]

    plain = partial(times, inverse), partial(times, inverse.swapaxes(1, 2))
    pins = _pins(structure, group, effects, diagonal.reshape(count, -1))
    if not pins.size:
        return plain
    # With S = I + U'U = L L', the matrix I - U (S + L)^-1 U' is the inverse of a square root of I + U U'.
    u = plain[0](pins.mT)
    small = jnp.eye(u.shape[-1], dtype=u.dtype) + u.mT @ u
    v = u @ _each(lambda matrix: jnp.linalg.inv(matrix + cholesky(matrix)), small)

    def down(x: Array) -> Array:
        return (x := plain[0](x)) - v @ (u.mT @ x)

    return down, lambda x: plain[1](x - u @ (v.mT @ x))


def _bordered_halves(first: Halves, cross: Array, block: Array) -> Halves:
    """Those of the matrix ``[[A, cross], [cross', block]]``, given the ``first`` ones, of A."""
    n, cross = cross.shape[1], first[0](cross)
    root = _each(cholesky, block - cross.mT @ cross)

    def down(x: Array) -> Array:
        head = first[0](x[:, :n])
        return jnp.concatenate([head, _each(forward, root, x[:, n:] - (head.mT @ cross).mT)], 1)

    def up(x: Array) -> Array:
        tail = _each(backward, root, x[:, n:])
        return jnp.concatenate([first[1](x[:, :n] - cross @ tail), tail], 1)

    return down, up


def _each(function: Callable[..., Array], *arrays: Array) -> Array:
    """Apply a LAPACK routine to one population at a time.

    A batched call waits on XLA's own thread pool, and fits that run side by side can then deadlock.
    """
    if len(arrays[0]) == 1:
        return function(*(array[0] for array in arrays))[None]
    return jax.lax.map(lambda one: function(*one), arrays)


def _pins(structure: Structure, group: Group, effects: Effects, diagonal: Array) -> Array:
    """Rows (P, m, n) whose squares add curvature along the rescalings, mixings and shifts that change no rate."""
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
        return diagonal[:, None][:, :0]
    directions = jnp.concatenate(rows, axis=1)
    pins = directions * diagonal[:, None]
    return pins / jnp.sqrt(jnp.sum(pins * directions, axis=-1, keepdims=True) + 1e-30)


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
