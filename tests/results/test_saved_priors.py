import json

import numpy as np
import numpyro.distributions as dist
import pytest

from mortjax.modelling.priors import Priors
from mortjax.models import RootInverseGamma
from mortjax.results.saved_priors import priors_from_json, priors_to_json

pytestmark = pytest.mark.newest

PRIORS = {
    "plain": dist.Normal(0, 2.5),
    "array": dist.Normal(np.array([1.0, 2.0]), np.array([0.5, 3.0])).to_event(1),
    "ours": RootInverseGamma(2.0, 0.1),
    "nested": dist.TruncatedNormal(0.5, 1.0, low=0.0, high=np.inf),
    "transformed": dist.LogNormal(0.3, 0.7),
    "bounded": dist.Uniform(0.0, 3.0),
}


def test_priors_come_back_equal_so_that_they_share_compiled_code():
    found = priors_from_json(priors_to_json(PRIORS))
    assert Priors(found) == Priors(PRIORS)
    assert found["transformed"].log_prob(0.4) == pytest.approx(PRIORS["transformed"].log_prob(0.4))


def test_only_distributions_can_be_named():
    stored = {"a": {"class": "os.system", "fields": {"tuple": [None, None]}}, "b": None, "c": {"eval": ["1"]}}
    assert priors_from_json(json.dumps(stored)) == {}
