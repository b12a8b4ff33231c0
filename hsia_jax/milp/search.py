"""Branch and bound, as a search that a plan can hold."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..execution.designs import map_designs
from ..execution.rounds import Inputs, Round
from ..model.batch import Batch
from ..model.linear.form import FormShape, form_of
from ..model.linear.program import Role
from ..model.model import Model
from ..model.ranking import Score, Scored
from ..nlp.feasibility import Solution
from ..nlp.incumbents import Incumbents, Proof, Scales
from ..results.fields import Info
from ..variables.random import swarm_words
from ..xla.float64 import in_float64, stowed, unstowed
from ..xla.staging import fori_loop
from .episodes import Course, Schedule
from .presolve import presolve


class Branching(NamedTuple):
    """The state of the search of one instance."""

    course: Course
    scales: Scales
    words: Array  # that seed its random numbers
    is_exact: Array  # whether its form is the model, so that its bound holds
    evaluations: Array  # before this round


@dataclasses.dataclass(frozen=True)
class BranchAndBound:
    """The search of a linear form. Each node counts as one evaluation.

    Its second round is for an instance that has no design yet, and lets the real variables use the
    constraints' tolerances.
    """

    name: ClassVar[str] = "branch and bound"
    is_exact: ClassVar[bool] = True
    jobs: ClassVar[int] = 1
    shape: FormShape
    work: float  # of a round, at most
    gap: float
    costs: tuple[float, float, float]  # the work of a node, of a pivot, and of a row in a pivot
    capacity: int  # of the pool of nodes
    cuts: int
    steps: int  # into which a round's work is cut

    @property
    def rounds(self) -> tuple[Round, ...]:
        return Round(0, self.steps, quorum=1), Round(self.steps, self.steps)

    def __str__(self) -> str:
        shape = self.shape
        return f"branch and bound on {len(shape.kinds):,} columns and {shape.rows:,} rows"

    def _schedule(self, model: Model) -> Schedule:
        integers, pairs = self.shape.integers, self.shape.pairs
        groups = np.append(np.arange(integers + pairs), integers + np.arange(pairs))
        is_ordered = np.zeros(len(groups), bool)
        for part, columns in self.shape.columns_of(model.space):
            if columns.shape[1] > 1:
                groups[columns] = columns[:, :1]
                is_ordered[columns] = not model.space.unordered[part.start]
        return Schedule(
            self.shape,
            groups,
            is_ordered,
            self.gap,
            self.costs,
            self.cuts,
            self.work,
            model.traits.working_dtype,
        )

    def init(
        self, batch: Batch, inputs: Inputs, index: Array, kept: Incumbents | None
    ) -> Branching:
        """Read the form's numbers, and presolve it. The first start is the first box to search."""
        assert kept
        start = inputs.start
        if start is not None:
            start = jnp.broadcast_to(start, (len(index), *start.shape[-2:]))[:, 0]

        def begin(model: Model, is_lenient: Array, start: Array | None) -> Any:
            form = form_of(model, self.shape)
            program, is_infeasible = presolve(form, self.shape, self.cuts, is_lenient)
            start = None if start is None else self.shape.integers_at(model.space, start)
            is_hopeless = is_infeasible | ~form.is_defined
            course = self._schedule(model).begin(program, is_hopeless, self.capacity, start)
            tolerance = form.tolerance[self.shape.rows_of(Role.LIMIT)]
            return course, Scales(tolerance, 0 * tolerance + 1), form.is_exact & form.is_defined

        course, scales, is_exact = map_designs(batch, begin, index > 0, start, narrows=False)
        return Branching(
            course, scales, swarm_words(inputs.words, index).T, is_exact, kept.evaluations
        )

    def advance(
        self,
        batch: Batch,
        inputs: Inputs,
        state: tuple[Branching, Info | None],
        round_: Round,
        span: tuple[Any, Any],
    ) -> tuple[Branching, Info | None]:
        """Work until the span's share of the most work is done, or the gap is closed."""

        def work_until(step: Any, state: Branching) -> Branching:
            def work(model: Model, course: Course, words: Array, steps: Array) -> Course:
                return self._schedule(model).advance(course, words, steps / self.steps * self.work)

            steps = jnp.full(len(state.words), step - round_.first, float)
            course = map_designs(batch, work, state.course, state.words, steps, narrows=False)
            return state._replace(course=course)

        def take_step(step: Array, carry: tuple[Branching, Info]) -> tuple[Branching, Info]:
            state = work_until(step + 1, unstowed(carry[0]))
            best, feasible, evaluations = self.progress(state)
            objective = -best.objective if batch.model.maximize else best.objective
            now = Info(objective, feasible.astype(float), 0 * evaluations, evaluations)
            return stowed(state), carry[1].with_step(step, now, 1)

        if state[1] is None:
            return work_until(span[1], state[0]), None
        first, last = map(jnp.int32, span)
        return unstowed(fori_loop(first, last, take_step, stowed((state[0], state[1]))))

    def finish(
        self, batch: Batch, state: tuple[Branching, Info | None]
    ) -> tuple[Incumbents, Info | None, Proof]:
        """The incumbent, or else the last point that was looked at, and the bound."""

        def conclude(model: Model, state: Branching) -> tuple[Incumbents, Proof]:
            course = state.course
            position = self.shape.position(model.space, course.design)
            is_complete = state.is_exact & course.is_complete
            design = Solution.scored(model, position, *_score(course))
            design = design._replace(converged=is_complete & (design.violation == 0))
            bound = jnp.where(state.is_exact, course.program.unscaled(course.bound), -jnp.inf)
            spent = state.evaluations + course.tree.nodes
            return Incumbents.of(state.scales, design, spent), Proof(bound, is_complete)

        incumbents, proof = map_designs(batch, conclude, state[0])
        return incumbents, state[1], proof

    def progress(self, state: Branching) -> tuple[Scored, Array, Array]:
        best, nodes = in_float64(lambda course: (_score(course), course.tree.nodes), state.course)
        return best, best.violation == 0, state.evaluations + nodes


def _score(course: Course) -> Score:
    objective = course.program.unscaled(course.tree.objective)
    return Score(objective, jnp.where(objective < jnp.inf, 0.0, 1.0))
