"""Copies of a user's functions that JAX has never seen.

JAX remembers by identity what it made of a NumPy array, whatever the precision and whatever has
been written to it since. It remembers a loop's body and a compiled function in the same way. So
tracing the originals could read stale numbers, and in float64 it would leave arrays of that type
for the user's own float32 code, in any thread. A copy sees new views of the same arrays.
"""

import abc
import copy
import dis
import functools
import sys
import types
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

_LIBRARIES = sys.stdlib_module_names | {"jax", "jaxlib", "numpy", "scipy", "pandas", "matplotlib"}
_LEAVES = (str, bytes, int, float, complex, types.NoneType, np.generic, jax.Array)
_JITTED = jax.jit(lambda: None).__class__
_MOST_OBJECTS = 20_000
_STORE_GLOBAL = dis.opmap["STORE_GLOBAL"]


def _is_empty(cell: Any) -> bool:
    try:
        cell.cell_contents  # noqa: B018
    except ValueError:
        return True
    return False


def _called(kind: Any, parts: list[Any]) -> Any:
    return kind(*parts)


def _collection(kind: Any, parts: list[Any]) -> Any:
    return kind._make(parts) if hasattr(kind, "_make") else kind(parts)


# Types, how to take one apart, and how to make one of that type from its parts.
_CONTAINERS: tuple[tuple[Any, Any, Any], ...] = (
    (tuple | list | set | frozenset, list, _collection),
    (types.MethodType, lambda x: [x.__func__, x.__self__], _called),
    (types.CellType, lambda x: [] if _is_empty(x) else [x.cell_contents], _called),
    (staticmethod | classmethod, lambda x: [x.__func__], _called),
    (property, lambda x: [x.fget, x.fset], _called),
    (
        functools.partial,
        lambda x: [x.func, x.args, x.keywords],
        lambda k, x: k(x[0], *x[1], **x[2]),
    ),
    (_JITTED, lambda x: [x.__wrapped__], lambda _, x: x[0]),
)


def unseen(value: Any, functions_too: bool) -> Any:
    """`value`, with a copy of all that leads to an array, or if asked to any function.

    Nothing is changed, and the rest is shared. What it cannot see into stays as it is.
    """
    try:
        return _Copier(functions_too, {}).copy(value)
    except Exception:  # an object refuses to be copied, or they nest too deep
        return value


def is_library(module: Any) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _codes(inner)


class _Copier:
    def __init__(self, functions_too: bool, copies: dict[int, tuple[Any, Any]]) -> None:
        self._functions_too = functions_too
        self._copies = copies  # by the id of the original, which is kept so that its id is too

    def copy(self, value: Any) -> Any:
        if isinstance(value, _LEAVES) or len(self._copies) > _MOST_OBJECTS:
            return value
        if id(value) not in self._copies:
            self._copies[id(value)] = value, value  # which ends a cycle
            self._copies[id(value)] = value, self._new(value)
        return self._copies[id(value)][1]

    def _changes(self, items: Iterable[tuple[Any, Any]]) -> dict[Any, Any]:
        return {name: new for name, old in list(items) if (new := self.copy(old)) is not old}

    def _each(self, values: Iterable[Any]) -> list[Any] | None:
        """The copies of some values, or None if none needs one."""
        values = list(values)
        changes = self._changes(enumerate(values))
        return [changes.get(i, x) for i, x in enumerate(values)] if changes else None

    def _new(self, old: Any) -> Any:
        kind = type(old)
        if isinstance(old, np.ndarray):
            return old.view()
        if kind is types.FunctionType:
            return self._function(old)
        if isinstance(old, type):
            return self._class(old)
        if isinstance(old, dict):
            if pairs := self._each(old.items()):
                old = copy.copy(old)
                old.clear()
                old.update(pairs)
            return old
        for kinds, take_apart, put_together in _CONTAINERS:
            if isinstance(old, kinds):
                parts = self._each(take_apart(old))
                return put_together(kind, parts) if parts else old
        return self._object(old)

    def _class(self, old: type) -> type:
        """A subclass, if the attributes or methods lead to an array. A metaclass might object."""
        if type(old) not in (type, abc.ABCMeta) or is_library(old.__module__):
            return old
        classes = (cls for cls in reversed(old.__mro__) if not is_library(cls.__module__))
        attributes = {name: x for cls in classes for name, x in vars(cls).items()}
        changes = _Copier(False, {id(old): (old, old)})._changes(attributes.items())
        return type(old.__name__, (old,), changes | {"__slots__": ()}) if changes else old

    def _object(self, old: Any) -> Any:
        kind = type(old)
        is_open = isinstance(old, types.SimpleNamespace | jax.custom_jvp | jax.custom_vjp)
        if isinstance(old, types.ModuleType) or (is_library(kind.__module__) and not is_open):
            return old
        slots = {name: getattr(old, name, None) for name in getattr(kind, "__slots__", ())}
        changes = self._changes((slots | getattr(old, "__dict__", {})).items())
        if self.copy(kind) is not kind and jax.tree_util.all_leaves([old]):
            changes["__class__"] = self.copy(kind)
        new = copy.copy(old) if changes else old
        for name, value in changes.items():
            object.__setattr__(new, name, value)
        return new

    def _function(self, old: types.FunctionType) -> Any:
        codes = [] if is_library(old.__globals__.get("__name__")) else list(_codes(old.__code__))
        names = {name for code in codes for name in code.co_names}
        changes = self._in_namespace(old.__globals__, names)
        if changes and any(_STORE_GLOBAL in code.co_code[::2] for code in codes):
            return old  # what it assigns to a copy of its globals would be lost
        cells = self._each(old.__closure__ or ())
        defaults = self._each([old.__defaults__, old.__kwdefaults__])
        if not (changes or cells or defaults or (self._functions_too and codes)):
            return old
        namespace = old.__globals__ | changes if changes else old.__globals__
        new = types.FunctionType(
            old.__code__, namespace, closure=tuple(cells or old.__closure__ or ())
        )
        new.__defaults__, new.__kwdefaults__ = defaults or (old.__defaults__, old.__kwdefaults__)
        new.__dict__.update(old.__dict__)
        return new

    def _in_namespace(self, namespace: Mapping[str, Any], names: set[str]) -> dict[str, Any]:
        """The changes to those names. A module among them is entered for the same names."""
        found = {name: namespace[name] for name in names if name in namespace}
        changes = self._changes(found.items())
        for name, module in found.items():
            is_own = isinstance(module, types.ModuleType) and not is_library(module.__name__)
            if is_own and (inner := self._in_namespace(vars(module), names - {name})):
                changes[name] = types.SimpleNamespace(**vars(module) | inner)
        return changes
