"""Checkpoints: a long run is a loop over chunks, whose state can be saved between any two."""

import hashlib
import json
import os
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from mortjax.errors import DataError
from mortjax.results.legacy.checkpoints import binding, with_later_outputs
from mortjax.runtime.files import atomic_path

FORMAT_VERSION = 3
# Saves are this far apart at least, and further if they would take over a twentieth of the time.
SECONDS_BETWEEN_SAVES = 2.0
_CURE = "Delete it to start afresh, or give checkpoint= another path."

Arrays = dict[str, np.ndarray]


class Progress(NamedTuple):
    """How far a run has come."""

    done: int  # chunks
    state: Any
    outputs: list[Arrays]


class Checkpoint(NamedTuple):
    """Where a run keeps its state, and what identifies the run."""

    path: Path
    options: str
    data: str

    @classmethod
    def of(cls, path: str | os.PathLike[str], index: int, options: dict[str, Any], data: Any) -> "Checkpoint":
        """The checkpoint of a fit's population number ``index``; ``data`` is a pytree of its arrays."""
        digest = hashlib.sha256()
        for leaf in jax.tree.leaves(data):
            digest.update(repr(np.shape(leaf)).encode() + np.ascontiguousarray(leaf, float).tobytes())
        file = Path(path).expanduser()
        if file.is_dir():
            file = file / "checkpoint.npz"
        return cls(file, json.dumps(options, sort_keys=True, default=str), digest.hexdigest()).numbered(index)

    def numbered(self, index: int) -> "Checkpoint":
        """The file beside this one for part ``index`` of the same fit. Part zero has this one."""
        file = self.path
        return self._replace(path=file.with_name(f"{file.stem}.{index}{file.suffix}")) if index else self

    def save(self, done: int, state: Any, outputs: list[Arrays]) -> None:
        """Replace the file by one that holds the state after ``done`` chunks."""
        arrays: dict[str, Any] = {f"state/{i}": leaf for i, leaf in enumerate(jax.tree.leaves(state))}
        arrays |= {
            f"output/{name}": np.stack([part[name] for part in outputs]) for name in (outputs or [{}])[0]
        }
        with atomic_path(self.path) as scratch, scratch.open("wb") as file:
            np.savez(file, version=FORMAT_VERSION, options=self.options, data=self.data, done=done, **arrays)

    def read(self) -> Arrays | None:
        """The file's arrays, if there is a file; one from another run is refused."""
        saved = _opened(self.path)
        if saved is None:
            return None
        old, new = (
            binding(json.loads(saved["options"].item()), saved["version"].item()),
            json.loads(self.options),
        )
        if changed := [name for name in old.keys() & new.keys() if old[name] != new[name]]:
            raise DataError(
                f"The checkpoint {self.path} is from a run with another {', '.join(sorted(changed))}. {_CURE}"
            )
        if saved["data"].item() != self.data:
            raise DataError(
                f"The checkpoint {self.path} is from other data, weights or fixed values. {_CURE}"
            )
        return saved

    def restore(self, like: Any) -> Progress | None:
        """The saved progress, if any. The leaves of the state that an earlier format lacks come from ``like``."""
        if (saved := self.read()) is None:
            return None
        leaves, structure = jax.tree.flatten(like)
        if saved["version"] < FORMAT_VERSION:
            saved = {f"state/{i}": leaf for i, leaf in enumerate(leaves)} | saved
        state = jax.tree.unflatten(structure, [saved[f"state/{i}"] for i in range(len(leaves))])
        columns = with_later_outputs(
            {name.removeprefix("output/"): rows for name, rows in saved.items() if name.startswith("output/")}
        )
        outputs = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        return Progress(int(saved["done"]), state, outputs)


def saved_options(path: str | os.PathLike[str], parts: int) -> dict[str, Any] | None:
    """The options of the first checkpoint that a fit of so many ``parts`` has left at ``path``, if any."""
    first = Checkpoint.of(path, 0, {}, ())
    saved = next(filter(None, (_opened(first.numbered(index).path) for index in range(parts))), None)
    return None if saved is None else json.loads(saved["options"].item())


def _opened(path: Path) -> Arrays | None:
    if not path.exists():
        return None
    try:
        with path.open("rb") as file, np.load(file) as archive:
            if archive.zip.testzip():  # NumPy can stop short of an array's end, where its checksum is tested
                raise zipfile.BadZipFile
            saved = dict(archive)
        version, _, _ = (saved[name].item() for name in ("version", "options", "data"))
    except (zipfile.BadZipFile, ValueError, KeyError, EOFError, OSError, TypeError, RuntimeError) as error:
        raise DataError(f"{path} is truncated, damaged or not a checkpoint. {_CURE}") from error
    if version > FORMAT_VERSION:
        raise DataError(f"The checkpoint {path} is from a later mortjax. Upgrade mortjax. Or: {_CURE}")
    return saved
