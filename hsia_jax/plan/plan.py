"""What a solve will do, and the protocols of its parts."""

import dataclasses
import textwrap
from typing import Any, Protocol

import jax
from jax import Array
from jax.sharding import Mesh

from ..enumeration.assignments import Assignments
from ..execution.blocks import Jobs
from ..execution.memory import Footprint, share_of
from ..execution.rounds import Inputs, Round
from ..model.batch import Batch
from ..model.model import Model
from ..model.ranking import Scored
from ..nlp.feasibility import Solution
from ..nlp.incumbents import Incumbents, Proof
from ..results.fields import Info
from ..results.report import table
from ..variables.space import Uniform


class Search(Protocol):
    """An algorithm that finds designs. Each method takes a block of jobs, which lead its arrays.

    Its state is any pytree. Beside it goes the history, if that is wanted.
    """

    @property
    def name(self) -> str: ...

    @property
    def is_exact(self) -> bool:
        """Whether it ends with a proof, and not when swarms agree."""

    @property
    def jobs(self) -> int:
        """The independent parts of one instance's search, such as its swarms."""

    @property
    def rounds(self) -> tuple[Round, ...]: ...

    @property
    def work(self) -> float:
        """Of one job in all the rounds."""

    def init(self, batch: Batch, inputs: Inputs, index: Array, kept: Incumbents | None) -> Any:
        """The first state of a round, for the jobs of those numbers, after any earlier round."""

    def advance(
        self, batch: Batch, inputs: Inputs, state: Any, round_: Round, span: tuple[Any, Any]
    ) -> tuple[Any, Info | None]:
        """Take the steps in a span. However a round is cut into spans, it ends the same."""

    def finish(self, batch: Batch, state: Any) -> tuple[Incumbents, Info | None, Proof | None]:
        """The best designs so far, after any step, and the proof if it `is_exact`."""

    def progress(self, state: Any) -> tuple[Scored, Array, Array]:
        """The best scores so far, which designs in hand are feasible, and the evaluations."""


class Stage(Protocol):
    """One stage of polish. It works on one design, in float64."""

    @property
    def work(self) -> float:
        """For one design in a full search."""

    def improve(
        self, model: Model, design: Solution, origin: Solution, uniform: Uniform, share: Array
    ) -> tuple[Solution, Array]:
        """A design that is no worse, and the evaluations spent.

        `origin` is the design before any stage, and `share` scales the work of a full search.
        """


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, repr=False)
class Plan:
    """What `solve` does with a problem, as `explain` gives it. It prints as a table.

    Attributes:
        search: "enumeration", "branch and bound" or "swarms"; or with `steps=0`, "polish".
        reason: why that search was chosen.
    """

    algorithm: Search
    reason: str
    footprint: Footprint  # of one job
    stages: tuple[Stage, ...] = ()  # for each job's best design, at the end of each round
    assignments: Assignments | None = None  # after those, for the best design of all
    history: bool = False
    mesh: Mesh | None = None
    effort: float = 1.0  # by which its swarms were scaled

    @property
    def search(self) -> str:
        return self.algorithm.name

    @property
    def rounds(self) -> tuple[Round, ...]:
        return self.algorithm.rounds

    @property
    def steps(self) -> int:
        """Of all the rounds."""
        return self.rounds[-1].last

    def jobs(self, keeps_state: bool = False) -> Jobs:
        kept = self.footprint.kept + 4 * self.footprint.state * keeps_state
        return Jobs(self.algorithm.jobs, self.footprint._replace(kept=kept), self.mesh)

    def in_parts(self, parts: int) -> "Plan":
        """The plan of each of so many threads, which share its swarms."""
        algorithm: Any = self.algorithm
        algorithm = dataclasses.replace(algorithm, jobs=share_of(algorithm.jobs, parts))
        return dataclasses.replace(self, algorithm=algorithm)

    def polish_work(self, round_: Round) -> float:
        """Of all the jobs, after that round."""
        return self.algorithm.jobs * round_.polish * sum(stage.work for stage in self.stages)

    @property
    def work(self) -> dict[str, float]:
        """The most that is counted for each part, in all the rounds."""
        jobs, polish = self.algorithm.jobs, sum(round_.polish for round_ in self.rounds)
        parts = {f"search: {self.algorithm}": jobs * self.algorithm.work}
        parts |= {f"polish: {stage}": jobs * polish * stage.work for stage in self.stages}
        if self.assignments:
            parts[f"polish: {self.assignments}"] = len(self.rounds) * self.assignments.work
        return parts

    def __repr__(self) -> str:
        total = sum(self.work.values()) or 1
        rows = [(name, f"{work / total:.0%}") for name, work in self.work.items()]
        return f"{table(['plan', 'work'], rows)}\n\n{textwrap.fill(self.reason, 88)}"
