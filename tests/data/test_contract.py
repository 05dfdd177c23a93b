import numpy as np
import pytest
import xarray as xr

import mortjax as mj
from mortjax.data.validation import observed_rates, validate

pytestmark = pytest.mark.lowest

DEATHS = np.arange(12.0).reshape(4, 3)


def build(**changes):
    arguments = {
        "deaths": DEATHS,
        "exposure": np.full((4, 3), 100),
        "ages": range(60, 64),
        "years": [2000, 2001, 2002],
    }
    return mj.from_arrays(**arguments | changes)


def test_arrays_are_age_by_year():
    data = build(sex="F", open_ended=True)
    assert data["deaths"].sel(age=61, year=2002) == DEATHS[1, 2]
    assert data["age_width"].values.tolist() == [1, 1, 1, np.inf]
    assert data["sex"] == "female"
    assert build(ages=[0, 1, 5, 10])["age_width"].values.tolist() == [1, 4, 5, 5]
    xr.testing.assert_allclose(build(deaths=None, rates=DEATHS / 100), build())


def test_a_users_own_dataset_becomes_canonical():
    own = build().drop_vars(["age_width", "year_width"]).transpose("age", "year").isel(year=[2, 0, 1])
    xr.testing.assert_identical(validate(own), build())


def test_a_cell_is_missing_in_both_variables():
    assert build(deaths=np.ma.masked_equal(DEATHS, 4))["exposure"].isnull().sum() == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"deaths": np.where(DEATHS == 5, -1, DEATHS)}, "negative.*year 2002, age 61"),
        ({"exposure": np.full((4, 3), np.inf)}, "infinite"),
        ({"exposure": np.ones((3, 4))}, r"shape \(3, 4\).*Transpose"),
        ({"ages": [60, 61, 63, 64]}, "gap in the ages between 61 and 63"),
        ({"ages": [60, 61, 61, 62]}, "age 61 appears twice"),
        ({"years": [2000, 2001, 2003]}, "jump from 2001 to 2003"),
        ({"years": ["2000-2004", "2005-2009", "2010-2011"]}, "2010-2011 differs in length"),
        ({"sex": "unknown"}, "Unknown sex 'unknown'"),
        ({"deaths": DEATHS * np.nan}, "Every cell is missing"),
        ({"exposure": None}, "Give deaths and exposure"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(mj.DataError, match=message):
        build(**changes)


def test_grouping_keeps_totals_and_missing_cells():
    data = mj.example_data(populations=2)
    data["deaths"].loc["Country 2", 1972, 3] = np.nan
    grouped = mj.group_years(mj.group_ages(data, [0, 1, *range(5, 100, 5)]), 5)
    assert grouped["deaths"][0].sum() == data["deaths"][0].sum()
    assert grouped["age_width"].values.tolist() == [1, 4, *[5] * 18, 6]
    assert mj.describe(grouped)["missing"].tolist() == [0, 1]


def test_grouping_never_drops_anything_silently():
    with pytest.warns(mj.DataWarning, match="Dropped 2002"):
        mj.group_years(build(), 2)
    with pytest.raises(mj.DataError, match="data start at age 60"):
        mj.group_ages(build(), [62])
    with pytest.raises(mj.DataError, match="without their exposure"):
        mj.group_ages(observed_rates(build()).to_dataset(), [60, 62])


def test_example_is_one_seeded_and_plausible_history():
    data = mj.example_data()
    assert "Simulated" in data.attrs["label"]
    xr.testing.assert_equal(
        mj.example_data(ages=(60, 89), years=(1990, 1999)),
        data.sel(age=range(60, 90), year=range(1990, 2000)),
    )
    assert not data.equals(mj.example_data(seed=1))
    years = mj.life_expectancy(mj.example_data(sex=["female", "male"]))
    assert 65 < years.min() < years.max() < 90
    assert (years.sel(population="female") > years.sel(population="male")).all()


def test_ages_and_years_may_be_another_datasets_coordinates(small):
    arrays = (small[name].values.T for name in ("deaths", "exposure"))
    data = mj.from_arrays(*arrays, ages=small["age"], years=small["year"])
    assert data["deaths"].variable.equals(small["deaths"].variable) and (data["age"] == small["age"]).all()
