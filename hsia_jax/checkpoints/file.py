"""The checkpoint file: one `.npz` of named arrays and a JSON header. See docs/runs.md."""

import contextlib
import json
import os
import stat
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import jax
import numpy as np

from ..pytree import PyTree, path_name
from .identity import in_order, versions

FORMAT = "hsia_jax checkpoint"
VERSION = 4
# An array is stored under its path in the state, except where the format fixes another name.
_STORED_NAMES = {
    "swarm.memory.first_epsilon": "swarm.memory.first_slack",
    "swarm.memory.stacked_parameters": "swarm.memory.dials",
}


class CheckpointError(ValueError):
    """A file that cannot be resumed from. It is left as it is."""


class Checkpoint:
    """The file of one search, which `identity` describes."""

    def __init__(self, path: str | os.PathLike[str], kind: str, identity: dict[str, Any]) -> None:
        self.path = Path(path).expanduser()
        self.kind = kind
        self.identity = in_order(json.loads(json.dumps(identity)))

    def save(self, arrays: dict[str, Any], notes: dict[str, Any]) -> None:
        """Replace the file in one step, so that a crash leaves the old one or the new one."""
        header = {
            "format": FORMAT,
            "version": VERSION,
            "kind": self.kind,
            "written_by": versions(),
            "identity": self.identity,
            "notes": notes,
        }
        try:
            with _replacing(self.path) as file:
                np.savez(file, header=np.array(json.dumps(header)), **jax.device_get(arrays))
        except OSError as error:
            error.add_note(f"Could not write the checkpoint {self.path}. Any earlier one is whole.")
            raise

    def load(self) -> tuple[dict[str, np.ndarray], dict[str, Any]] | None:
        """The arrays and the notes, or None if there is no file yet."""
        if not self.path.exists():
            return None
        header, arrays = self._read()
        if header["version"] > VERSION:
            raise self.refusal(
                f"has format version {header['version']}, newer than this library's {VERSION}",
                "Upgrade hsia_jax",
            )
        if header.get("kind") != self.kind:
            raise self.refusal(f"was written by {header.get('kind')}, not by {self.kind}")
        # Precision changes every number, so the settings are compared first.
        for part in sorted(self.identity, key=lambda part: part != "settings"):
            stored = in_order(header.get("identity", {}).get(part))
            if stored != self.identity[part]:
                raise self.refusal(
                    f"belongs to a search with other {part}: "
                    f"{_difference(part, stored, self.identity[part])}",
                    "Repeat the original call",
                )
        return arrays, header["notes"]

    def _read(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        with self.path.open("rb") as file:
            try:
                with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                    arrays = {name: archive[name] for name in archive.files}
            except (zipfile.BadZipFile, EOFError, OSError, ValueError, RuntimeError) as error:
                raise self.refusal("is truncated, damaged or not a checkpoint") from error
        try:
            header = json.loads(str(arrays.pop("header")))
            ours = header["format"] == FORMAT and isinstance(header["version"], int)
        except (KeyError, TypeError, ValueError):
            ours = False
        if not ours:
            raise self.refusal("is not a hsia_jax checkpoint")
        return header, arrays

    def restore(self, like: PyTree, arrays: dict[str, np.ndarray]) -> PyTree:
        """Fill a pytree of shapes with the arrays that `named` made from one like it."""
        for name, leaf in named(like).items():
            found = arrays.get(name)
            if found is None or (found.shape, found.dtype) != (leaf.shape, leaf.dtype):
                raise self.refusal(f"lacks an array '{name}' that fits this problem")
        return filled(like, arrays)

    def refusal(self, cause: str, remedy: str = "Restore it from a copy") -> CheckpointError:
        return CheckpointError(
            f"The checkpoint {self.path} {cause}. It was left as it is. {remedy}, or give "
            "another path to start afresh."
        )


def named(tree: PyTree) -> dict[str, Any]:
    leaves = {path_name(path, ""): leaf for path, leaf in jax.tree.leaves_with_path(tree)}
    return {_STORED_NAMES.get(name, name): leaf for name, leaf in leaves.items()}


def filled(like: PyTree, arrays: dict[str, Any]) -> PyTree:
    """The reverse of `named`."""
    return jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in named(like)])


def _difference(name: str, stored: Any, given: Any) -> str:
    if isinstance(stored, dict) and isinstance(given, dict):
        key = next(key for key in given | stored if stored.get(key, ()) != given.get(key, ()))
        return _difference(key, stored.get(key, "absent"), given.get(key, "absent"))
    return f"`{name}` was {stored!s:.100} and is now {given!s:.100}"


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a file to replace `path` atomically. It keeps symlinks, mode and, if allowed, owners."""
    path = Path(os.path.realpath(path))
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(path.name + ".partial")
    partial.unlink(missing_ok=True)  # a crash may have left one, with any mode
    try:
        with partial.open("xb") as file:
            if path.exists():
                _copy_permissions(path.stat(), partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
    _sync_folder(path.parent)


def _copy_permissions(old: os.stat_result, new: Path) -> None:
    for owners in ((-1, old.st_gid), (old.st_uid, -1)) if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):
            os.chown(new, *owners)
    if new.stat().st_mode != old.st_mode:  # some file systems have no modes to change
        new.chmod(stat.S_IMODE(old.st_mode))


def _sync_folder(folder: Path) -> None:
    """Make a rename survive a power cut. Windows and some network drives refuse to."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
