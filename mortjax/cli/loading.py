"""The data of a command or a job."""

from collections.abc import Callable, Sequence
from typing import Any

import xarray as xr

from mortjax.cli.options import as_flags
from mortjax.data.example import example_data
from mortjax.data.regroup import group_ages
from mortjax.data.summary import describe
from mortjax.errors import DataError
from mortjax.readers.tables import read_table

_EXAMPLE_OPTIONS = ("sex", "ages", "years", "populations")


def load(source: Sequence[str] = (), age_groups: Sequence[int] | None = None, **reading: Any) -> xr.Dataset:
    """Read ``source`` with the arguments of `read_table`, or simulate the example if there is none."""
    reader, files, reading = _call(source, reading)
    data = reader(*files, **reading)
    return group_ages(data, age_groups) if age_groups else data


def as_python(source: Sequence[str] = (), age_groups: Sequence[int] | None = None, **reading: Any) -> str:
    """The expression that does what `load` does, after ``import mortjax as mj``."""
    reader, files, reading = _call(source, reading)
    arguments = [*map(repr, files), *(f"{key}={value!r}" for key, value in reading.items())]
    call = f"mj.{reader.__name__}({', '.join(arguments)})"
    return f"mj.group_ages({call}, {list(age_groups)})" if age_groups else call


def _call(
    source: Sequence[str], reading: dict[str, Any]
) -> tuple[Callable[..., xr.Dataset], list, dict[str, Any]]:
    reading = {key: value for key, value in reading.items() if value}
    for key in ("sex", "populations"):  # one choice gives data without a population dimension
        if isinstance(reading.get(key), list | tuple) and len(reading[key]) == 1:
            (reading[key],) = reading[key]
    if source:
        return read_table, [source[0] if len(source) == 1 else list(source)], reading
    if unused := [key for key in reading if key not in _EXAMPLE_OPTIONS]:
        raise DataError(f"{unused[0]}= says how to read a file, but no data were named.")
    if isinstance(reading.get("populations"), str):
        reading["populations"] = [reading["populations"]]
    return example_data, [], reading


def summary(data: xr.Dataset, with_layout: bool = False) -> str:
    """What was read, as a table."""
    table = describe(data).drop(columns=["layout", "notes"], errors="ignore")
    table = table.reset_index().rename(columns=lambda name: name.replace("_", " "))
    lines = [f"Data: {data.attrs['source']}"[:200], table.to_string(index=False)]
    if with_layout and "layout" in data.attrs:
        lines.insert(1, f"Layout, as --layout takes it:\n{data.attrs['layout']}\n")
    if "unused_columns" in data.attrs:
        lines.append(f"Columns not used: {data.attrs['unused_columns']}")
    return "\n".join([*lines, *as_flags(data.attrs.get("notes", "")).splitlines()])
