import signal
from pathlib import Path

import pytest
from click.testing import CliRunner

from mortjax.cli import commands, main
from mortjax.runtime import parallel


@pytest.fixture
def ctrl_c():
    """Press Ctrl-C. A test run that was started in the background would ignore it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def two_threads(monkeypatch):
    monkeypatch.setattr(parallel, "workers", lambda: 1 if parallel.nested() else 2)


@pytest.fixture
def run(monkeypatch, tmp_path):
    """Run ``mortjax run`` on a job's text, in this process and a temporary folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(commands, "start_quickly", lambda: None)

    def invoke(text, *flags):
        Path("job.toml").write_text(text)
        return CliRunner().invoke(main, ["run", "job.toml", *flags], catch_exceptions=False)

    return invoke
