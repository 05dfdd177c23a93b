"""A result finds the class that made it, though a notebook may have defined several of that name."""

import enum
import gc
import runpy
import sys
import types
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest

import mortjax as mj
from mortjax.modelling.edits import edition
from mortjax.models import Gaussian, Model, latent_path, random_walk
from mortjax.results import definitions, saved_model
from tests.toys import LOADINGS, NOISE, OFFSET, Walk, walk_data


def define(drift, parent=Model, module="notebook"):
    @dataclass(frozen=True)
    class Edited(parent):
        __module__ = module
        on_log_rates = True

        def define(self, cells):
            deaths = Gaussian(cells.counts, OFFSET, LOADINGS[:, None], NOISE)
            latent_path("kappa", random_walk(drift, 0.1, 0.0, 0.5), deaths)

    return Edited


def yearly_change(fit):
    out = mj.forecast(fit, 2, 1, parameter_uncertainty=False, path_uncertainty=False)
    return np.diff(np.log(out["predictions"]["rate"].values[0, 0, :, 0])).item()


@pytest.mark.filterwarnings("ignore::mortjax.ForecastWarning")
def test_each_fit_is_forecast_by_its_own_definition(tmp_path):
    first, second = (mj.fit(define(drift)(), walk_data(), "mle") for drift in (-0.01, -0.03))
    mj.save(first, tmp_path / "first.nc")
    found = [yearly_change(fit) for fit in (first, second, mj.load(tmp_path / "first.nc"))]
    np.testing.assert_allclose(found, [-0.01, -0.03, -0.01])


class Pace(enum.Enum):
    SLOW, FAST = 1, 2


@dataclass(frozen=True)
class Paced(Model):
    pace: Pace = Pace.SLOW
    bend: Any = abs
    on_log_rates = True

    def define(self, cells):
        drift = -self.bend(0.03 if self.pace is Pace.FAST else 0.01)
        deaths = Gaussian(cells.counts, OFFSET, LOADINGS[:, None], NOISE)
        latent_path("kappa", random_walk(drift, 0.1, 0.0, 0.5), deaths)


@pytest.mark.filterwarnings("ignore::mortjax.ForecastWarning")
def test_options_that_json_cannot_hold_are_kept_in_their_process_and_missed_aloud_in_another(monkeypatch):
    fit = mj.fit(Paced(Pace.FAST, lambda x: x / 2), walk_data(), "mle")
    assert yearly_change(fit) == pytest.approx(-0.015)
    monkeypatch.setattr(definitions, "_used", {})
    with (
        pytest.warns(mj.ModelWarning, match=r"Pace.FAST.* is not stored.*numbers, text"),
        pytest.raises(ValueError, match=r"lambda.* is not stored"),
    ):
        yearly_change(fit)


def test_a_member_of_an_enum_of_numbers_comes_back_as_itself_or_as_its_number(monkeypatch):
    member = enum.IntEnum("Level", "LOW HIGH").HIGH
    text = saved_model.to_json(Paced(member), exact=True)
    assert saved_model.from_json(text).pace is member
    monkeypatch.setattr(definitions, "_used", {})
    with pytest.warns(mj.ModelWarning, match=r"Level\.HIGH"):
        assert saved_model.from_json(text).pace == 2


def test_a_definition_outlives_its_name():
    text = saved_model.to_json(define(0.0, Walk)(counts=True), exact=True)
    later = define(0.0)
    gc.collect()
    found = saved_model.from_json(text)
    assert type(found) is not later and found.counts


@pytest.mark.parametrize("parents", [(Model, Walk), (Walk, Model)])
def test_another_process_takes_what_the_name_now_means_in_its_module(parents, monkeypatch):
    _stale, current = (define(0.0, parent) for parent in parents)
    other = define(0.0, module="notebook.other")
    for kind in (current, other):
        monkeypatch.setitem(sys.modules, kind.__module__, types.SimpleNamespace(Edited=kind))
    texts = [saved_model.to_json(kind(), exact=True) for kind in (current, other)]
    monkeypatch.setattr(definitions, "_used", {})
    assert [type(saved_model.from_json(text)) for text in texts] == [current, other]


SOURCE = """
from tests.toys import Walk

class Saved(Walk):
    def start(self, cells):  # {}
        return {{"drift": {}}}
"""


@pytest.fixture
def edited(tmp_path):
    """One class as it was written, with another comment, and with another number."""

    def run(index, remark, value):
        (path := tmp_path / f"version{index}.py").write_text(SOURCE.format(remark, value))
        return runpy.run_path(str(path), run_name="script")["Saved"]()

    return [run(index, *one) for index, one in enumerate([("a", 0.0), ("b", 0.0), ("a", 0.1)])]


def test_a_class_is_known_by_the_code_that_runs_and_not_by_its_file(edited, tmp_path):
    before = edition(edited[0])
    (tmp_path / "version0.py").write_text("\n" * 4 + "    def start(self,\n")
    assert edition(edited[0]) == before == edition(edited[1]) != edition(edited[2])


def test_another_process_warns_of_edited_methods(edited, monkeypatch):
    text = saved_model.to_json(edited[0], exact=True)
    monkeypatch.setattr(definitions, "_used", {})

    def opened_beside(*models):
        monkeypatch.setattr(definitions, "descendants", lambda _: map(type, models))
        return saved_model.from_json(text)

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert opened_beside(*edited[1:]) == edited[1]
    with pytest.warns(mj.ModelWarning, match="Saved, .* has been edited.*fit it again"):
        assert opened_beside(edited[2]) == edited[2]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mortjax.ConvergenceWarning")
def test_a_checkpoint_of_edited_methods_is_refused(edited, tmp_path):
    how = {"chains": 2, "draws": 25, "warmup": 25, "checkpoint": tmp_path / "run.npz"}
    first, again = (mj.fit(model, walk_data(), "nuts", **how)["posterior"] for model in edited[:2])
    assert again.equals(first)
    with pytest.raises(mj.DataError, match="another definition of the model"):
        mj.fit(edited[2], walk_data(), "nuts", **how)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mortjax.ForecastWarning")
def test_a_backtest_scores_edited_methods_again(edited, tmp_path):
    kept = []
    for model in edited:
        mj.backtest(
            {"own": (model, {"method": "mle"})}, walk_data(), origins=[2010], horizon=2, checkpoint=tmp_path
        )
        kept.append(len([*tmp_path.glob("*.json")]))
    assert kept == [1, 1, 2]
