"""Measure the manual's tables again, and rewrite them in place.

python benchmarks/figures.py [WORDS [ROW ...]]

A table follows a comment that names the command that prints it. MORTJAX_HMD_DIR and MORTJAX_RECENT_DIR name the data.
WORDS choose the tables whose commands end in them. ROWs are passed on to the command, and the other rows are then kept.
Tables that today's code has measured are passed over, so the same command resumes. Run nothing else beside it.
"""

import hashlib
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import click

ROOT = Path(__file__).absolute().parent.parent
TABLE = re.compile(r"<!-- measured by: (.+?) -->\n\n((?:\|.*\n)+)")


def merged(old: str, new: list[str]) -> list[str]:
    """The ``old`` table, with the ``new`` rows in place of those with the same first cell."""
    return list({line.split("|")[1]: line for line in [*old.splitlines(), *new]}.values())


def rewrite(root: Path, words: str = "", rows: tuple[str, ...] = ()) -> None:
    """Run the commands of the chosen tables under ``root``, and write each page as soon as a table is ready."""
    sources = sorted(path for folder in ("mortjax", "benchmarks") for path in (root / folder).rglob("*.py"))
    version = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
    done = root / "mortjax-out" / "figures" / version
    done.mkdir(parents=True, exist_ok=True)
    for page in sorted(path for folder in ("docs", "models") for path in (root / folder).glob("*.md")):
        for command, old in TABLE.findall(page.read_text()):
            receipt = done / hashlib.sha256(command.encode()).hexdigest()[:12]
            if not command.endswith(words) or (receipt.exists() and not rows):
                continue
            click.echo(f"{page.name}: {command}", err=True)
            script, *arguments = (os.path.expandvars(word) for word in shlex.split(command))
            call = [sys.executable, root / "benchmarks" / script, *arguments, *rows]
            printed = subprocess.run(call, cwd=done, check=True, stdout=subprocess.PIPE, text=True).stdout
            if not (new := [line for line in printed.splitlines() if line.startswith("|")]):
                raise click.ClickException(f"{command} printed no table.")
            mark, table = f"<!-- measured by: {command} -->\n\n", "\n".join(merged(old, new) if rows else new)
            page.write_text(page.read_text().replace(mark + old, f"{mark}{table}\n"))
            if not rows:
                receipt.touch()


@click.command(help=__doc__)
@click.argument("words", default="")
@click.argument("rows", nargs=-1)
def main(words: str, rows: tuple[str, ...]) -> None:
    for name in ("MORTJAX_HMD_DIR", "MORTJAX_RECENT_DIR"):
        if name not in os.environ:
            raise click.ClickException(f"Set {name} to a folder of HMD country folders.")
        os.environ[name] = str(Path(os.environ[name]).absolute())
    rewrite(ROOT, words, rows)


if __name__ == "__main__":
    main()
