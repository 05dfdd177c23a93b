import numpy as np
import pytest

import mortjax as mj
from mortjax.results.groups import arviz

pytestmark = pytest.mark.newest

DATA = mj.example_data(ages=(60, 69), years=(2005, 2019), sex="male")
LC = mj.models.LeeCarter()


@pytest.fixture(scope="module")
def point():
    return mj.fit(LC, DATA)


def test_point_fits_rank_by_their_criteria(point):
    fits = {"one": point, "two": mj.fit(mj.models.LeeCarter(factors=2), DATA)}
    for criterion, penalty in ((None, np.log(150)), ("aic", 2)):
        table = mj.compare(fits, criterion)
        values = {
            name: penalty * count - 2 * mj.criteria(fits[name])["loglik"]
            for name, count in (("one", 33), ("two", 54))
        }
        assert table.index.tolist() == sorted(values, key=values.get)
        assert table[f"{criterion or 'bic'}_diff"].tolist() == pytest.approx(
            [0, abs(values["one"] - values["two"])]
        )
    with pytest.raises(ValueError, match="criterion must be one of 'bic', 'aic'"):
        mj.compare(fits, "loo")


def test_different_cells_are_refused(point):
    weights = np.ones((15, 10))
    weights[3, 4] = 0
    others = mj.fit(LC, DATA, weights=weights), mj.fit(LC, DATA.assign(deaths=DATA["deaths"] + 1))
    for other in others:
        with pytest.raises(mj.DataError, match=r"different cells.*backtest"):
            mj.compare({"a": point, "b": other})


def test_likelihoods_of_different_things_are_refused(point):
    with pytest.raises(mj.DataError, match=r"of deaths.*of log rates.*backtest"):
        mj.compare({"a": point, "b": mj.fit(mj.models.LeeCarter(family="gaussian"), DATA)})


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_posteriors_rank_by_loo(point):
    how = {"method": "nuts", "chains": 2, "draws": 100, "warmup": 100}
    # The same compiled program serves both; the second has had its likelihood made worse in every cell.
    good, poor = (mj.fit(LC, DATA, seed=seed, **how) for seed in (0, 1))
    poor["log_likelihood"]["deaths"].values[:] -= 1
    table = mj.compare({"poor": poor, "good": good})
    assert table.index.tolist() == ["good", "poor"]
    assert table.drop(columns="converged").equals(arviz().compare({"poor": poor, "good": good}))
    with pytest.raises(mj.DataError, match=r"posterior.*point estimate"):
        mj.compare({"a": good, "b": point})
