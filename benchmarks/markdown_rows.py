"""Print a Markdown table a row at a time."""

from typing import Any


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*columns: str) -> None:
    row(*columns)
    row(*["---"] * len(columns))
