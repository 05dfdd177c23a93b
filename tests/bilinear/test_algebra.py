"""The hand-built derivatives, ranks and constraints, against brute force on small random cases."""

import numpy as np
import pytest

from mortjax.bilinear.constraints import standardise
from mortjax.bilinear.information import groups, information, positions, score
from mortjax.bilinear.predictor import Effects, Factor, Structure, predictor
from mortjax.bilinear.rank import jacobian_rank

YEARS, AGES = 9, 7
CASES = {
    "lee-carter": (1, Structure((Factor(),))),
    "three factors": (1, Structure((Factor(),) * 3)),
    "fixed and free": (1, Structure((Factor("fixed"), Factor()), alpha=False)),
    "cohort": (1, Structure((Factor(),), cohort="fixed")),
    "free cohort loading": (1, Structure((Factor(),), cohort="own")),
    "li-lee": (3, Structure((Factor("shared", "shared"), Factor()))),
    "shared loadings": (3, Structure((Factor("shared", "shared"), Factor("shared", "own")))),
    "quasi constraint": (3, Structure((Factor("shared", "own"), Factor("shared", "contrast")))),
    "common age effect": (3, Structure((Factor("shared", "own"),) * 2)),
}
pytestmark = pytest.mark.parametrize("case", CASES)


def draw(rng, scope, count, size):
    values = rng.normal(size=(count, size))
    if scope == "contrast":
        return values - values.mean(0)
    return values if scope == "own" else np.tile(values[0], (count, 1))


def random_effects(rng, count, structure):
    return Effects(
        draw(rng, "own", count, AGES) * structure.alpha,
        np.stack([draw(rng, factor.age, count, AGES) for factor in structure.factors], axis=1),
        np.stack([draw(rng, factor.period, count, YEARS) for factor in structure.factors], axis=1),
        draw(rng, "own", count, AGES),
        draw(rng, "own", count, YEARS + AGES - 1),
    )


def tangent(rng, count, structure, effects):
    """The predictor's derivative along a random move that the structure allows."""
    move = random_effects(rng, count, structure)
    move.beta[:, [factor.age == "fixed" for factor in structure.factors]] = 0
    move.beta_cohort[:] *= structure.cohort == "own"
    ends = [Effects(*(a + sign * b for a, b in zip(effects, move, strict=True))) for sign in (1, -1)]
    return (predictor(structure, ends[0]) - predictor(structure, ends[1])) / 2


def test_constraints_leave_the_rates_unchanged(case):
    count, structure = CASES[case]
    for seed in range(20):
        effects = random_effects(np.random.default_rng(seed), count, structure)
        once = standardise(structure, effects)
        np.testing.assert_allclose(predictor(structure, once), predictor(structure, effects), atol=1e-9)
        np.testing.assert_allclose(standardise(structure, once).beta, once.beta, atol=1e-9)
        free = [factor.age != "fixed" for factor in structure.factors]
        assert np.abs(once.beta[:, free]).sum(-1).max() <= 5 + 1e-9


def test_the_rank_is_that_of_the_jacobian(case):
    count, structure = CASES[case]
    rng = np.random.default_rng(0)
    effects, used = random_effects(rng, count, structure), rng.random((count, YEARS, AGES)) > 0.1
    used[0, 2] = False
    jacobian = np.stack([tangent(rng, count, structure, effects)[used] for _ in range(150)])
    projector = np.eye(YEARS + AGES - 1) if structure.cohort else np.zeros((0, 0))
    assert jacobian_rank(structure, used, effects, projector) == np.linalg.matrix_rank(jacobian, tol=1e-8)


def test_score_and_information_are_the_derivatives_of_the_likelihood(case):
    count, structure = CASES[case]
    rng = np.random.default_rng(0)
    effects = Effects(*(0.3 * effect for effect in random_effects(rng, count, structure)))
    deaths, projector = rng.poisson(2.0, (count, YEARS, AGES)), np.eye(YEARS + AGES - 1)
    own = groups(structure)[0]
    where = positions(own, effects)
    direction = rng.normal(size=(count, max(span.stop for span in where.values())))

    def loglik(step):
        moved = Effects(*map(np.copy, effects))
        for (name, term), span in where.items():
            getattr(moved, name)[(slice(None),) if term is None else (slice(None), term)] += (
                step * direction[:, span]
            )
        eta = predictor(structure, moved)
        return (deaths * eta - np.exp(eta)).sum()

    mean, h = np.exp(predictor(structure, effects)), 1e-4
    slope = (score(own, effects, deaths - mean, projector) * direction).sum()
    matrix = information(own, own, effects, mean, deaths - mean, projector)
    assert slope == pytest.approx((loglik(h) - loglik(-h)) / (2 * h), rel=1e-5)
    curvature = (2 * loglik(0) - loglik(h) - loglik(-h)) / h**2
    assert np.einsum("pi,pij,pj", direction, matrix, direction) == pytest.approx(curvature, rel=1e-5)
