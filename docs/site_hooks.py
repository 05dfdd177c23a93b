"""MkDocs hooks that lay the site out as the repository is, so that one link works in both.

A notebook, or any other file or folder that the manual links to, becomes a page named after it with ``.md`` added.
"""

import itertools
import json
import posixpath
import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).parents[1]
MANUAL = ("README.md", "CONTRIBUTING.md", "docs/*.md", "models/*.md", "notebooks/*.md", "notebooks/*.ipynb")
IMAGES = (".png", ".svg")

# Code is matched only to be passed over.
_LINK = re.compile(r"```.*?```|`[^`\n]*`|\]\((?!\w+:)(?P<target>[\w./-]+)(?P<anchor>#[^)]*)?\)", re.DOTALL)
_COMMENT = re.compile(r"^<!--.*-->$", re.MULTILINE)
_NAME = re.compile(r"^\| `mj\.([\w.]+)`", re.MULTILINE)


class ParametersAsWritten(griffe.Extension):
    """Leave defaults to the signature, and keep parameters that share a description together.

    Griffe takes the first of several choices for the default, and gives a group its first member's type and default.
    """

    def on_object(self, *, obj: griffe.Object, **_: Any) -> None:
        for section in obj.docstring.parsed if obj.docstring else ():
            if isinstance(section, griffe.DocstringSectionParameters):
                groups = itertools.groupby(section.value, lambda one: one.description or one.name)
                section.value = [_joined(list(group)) for _, group in groups]


def _joined(group: list[griffe.DocstringParameter]) -> griffe.DocstringParameter:
    annotation = group[0].annotation if len(group) == 1 else None
    names = ", ".join(one.name for one in group)
    return griffe.DocstringParameter(names, description=group[0].description, annotation=annotation)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Replace the pages of ``docs/`` by the whole manual, and all that it links to."""
    for file in [file for file in files if file.src_dir == config.docs_dir]:
        files.remove(file)
    manual = [path.relative_to(ROOT).as_posix() for pattern in MANUAL for path in sorted(ROOT.glob(pattern))]
    pending, done = list(manual), set()
    while pending:
        if (name := pending.pop()) in done:
            continue
        done.add(name)
        content = (ROOT / name).read_bytes() if name.endswith(IMAGES) else _linked(name, pending)
        level = InclusionLevel.INCLUDED if name in manual else InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, _address(name), content=content, inclusion=level))
    return files


def _address(name: str) -> str:
    return name if name.endswith((".md", *IMAGES)) else f"{name}.md"


def _linked(name: str, pending: list[str]) -> str:
    """The page for ``name`` with its links turned into the site's. Their targets join ``pending``."""
    folder = posixpath.dirname(name)

    def follow(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(folder, link["target"] or ""))
        if not link["target"] or target.startswith("..") or not (ROOT / target).exists():
            return link[0]  # MkDocs reports a broken link
        if (ROOT / target / "README.md").is_file():
            target += "/README.md"
        pending.append(target)
        return f"]({posixpath.relpath(_address(target), folder or '.')}{link['anchor'] or ''})"

    return _LINK.sub(follow, _markdown(name))


def _markdown(name: str) -> str:
    path = ROOT / name
    if path.is_dir():
        inside = sorted(one.name for one in path.iterdir() if one.suffix in (".py", ".sh", ".toml", ".md"))
        return f"# `{name}/`\n\n" + "".join(f"- [`{one}`]({path.name}/{one})\n" for one in inside)
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".ipynb":
        return "\n\n".join(_cell(cell) for cell in json.loads(text)["cells"])
    if path.suffix != ".md":
        return f"---\nsearch:\n  exclude: true\n---\n# `{name}`\n\n{_fenced(text, path.suffix[1:])}"
    text = _COMMENT.sub("", text)  # one that touches a table would swallow it
    return _with_docstrings(text) if name == "docs/reference.md" else text


def _with_docstrings(text: str) -> str:
    """After each section's table of names, their whole docstrings."""
    return "".join(
        _NAME.sub(r"| [`mj.\1`][mortjax.\1]", section)
        + "".join(f"\n::: mortjax.{name}\n\n" for name in _NAME.findall(section))
        for section in re.split(r"^(?=## )", text, flags=re.MULTILINE)
    )


def _cell(cell: dict[str, Any]) -> str:
    source = "".join(cell["source"])
    if cell["cell_type"] != "code":
        return source
    return "\n\n".join([_fenced(source, "python"), *map(_output, cell["outputs"])])


def _output(output: dict[str, Any]) -> str:
    data = {kind: "".join(lines) for kind, lines in output.get("data", {}).items()}
    if "image/png" in data:
        return (
            f'<img alt="The figure drawn by the code above" src="data:image/png;base64,{data["image/png"]}">'
        )
    if "text/html" in data:  # the theme styles only a plain table
        return (
            "<div>" + data["text/html"].replace('<table border="1" class="dataframe">', "<table>") + "</div>"
        )
    return _fenced(data.get("text/plain") or "".join(output.get("text", "")), "text")


def _fenced(text: str, language: str) -> str:
    return f"````{language or 'text'}\n{text.rstrip()}\n````"
