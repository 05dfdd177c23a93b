import inspect
import re
import subprocess
import sys

import mortjax as mj
from tests.manual import ROOT

CHECK = """
import sys
import mortjax as mj
assert not {"jax", "xarray", "numpy", "arviz"} & set(sys.modules), "importing mortjax should be light"
import jax
before = dict(jax.config.values)
mj.fit(mj.models.LeeCarter(), mj.example_data(ages=(70, 77), years=(2000, 2019)))
assert dict(jax.config.values) == before, "a fit should leave JAX's settings alone"
"""


def test_importing_is_light_and_fitting_changes_no_global_setting():
    subprocess.run([sys.executable, "-c", CHECK], check=True)


def test_every_public_name_loads_and_is_documented():
    for package in (mj, mj.models, mj.plots):
        for name in package.__all__:
            assert getattr(package, name).__doc__, name


def test_the_reference_page_has_every_public_name_with_its_docstrings_first_line():
    expected = [
        (f"{prefix}.{name}", member.__doc__.splitlines()[0].replace("``", "`"))
        for prefix, package in {"mj": mj, "mj.models": mj.models, "mj.plots": mj.plots}.items()
        for name in package.__all__
        if not inspect.ismodule(member := getattr(package, name))
    ]
    page = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^\| `(mj\.[\w.]+)` \| (.*) \|$", page, re.MULTILINE)) == sorted(expected)
