import pytest
from click.testing import CliRunner

from mortjax.cli import main
from mortjax.cli import report as command


@pytest.fixture
def report(monkeypatch, tmp_path):
    """Run ``mortjax report`` in a new folder, without its changes to the process."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(command, "start_quickly", lambda: None)
    return lambda *words: CliRunner().invoke(
        main, ["report", *map(str, words), "--out", "out"], catch_exceptions=False
    )
