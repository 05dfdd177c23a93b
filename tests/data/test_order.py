"""Labelled arrays in another order than the data's are aligned, or warned of."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mortjax as mj
from mortjax.errors import SlipWarning
from mortjax.forecasting.scenarios import continued

AGES, YEARS = list(range(60, 66)), list(range(2014, 2020))
DATA = mj.example_data(ages=(60, 65), years=(2014, 2019))
ALPHA = pd.Series(np.linspace(-5, -4.5, 6), pd.Index(AGES, name="age"))
ONES = pd.DataFrame(1.0, YEARS, AGES)


def fit(**arguments):
    return mj.fit(mj.models.LeeCarter(), DATA, **arguments)


def built(exposure):
    return mj.from_arrays(100 * ONES.T, 1e4 + exposure, ages=AGES, years=YEARS)


def forecast(exposure):
    return mj.forecast(fit(), 6, 2, exposure=1e4 * exposure)


@pytest.mark.filterwarnings("ignore::mortjax.ForecastWarning")
@pytest.mark.parametrize(
    ("call", "fault"),
    [
        (lambda: fit(fixed={"alpha": ALPHA[::-1]}), "'alpha' in fixed=.*65 in place of the age 60"),
        (
            lambda: fit(fixed={"alpha": ALPHA.rename(lambda x: x + 2).to_xarray()}),
            "62 in place of the age 60",
        ),
        (lambda: fit(weights=ONES.T), "weights=.*years in place of ages"),
        (lambda: fit(weights=ONES[::-1]), "2019 in place of the year 2014"),
        (lambda: built(ONES.T[::-1]), "exposure.*65 in place of the age 60"),
        (lambda: built(DATA["exposure"]), "exposure.*ages in place of years"),
        (lambda: forecast(ONES.rename(lambda x: x + 5)), "exposure=.*2019 in place of the year 2020"),
    ],
)
def test_other_labels_are_warned_of(call, fault):
    with pytest.warns(SlipWarning, match=fault):
        call()


@pytest.mark.parametrize(
    "alpha",
    [ALPHA, ALPHA.to_xarray(), ALPHA.rename(str), ALPHA[::-1].values, ALPHA.set_axis(range(61, 67))],
    ids=["series", "xarray", "text", "values", "row numbers"],
)
def test_the_same_labels_or_none_are_not(alpha):
    with warnings.catch_warnings():
        warnings.simplefilter("error", SlipWarning)
        found = fit(fixed={"alpha": alpha}, weights=ONES)["posterior"]["alpha"]
    np.testing.assert_allclose(found.values.ravel(), np.asarray(alpha))


def test_a_scenario_is_matched_by_its_labels():
    data = mj.example_data(sex=["female", "male"], ages=(60, 65), years=(2014, 2019))
    data["smokers"] = xr.ones_like(data["deaths"].sum("age"))
    names, years = data["population"].values, np.array([2020, 2021])
    given = xr.DataArray([[4.0, 2.0], [3.0, 1.0]], {"year": years[::-1], "population": names[::-1]})
    found = continued(data, {"smokers": given}, years, 1)["smokers"]
    np.testing.assert_array_equal(found[0, :, -2:], [[1, 2], [3, 4]])
    with pytest.warns(SlipWarning, match="covariate 'smokers'.*2021 in place of the year 2020"):
        continued(data.isel(population=0), {"smokers": pd.Series(1.0, years + 1)}, years, 1)
