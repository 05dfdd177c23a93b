import os
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("Agg")


def _folder(variable, content):
    if not os.environ.get(variable):
        pytest.skip(f"set {variable} to a folder of {content} to run this test")
    return Path(os.environ[variable])


@pytest.fixture(scope="session")
def hmd_dir():
    return _folder("MORTJAX_HMD_DIR", "HMD country folders")


@pytest.fixture(scope="session")
def formats_dir():
    return _folder("MORTJAX_FORMATS_DIR", "specimen files")
