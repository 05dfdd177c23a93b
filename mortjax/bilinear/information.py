"""The score and information matrix of the predictor, built from sums over cells with no Jacobian.

The free effects fall into two groups, a population's own and the shared ones. Within a group they are
laid out as one vector: age effects, then period effects, then the cohort effect. Everything here works
on NumPy and on JAX arrays.
"""

from typing import NamedTuple

import numpy as np

from mortjax.bilinear.predictor import Array, Effects, Structure, cohort_field, cohort_index

_AXIS = {"alpha": "age", "beta": "age", "beta_cohort": "age", "kappa": "year", "gamma": "cohort"}
_PARTNER = {"beta": "kappa", "kappa": "beta", "beta_cohort": "gamma", "gamma": "beta_cohort"}


class Block(NamedTuple):
    """One free vector: a field of `Effects`, and its term if it has one."""

    name: str
    term: int | None = None


Group = dict[str, list[Block]]  # by axis


def groups(structure: Structure) -> tuple[Group, Group]:
    """The free vectors that each population owns, and those that all share."""
    own = [Block("alpha")] if structure.alpha else []
    shared: list[Block] = []
    for term, factor in enumerate(structure.factors):
        if factor.age != "fixed":
            (shared if factor.age == "shared" else own).append(Block("beta", term))
        if factor.period != "fixed":
            (shared if factor.period == "shared" else own).append(Block("kappa", term))
    if structure.cohort == "own":
        own.append(Block("beta_cohort"))
    if structure.cohort:
        own.append(Block("gamma"))

    def by_axis(blocks: list[Block]) -> Group:
        found = {axis: [b for b in blocks if _AXIS[b.name] == axis] for axis in ("age", "year", "cohort")}
        return {axis: members for axis, members in found.items() if members}

    return by_axis(own), by_axis(shared)


def positions(group: Group, effects: Effects) -> dict[Block, slice]:
    """Where each block lies in the group's vector."""
    found, start = {}, 0
    for blocks in group.values():
        for block in blocks:
            found[block] = slice(start, start + getattr(effects, block.name).shape[-1])
            start = found[block].stop
    return found


def contrast_sums(structure: Structure, effects: Effects) -> np.ndarray:
    """The matrix that picks, from a population's own vector, the entries that sum to zero over all."""
    where = positions(groups(structure)[0], effects)
    identity = np.eye(max((s.stop for s in where.values()), default=0), dtype=effects.alpha.dtype)
    terms = [i for i, factor in enumerate(structure.factors) if factor.period == "contrast"]
    return np.concatenate([identity[:0], *(identity[where[Block("kappa", i)]] for i in terms)])


def score(group: Group, effects: Effects, residual: Array, projector: Array) -> Array:
    """``J' residual`` for each population, (P, n), where J is the predictor's Jacobian in the group."""
    xp = residual.__array_namespace__()
    parts = []
    for axis, blocks in group.items():
        part = _total(_slopes(blocks, effects) * residual[:, None], axis)
        parts.append((part @ projector if axis == "cohort" else part).reshape(len(residual), -1))
    return xp.concatenate(parts, axis=1) if parts else residual[:, 0, :0]


def information(
    rows: Group, columns: Group, effects: Effects, weight: Array, residual: Array, projector: Array
) -> Array:
    """Minus the log-likelihood's Hessian between two groups for each population, (P, n_rows, n_columns).

    ``weight`` and ``residual`` (P, T, X) are minus the second and the first derivative in the predictor.
    A zero residual gives the Fisher information. ``projector`` (C, C) confines the cohort effect.
    """
    xp = weight.__array_namespace__()

    def between(row_axis: str, column_axis: str) -> Array:
        left, right = rows[row_axis], columns[column_axis]
        field = weight[:, None, None] * _slopes(left, effects)[:, :, None] * _slopes(right, effects)[:, None]
        paired = np.array([[Block(_PARTNER.get(a.name, ""), a.term) == b for b in right] for a in left])
        if paired.any():
            field = field - paired[:, :, None, None].astype(weight.dtype) * residual[:, None, None]
        if row_axis == column_axis:
            diagonal = _total(field, row_axis)
            matrix = diagonal[..., None] * xp.eye(diagonal.shape[-1], dtype=weight.dtype)
        else:
            matrix = _crossings(field, row_axis, column_axis)
        if row_axis == "cohort":
            matrix = projector @ matrix
        if column_axis == "cohort":
            matrix = matrix @ projector
        return xp.swapaxes(matrix, 2, 3).reshape(len(weight), len(left) * matrix.shape[3], -1)

    return xp.concatenate([xp.concatenate([between(a, b) for b in columns], axis=2) for a in rows], axis=1)


def information_along(group: Group, effects: Effects, weight: Array) -> Array:
    """The ``information`` of a group of ages alone, or of years, at each of its places: (P, blocks, blocks, n)."""
    ((axis, blocks),) = group.items()
    slopes = _slopes(blocks, effects)
    return _total(weight[:, None, None] * slopes[:, :, None] * slopes[:, None], axis)


def _slopes(blocks: list[Block], effects: Effects) -> Array:
    """The derivative of each cell in its own entry of each block; broadcasts to (P, blocks, T, X)."""
    xp = effects.alpha.__array_namespace__()

    def slope(block: Block) -> Array:
        match block.name:
            case "alpha":
                return xp.ones_like(effects.alpha[:, None, :1])
            case "beta":
                return effects.kappa[:, block.term, :, None]
            case "kappa":
                return effects.beta[:, block.term, None, :]
            case "beta_cohort":
                return cohort_field(effects.gamma, effects.alpha.shape[-1])
        return effects.beta_cohort[:, None, :]

    return xp.stack(xp.broadcast_arrays(*map(slope, blocks)), axis=1)


def cohort_sums(field: Array) -> Array:
    """Sum cells (..., T, X) over each cohort, (..., C)."""
    return _crossings(field, "cohort", "age").sum(-1)


def _total(field: Array, axis: str) -> Array:
    """Sum cells (..., T, X) by age, year or cohort."""
    if axis == "cohort":
        return cohort_sums(field)
    return field.sum(-2 if axis == "age" else -1)


def _crossings(field: Array, row_axis: str, column_axis: str) -> Array:
    """Rearrange cells (..., T, X) by two different axes, which meet in at most one cell."""
    xp = field.__array_namespace__()
    if "cohort" not in (row_axis, column_axis):
        return field if row_axis == "year" else xp.swapaxes(field, -1, -2)
    shape = field.shape[-2:]
    year, age = np.indices(shape)
    index = {"year": year, "age": age, "cohort": cohort_index(*shape)}
    cell = np.full((index[row_axis].max() + 1, index[column_axis].max() + 1), -1)
    cell[index[row_axis], index[column_axis]] = year * shape[1] + age
    return xp.where(cell >= 0, field.reshape(*field.shape[:-2], -1)[..., np.maximum(cell, 0)], 0)
