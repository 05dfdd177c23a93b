"""Maximum likelihood for the bilinear predictor, by damped Newton steps on all effects at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from mortjax.bilinear.elimination import factorise
from mortjax.bilinear.predictor import Array, Effects, Structure, predictor, products
from mortjax.bilinear.working import Table, expand, update_dispersion


class Maximum(NamedTuple):
    """Where the ascent ended."""

    effects: Effects
    dispersion: Array  # of the negative binomial; unchanged for other families
    converged: Array
    steps: Array


class _State(NamedTuple):
    best: Maximum
    damping: Array
    exact: Array  # whether to try the Hessian in place of the Fisher information


def maximise(
    structure: Structure,
    family: str,
    table: Table,
    start: Effects,
    projector: Array,
    dispersion: Array,
    max_steps: Array,
) -> Maximum:
    """Climb from ``start`` to a maximum of the likelihood. Pure JAX, for the caller to compile.

    ``start`` must meet the constraints: contrasts sum to zero, and the cohort effect lies in the range
    of the orthogonal ``projector`` (C, C). Fixed age loadings keep their starting values.
    """
    dtype = start.alpha.dtype
    eps = float(jnp.finfo(dtype).eps)
    least_damping = 1e-13 if eps < 1e-10 else 1e-5

    if family == "gaussian":  # a typical precision of log rates, so that one tolerance serves every family
        table = table._replace(weight=1e3 * table.weight)

    def step(state: _State) -> _State:
        effects, dispersion, _, steps = state.best
        eta = predictor(structure, effects)
        other_gain = 0.0
        if family == "negative_binomial":
            dispersion, other_gain = update_dispersion(table, eta, dispersion)
        cells = expand(family, table, eta, dispersion)
        solve = factorise(
            structure, effects, cells.weight, state.exact * cells.residual, projector, state.damping
        )

        def linear(move: Effects) -> Array:
            return predictor(structure, move._replace(beta=effects.beta, beta_cohort=effects.beta_cohort)) + (
                products(structure, move, effects)
            )

        # The second pass cancels the product of the moves in loadings and time effects. That
        # bends the step along the curved valleys in which these likelihoods otherwise need many steps.
        def refine(move: Effects, _: None) -> tuple[Effects, Array]:
            move = solve(cells.residual - cells.weight * products(structure, move, move))
            return move, jnp.sum(cells.residual * linear(move)) / 2

        still = jax.tree.map(jnp.zeros_like, effects)
        move, promises = jax.lax.scan(refine, still, length=1 if structure.is_linear else 2)
        promised, gained = promises[0], cells.gain(linear(move) + products(structure, move, move))

        tolerance = 1e-6 + 1e3 * eps**2 * jnp.sum(cells.weight)  # the second term is rounding in eta
        flat = (jnp.abs(promised) < tolerance) & (jnp.abs(gained) < 10 * tolerance)
        accept = flat | (gained > 0)
        indefinite = state.exact & jnp.isnan(promised)
        factor = jnp.select(
            [indefinite, flat, gained > 0.6 * promised, gained > 0.2 * promised, accept],
            [1.0, 1e-3, 0.1, 0.7, 2.0],
            8.0,
        )
        best = Maximum(
            jax.tree.map(lambda old, change: jnp.where(accept, old + change, old), effects, move),
            dispersion,
            flat & (state.damping <= max(1e-9, 1e2 * least_damping)) & (other_gain < 1e3 * tolerance),
            steps + 1,
        )
        damping = jnp.maximum(state.damping * factor.astype(dtype), least_damping)
        return _State(best, damping, accept & (promised < 1e3))

    def unfinished(state: _State) -> Array:
        return ~state.best.converged & (state.best.steps < max_steps) & (state.damping < 1e12)

    first = Maximum(start, jnp.asarray(dispersion, dtype), jnp.array(False), jnp.array(0))
    return jax.lax.while_loop(
        unfinished, step, _State(first, jnp.array(max(1e-7, least_damping), dtype), jnp.array(False))
    ).best
