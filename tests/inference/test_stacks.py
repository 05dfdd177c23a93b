"""Many separate populations are fitted and forecast as one array, with the results that each has alone."""

import warnings

import numpy as np
import pytest
import xarray as xr

import mortjax as mj
from mortjax.modelling import stacks
from mortjax.models import CBD, GAPC, M7, LeeCarter, Plat, Term
from mortjax.results.groups import groups
from mortjax.results.stored import unpack
from mortjax.runtime.compile import recorded_calls

slow = pytest.mark.slow


def populations(count):
    return mj.example_data(ages=(70, 77), years=(2005, 2019), populations=count)


@pytest.fixture
def both(monkeypatch):
    """Run some work with stacks and without, and return each way's result and warnings."""

    def run(work):
        found = []
        for fewest in (stacks.FEWEST, np.inf):
            with monkeypatch.context() as patch, warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                patch.setattr(stacks, "FEWEST", fewest)
                with recorded_calls() as calls:
                    result = work()
            said = sorted(str(w.message) for w in caught if w.category.__module__ == "mortjax.errors")
            found.append((result, said, len(calls)))
        (stacked, first, few), (alone, second, many) = found
        assert first == second and few < many
        for name, group in groups(alone).items():
            xr.testing.assert_allclose(groups(stacked)[name], group, rtol=1e-5, atol=1e-6)
        return stacked, first

    return run


@pytest.mark.parametrize(
    ("model", "batching"),
    [
        (LeeCarter(), "threads"),
        (LeeCarter(), "vmap"),
        pytest.param(LeeCarter(factors=2, family="gaussian"), "threads", marks=slow),
        pytest.param(LeeCarter(family="negative_binomial"), "threads", marks=slow),
        pytest.param(CBD(), "vmap", marks=slow),
        pytest.param(M7(), "threads", marks=slow),
        pytest.param(Plat(family="gaussian"), "threads", marks=slow),
        pytest.param(GAPC(terms=(Term(), Term("constant"))), "threads", marks=slow),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_a_stack_gives_each_populations_own_fit_and_forecast(both, model, batching):
    both(lambda: mj.forecast(mj.fit(model, populations(11), batching=batching), 4, 6))


@pytest.mark.parametrize("jump_off", ["observed", pytest.param("graduated", marks=slow)])
def test_weights_and_jump_offs_reach_a_stack(both, jump_off):
    weights = {2010: 0, 2019: 0.5}
    both(lambda: mj.forecast(mj.fit(LeeCarter(), populations(11), weights=weights), 4, 6, jump_off))


def test_a_population_with_faults_is_named_and_spoils_no_other(both):
    data = populations(14)
    data["deaths"][1] = 0
    data["deaths"][3, :, 0] = 0
    data["deaths"][6, 4] = np.nan
    data["deaths"][9, :, 2] = np.where(np.arange(15) == 0, 3, 0)
    names = data["population"].values
    fit, said = both(lambda: mj.fit(LeeCarter(), data, on_error="skip"))
    assert fit["posterior"]["population"].values.tolist() == np.delete(names, 1).tolist()
    assert [i for i, name in enumerate(names) if any(f"{name} " in s or f"{name}:" in s for s in said)] == [
        1,
        3,
        9,
    ]
    with pytest.raises(mj.DataError, match=f"{names[1]}: There are no deaths"), pytest.warns(mj.DataWarning):
        mj.fit(LeeCarter(), data)


def test_a_saved_stack_opens_with_each_populations_constants(tmp_path):
    data = populations(11)
    mj.save(mj.fit(LeeCarter(), data), tmp_path / "fit.nc")
    found = unpack(mj.load(tmp_path / "fit.nc")).parts[7].cells.constants
    for name, value in unpack(mj.fit(LeeCarter(), data.isel(population=7))).parts[0].cells.constants.items():
        np.testing.assert_allclose(found[name], value, atol=1e-8)


def test_a_users_subclass_sees_one_population_at_a_time():
    class Own(LeeCarter):
        def select(self, cells, data):
            assert cells.deaths.shape == (15, 8)
            return super().select(cells, data)

    assert mj.fit(Own(), populations(8))["posterior"].sizes["population"] == 8


def test_stacks_hold_populations_of_one_kind_and_cover_all():
    rng = np.random.default_rng(0)
    for count in rng.integers(1, 300, 30):
        kinds = rng.geometric(0.5, count)
        found = stacks.in_stacks(kinds, rng.uniform(1, 100))
        assert sorted(i for members in found for i in np.unique(members)) == list(range(count))
        assert all(np.ptp(kinds[members]) == 0 and np.log2(np.size(members)) % 1 == 0 for members in found)
