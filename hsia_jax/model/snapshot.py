"""Telling whether a Python object has changed since it was traced."""

import dataclasses
import hashlib
import inspect
import pickle
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from ..xla.reuse.copies import is_library
from ..xla.tracers import is_traced

_BY_IDENTITY = (type, types.FunctionType, types.BuiltinFunctionType, types.ModuleType)
# What a class of plain data has besides its fields.
_BOOKKEEPING = frozenset(
    f"__{name}__"
    for name in """annotations dataclass_fields dataclass_params delattr dict doc eq firstlineno
    hash init match_args module post_init replace repr setattr slotnames static_attributes
    weakref""".split()
)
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


def _is_inert(value: Any) -> bool:
    """Whether something that is hashed by its identity can hide no change."""
    if isinstance(value, type):
        fields = _BOOKKEEPING.union(getattr(value, "__dataclass_fields__", ()))
        return all(is_library(cls.__module__) or fields >= set(vars(cls)) for cls in value.__mro__)
    return isinstance(value, _BY_IDENTITY[1:3]) and is_library(value.__module__)


def may_miss_changes(key: Hashable) -> bool:
    """Whether a snapshot is of more than plain data, such as a method, a module or a handle."""
    return isinstance(key, _Snapshot) and not all(map(_is_inert, key.kept))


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
