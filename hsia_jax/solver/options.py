"""A caller's options, checked and completed before anything is traced."""

import copy
import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from ..execution.blocks import Jobs
from ..execution.memory import Footprint
from ..execution.threads import threads_for
from ..local.effort import MOST_SWARMS
from ..model.instance import Instance
from ..model.model import Model
from ..model.problem import Problem
from ..model.pytree import PyTree, assign, check_size, float_type, register, static
from ..model.start import encode_start
from ..model.tracing import SeveralObjectivesError
from ..swarm.adaptive import Adaptive
from ..swarm.method import Method
from .budget import (
    Round,
    check_default_size,
    default_budget,
    default_rounds,
    default_tries,
    is_brief,
    repairs,
    single_round,
)

_USUAL_STEPS = 400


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
        if swarms is None and steps is None:
            check_default_size(problem.variables)
        return cls(
            method,
            encode_start(problem.variables, start),
            0 if swarms is None else check_size("swarms", swarms),
            0 if steps is None else check_size("steps", steps),
            bool(history),
            mesh,
        )

    @property
    def stops_early(self) -> bool:
        """Agreement is evidence only between polished designs."""
        return bool(self.rounds) or (self.method.polish and not (self.swarms or self.steps))

    def completed(self, model: Model, in_rounds: bool = True) -> "Options":
        """With the default budget for this model in place of what the caller left open."""
        tries = self.method.max_tries or default_tries(model, repairs(model, self.method))
        if in_rounds and self.stops_early and not self.rounds:
            swarms, rounds = default_rounds(model, self.method)
            return self.with_budget(swarms, rounds[-1].last, tries, rounds)
        swarms, steps = default_budget(model, self.method)
        return self.with_budget(self.swarms or swarms, self.steps or steps, tries, self.rounds)

    def with_budget(
        self, swarms: int, steps: int, max_tries: int = 1, rounds: Iterable[Any] = ()
    ) -> "Options":
        method = copy.copy(self.method)
        assign(method, max_tries=self.method.max_tries or max_tries)
        rounds = tuple(map(Round._make, rounds))
        return dataclasses.replace(self, method=method, swarms=swarms, steps=steps, rounds=rounds)

    @property
    def budget(self) -> dict[str, Any]:
        sizes = {"swarms": self.swarms, "steps": self.steps, "max_tries": self.method.tries}
        return sizes | {"rounds": self.rounds}

    def schedule(self, model: Model) -> tuple[Round, ...]:
        return self.rounds or (single_round(model, self.method, self.steps),)

    def threads(self, instances: int = 1) -> int:
        """How many threads to share that many instances between."""
        moves = self.method.particles * (self.steps or _USUAL_STEPS)
        return threads_for(instances * (self.swarms or MOST_SWARMS), moves, self.mesh)

    def legal_start(self, model: Model) -> Array | None:
        """Traced designs could not be checked, so they go to the nearest legal values."""
        if self.start is None:
            return None
        return model.space.legal(jnp.asarray(self.start, float))

    def jobs(self, model: Model, keeps_state: bool = False) -> Jobs:
        return Jobs(self.swarms, self.footprint(model, keeps_state), self.mesh)

    def footprint(self, model: Model, keeps_state: bool = False) -> Footprint:
        size = model.space.size
        count = model.layout.size
        particles = self.method.particles
        state = particles * (3 * size + 6) + count
        kept = (
            3 * (2 * size + 4 * count + 4)
            + 12 * self.steps * self.history
            + 4 * state * keeps_state
        )
        itemsize = float_type().itemsize
        return Footprint(
            state=itemsize * state,
            working=itemsize * (3 * state + particles * count),
            kept=itemsize * kept,
            is_brief=is_brief(model, self.method, self.steps),
        )


@jax.jit
def completed(instance: Instance, options: Options) -> tuple[Model, Options]:
    model = Model.of(instance)
    return model, options.completed(model)
