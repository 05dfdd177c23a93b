import arviz as az
import numpy as np
import pytest

import mortjax as mj

NAME = "<script>$x$ & y"


def test_a_posterior_has_its_quantiles_and_arvizs_diagnostics(walk_fit):
    found, drift = mj.summary(walk_fit, level=0.9), walk_fit["posterior"]["drift"].values
    expected = [
        drift.mean(),
        drift.std(),
        *np.quantile(drift, [0.05, 0.95]),
        az.rhat(walk_fit)["drift"].item(),
    ]
    np.testing.assert_allclose(found.parameters.loc["drift"].iloc[:5], expected)
    text = str(found)
    assert text.startswith("Walk() by nuts") and "ages 60-62, years 1990-2014" in text
    assert f"{drift.mean():.4g}" in text and "The fit converged" in text and "dic" in text


def test_a_point_estimate_has_normal_intervals_and_the_findings_and_names_stay_text():
    data = mj.example_data(ages=(60, 69), years=(2005, 2019), populations=[NAME, "other"])
    fit = mj.fit(mj.models.LeeCarter(), data)
    found = mj.summary(fit)
    drift, error = (
        fit[group]["drift"].sel(population=NAME).item() for group in ("posterior", "standard_errors")
    )
    assert found.parameters.loc[f"drift[{NAME}]", "upper"] == pytest.approx(drift + 1.959964 * error)
    assert found.criteria["bic"] == mj.criteria(fit)["bic"]
    advice = mj.check(fit)["advice"].iloc[0]
    assert advice in " ".join(str(found).split())
    page = found._repr_html_()
    assert "<script" not in page and page.count("&lt;script&gt;$x$ &amp; y") >= 4
    with pytest.raises(ValueError, match="level is a probability"):
        mj.summary(fit, 95)
