"""The parts that SmoothTrend and CoherentTrend share, against brute force."""

import jax
import numpy as np
import pytest
import scipy.stats

import mortjax as mj
from mortjax.models import Cells
from mortjax.models.trend.cohorts import Cohorts
from mortjax.models.trend.pooling import pooled
from mortjax.models.trend.shocks import ClusteredSizes, first_sizes, left_out_years


@pytest.mark.parametrize(
    ("ages", "widths", "step"),
    [(range(60, 66), [1] * 6, 1), ([0, 1, 5, 10], [1, 4, 5, 5], 1), ([60, 65, 70], [5, 5, 5], 5)],
)
def test_a_cell_has_the_mean_effect_of_the_cohorts_in_it(ages, widths, step):
    years, cohorts = 2000 + step * np.arange(4), Cohorts(ages, widths, step)
    births = cohorts.births(years)
    effect = dict(zip(births, np.random.default_rng(0).normal(size=len(births)), strict=True))
    expected = [
        [
            np.mean([effect[year - x] for x in range(age, age + width, step)])
            for age, width in zip(ages, widths, strict=True)
        ]
        for year in years
    ]
    np.testing.assert_allclose(cohorts.on_grid(np.array([*effect.values()])), expected, atol=1e-6)


def test_the_cohort_effect_is_a_stationary_autoregression():
    factor = np.asarray(Cohorts([60], [1], 1).effect(np.eye(12))).T
    np.testing.assert_allclose(
        factor @ factor.T, 0.9 ** abs(np.subtract.outer(range(12), range(12))), atol=1e-6
    )


def test_shock_sizes_have_the_density_and_the_draws_of_their_definition():
    prior = ClusteredSizes((3,))
    sizes = np.asarray(prior.sample(jax.random.key(0), (2000,)), float)
    before = np.column_stack([np.zeros(2000), sizes[:, :-1]])
    variance = scipy.stats.invgamma(1.5, scale=1.5 * (1 + (before / 1.3) ** 4) ** 0.4)
    expected = (variance.logpdf(sizes**2) + np.log(2 * sizes)).sum(1)
    np.testing.assert_allclose(prior.log_prob(sizes), expected, atol=1e-3)
    assert scipy.stats.kstest(variance.cdf(sizes**2).ravel(), "uniform").pvalue > 1e-3


def steady(levels, small):
    """Populations with no noise, whose rates fall 2% a year."""
    rates = np.exp(-4 + 0.1 * np.arange(8) - 0.02 * np.arange(20)[:, None])
    return rates, {f"{x}": small.assign(deaths=small["exposure"] * rates * x) for x in levels}


def test_the_pooled_rate_does_not_jump_when_a_population_enters(small):
    rates, parts = steady([1, 2], small)
    parts["2"] = parts["2"].sel(year=slice(2010, None))
    pool = pooled(Cells.from_data(mj.combine(parts)))
    assert (
        np.ptp(pool.deaths / pool.exposure / rates, axis=0).max() < 1e-3
    )  # the plain pooled rate jumps by half


def test_the_search_starts_with_a_large_size_in_a_pandemic_alone(small):
    rates, parts = steady([1], small)
    parts["1"]["deaths"][-2:] *= 1.1
    sizes = first_sizes(Cells.from_data(parts["1"]), rates[0])
    assert (sizes[:-2] == 1).all() and (sizes[-2:] > 10).all()


@pytest.mark.parametrize(
    ("gone", "left_out"), [([10, 11], [10, 11]), ([0, 5, 18, 19], [5]), (range(1, 19, 2), [])]
)
def test_only_an_occasional_gap_between_years_with_data_is_taken_for_a_shock(small, gone, left_out):
    cells = Cells.from_data(small)
    cells = cells.reweighted(cells.weight * ~np.isin(np.arange(20), gone)[:, None])
    assert np.flatnonzero(left_out_years(cells)).tolist() == left_out
