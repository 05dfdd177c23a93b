"""A digest changes with whatever a user's code runs or reads, and with nothing else."""

import os
import re
import subprocess
import sys
import types

import cloudpickle
import pytest

from mortjax.runtime.digest import digest

pytestmark = pytest.mark.newest

NOTEBOOK = """
import dataclasses, enum, functools, threading
import jax, numpy as np, numpyro.distributions as dist, pandas as pd

UNUSED = 0
SD = 0.11
TABLE = np.array([1e6, 0.12])
FRAME = pd.DataFrame({"x": [0.13], "name": ["a"]})
SETTINGS = {"inner": [0.14], "kinds": {"one", "two", "three"}}
PRIOR = dist.Normal(0.0, 0.15).expand([2])
LOCK, LOG, MEMO, CALLS = threading.Lock(), [], {}, 0

class Way(enum.Enum):
    UP, DOWN = 1, 2

class Config:
    def __init__(self, size):
        self.size = size

    @functools.cached_property
    def scaled(self):
        return self.size * 0.16

@dataclasses.dataclass
class Defaults:
    size: float = 0.27

WAY, CONFIG = Way.UP, Config(0.17)

def helper(x, by=0.18):
    return helper(x - 1) if x > 0 else np.exp(by) + sum(SD * i for i in range(2))

@functools.cache
def remembered():
    return 0.19

@jax.jit
def jitted(x):
    return x * 0.21

def closing(value):
    return lambda: value

CLOSED, PARTIAL = closing(0.22), functools.partial(max, 0.23)

class Mixin:
    @property
    def inherited(self):
        return 0.24

@dataclasses.dataclass(frozen=True)
class Own(Mixin):
    option: float = 0.25
    flag = True
    seen = []

    @staticmethod
    def alone():
        return 0.26

    def count(self):
        return len(LOG), len(MEMO)

    def define(self, x):
        "Its equations."
        global CALLS
        CALLS += 1
        LOG.append(x)
        MEMO[x, x] = self.seen.append(x)
        first, second = x, x
        if x in {"a", "b", "c"}:
            first = np.maximum(first, second)
            second = 3
        used = TABLE, FRAME, SETTINGS, PRIOR, LOCK, WAY, CONFIG.scaled, CLOSED, PARTIAL, Defaults()
        return used, helper(first), remembered(), jitted, helpers.scaled(second), np.clip(x, a_min=0, a_max=None)
"""


def run(old="", new="", scale=2, source=NOTEBOOK):
    assert not old or source.count(old) == 1
    helpers = types.ModuleType("helpers")
    exec(f"SCALE = {scale}\ndef scaled(x): return SCALE * x", vars(helpers))
    names = {"__name__": "__main__", "helpers": helpers}
    exec(source.replace(old, new), names)
    return names["Own"]


EDITS = [(f"0.{n}", "0.9") for n in (*range(11, 20), 21, 22, 23, 24, 26, 27)] + [
    ('"name": ["a"]', '"name": ["b"]'),
    ('{"x": [', '{"y": ['),
    ('"three"', '"four"'),
    ("dist.Normal", "dist.Cauchy"),
    ("Way.UP", "Way.DOWN"),
    ("np.exp", "np.log"),
    ("partial(max", "partial(min"),
    ("flag = True", "flag = False"),
    ("    second = 3", "second = 3"),
    ("a_min=0, a_max", "a_max=0, a_min"),
]


@pytest.mark.parametrize(("old", "new"), EDITS)
def test_an_edit_changes_it(old, new):
    assert digest(run(old, new)) != digest(run())


def test_so_does_one_in_the_users_other_module():
    assert digest(run(scale=3)) != digest(run())


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("UNUSED = 0", "UNUSED = 1\n\n# a remark\n"),
        ("0.25", "0.9"),
        ("Its equations.", "Other words."),
        ('        "Its equations."\n', ""),
        ("np.maximum(first, second)", "np.maximum(\n first,\n second,\n)"),
        ("import jax, numpy as np,", "np = __import__('numpy'); import jax,"),
        ("np.array([1e6, 0.12])", "np.nextafter([1e6, 0.12], 0)"),
    ],
)
def test_what_leaves_the_model_alone_does_not(old, new):
    assert digest(run(old, new)) == digest(run())


def test_nor_do_its_own_counters_logs_and_caches():
    before = digest(own := run())
    own().define(1)
    assert own().count() == (1, 1) and digest(own) == before


def portable():
    return run("threading.Lock()", "None", source=re.sub(r"@functools.cache\w*", "", NOTEBOOK))


def test_it_is_the_same_in_another_process_and_on_a_worker():
    own = portable()
    script = (
        "import pickle, sys; from tests.runtime.test_digest import digest, portable;"
        "print(digest(portable()), digest(pickle.load(sys.stdin.buffer)))"
    )
    found = subprocess.run(
        [sys.executable, "-c", script],
        input=cloudpickle.dumps(own),
        env=os.environ | {"PYTHONHASHSEED": "1"},
        capture_output=True,
        check=True,
    )
    assert found.stdout.decode().split() == [digest(own)] * 2
