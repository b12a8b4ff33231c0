"""Telling whether a Python object has changed since it was traced."""

import hashlib
import inspect
import pickle
import types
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
    """Pickle walks all that an object holds. Its output is hashed, and never loaded."""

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


class Snapshot:
    """A static value, for JAX's cache. It equals another if their objects held the same."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self._digests: set[Any] = set()
        self._kept: list[Any] = []
        self.refresh()

    def refresh(self) -> None:
        """Stand for what the object holds now as well, after tracing has filled its caches."""
        hasher = _Hasher()
        owner = getattr(self.value, "__self__", self.value)
        try:
            hasher.dump((owner, _class_attributes(owner)))
        except Exception:  # it cannot be seen into, so it is traced each time
            self._digests.add(object())
        else:
            self._digests.add(hasher.digest.digest())
        self._kept += hasher.kept

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Snapshot) or self._digests.isdisjoint(other._digests):
            return False
        return not inspect.ismethod(self.value) or self.value == other.value

    def __hash__(self) -> int:
        return hash(type(self.value))
