"""The numbers in a result. `Result` and `Designs` add the ways of reading them."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

from ..pytree import STATIC, PyTree
from .labels import Labels

RUNAWAY = 2  # in place of a side of 1, for a variable that has no natural bound


class Multipliers(NamedTuple):
    """Shadow prices, structured like the constraints.

    Each is how much the objective improves for each unit that its constraint's limit is raised
    from zero.
    """

    inequalities: PyTree
    equalities: PyTree


class History(NamedTuple):
    """The search after each step, before polish. The last axis is the step.

    In a search by rounds, the last step of each is after its polish, and steps that were not
    needed repeat the last one taken.
    """

    best: Array  # the best feasible objective; the worst infinity until there is one
    feasible_share: Array  # of the particles
    discarded_share: Array  # of the moves drawn
    evaluations: Array  # so far
    swarm_best: Array  # `best` for each swarm: (swarms, steps)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DesignFields:
    x: PyTree
    objective: Array
    feasible: Array
    _position: Array
    _labels: Labels = dataclasses.field(kw_only=True, metadata=STATIC)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ResultFields(DesignFields):
    violation: Array
    inequalities: PyTree
    equalities: PyTree
    outputs: PyTree
    status: Array
    evaluations: Array
    multipliers: Multipliers
    differentiable: Array
    exhaustive: Array
    bound: Array
    gap: Array
    settled: Array
    unused: PyTree
    history: History | None
    _span: Array
    _side: Array  # for each coordinate: -1 on its lower bound, 1 on its upper, else 0
    _unused: Array  # for each coordinate
    _agreeing: Array | None  # how many swarms agree on the design
    _tolerance: Array
    _weights: Array  # the reciprocal of the size of each constraint's terms
    _broken: Array
    _active: Array


def without_proof(maximize: bool, xp: Any) -> dict[str, Any]:
    """The fields of a result whose search proves nothing, as arrays of that module."""
    infinity, no = xp.full((), np.inf, float), xp.zeros((), bool)
    bound = infinity if maximize else -infinity
    return {"bound": bound, "gap": infinity, "settled": no, "exhaustive": no}


class Info(NamedTuple):
    """What one step did, for each swarm."""

    best: Array  # the best feasible objective so far; the worst infinity before there is one
    feasible_share: Array  # of the particles
    discarded_share: Array  # of the moves drawn in this step
    evaluations: Array  # so far

    def with_step(self, step: Array, now: "Info", axis: int) -> "Info":
        """Write one step into records that have all the steps along that axis."""
        return Info(
            *(lax.dynamic_update_index_in_dim(*x, step, axis) for x in zip(self, now, strict=True))
        )
