"""Why nothing is feasible, by the elastic and deletion filters of Chinneck and Dravnieks.

Each question is a solve of one derived problem, in which a constraint is *hard*, or *elastic* and
paid for in the objective, or dropped. Which it is goes in `args`, so that it compiles once.
"""

import copy
import dataclasses
import itertools
import math
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array

from ..model.evaluation import Evaluation, merged
from ..model.instance import Instance
from ..model.problem import Problem, check_problem
from ..model.tracing import call
from ..pytree import PyTree, assign, path_name
from ..results.labels import decimal
from ..results.report import table
from ..results.status import Status
from ..solver.solve import solve
from ..swarm.method import Method
from ..xla.tracers import is_traced


@dataclasses.dataclass(frozen=True, repr=False)
class Conflicts:
    """What `conflicts` found. It prints as advice.

    Attributes:
        relaxation: for each named constraint, the least amount by which loosening it alone makes
            the problem feasible, in its own units; infinite if none does.
        minimal: names of constraints that cannot be met together, though they can if any one is
            dropped. It is empty for a feasible problem.
    """

    relaxation: dict[str, float]
    minimal: tuple[str, ...]
    _is_defined: bool
    _is_certain: bool

    def __repr__(self) -> str:
        if not self._is_defined:
            return Status.UNDEFINED.message
        if not self.minimal:
            return "A feasible design exists, so no limits conflict."
        parts = [f"These limits cannot hold together: {', '.join(self.minimal)}."]
        if len(self.minimal) == 1:
            parts = [f"The limit {self.minimal[0]} cannot hold within the variables' bounds."]
        if rows := [[name, f"{x:.4g}"] for name, x in self.relaxation.items() if x < math.inf]:
            parts += ["Loosening any one of these is enough:", table(["constraint", "by"], rows)]
        else:
            parts += ["No one limit is enough to loosen. Drop one of those, and ask again."]
        doubt = "This is a heuristic: the searches may have missed a design."
        return "\n\n".join(
            [
                *parts,
                "Each search ended with a proof, so this is certain."
                if self._is_certain
                else doubt,
            ]
        )


def _names(inequalities: PyTree, equalities: PyTree) -> list[str]:
    """The name of each array of constraints. Those in a list under one name share it."""
    return [
        re.sub(r"(\[\d+\])+$", "", name) if any(map(_is_name, path)) else name
        for root, tree in (("g", inequalities), ("h", equalities))
        for path, _ in jax.tree.leaves_with_path(tree)
        for name in [path_name(path, root)]
    ]


def _is_name(entry: Any) -> bool:
    return isinstance(getattr(entry, "key", getattr(entry, "name", None)), str)


@dataclasses.dataclass(frozen=True)
class _Derived:
    """The derived objective. Its `args` are the user's, then flags for hard and elastic names."""

    objective: Any
    inequalities: Any
    equalities: Any

    def __call__(self, x: PyTree, args: tuple[PyTree, Any, Any]) -> Evaluation:
        own, hard, elastic = args
        found = self.objective(x, own)
        found = found if isinstance(found, Evaluation) else Evaluation(found)
        limits = [
            merged(role, call(role, getattr(self, role), x, own), getattr(found, role))
            for role in ("inequalities", "equalities")
        ]
        is_defined = jnp.all(jnp.isfinite(jnp.hstack(jax.tree.leaves(found.objective))))
        if hard is None:
            return Evaluation(jnp.where(is_defined, 0.0, jnp.nan), *limits)
        names, (leaves, tree) = _names(*limits), jax.tree.flatten(limits)
        places = {name: place for place, name in enumerate(dict.fromkeys(names))}
        worst: list[list[Array]] = [[] for _ in places]
        for i, name in enumerate(names):
            place, is_equality = places[name], i >= len(jax.tree.leaves(limits[0]))
            worst[place].append(jnp.ravel(abs(leaves[i]) if is_equality else leaves[i]))
            leaves[i] = jnp.where(hard[place], leaves[i], 0.0 if is_equality else -1.0)
        misses = jnp.array([jnp.concatenate(x).max() if sum(map(len, x)) else 0.0 for x in worst])
        misses = jnp.where(elastic, misses, 0.0)
        # A lone elastic constraint is not cut off at zero, where it would give the search no slope.
        total = jnp.sum(jnp.where((misses < 0) & (jnp.count_nonzero(elastic) > 1), 0.0, misses))
        total = jnp.where(is_defined, total, jnp.nan)
        return Evaluation._make([total, *jax.tree.unflatten(tree, leaves), misses])


def conflicts(
    problem: Problem,
    key: PRNGKey,
    args: PyTree = None,
    *,
    method: Method | None = None,
    swarms: int | None = None,
    steps: int | None = None,
) -> Conflicts:
    """Find limits that cannot hold together, and how far each would have to give.

    An array under one name counts as one constraint. The arguments are those of `solve`. It is
    driven from Python, and is a heuristic unless its solves end with proofs.

    >>> import jax
    >>> import hsia_jax as hsia
    >>> limits = lambda n, _: {"enough": 7 - n, "budget": 10 * n - 50, "space": n - 8}
    >>> problem = hsia.Problem(hsia.Integer(0, 9), lambda n, _: n, limits)
    >>> found = hsia.conflicts(problem, jax.random.key(0))
    >>> found.minimal, found.relaxation
    (('budget', 'enough'), {'budget': 20.0, 'enough': 2.0, 'space': inf})
    """
    check_problem(problem)
    if is_traced((problem, key, args)):
        raise TypeError("`conflicts` is driven from Python. Call it outside jit, vmap and grad.")
    derived = copy.copy(problem)
    objective = _Derived(problem.objective, problem.inequalities, problem.equalities)
    assign(derived, objective=objective, inequalities=None, equalities=None, maximize=False)
    layout = Instance.of(derived, (args, None, None)).structure.layout
    names = list(dict.fromkeys(_names(*layout.unflatten(np.zeros(layout.size)))))
    batch = jax.vmap(
        lambda *flags: solve(
            derived, key, (args, *flags), method=method, swarms=swarms, steps=steps
        )
    )
    filters = _Filters(batch, len(names))
    relaxation, minimal = filters.run()
    return Conflicts(
        dict(zip(names, relaxation.tolist(), strict=True)),
        tuple(itertools.compress(names, minimal)),
        _is_defined=filters.is_defined,
        _is_certain=filters.is_certain,
    )


class _Filters:
    """Sets of constraints are rows of flags. Every batch has a lane for each name, and two more."""

    def __init__(self, batch: Callable[..., Any], count: int) -> None:
        self.is_certain = self.is_defined = True
        self._batch, self._count = batch, count

    def _solve(self, hard: np.ndarray, elastic: Any = False) -> tuple[np.ndarray, np.ndarray]:
        """Whether each row can be met, and its elastic misses. A spare lane has no limits."""
        flags = np.zeros((2, self._count + 2, self._count), bool)
        flags[0, : len(hard)], flags[1, : len(hard)] = hard, elastic
        result = jax.device_get(self._batch(*flags))
        self.is_certain &= bool(np.all(result.settled & (result.bound > -np.inf)))
        self.is_defined &= bool(result.feasible[-1])
        met = result.feasible | (result.status == Status.ROUNDING.value)
        return met[: len(hard)], np.maximum(decimal(result.outputs[: len(hard)]), 0)

    def run(self) -> tuple[np.ndarray, np.ndarray]:
        """Each constraint's relaxation, and the flags of a minimal conflict."""
        alone = np.eye(self._count + 1, self._count, dtype=bool)
        met, misses = self._solve(~alone, alone)
        relaxation = np.where(met[:-1], misses.diagonal(), np.inf)
        feasible = met[-1] or np.any(relaxation == 0)
        if feasible or not self.is_defined:
            return np.full(self._count, 0.0 if feasible else np.inf), alone[-1]
        needed = met[:-1]  # a constraint whose loosening is enough belongs to every conflict
        return relaxation, self._deleted(self._hardened(needed), needed)

    def _hardened(self, hard: np.ndarray) -> np.ndarray:
        """The elastic filter: make hard what the best design misses, until nothing is feasible."""
        while not hard.all():
            (met,), (misses,) = self._solve(hard[None], ~hard)
            if not met:  # either the hard ones conflict, or an elastic one is NaN or infinite
                return np.ones_like(hard) if self._solve(hard[None])[0].any() else hard
            hard = hard | (misses > 0) if misses.any() else np.ones_like(hard)
        return hard

    def _deleted(self, kept: np.ndarray, needed: np.ndarray) -> np.ndarray:
        """The deletion filter: drop constraints in turn, while the rest still conflict."""
        while (doubtful := kept & ~needed).any():
            places = np.flatnonzero(doubtful)
            trials = kept & ~(doubtful & (np.arange(self._count) <= places[:, None]))
            first = np.argmax(np.append(self._solve(trials)[0], True))
            kept = trials[first - 1] if first else kept
            needed = needed | np.isin(np.arange(self._count), places[first : first + 1])
        return kept
