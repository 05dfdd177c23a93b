import numpy as np
import pytest
import statsmodels.api as sm

import mortjax as mj


def test_poisson_residuals_match_statsmodels():
    data = mj.example_data(ages=(55, 89), years=(1961, 2011), populations=2)
    data["deaths"][1, 4, 7] = np.nan
    fit = mj.fit(mj.models.LeeCarter(), data)
    deaths, mean = data["deaths"].values, (mj.fitted_rates(fit)[0, 0] * data["exposure"]).values
    standardised, deviance = mj.residuals(fit), mj.residuals(fit, "deviance")
    assert standardised.dims == ("population", "year", "age")
    np.testing.assert_allclose(standardised, (deaths - mean) / np.sqrt(mean), atol=1e-9)
    np.testing.assert_allclose(deviance, sm.families.Poisson().resid_dev(deaths, mean), atol=1e-5)
    assert float((deviance**2).sum()) == pytest.approx(mj.criteria(fit)["deviance"])
    with pytest.raises(ValueError, match="kind must be one of"):
        mj.residuals(fit, "raw")


@pytest.mark.filterwarnings("ignore::mortjax.errors.ModelWarning")
def test_explanation_ratios_follow_li_and_lee():
    data = mj.example_data(sex="male", ages=(60, 89), years=(1961, 2010), populations=6)
    fit = mj.fit(mj.models.CommonAgeEffect(), data)
    at = {name: values.values[0, 0] for name, values in fit["posterior"].items()}
    left = np.log(data["deaths"] / data["exposure"]).values - at["alpha"][:, None]
    trend, specific = (at["kappa" + end][..., None] * at["beta" + end] for end in ("", "_specific"))
    found = mj.explanation_ratios(fit)
    for name, explained in (("R_C", trend), ("R_AC", trend + specific)):
        share = ((left - explained) ** 2).sum((1, 2)) / (left**2).sum((1, 2))
        np.testing.assert_allclose(found[name], 100 * (1 - share))
    assert found.index.tolist() == data["population"].values.tolist()


def test_explanation_ratios_need_several_populations():
    fit = mj.fit(mj.models.LeeCarter(), mj.example_data(ages=(55, 89), years=(1961, 2011)))
    with pytest.raises(ValueError, match="not LeeCarter"):
        mj.explanation_ratios(fit)
