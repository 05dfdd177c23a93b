"""The code in the manual's pages."""

import re
import runpy
from pathlib import Path

ROOT = Path(__file__).parents[1]
_BLOCK = re.compile(r"^(?P<skip><!-- not run -->\n)?```python\n(?P<code>.*?)^```", re.MULTILINE | re.DOTALL)


def code_of(page):
    """The page's Python blocks that are meant to run, each on the lines that it has in the page."""
    text, code = page.read_text(encoding="utf-8"), ""
    for block in _BLOCK.finditer(text):
        if not block["skip"]:
            code += "\n" * (text.count("\n", 0, block.start("code")) - code.count("\n")) + block["code"]
    return code


def run(page, folder):
    """Run the page as a script in ``folder``, and return the names that it defines."""
    script = folder / f"{page.name}.py"
    script.write_text(code_of(page), encoding="utf-8")
    return runpy.run_path(str(script), run_name="page")
