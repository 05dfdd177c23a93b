import numpy as np
import pytest
import xarray as xr

import mortjax as mj
from mortjax.data.validation import validate

pytestmark = pytest.mark.lowest


def test_every_cell_is_kept_and_the_rest_are_missing():
    nation = mj.example_data(sex="male", ages=(50, 90), years=(1990, 2015))
    fund = mj.example_data(sex="female", ages=(60, 95), years=(2010, 2019))
    both = mj.combine({"nation": nation, "fund": fund})
    assert both["deaths"].shape == (2, 30, 46) and both["sex"].values.tolist() == ["male", "female"]
    for name, own in (("nation", nation), ("fund", fund)):
        found = both["deaths"].sel(population=name)
        np.testing.assert_array_equal(found.sel(year=own["year"], age=own["age"]), own["deaths"])
        assert found.count() == own["deaths"].size
    plain = xr.concat([nation, fund], "population", data_vars="all", coords="all", join="outer")
    np.testing.assert_array_equal(validate(plain)["deaths"], both["deaths"])


def test_what_does_not_line_up_is_refused(small):
    for other, message in (
        (mj.group_ages(small, [70, 74]), "ages are grouped in different ways"),
        (mj.group_years(small, 5), "years are grouped in different ways"),
        (xr.Dataset({"rate": small["deaths"] / small["exposure"]}), "others rates alone"),
        (mj.example_data(populations=2), "holds several populations"),
    ):
        with pytest.raises(mj.DataError, match=message):
            mj.combine({"a": small, "b": other})
