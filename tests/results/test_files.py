import errno
from pathlib import Path

import arviz as az
import h5netcdf
import h5py
import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr

import mortjax as mj
from mortjax.results.groups import groups

pytestmark = pytest.mark.newest

STORED = Path(__file__).parent / "format_1"


@pytest.fixture(scope="module")
def result():
    data = mj.example_data(ages=(70, 77), years=(2000, 2019), populations=["=1+1", "a/b", "Österreich"])
    model = mj.models.LeeCarter(priors={"drift": dist.Normal(0.0, 1.0)})
    return mj.forecast(mj.fit(model, data, fixed={"drift": -0.1}), 3, draws=10, exposure=100.0)


@pytest.mark.lowest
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
    with h5py.File(STORED / f"{name}.nc") as file:
        written = file.get("diagnostics/marginal_loglik") or file["sample_stats/loglik"]
        assert mj.criteria(stored)["loglik"] == pytest.approx(np.mean(written[()]), rel=1e-12)


@pytest.mark.lowest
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


@pytest.fixture(scope="module")
def saved(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "run.nc"
    mj.save(result, path)
    return path.read_bytes()


@pytest.fixture
def path(saved, tmp_path):
    (tmp_path / "run.nc").write_bytes(saved)
    return tmp_path / "run.nc"


@pytest.mark.lowest
def test_a_flipped_bit_anywhere_is_found(saved, path):
    with h5py.File(path) as file:
        in_array = file["posterior/kappa"].id.get_offset() + 3
    anywhere = np.random.default_rng(0).integers(len(saved), size=100)
    for place in (in_array, *range(50), *anywhere, *range(-100, 0)):
        damaged = bytearray(saved)
        damaged[place] ^= 1
        path.write_bytes(damaged)
        with pytest.raises(mj.DataError, match=r"does not match the checksum.*Restore it"):
            mj.load(path)
    path.write_bytes(saved[:-4096] + bytes(4096))
    with pytest.raises(mj.DataError, match="checksum"):
        mj.load(path)


@pytest.mark.lowest
def test_plain_arviz_opens_a_file_and_what_it_saves_again_still_loads(result, path, tmp_path):
    opened = az.from_netcdf(path, engine="h5netcdf")
    np.testing.assert_array_equal(opened["posterior"]["kappa"], result["posterior"]["kappa"])
    opened["posterior"]["kappa"] = opened["posterior"]["kappa"] + 1
    opened.to_netcdf(str(tmp_path / "changed.nc"), engine="h5netcdf")
    changed = mj.load(tmp_path / "changed.nc")
    np.testing.assert_array_equal(changed["posterior"]["kappa"], result["posterior"]["kappa"] + 1)


@pytest.mark.lowest
def test_a_file_that_is_changed_in_place_still_loads(saved, path):
    with h5py.File(path, "r+") as file:
        file["posterior/kappa"][...] = 7.0
    assert (mj.load(path)["posterior"]["kappa"] == 7).all()
    path.write_bytes(saved)
    xr.Dataset({"x": 1}).to_netcdf(path, mode="a", group="notes", engine="h5netcdf")
    assert mj.load(path)["notes"]["x"] == 1


@pytest.mark.parametrize("place", ["stolen", "posterior/stolen", "posterior/deeper/stolen"])
@pytest.mark.parametrize("cause", ["external storage", "external link", "virtual dataset"])
@pytest.mark.lowest
def test_a_file_that_would_read_another_is_refused(path, tmp_path, cause, place):
    other = str(tmp_path / "other.h5")
    with h5py.File(other, "w") as file:
        file["secret"] = np.arange(4.0)
    with h5py.File(path, "r+") as file:
        if cause == "external storage":
            file.create_dataset(place, (4,), "u1", external=[(other, 0, 4)])
        elif cause == "external link":
            file[place] = h5py.ExternalLink(other, "secret")
        else:
            layout = h5py.VirtualLayout((4,), float)
            layout[:] = h5py.VirtualSource(other, "secret", (4,))
            file.create_virtual_dataset(place, layout)
    with pytest.raises(mj.DataError, match=f"'{place}' is .*{cause}"):
        mj.load(path)


@pytest.mark.lowest
def test_a_small_file_that_declares_a_vast_array_is_refused(path):
    with h5netcdf.File(path, "a") as file:
        file["posterior"].dimensions["vast"] = 10**13
        file["posterior"].create_variable("zeros", ("vast",), float, chunks=(1000,))
    with pytest.raises(MemoryError, match=r"80,000\.0 GB"):
        mj.load(path)


@pytest.mark.parametrize("seed", [2**64 - 1, 2**127 + 1])
@pytest.mark.lowest
def test_a_seed_of_any_size_is_saved(small, tmp_path, seed):
    made = mj.forecast(mj.fit(mj.models.LeeCarter(), small, seed=seed), 3, draws=10, seed=seed + 1)
    mj.save(made, tmp_path / "run.nc")
    loaded = mj.load(tmp_path / "run.nc")
    assert int(loaded.attrs["seed"]) == seed and loaded.attrs == made.attrs
    assert loaded["predictions"].attrs == made["predictions"].attrs


@pytest.mark.lowest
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
