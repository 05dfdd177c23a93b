import numpy as np
import pytest
from scipy import stats

import mortjax as mj
from mortjax.evaluation.backtests.scales import on_scale
from mortjax.evaluation.backtests.scores import score_draws

OUTCOMES = np.array([-4.0, 0.2, 1.0, 3.5, 6.5])


def test_normal_closed_forms():
    # Evenly spaced quantiles stand in for draws, so the only error is that of the grid.
    law, count = stats.norm(1, 2), 200_000
    draws = np.repeat(law.ppf((np.arange(count) + 0.5) / count)[:, None], len(OUTCOMES), axis=1)
    scores = score_draws(draws, OUTCOMES, level=0.9)
    z, (lower, upper) = (OUTCOMES - 1) / 2, law.interval(0.9)
    expected = {
        "mae": abs(OUTCOMES - 1),
        "mse": (OUTCOMES - 1) ** 2,
        "coverage": [0, 1, 1, 1, 0],
        "interval_score": upper
        - lower
        + 20 * (np.clip(lower - OUTCOMES, 0, None) + np.clip(OUTCOMES - upper, 0, None)),
        "crps": 2 * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5),
        "log_score": -law.logpdf(OUTCOMES),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(scores[name], values, atol=1e-3, err_msg=name)


def test_crps_and_quantiles_by_brute_force():
    rng = np.random.default_rng(0)
    draws, observed = rng.gamma(2, size=(7, 3, 4)), rng.gamma(2, size=(3, 4))
    scores = score_draws(draws, observed, level=0.5)
    between = abs(draws[:, None] - draws).sum(axis=(0, 1)) / (7 * 6)
    np.testing.assert_allclose(scores["crps"], abs(draws - observed).mean(axis=0) - between / 2)
    lower, upper = np.quantile(draws, [0.25, 0.75], axis=0)
    np.testing.assert_array_equal(scores["coverage"], (lower <= observed) & (observed <= upper))


@pytest.mark.parametrize("mean", [0.5, 4, 300])
def test_log_score_of_counts_is_near_their_probability(mean):
    law, count = stats.poisson(mean), 20_000
    outcomes = law.ppf([0.1, 0.5, 0.9])
    draws = np.repeat(law.ppf((np.arange(count) + 0.5) / count)[:, None], 3, axis=1)
    scores = score_draws(draws, outcomes, resolution=1.0)
    # Kernels one death wide move up to a tenth of a count's probability to its neighbours.
    np.testing.assert_allclose(scores["log_score"], -law.logpmf(outcomes), atol=0.15)


def test_log_score_far_in_the_tail_grows_as_a_normal_one():
    draws = np.random.default_rng(1).normal(size=(1000, 1))
    z = (12 - draws.mean()) / draws.std()
    expected = -stats.norm.logpdf(z) + np.log(draws.std()) + np.log(1000) / 2
    np.testing.assert_allclose(score_draws(draws, np.array([12.0]))["log_score"], expected)


def test_interval_ends_are_inside_and_missing_outcomes_have_no_score():
    scores = score_draws(np.zeros((50, 2)), np.array([0, np.nan]), resolution=1.0)
    assert [scores[name][0] for name in ("coverage", "crps", "interval_score")] == [1, 0, 0]
    assert scores["log_score"][0] == pytest.approx(0)
    assert all(np.isnan(values[1]) for values in scores.values())


def test_scales():
    future = mj.example_data(years=(2000, 2002), ages=(0, 110))
    future["exposure"][0, 50] = 0
    deaths, exposure = future["deaths"].values, future["exposure"].values
    draws = np.array([deaths, 2 * deaths])

    logs = on_scale("log_rate", draws, future, None)
    assert logs.draws[1, 1, 20] == pytest.approx(np.log((2 * deaths[1, 20] + 0.5) / exposure[1, 20]))
    assert np.isnan(logs.observed[0, 50])
    shares = on_scale("age_at_death", draws, future, None)
    np.testing.assert_allclose(shares.draws[:, 1:].sum(axis=-1), 1)
    np.testing.assert_array_equal(shares.draws[0], shares.observed)
    years = on_scale("life_expectancy", draws, future, 65)
    np.testing.assert_allclose(years.observed[:, 0], mj.life_expectancy(future, 65))
    assert (years.draws[1] < years.observed - 3).all()


def test_the_annuity_follows_the_cohort_down_the_diagonal():
    future = mj.example_data(ages=(60, 80), years=(2010, 2014))
    outcome = on_scale("annuity", 1.1 * future["deaths"].values[None], future, None, 0.03)
    rates = np.diag((future["deaths"] / future["exposure"]).sel(age=slice(65, None)).values)
    due = [1 + (np.exp(-factor * rates.cumsum()) / 1.03 ** np.arange(1, 6)).sum() for factor in (1, 1.1)]
    np.testing.assert_allclose([outcome.observed.item(), outcome.draws.item()], np.log(due), rtol=1e-12)
