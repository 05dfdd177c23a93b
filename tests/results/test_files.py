import errno
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr

import mortjax as mj
from mortjax.results.groups import groups

STORED = Path(__file__).parent / "format_1"


@pytest.fixture(scope="module")
def result():
    data = mj.example_data(ages=(70, 77), years=(2000, 2019), populations=["=1+1", "a/b", "Österreich"])
    model = mj.models.LeeCarter(priors={"drift": dist.Normal(0.0, 1.0)})
    return mj.forecast(mj.fit(model, data, fixed={"drift": -0.1}), 3, draws=10, exposure=100.0)


def test_a_result_comes_back_whole(result, tmp_path):
    mj.save(result, tmp_path / "new" / "run.nc")
    loaded = mj.load(tmp_path / "new" / "run.nc")
    assert loaded.attrs == result.attrs
    assert list(groups(loaded)) == list(groups(result))
    for name, group in groups(result).items():
        xr.testing.assert_identical(groups(loaded)[name], group)
    assert mj.forecast(loaded, 3, draws=10)["predictions"]["rate"].equals(result["predictions"]["rate"])


@pytest.mark.parametrize("name", ["lee_carter", "volatility", "smooth_trend"])
def test_files_of_format_1_open_and_forecast_as_they_did(name):
    """The first was written under ArviZ 0.23, the others under 1.3. Never write them again."""
    stored = mj.load(STORED / f"{name}.nc")
    central = mj.forecast(stored, 3, draws=1, parameter_uncertainty=False, path_uncertainty=False)
    np.testing.assert_allclose(central["predictions"]["rate"], stored["predictions"]["rate"], rtol=1e-9)
    assert mj.forecast(stored, 3, draws=20)["predictions"]["rate"].std("draw").min() > 0
    assert np.isfinite(mj.criteria(stored)["loglik"])


def test_a_full_disk_leaves_the_earlier_file_whole(result, tmp_path, monkeypatch):
    path = tmp_path / "run.nc"
    mj.save(result, path)
    before, write = path.read_bytes(), Path.write_bytes

    def run_out_of_space(self, content):
        write(self, content[:1000])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", run_out_of_space)
    with pytest.raises(OSError, match=r"No space left on device\. Any earlier file there is unchanged"):
        mj.save(result, path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_files_that_cannot_be_read_get_the_reason(result, tmp_path):
    path = tmp_path / "run.nc"
    with pytest.raises(FileNotFoundError, match="There is no file"):
        mj.load(path)
    mj.save(result, path)
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        later = tree.load()
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(mj.DataError, match="truncated"):
        mj.load(path)
    later.attrs["format_version"] = 99
    later.to_netcdf(tmp_path / "later.nc", engine="h5netcdf")
    with pytest.raises(mj.DataError, match=r"format version 99.*Upgrade"):
        mj.load(tmp_path / "later.nc")
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(mj.DataError, match=r"not written by mortjax\.save"):
        mj.load(tmp_path / "other.nc")
