import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mortjax.lifetables.contingencies import present_value, year_of_annuity
from mortjax.lifetables.spreading import GROWTH
from mortjax.lifetables.table import Grid, single_age_table

AGES = np.arange(60, 111)
LAW = 1 / (1 + np.exp(11 - 0.11 * (AGES + 0.5)))


def central_rates(force, bounds):
    """Deaths over years lived in each group of a population that is stationary up to its open group."""
    force = np.pad(force, (0, 400), "edge")
    thinning = force + GROWTH * (60 + np.arange(len(force)) >= bounds[-1])
    lived = -np.diff(np.exp(-np.cumsum(np.r_[0, thinning]))) / thinning
    return np.add.reduceat(lived * force, bounds - 60) / np.add.reduceat(lived, bounds - 60)


def grid(bounds, **options):
    return Grid(bounds, np.append(np.diff(bounds), np.inf), **options)


@pytest.mark.parametrize("last", [80, 85, 90])
def test_spreading_recovers_the_law_that_was_grouped(last):
    bounds = np.arange(60, last + 1, 5)
    table = single_age_table(central_rates(LAW, bounds), grid(bounds))
    np.testing.assert_allclose(table[:41], LAW[:41], rtol=0.02)
    assert (np.diff(table) > 0).all()


@pytest.mark.parametrize("seed", range(5))
def test_each_group_keeps_its_rate(seed):
    rng = np.random.default_rng(seed)
    bounds = 60 + np.r_[0, np.sort(rng.choice(np.arange(1, 36), 7, replace=False))]
    rates = central_rates(LAW, bounds) * rng.uniform(0.7, 1.4, 8)
    np.testing.assert_allclose(central_rates(single_age_table(rates, grid(bounds)), bounds), rates, rtol=1e-3)
    hazards = np.add.reduceat(single_age_table(rates, grid(bounds, force=True)), bounds - 60)
    np.testing.assert_allclose(hazards[:-1], rates[:-1] * np.diff(bounds))


@pytest.mark.parametrize("last_width", [5, pytest.param(np.inf, marks=pytest.mark.slow)])
def test_the_kernels_can_be_batched_and_differentiated(last_width):
    bounds = np.arange(60, 95, 5)
    groups = Grid(bounds, np.append(np.diff(bounds), last_width))
    rates = central_rates(LAW, bounds) * np.array([[1], [0.8]])

    def annuity(rates):
        force = single_age_table(rates, groups)
        return present_value(force + 0.02, year_of_annuity(force, 0.02, 1 / 12), 1.0)

    with jax.enable_x64(True):
        values, slopes = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(annuity)))(jnp.asarray(rates)))
    step = 1e-6 * np.eye(len(bounds))
    np.testing.assert_allclose(values, annuity(rates))
    differences = (annuity(rates[:, None] + step) - annuity(rates[:, None] - step)) / 2e-6
    np.testing.assert_allclose(slopes, differences, rtol=1e-5)
