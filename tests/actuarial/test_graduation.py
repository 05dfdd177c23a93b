import numpy as np
import pytest
import statsmodels.api as sm
import xarray as xr

import mortjax as mj
from tests import schemes
from tests.schemes import STUDY

AGES = {"ages": (60, 104)}  # one shape, and so one compiled program
DRAWS = ("chain", "draw")


def truth(ages):
    high = xr.DataArray([True, False], {"population": ["high", "low"]})
    return (schemes.law() * schemes.true_ratio(schemes.law()["age"], high)).sel(age=ages)


@pytest.fixture(scope="module")
def table():
    return schemes.records(np.random.default_rng(0), 20_000)


@pytest.fixture(scope="module")
def fit(table):
    return mj.graduate(table, schemes.law(), ["band"], **STUDY, **AGES)


def test_it_finds_the_truth_within_narrow_errors(fit):
    logs = np.log(mj.fitted_rates(fit).sel(year=2019, age=[68, 78, 88]) / truth([68, 78, 88]))
    assert (abs(logs.mean(DRAWS)) < 3.5 * logs.std(DRAWS)).all() and logs.std(DRAWS).max() < 0.08
    effect = fit["posterior"]["effect"].mean(DRAWS)
    assert effect.sel(level="high") - effect.sel(level="low") == pytest.approx(-0.23, abs=0.1)
    assert "sigma_smooth" in str(mj.summary(fit))
    assert abs(mj.residuals(fit).sel(age=slice(65, 95)).std() - 1) < 0.15


def test_its_limit_is_gompertz_law_as_a_glm_finds_it(table):
    data = mj.from_records(table, **STUDY, **AGES)
    fit = mj.fit(mj.models.Graduation(), data, fixed={"sigma_smooth": 1e-6})
    totals, ages = data.sum("year"), sm.add_constant(data["age"].values)
    used = totals["exposure"].values > 0
    glm = sm.GLM(
        totals["deaths"].values[used],
        ages[used],
        sm.families.Poisson(),
        exposure=totals["exposure"].values[used],
    ).fit()
    slope = fit["posterior"]["slope"] / 10
    assert abs(slope.mean() - glm.params[1]) < 4 * glm.bse[1] / np.sqrt(1000)
    assert slope.std() == pytest.approx(glm.bse[1], rel=4 / np.sqrt(2000))


@pytest.mark.filterwarnings("ignore::mortjax.DataWarning")
def test_few_deaths_keep_the_shape_of_the_reference():
    bumpy = schemes.law() * (1 + 0.3 * np.sin(schemes.law()["age"]))
    fit = mj.graduate(schemes.records(np.random.default_rng(1), 60), bumpy, **STUDY, **AGES)
    assert np.abs(np.diff(np.log(mj.fitted_rates(fit).isel(year=0) / bumpy).mean(DRAWS))).max() < 0.02


def test_it_beats_crude_rates_and_the_reference_on_later_years(table):
    early, late = STUDY | AGES | {"window": (2015, 2017)}, STUDY | {"window": (2018, 2019), "ages": (63, 95)}
    past, held_out = (mj.from_records(table, by="band", **how).sum("year") for how in (early, late))
    graduated = mj.fitted_rates(mj.graduate(table, schemes.law(), "band", **early)).mean((*DRAWS, "year"))

    def loglik(rates):
        return float((held_out["deaths"] * np.log(rates) - held_out["exposure"] * rates).sum())

    crude = (past["deaths"] + 0.5) / past["exposure"]
    assert loglik(graduated) > max(loglik(crude.sel(age=slice(63, 95))), loglik(schemes.law())) + 5


def test_it_is_a_basis_at_all_the_ages_of_the_reference(table, tmp_path):
    table = table.assign(sex=["M", "F"] * 10_000)
    reference = {sex: mj.basis(schemes.law(), 2012, 0.02) for sex in ("female", "male")}
    mj.save(mj.graduate(table, reference, "band", **STUDY, **AGES), tmp_path / "fit.nc")
    fit = mj.load(tmp_path / "fit.nc")
    rates, fitted = mj.basis(fit, 2017, 0.01), mj.fitted_rates(fit)
    assert rates["population"].values.tolist() == ["female, high", "female, low", "male, high", "male, low"]
    np.testing.assert_allclose(
        rates.sel(year=2017, age=70).values.ravel(), fitted.sel(year=2017, age=70).values.ravel()
    )
    ratio = (rates / reference["male"]).sel(year=2017)
    np.testing.assert_allclose(ratio.sel(age=30), ratio.sel(age=60))
    later = mj.forecast(fit, 3, 20)["predictions"]["rate"].sel(age=70)
    np.testing.assert_allclose(later.sel(year=2022) / later.sel(year=2021), 0.98, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nuts", "mle"])
def test_the_other_engines_agree(fit, table, method):
    other = mj.graduate(table, schemes.law(), ["band"], method=method, **STUDY, **AGES)
    ours, theirs = (np.log(mj.fitted_rates(one).sel(year=2019, age=[65, 80, 95])) for one in (fit, other))
    # Some hundreds of effective draws on each side give a mean to a tenth of a standard deviation.
    assert (abs(ours.mean(DRAWS) - theirs.mean(DRAWS)) < 0.35 * ours.std(DRAWS)).all()
    if method == "nuts":
        np.testing.assert_allclose(ours.std(DRAWS), theirs.std(DRAWS), rtol=0.15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mortjax.DataWarning")
@pytest.mark.parametrize(
    ("lives", "amount"),
    [
        (2000, None),
        (2000, "pension"),
        pytest.param(50_000, None, marks=pytest.mark.reproduction),
        pytest.param(50_000, "pension", marks=pytest.mark.reproduction),
    ],
)
def test_the_intervals_hold_the_truth(lives, amount):
    """Each scheme gives about four independent intervals, so the standard error is near 1%."""
    rng, held, ages = np.random.default_rng(lives), [], list(range(62, 98))
    for _ in range(120):
        fit = mj.graduate(schemes.records(rng, lives), schemes.law(), "band", amount=amount, **STUDY, **AGES)
        low, high = mj.fitted_rates(fit).sel(year=2019, age=ages).quantile([0.025, 0.975], DRAWS)
        held.append(((low < truth(ages)) & (truth(ages) < high)).mean())
    print(np.mean(held))
    assert 0.92 < np.mean(held) < 0.98


def test_its_basis_knows_its_columns_among_others_with_the_same_labels(table, fit):
    rates, how = mj.basis(fit).isel(draw=[0]), {"date": "2020-01-01", "birth": "dob", "amount": "pension"}
    members = table[~table["dead"]][:2].assign(band=["high", "low"])
    found = mj.value(members.assign(risk=["low", "high"]), rates, 0.03, **how)["by_member"]
    own = mj.value(members[:1], rates.sel(population="high"), 0.03, **how)["by_member"]
    assert found[0].item() == pytest.approx(own.item())
