"""The command that rewrites the manual's tables."""

import runpy
import shlex
import subprocess

import pytest

from tests.manual import ROOT

FIGURES = runpy.run_path(str(ROOT / "benchmarks" / "figures.py"))
PAGE = "Before.\n\n<!-- measured by: {} -->\n\n| Work | Time |\n| --- | --- |\n| a | {} |\n| b | {} |\n\nAfter.\n"
SCRIPT = """
import pathlib, sys
if sys.argv[1] == "fails" and not pathlib.Path(__file__).with_name("mended").exists():
    sys.exit(1)
print("A remark.", "| Work | Time |", "| --- | --- |", *(f"| {row} | new |" for row in sys.argv[2:] or "ab"), sep="\\n")
"""


def test_tables_are_rewritten_in_part_or_whole_and_a_broken_run_resumes(tmp_path):
    for folder in ("docs", "benchmarks"):
        (tmp_path / folder).mkdir()
    (tmp_path / "benchmarks" / "s.py").write_text(SCRIPT)
    first, second = tmp_path / "docs" / "1.md", tmp_path / "docs" / "2.md"
    first.write_text(PAGE.format("s.py works", 1, 2))
    second.write_text(PAGE.format("s.py fails", 3, 4))

    FIGURES["rewrite"](tmp_path, "works", ("b",))
    assert first.read_text() == PAGE.format("s.py works", 1, "new")
    with pytest.raises(subprocess.CalledProcessError):
        FIGURES["rewrite"](tmp_path)
    assert first.read_text() == PAGE.format("s.py works", "new", "new")
    assert second.read_text() == PAGE.format("s.py fails", 3, 4)

    first.write_text(PAGE.format("s.py works", "kept", "kept"))
    (tmp_path / "benchmarks" / "mended").touch()
    FIGURES["rewrite"](tmp_path)
    assert "kept" in first.read_text() and second.read_text() == PAGE.format("s.py fails", "new", "new")


def test_each_marked_table_is_found_and_names_a_script():
    text = "".join(page.read_text() for folder in ("docs", "models") for page in (ROOT / folder).glob("*.md"))
    commands = [command for command, _ in FIGURES["TABLE"].findall(text)]
    assert len(set(commands)) == text.count("<!-- measured by") > 0
    assert all((ROOT / "benchmarks" / shlex.split(command)[0]).is_file() for command in commands)
