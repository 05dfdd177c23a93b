from dataclasses import dataclass

import numpy as np
import pytest

import mortjax as mj
from mortjax.modelling import simulate
from mortjax.models import CoherentTrend, LeeCarter, LiLee, SmoothTrend
from mortjax.runtime.compile import recorded_calls

CENTRAL = {"draws": 1, "parameter_uncertainty": False, "path_uncertainty": False}


@pytest.fixture(scope="module")
def fit(small):
    return mj.fit(LeeCarter(), small)


@pytest.mark.parametrize("parameters", [False, True])
def test_kappa_has_the_moments_of_a_random_walk_with_an_estimated_drift(fit, parameters):
    n, h = 20_000, np.arange(1, 11)
    kappa = mj.forecast(fit, 10, draws=n, parameter_uncertainty=parameters)["predictions"]["kappa"][0]
    past = fit["posterior"]["kappa"].values.ravel()
    variance = np.diff(past).var(ddof=1) * (h + parameters * h**2 / 19)
    assert (
        np.abs(kappa.mean("draw") - past[-1] - h * np.diff(past).mean()) < 4 * np.sqrt(variance / n)
    ).all()
    np.testing.assert_allclose(kappa.var("draw"), variance, rtol=4 * np.sqrt(2 / n))
    assert kappa["year"].values.tolist() == list(range(2020, 2030))


def test_an_observed_jump_off_starts_from_the_data_except_where_nobody_died(small):
    data = small.copy(deep=True)
    data["deaths"][-1, :2] = [0, np.nan]
    fit = mj.fit(LeeCarter(), data)
    fitted, observed = (
        mj.forecast(fit, 2, jump_off=j, **CENTRAL)["predictions"]["rate"][0, 0]
        for j in ("fitted", "observed")
    )
    ratio = (data["deaths"] / data["exposure"] / mj.fitted_rates(fit)[0, 0]).values[-1]
    np.testing.assert_allclose(observed / fitted, np.tile([1, 1, *ratio[2:]], (2, 1)))


def test_deaths_are_poisson_given_exposure(fit, small):
    exposure = small["exposure"].isel(year=-1, drop=True).where(small["age"] != 70)
    out = mj.forecast(fit, 3, draws=5000, exposure=exposure)["predictions"]
    mean = out["rate"] * exposure
    z = ((out["deaths"] - mean) / np.sqrt(mean)).sel(age=slice(71, None)).values
    assert z.mean() == pytest.approx(0, abs=4 / np.sqrt(z.size))
    assert z.var() == pytest.approx(1, abs=4 * np.sqrt(2 / z.size))
    assert out["deaths"].sel(age=70).isnull().all()


def test_the_seed_decides_the_draws_and_a_forecast_can_be_forecast_again(fit):
    first = mj.forecast(fit, 5, draws=20, seed=1)
    assert first["predictions"]["rate"].equals(mj.forecast(first, 5, draws=20, seed=1)["predictions"]["rate"])
    assert not first["predictions"]["rate"].equals(
        mj.forecast(fit, 5, draws=20, seed=2)["predictions"]["rate"]
    )


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"horizon": 0}, ValueError, "horizon must be"),
        ({"jump_off": "actual"}, ValueError, "'fitted', 'observed'"),
        ({"exposure": np.ones((2, 2))}, mj.DataError, "must cover the forecast.*2020 to 2049"),
        ({"exposure": -1.0}, mj.DataError, "negative"),
        ({"draws": 10**10}, MemoryError, r"[\d,.]+ GB.*Lower draws= or horizon="),
        ({"horizon": 10**11}, MemoryError, "Lower horizon="),
    ],
)
def test_a_bad_request_names_its_cause(fit, arguments, error, message):
    with pytest.raises(error, match=message):
        mj.forecast(fit, **arguments)


@pytest.mark.parametrize(
    "model",
    [
        LeeCarter(),
        pytest.param(mj.models.SmoothTrend(), marks=pytest.mark.slow),
        mj.models.StateSpaceLeeCarter(),
    ],
    ids=lambda model: type(model).__name__,
)
@pytest.mark.parametrize(
    ("country", "years"), [("BEL", (1900, 1950)), ("ISL", (1968, 2018)), ("CHE", (1968, 2018))]
)
@pytest.mark.filterwarnings("ignore::mortjax.DataWarning")
def test_real_gaps_and_zeros_give_forecasts_that_start_from_the_data(hmd_dir, model, country, years):
    data = mj.read_hmd(hmd_dir / country, sex="male", ages=(0, 100), years=years)
    fit = mj.fit(model, data, "two_stage" if "two_stage" in model.methods else "mle")
    assert np.isfinite(mj.fitted_rates(fit)).all()
    last = data.isel(year=-1, drop=True)
    for jump_off in ("fitted", "observed"):
        rates = mj.forecast(fit, 10, draws=50, jump_off=jump_off)["predictions"]["rate"]
        assert rates.min() > 1e-15 and rates.max() < 1e3  # far from where rates are clipped
        # Iceland's 1,100 deaths have an error of 3%, and a year's trend and shock add about as much.
        deaths = (rates.isel(year=0) * last["exposure"]).sum("age").median()
        assert deaths.item() == pytest.approx(last["deaths"].sum().item(), rel=0.15)
        expectancy = mj.life_expectancy(rates.isel(year=0)).median().item()
        assert expectancy == pytest.approx(mj.life_expectancy(data).isel(year=-1).item(), abs=2)


@dataclass(frozen=True)
class Unpadded(LeeCarter):
    """A user's class, whose program sees the horizon that was asked for."""


def test_horizons_share_a_program_and_padding_changes_no_draw(fit, small):
    with recorded_calls() as calls:
        padded = [mj.forecast(fit, horizon, 6)["predictions"] for horizon in (3, 7)]
    assert len({arrays[1].horizon for _, arrays, _ in calls if arrays[1].horizon}) == 1
    np.testing.assert_array_equal(padded[0]["rate"], padded[1]["rate"].isel(year=slice(3)))
    exact, cut = (mj.forecast(one, 7, **CENTRAL)["predictions"] for one in (mj.fit(Unpadded(), small), fit))
    for name in ("rate", "kappa"):
        np.testing.assert_allclose(cut[name], exact[name], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [SmoothTrend(cohort=True), CoherentTrend(), LiLee()], ids=lambda model: type(model).__name__
)
def test_a_padded_horizon_gives_the_draws_of_the_true_one(model, monkeypatch):
    data = mj.example_data(ages=(80, 91), years=(1995, 2019), populations=2)
    fit = mj.fit(model, data, weights={2019: 0.5})
    padded = mj.forecast(fit, 3, 6)["predictions"]["rate"]
    monkeypatch.setattr(simulate, "_HORIZON_STEP", 1)
    np.testing.assert_allclose(padded, mj.forecast(fit, 3, 6)["predictions"]["rate"], rtol=1e-9)
