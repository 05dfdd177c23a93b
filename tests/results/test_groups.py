import numpy as np
import xarray as xr

from mortjax.results.groups import assembled


def test_an_assembled_group_is_the_one_that_xarray_builds():
    coords = xr.Coordinates({"age": [60, 61], "age_width": ("age", [1.0, 1.0]), "sex": "male"})
    variables = {
        "alpha": (("draw", "age"), np.eye(2)),
        "beta": xr.Variable("age", [0.4, 0.6], {"units": "1"}),
    }
    found = assembled(variables, coords.variables, coords.xindexes, {"estimate": "point"})
    xr.testing.assert_identical(found, xr.Dataset(variables, coords, {"estimate": "point"}))
    found["beta"].attrs.clear()
    assert variables["beta"].attrs and found.sel(age=61)["beta"] == 0.6
