"""The last stage of polish, which gives the verdict on a design: SQP, or just an examination.

Earlier stages judge a design before it is rounded to the working dtype. So the last one also
examines the swarm's own design, the `origin`, in case that turns out to be the better.
"""

import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from ..model.model import Model
from ..model.ranking import OBJECTIVE, clearly_beats, feasible_objective
from ..nlp.candidates import Candidate, solve_in_turn
from ..nlp.feasibility import Solution, best_of
from ..nlp.solve import solve_reals
from ..nlp.sqp import AS_IT_STANDS, Goal
from ..variables.sampling import FRESH_STARTS, fresh_starts
from ..variables.space import Uniform
from ..xla.fusion import choose
from ..xla.lanes import entry_of, row_of, with_entry
from ..xla.staging import map_rows
from .tabu import Evaluate

LEAST_ITERATIONS = 8
_LEAST_RESTARTS = 2  # where variables have no natural bounds
_GAIN = 1e-6  # relative; a restart that gains less has only leant on a tolerance


def starts_from(design: Solution, origin: Solution) -> Array:
    """The origin's position, and then that of the design if an earlier stage made it."""
    return jnp.stack([origin.position, *[design.position] * (design is not origin)])


@dataclasses.dataclass(frozen=True)
class Examination:
    """Judges a design in float64, and moves it only to clear a limit that rounding had hidden."""

    work: ClassVar[float] = 0

    def __str__(self) -> str:
        return "examination in float64"

    def improve(
        self, model: Model, design: Solution, origin: Solution, uniform: Uniform, share: Array
    ) -> tuple[Solution, Array]:
        feasible = origin.violation == 0
        goal = Goal(descend=False, restore=feasible, believed_feasible=feasible)
        found, spent = map_rows(lambda x: solve_reals(model, x, goal), starts_from(design, origin))
        return best_of(found), jnp.sum(spent)


@dataclasses.dataclass(frozen=True)
class Verdict:
    """Judges a design in float64, and never moves it."""

    work: ClassVar[float] = 0

    def improve(
        self, model: Model, design: Solution, origin: Solution, uniform: Uniform, share: Array
    ) -> tuple[Solution, Array]:
        return solve_reals(model, design.position, AS_IT_STANDS)


@dataclasses.dataclass(frozen=True)
class Restoration:
    """Judges the design of an exact search, and moves it to meet its limits once it is rounded.

    If that search did not end with a proof, SQP may also descend, which finds what has no bound.
    """

    work: ClassVar[float] = 0
    descends: bool

    def __str__(self) -> str:
        return "examination in float64"

    def improve(
        self, model: Model, design: Solution, origin: Solution, uniform: Uniform, share: Array
    ) -> tuple[Solution, Array]:
        goal = Goal(descend=self.descends and ~origin.converged)
        found, spent = map_rows(lambda x: solve_reals(model, x, goal), starts_from(design, origin))
        best = best_of(found)
        return best._replace(converged=best.converged | origin.converged), jnp.sum(spent)


@dataclasses.dataclass(frozen=True)
class Sqp:
    """Solves the real variables of a design, from where they are and from fresh starts."""

    iterations: int  # for one start
    restarts: float = 0  # in a full search
    work: float = 0
    affordable: float = math.inf  # iterations for one start, times the search's share

    def __str__(self) -> str:
        return "SQP on the real variables" + ", with restarts" * (self.restarts >= 1)

    def iterations_for(self, share: Array) -> Array:
        return jnp.clip(share * self.affordable, LEAST_ITERATIONS, self.iterations)

    def improve(
        self, model: Model, design: Solution, origin: Solution, uniform: Uniform, share: Array
    ) -> tuple[Solution, Array]:
        starts = starts_from(design, origin)
        solve = self.solver(model, design, origin, uniform, share, keeps_each=False)
        nothing = Solution.scored(model, origin.position, 0, jnp.inf)
        found, spent = solve(starts, jnp.ones(len(starts), bool), nothing, jnp.array(True))
        return best_of(found), spent

    def solver(
        self,
        model: Model,
        design: Solution,
        origin: Solution,
        uniform: Uniform,
        share: Array,
        keeps_each: bool,
    ) -> Evaluate:
        """Solves designs for a walk, and keeps each or just the best. The first call restarts."""
        space = model.space
        fresh = jnp.where(space.discrete, design.position, fresh_starts(space, uniform))
        least = _LEAST_RESTARTS * space.unbounded.any()
        restarts = jnp.clip(jnp.floor(self.restarts * share**2), least, FRESH_STARTS)
        # An earlier stage has improved on the origin, unless it stalled at a kink.
        descends_origin = design is origin or bool(model.functions.kinks)

        def solve(designs: Array, wanted: Array, best: Solution, first: Array) -> Any:
            starts, slots = jnp.concatenate([designs, fresh]), len(designs) if keeps_each else 1
            wanted = jnp.pad(wanted, (0, FRESH_STARTS), constant_values=True)

            def candidate(_: Any, number: Array) -> Candidate:
                is_origin = first & (number == 0)
                goal = Goal(
                    descend=descends_origin or ~is_origin,
                    cutoff=feasible_objective(best),
                    believed_feasible=is_origin & (origin.violation == 0),
                    wanted=row_of(wanted, number),
                )
                return Candidate(row_of(starts, number), goal)

            def keep(state: Any, number: Array, found: Solution, spent: Array) -> Any:
                if not keeps_each:  # a tie with the best has changed only an unused variable
                    gap = jnp.abs(feasible_objective(found) - feasible_objective(best))
                    ties = (gap <= found.noise[OBJECTIVE]) & (best.violation == 0)
                    found = found._replace(violation=jnp.where(ties, jnp.inf, found.violation))
                slot = jnp.where(number < slots, number, 0)
                old = entry_of(state[0], slot)
                wins = clearly_beats(found, old, _GAIN * (number >= len(designs)), 0)
                found = choose((number < slots) | wins, found, old)
                return (with_entry(state[0], slot, found), state[1] + spent), False

            blank = jax.tree.map(lambda x: jnp.zeros((slots, *x.shape), x.dtype), best)
            span = (0, len(designs) + first * restarts)
            return solve_in_turn(
                model, candidate, keep, (blank, jnp.zeros(())), span, self.iterations_for(share)
            )

        return solve
