"""The statement of a design problem."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import numpy as np

from ..pytree import PyTree, as_floats, assign, check_flag, register, static
from ..variables.base import is_variable, named_variables
from ..xla.tracers import is_traced
from .advice import warn

Function: TypeAlias = Callable[[Any, Any], Any]


class _Default(float):
    """A tolerance that was left out, as against an equal one that the user gave."""


jax.tree_util.register_static(_Default)  # so that it stays one, whatever is done to the leaves
INEQUALITY_TOLERANCE, EQUALITY_TOLERANCE = _Default(1e-6), _Default(1e-4)
_READINGS = 16  # kinds of `args` for which a problem remembers its traced functions


def are_defaults(tolerances: tuple[PyTree, PyTree]) -> tuple[bool, bool]:
    return isinstance(tolerances[0], _Default), isinstance(tolerances[1], _Default)


def plain_tolerances(tolerances: PyTree) -> PyTree:
    """The same, with a default as an ordinary number."""
    return jax.tree.map(
        lambda x: float(x) if isinstance(x, _Default) else x,
        tolerances,
        is_leaf=lambda x: isinstance(x, _Default),
    )


class _Readings:
    """A problem's cache of its traced functions. It is neither compared nor pickled."""

    def __init__(self) -> None:
        self.shelf: Callable[[Any], list[Any]] = functools.lru_cache(_READINGS)(lambda key: [])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Readings)

    def __hash__(self) -> int:
        return 0

    def __reduce__(self) -> tuple[Any, ...]:
        return _Readings, ()


def check_variables(variables: PyTree) -> None:
    named = named_variables(variables)
    if not named:
        raise ValueError("There are no variables. Give at least one, as in {'x': Real(0, 1)}.")
    for name, variable in named:
        if not is_variable(variable):
            raise TypeError(
                f"Variable '{name}' is {variable!r}. Use Real(low, high), Integer(low, high), "
                "Binary(), Discrete(values), Choice(options), Permutation(items) or "
                "Subset(options, size), and put constants in `args`."
            )
        if variable.fault is not None:
            raise type(variable.fault)(f"Variable '{name}': {variable.fault}")
        for doubt in variable.doubts:
            warn(f"Variable '{name}': {doubt}")


def _check_tolerance(name: str, tolerance: PyTree) -> PyTree:
    def check(leaf: Any) -> Any:
        if type(leaf) is float and 0 <= leaf < np.inf:
            return leaf
        value = as_floats(leaf)
        if not is_traced(value) and not np.all(np.isfinite(value) & (value >= 0)):
            raise ValueError(f"`{name}` is {leaf}. Give a finite number, zero or more.")
        return value if is_traced(value) or value.ndim else float(value)

    return jax.tree.map(check, np.nan if tolerance is None else tolerance)


class _ByIdentity:
    """Lets JAX's cache hold a callable that cannot be hashed, such as a mutable dataclass."""

    def __init__(self, function: Function) -> None:
        self.__wrapped__ = function

    def __call__(self, x: Any, args: Any) -> Any:
        return self.__wrapped__(x, args)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.__wrapped__ is self.__wrapped__

    def __hash__(self) -> int:
        return id(self.__wrapped__)


def _check_function(role: str, function: Any) -> Function | None:
    if function is None and role != "objective":
        return None
    if not callable(function):
        raise TypeError(
            f"`{role}` is a {type(function).__name__}, not a function. "
            f"Write one function, `def {role}(x, args)`, that returns every value."
        )
    try:
        hash(function)
    except TypeError:
        return _ByIdentity(function)
    return function


class _Flags(dict[Any, bool]):
    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


def _hashable(maximize: Any) -> Any:
    checked = functools.partial(check_flag, "maximize")
    if isinstance(maximize, Mapping):
        return _Flags({name: checked(flag) for name, flag in maximize.items()})
    return tuple(map(checked, maximize)) if np.ndim(maximize) else checked(maximize)


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Minimise `objective(x, args)` where `inequalities(x, args) <= 0` and `equalities == 0`.

    Args:
        variables: any pytree of `Real`, `Integer`, `Binary`, `Discrete`, `Choice`, `Permutation`
            and `Subset`. The design `x` has the same structure.
        objective: returns a scalar, or an `Evaluation` that holds constraints and outputs too.
            For `pareto`, an array or a dict of two to four numbers takes the scalar's place.
        inequalities, equalities: return any pytree of arrays. Dict keys name the constraints.
        maximize: look for the greatest objective instead. For `pareto`, one flag or one for each.
        inequality_tolerance, equality_tolerance: how far a constraint may miss and still count
            as met. One number, or a pytree of numbers that matches the constraints. The defaults
            shrink in proportion for a constraint whose terms are all below one.

    >>> import jax
    >>> import hsia_jax as hsia
    >>> problem = hsia.Problem(
    ...     {"rows": hsia.Integer(1, 20), "pitch": hsia.Real(1.0, 5.0)},
    ...     objective=lambda x, args: x["rows"] + x["pitch"],
    ...     inequalities=lambda x, args: {"span": 12 - x["rows"] * x["pitch"]},
    ... )
    >>> round(float(hsia.solve(problem, jax.random.key(0)).objective), 3)
    7.0
    """

    variables: PyTree
    objective: Function = static()
    inequalities: Function | None = static(default=None)
    equalities: Function | None = static(default=None)
    _: dataclasses.KW_ONLY
    maximize: Any = static(default=False)
    inequality_tolerance: PyTree = INEQUALITY_TOLERANCE
    equality_tolerance: PyTree = EQUALITY_TOLERANCE
    _readings: _Readings = static(init=False, repr=False, default_factory=_Readings)

    def __post_init__(self) -> None:
        check_variables(self.variables)
        for role in ("objective", "inequalities", "equalities"):
            assign(self, **{role: _check_function(role, getattr(self, role))})
        assign(self, maximize=_hashable(self.maximize))
        for name in ("inequality_tolerance", "equality_tolerance"):
            assign(self, **{name: _check_tolerance(name, getattr(self, name))})


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"The first argument is {problem!r}. Pass a hsia_jax.Problem.")
