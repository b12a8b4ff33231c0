"""Telling whether a Python object has changed since it was traced."""

import dataclasses
import enum
import hashlib
import inspect
import pickle
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from ..xla.tracers import is_traced

_BY_IDENTITY = (type, types.FunctionType, types.BuiltinFunctionType, types.ModuleType)
_PLAIN = (
    str,
    bytes,
    int,
    float,
    tuple,
    list,
    dict,
    set,
    frozenset,
    types.NoneType,
    pickle.PickleBuffer,
)


class _Hasher(pickle.Pickler):
    """Hashes all that an object holds, by pickling it. The pickle is never loaded."""

    def __init__(self) -> None:
        self.digest = hashlib.blake2b()
        self.kept: list[Any] = []  # so that no other object takes the address of one in the digest
        super().__init__(types.SimpleNamespace(write=self.digest.update), protocol=5)

    def persistent_id(self, value: Any) -> Any:
        if type(value) in _PLAIN or not _is_opaque(value):
            return None
        self.kept.append(value)
        return id(value)


def _is_opaque(value: Any) -> bool:
    if isinstance(value, _BY_IDENTITY) or (isinstance(value, jax.Array) and is_traced(value)):
        return True
    if isinstance(value, np.ndarray | jax.Array):
        return False
    try:
        value.__reduce_ex__(5)
    except Exception:  # a lock, a file or a handle
        return True
    return False


def _class_attributes(value: Any) -> list[Any]:
    """The numbers and arrays that an object reads from its class."""
    attributes = (item for cls in type(value).__mro__ for item in vars(cls).values())
    return [item for item in attributes if isinstance(item, int | float | np.ndarray | jax.Array)]


def is_fixed(value: Any) -> bool:
    """Whether a value has no contents to edit, or is a function, which counts as it first was."""
    return value is None or isinstance(value, (str, enum.Enum, types.FunctionType, jax.custom_jvp))


def snapshot(value: Any) -> Hashable:
    """A key that is equal for objects with the same contents. A function's is the function."""
    if value is None or type(value) is str or isinstance(value, _BY_IDENTITY[:2]):
        return value
    hasher = _Hasher()
    owner = getattr(value, "__self__", value)
    try:
        hasher.dump((value, owner, _class_attributes(owner)))
    except Exception:  # it cannot be seen into, so it is traced each time
        return object()
    return _Snapshot(
        hasher.digest.digest(), value if inspect.ismethod(value) else None, hasher.kept
    )


@dataclasses.dataclass(frozen=True)
class _Snapshot:
    digest: bytes
    method: Any  # which may be called back, and so must belong to the same object
    kept: list[Any] = dataclasses.field(compare=False)
