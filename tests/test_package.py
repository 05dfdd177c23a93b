import subprocess
import sys

import mortjax as mj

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
