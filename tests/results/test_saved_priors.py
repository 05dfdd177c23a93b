import json
from contextlib import contextmanager

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.stats

from mortjax.modelling.priors import Priors
from mortjax.models import RootInverseGamma
from mortjax.results import saved_priors
from mortjax.results.legacy.saved_priors import readings
from mortjax.results.saved_priors import priors_from_json, priors_to_json

pytestmark = pytest.mark.newest

PRIORS = {
    "plain": dist.Normal(0, 2.5),
    "array": dist.Normal(np.array([1.0, 2.0]), np.array([0.5, 3.0])).to_event(1),
    "ours": RootInverseGamma(2.0, 0.1),
    "nested": dist.TruncatedNormal(0.5, 1.0, low=0.0, high=np.inf),
    "transformed": dist.LogNormal(0.3, 0.7),
    "with a sampler of its own": dist.StudentT(3.0, 0.1, 0.2),
    "expanded": dist.Gamma(2.0, 3.0).expand((2,)),
    "bounded": dist.Uniform(0.0, 3.0),
}


@pytest.fixture
def elsewhere(monkeypatch):
    """A block in which NumPyro lists every distribution's fields the other way round, as another process may."""

    @contextmanager
    def block():
        with monkeypatch.context() as patch:
            for name in ("gather_pytree_data_fields", "gather_pytree_aux_fields"):
                usual = getattr(dist.Distribution, name).__func__
                patch.setattr(dist.Distribution, name, classmethod(lambda kind, f=usual: f(kind)[::-1]))
            yield

    return block


def test_priors_come_back_equal_in_any_process_so_that_they_share_compiled_code(elsewhere):
    with elsewhere():
        text = priors_to_json(PRIORS)
    found = priors_from_json(text)
    assert Priors(found) == Priors(PRIORS)
    assert found["plain"].log_prob(0.4) == pytest.approx(scipy.stats.norm(0, 2.5).logpdf(0.4))
    assert found["transformed"].log_prob(0.4) == pytest.approx(PRIORS["transformed"].log_prob(0.4))


def test_priors_are_described_alike_in_any_process_so_that_their_checkpoints_resume(elsewhere):
    with elsewhere():
        there = Priors(PRIORS).describe()
    assert there == Priors(PRIORS).describe()
    assert there["plain"] == "Normal(0, 2.5)"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:Out-of-support")  # of fields out of order
def test_a_reading_of_a_prior_without_names_is_right_if_its_density_is(elsewhere, monkeypatch):
    def without_names(value, encode=saved_priors._encode):
        if not isinstance(value, dist.Distribution):
            return encode(value)
        return {"class": saved_priors._name(type(value)), "fields": encode(value.tree_flatten())}

    monkeypatch.setattr(saved_priors, "_encode", without_names)
    with elsewhere():
        text = priors_to_json(PRIORS)
    for name, each in readings(text).items():
        right, key = PRIORS[name], jax.random.key(0)
        at = right.sample(key, (4,))
        alike = [x for x in each if np.allclose(x.log_prob(at).sum(), right.log_prob(at).sum())]
        assert alike and all(x.batch_shape == right.batch_shape for x in alike)
        np.testing.assert_allclose([x.sample(key, (4,)) for x in alike], [at] * len(alike), rtol=1e-5)


def test_only_distributions_can_be_named():
    stored = {"a": {"class": "os.system", "fields": {"tuple": [None, None]}}, "b": None, "c": {"eval": ["1"]}}
    stored["d"] = {"class": "os.system", "named": {}}
    text = json.dumps(stored)
    assert priors_from_json(text) == {}
    assert not any(prior for each in readings(text).values() for prior in each)


def test_a_class_of_the_users_is_not_taken_for_a_later_one_of_its_name():
    first, _later = (type("Own", (dist.Normal,), {"__module__": "notebook"}) for _ in range(2))
    assert type(priors_from_json(priors_to_json({"x": first()}))["x"]) is first
