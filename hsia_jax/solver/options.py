"""A caller's options, checked and completed before anything is traced."""

import copy
import dataclasses
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from ..budget.effort import MOST_SWARMS
from ..budget.enumeration import rival_width, scan_lanes
from ..budget.swarms import (
    Round,
    check_default_size,
    default_budget,
    default_rounds,
    default_tries,
    dives,
    is_brief,
    repairs,
    rounds_with_rivals,
    single_round,
)
from ..execution.blocks import Jobs
from ..execution.memory import Footprint
from ..execution.threads import threads_for
from ..model.instance import Instance
from ..model.model import Model
from ..model.problem import Problem
from ..model.tracing import SeveralObjectivesError
from ..pytree import PyTree, assign, check_size, float_type, register, static
from ..swarm.adaptive import Adaptive
from ..swarm.method import Method
from ..variables.numbering import Grid, Numbering
from ..variables.start import encode_start
from ..xla.reuse.programs import BoundedJit

SHORTLIST = 8  # the best designs of a scan, which stand for the swarms
SCAN_STEPS = 100  # so that a step of a scan is one per cent of the designs
_USUAL_STEPS = 400
_SCANS_AT_ONCE, _CHEAP = 12, 2000  # instances, for a model of so many operations or fewer


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Options:
    method: Method
    start: Any  # coordinates of shape (designs, variables), or None
    swarms: int = static()  # zero until `completed`, if the caller left it open; `steps` too
    steps: int = static()
    history: bool = static()
    mesh: Mesh | None = static()
    rounds: tuple[Round, ...] = static(default=())  # none for a fixed budget
    numbering: Numbering | None = static(default=None)  # for a default budget, if it can be had
    scan_lanes: int = static(default=0)  # if so, every design is evaluated, and there is no swarm
    rival_width: int = static(default=0)  # if so, the winner of each round meets its rivals
    alternatives: int = static(default=0)  # how many are wanted, if not just the best design

    @classmethod
    def of(
        cls,
        problem: Problem,
        method: Method | None,
        swarms: int | None,
        steps: int | None,
        start: PyTree,
        history: bool,
        mesh: Mesh | None,
    ) -> "Options":
        if not isinstance(problem, Problem):
            raise TypeError(f"The first argument is {problem!r}. Pass a hsia_jax.Problem.")
        if isinstance(problem.maximize, tuple | dict):
            raise SeveralObjectivesError(
                "`maximize` has a flag for each of several objectives. Use hsia_jax.pareto, or "
                "give one objective and one flag."
            )
        method = Adaptive() if method is None else method
        if not isinstance(method, Method):
            raise TypeError(
                f"`method` is {method!r}. Pass hsia_jax.Adaptive() or hsia_jax.Classic()."
            )
        if mesh is not None and not isinstance(mesh, Mesh):
            raise TypeError(
                f"`mesh` is {mesh!r}. Pass a jax.sharding.Mesh, such as jax.make_mesh gives."
            )
        is_default = swarms is None and steps is None
        if is_default:
            check_default_size(problem.variables)
        return cls(
            method,
            encode_start(problem.variables, start),
            0 if swarms is None else check_size("swarms", swarms),
            0 if steps is None else check_size("steps", steps),
            bool(history),
            mesh,
            numbering=Numbering.of(problem.variables) if is_default and method.polish else None,
        )

    def completed(self, model: Model, in_rounds: bool = True) -> "Options":
        """The options, with this model's default budget in place of what the caller left open.

        Only polished designs can be compared, so only those are searched for `in_rounds`.
        """
        method, numbering = self.method, self.numbering
        tries = method.max_tries or default_tries(model, repairs(model, method))
        if self.swarms and self.steps:
            return self.with_budget(self.swarms, self.steps, tries, self.rounds)
        if self.swarms or self.steps or not (in_rounds and method.polish):
            swarms, steps = default_budget(model, method)
            return self.with_budget(self.swarms or swarms, self.steps or steps, tries)
        if numbering and (lanes := scan_lanes(model, method, numbering)):
            return self.with_budget(1, SCAN_STEPS, tries, scan_lanes=lanes)
        width = rival_width(model, numbering) if numbering else 0
        with_rivals = width and rounds_with_rivals(model, method)
        swarms, rounds = with_rivals or default_rounds(model, method)
        width = width if with_rivals else 0
        return self.with_budget(swarms, rounds[-1].last, tries, rounds, rival_width=width)

    def with_budget(
        self, swarms: int, steps: int, max_tries: int = 1, rounds: Iterable[Any] = (), **sizes: Any
    ) -> "Options":
        method = copy.copy(self.method)
        assign(method, max_tries=self.method.max_tries or max_tries)
        sizes |= {"swarms": swarms, "steps": steps, "rounds": tuple(map(Round._make, rounds))}
        return dataclasses.replace(self, method=method, **sizes)

    @property
    def budget(self) -> dict[str, Any]:
        """What `with_budget` takes, and a checkpoint stores."""
        names = ("swarms", "steps", "rounds", "scan_lanes", "rival_width")
        return {name: getattr(self, name) for name in names} | {"max_tries": self.method.tries}

    @property
    def harder(self) -> tuple[int, int] | None:
        """For a default search, the `swarms` and `steps` that take eight times its most steps."""
        return (4 * self.swarms, 2 * self.steps) if len(self.rounds) > 1 else None

    @property
    def grid(self) -> Grid | None:
        """The designs of a scan, if there is one."""
        if not (self.numbering and self.scan_lanes):
            return None
        return Grid.of(self.numbering.radices, self.scan_lanes)

    def schedule(self, model: Model) -> tuple[Round, ...]:
        return self.rounds or (single_round(model, self.method, self.steps),)

    def seeds(self, model: Model) -> bool:
        """Whether each swarm's best design joins it in the next round, for dives to go on from."""
        return dives(model, self.method) and not self.rival_width

    def first_repair(self, model: Model) -> int | None:
        """The step from which moves are repaired, if any. Starts for rivals need no repair."""
        if not repairs(model, self.method):
            return None
        return self.rounds[0].last if self.rival_width and not self.method.repairs(False) else 0

    def threads(self, instances: int = 1) -> int:
        """How many threads to share that many instances between."""
        swarms, steps = (0, 0) if self.scan_lanes else (self.swarms, self.steps)
        moves = self.method.particles * (steps or _USUAL_STEPS)
        return threads_for(instances * (swarms or MOST_SWARMS), moves, self.mesh)

    def legal_start(self, model: Model) -> Array | None:
        """The known designs at the nearest legal values, since traced ones were not checked."""
        if self.start is None:
            return None
        return model.space.legal(jnp.asarray(self.start, float))

    def jobs(self, model: Model, keeps_state: bool = False) -> Jobs:
        return Jobs(self.swarms, self.footprint(model, keeps_state), self.mesh)

    def design_footprint(self, model: Model) -> Footprint:
        """What a local method needs for one final design."""
        return dataclasses.replace(self, scan_lanes=0).footprint(model)._replace(kept=0)

    def footprint(self, model: Model, keeps_state: bool = False) -> Footprint:
        size = model.space.size
        count = model.layout.size
        particles = self.grid.lanes if self.grid else self.method.particles
        state = particles * (3 * size + 6) + count
        kept = (3 * (2 * size + 4 * count + 4) + 12 * self.steps * self.history) * (
            max(self.alternatives, SHORTLIST) if self.scan_lanes else 1
        ) + 4 * state * keeps_state
        itemsize = float_type().itemsize
        return Footprint(
            state=itemsize * state,
            working=itemsize * (3 * state + particles * count),
            kept=itemsize * kept,
            is_brief=is_brief(model, self.method, self.steps),
            cpu_block=bool(self.scan_lanes)
            and (_SCANS_AT_ONCE if model.functions.cost <= _CHEAP else 1),
        )


@BoundedJit
def completed(instance: Instance, options: Options) -> tuple[Model, Options]:
    model = Model.of(instance)
    return model, options.completed(model)
