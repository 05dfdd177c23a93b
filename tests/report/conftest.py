import importlib
import os
import shutil

import pytest
from click.testing import CliRunner

from mortjax.cli import main
from mortjax.cli import report as command

FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture
def report(monkeypatch, tmp_path):
    """Run ``mortjax report`` in a new folder, without its changes to the process."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(command, "start_quickly", lambda: None)
    return lambda *words: CliRunner().invoke(
        main, ["report", *map(str, words), "--out", "out"], catch_exceptions=False
    )


@pytest.fixture
def browser():
    if chromium := os.environ.get("MORTJAX_CHROMIUM"):
        api = importlib.import_module("playwright.sync_api")
    else:
        chromium = shutil.which("chromium") or pytest.skip("install Chromium, or name it in MORTJAX_CHROMIUM")
        api = pytest.importorskip("playwright.sync_api", reason='run pip install ".[browser]"')
    with api.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium, args=FLAGS)
