"""A problem and its `args`, in the form in which they cross `jax.jit`."""

import dataclasses
import functools
import itertools
from typing import Any

import jax
import numpy as np

from ..pytree import PyTree, float_type, register, static
from ..variables.base import FLOAT32, without_bounds
from ..variables.space import Space
from ..xla.float64 import to_bits
from ..xla.reuse.programs import KEPT
from ..xla.tracers import fresh_views, is_traced
from .problem import Problem, are_defaults, plain_tolerances
from .reading import Structure, read
from .snapshot import may_miss_changes, snapshot
from .tracing import NUMERIC

_LARGE = 2.0**18  # from here, float32 drops hundredths
_BLUR = 1e-5  # of an array's range


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Instance:
    """A problem with its `args`. Every number is a leaf, so only a new structure compiles again."""

    space: Space | PyTree  # or the variables, if their bounds are traced
    numbers: list[Any]  # in `args`
    captured: list[Any]  # the literals and arrays in the functions
    tolerances: tuple[PyTree, PyTree]
    # A float32 `jit` rounds the tables and the numbers, so the bits of those in float64 go too.
    exact_bits: Any
    loses_digits: Any  # for each number, whether float32 drops digits that were likely meant
    is_exact: tuple[bool, ...] = static()  # for each leaf of the tables, then for each number
    structure: Structure = static()
    maximize: bool = static()
    default_tolerances: tuple[bool, bool] = static()

    @classmethod
    def of(cls, problem: Problem, args: PyTree, afresh: bool = False) -> "Instance":
        """Unless it is read `afresh`, its operations may have the source lines of an equal one."""
        given, tree = jax.tree.flatten(args)
        leaves = [_within_jax(_as_python(leaf)) for leaf in given]
        numbers = fresh_views(list(filter(is_number, leaves)))
        digits = [_digits(*pair) for pair in zip(given, leaves, strict=True) if is_number(pair[1])]
        data = [*jax.tree.leaves(without_bounds(problem.variables)), *digits]
        rounds = float_type() == np.float32
        is_exact = tuple(rounds and _is_float64(leaf) for leaf in data)
        exact = [np.ravel(leaf) for leaf in itertools.compress(data, is_exact)]
        space = problem.variables if is_traced(problem.variables) else Space.of(problem.variables)
        structure, captured = (read if afresh else _read_once)(
            problem, [None if is_number(x) else x for x in leaves], tree, numbers
        )
        tolerances = (problem.inequality_tolerance, problem.equality_tolerance)
        return cls(
            space=space,
            numbers=numbers,
            captured=captured,
            tolerances=plain_tolerances(tolerances),
            exact_bits=to_bits(np.concatenate(exact)) if exact else None,
            loses_digits=np.array([rounds and _loses_digits(x) for x in numbers], bool),
            is_exact=is_exact,
            structure=structure,
            maximize=bool(problem.maximize),
            default_tolerances=are_defaults(tolerances),
        )


@functools.lru_cache(KEPT)
def _shared(structure: Structure) -> Structure:
    """An equal structure that is in use, which is quicker to compare."""
    return structure


def _read_once(
    problem: Problem, leaves: list[Any], tree: Any, numbers: list[Any]
) -> tuple[Structure, list[Any]]:
    """What the problem read when it last had such `args`, unless an object was edited since.

    A snapshot cannot see all that a method reaches. So unless `args` are plain data, the problem is
    read in every call, provided that two readings of it are alike and so compile once.
    """
    kinds = (
        float_type(),
        tree,
        *((x.shape, x.dtype, x.weak_type) for x in map(jax.typeof, numbers)),
    )
    objects = (problem.objective, problem.inequalities, problem.equalities, *leaves)

    def shelf() -> list[Any]:
        return problem._readings.shelf((kinds, *map(snapshot, objects)))

    before = shelf()
    if before and before[0]:
        return before[0]
    structure, captured = read(problem, leaves, tree, numbers)
    found = _shared(structure), captured
    if not (before or any(structure.varies)):
        is_doubtful = any(may_miss_changes(snapshot(leaf)) for leaf in leaves)
        is_live = is_doubtful and read(problem, leaves, tree, numbers)[0] == structure
        before[:] = shelf()[:] = [None if is_live else found]  # tracing may have filled a cache
    return found


def _as_python(leaf: Any) -> Any:
    """A known scalar of the usual precision as a Python number, so that all share one program."""
    is_known = isinstance(leaf, np.generic | np.ndarray) or (
        isinstance(leaf, jax.Array) and not is_traced(leaf) and not leaf.committed
    )
    if not (is_known and leaf.shape == () and getattr(leaf.dtype, "kind", "") in ("f", "i")):
        return leaf
    usual = jax.dtypes.canonicalize_dtype(float if leaf.dtype.kind == "f" else int)
    return leaf.item() if jax.dtypes.canonicalize_dtype(leaf.dtype) == usual else leaf


def _digits(given: Any, number: Any) -> Any:
    """The number, or NaN if it came as a float32 scalar and so has no further digits."""
    return (
        np.nan
        if isinstance(number, float) and str(getattr(given, "dtype", "")) == "float32"
        else number
    )


def _within_jax(leaf: Any) -> Any:
    """A modulus or a time stamp that does not fit JAX's integers is a quantity, and so a float."""
    if type(leaf) is int:
        return float(leaf) if abs(leaf) >= 2**31 else leaf
    is_wide = isinstance(leaf, np.ndarray | np.integer) and leaf.dtype.name in ("int64", "uint64")
    fits = not is_wide or np.all(leaf == leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype)))
    return leaf if fits else leaf.astype(float)


def _loses_digits(number: Any) -> bool:
    """Whether rounding blurs the differences within an array, or cuts a large number short."""
    if isinstance(number, jax.Array) or (isinstance(number, int | float) and abs(number) < _LARGE):
        return False
    given = np.asarray(number)
    if given.dtype.kind not in "iuf" or given.dtype.itemsize < 4:
        return False
    given = given[np.abs(given) <= FLOAT32.max].astype(float)
    errors = np.abs(given.astype(np.float32) - given)
    if not errors.any():
        return False
    worst = given[errors.argmax()]
    is_cut = abs(worst) >= _LARGE and float(str(np.float32(worst))) != worst
    return bool(is_cut or 0 < _BLUR * np.ptp(given) < errors.max())


def is_number(leaf: Any) -> bool:
    kind = getattr(getattr(leaf, "dtype", None), "kind", "f")
    return isinstance(leaf, NUMERIC) and kind in "biufcV"


def _is_float64(leaf: Any) -> bool:
    return isinstance(leaf, float) or (isinstance(leaf, np.ndarray) and leaf.dtype == np.float64)
