"""The pure pieces under `solve`, for callers who write their own loop."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from chex import PRNGKey
from jax import Array
from jax.sharding import Mesh

from ..execution.instances import for_each_swarm
from ..execution.rounds import Inputs
from ..model.batch import Batch
from ..model.instance import Instance
from ..model.model import Model
from ..model.problem import Problem
from ..model.rounding import checked_instance
from ..plan.options import Options
from ..plan.plan import Plan
from ..plan.planner import make_plan
from ..pytree import PyTree, register
from ..results.fields import Info
from ..results.result import Result
from ..swarm.method import Method
from ..swarm.state import Design, Swarm
from ..variables.random import check_key, key_words
from ..xla.reuse.programs import BoundedJit
from .assemble import assemble
from .driver import Pause, Task, begin, conclude


@register
@dataclasses.dataclass(frozen=True, eq=False)
class State:
    """A search in progress. Positions are in search coordinates, as docs/method.md describes."""

    step: Array  # how many steps have been taken
    _swarm: Any  # with the swarm axis first
    _plan: Plan
    _inputs: Inputs

    @property
    def position(self) -> Array:
        """Of shape `(swarms, particles, variables)`, like `velocity` and `personal_best`."""
        return self._swarm.position

    @property
    def velocity(self) -> Array:
        return self._swarm.velocity

    @property
    def personal_best(self) -> Array:
        return Design(self._swarm.personal_best.rows.T).position.T

    @property
    def feasible(self) -> Array:
        """Of shape `(swarms, particles)`."""
        return self._swarm.violation == 0


def init(
    problem: Problem,
    key: PRNGKey,
    args: PyTree = None,
    *,
    method: Method | None = None,
    swarms: int | None = None,
    steps: int | None = None,
    start: PyTree = None,
    mesh: Mesh | None = None,
) -> State:
    """Scatter and evaluate the swarms. The options are those of `solve`.

    `steps` is how many are planned, which the methods' schedules need to know. There are no rounds
    here: what is left out is that of a full search.

    >>> import jax
    >>> import hsia_jax as hsia
    >>> problem = hsia.Problem(hsia.Integer(-50, 50), lambda x, args: (x - 7) ** 2)
    >>> state = hsia.init(problem, jax.random.key(0), swarms=2, steps=20)
    >>> for _ in range(20):
    ...     state, info = hsia.step(problem, state)
    >>> float(hsia.finish(problem, state).x)
    7.0
    """
    options = Options.of(problem, method, swarms, steps, start, False, mesh)
    if steps == 0:
        raise ValueError("`init` plans for steps. Pass steps=1 or more, or call `solve`.")
    return _init(checked_instance(problem, args), key_words(check_key(key)), options)


def step(problem: Problem, state: State, args: PyTree = None) -> tuple[State, Info]:
    """Move every particle once. Pass the `problem` and `args` that `init` was given."""
    return _step(Instance.of(problem, args), _checked(state))


def finish(problem: Problem, state: State, args: PyTree = None) -> Result:
    """Polish and judge the swarms' best designs. After the `steps`, this equals `solve`."""
    return _finish(Instance.of(problem, args), _checked(state))


def _checked(state: Any) -> State:
    if not isinstance(state, State):
        raise TypeError(
            f"`state` is a {type(state).__name__}. Pass what `init` or `step` returned."
        )
    return state


@BoundedJit
def _init(instance: Instance, words: Array, options: Options) -> State:
    task = Task.of(instance, words, options, functools.partial(make_plan, in_rounds=False))
    pause = begin(task)
    return State(pause.step, pause.state, task.plan, task.inputs)


@BoundedJit
def _step(instance: Instance, state: State) -> tuple[State, Info]:
    swarms: Any = state._plan.algorithm

    def block(batch: Batch, shared: Any, swarm: Swarm, _: Array) -> tuple[Swarm, Info]:
        return swarms.step(batch, shared[0], swarm, shared[1])

    jobs, shared = state._plan.jobs(keeps_state=True), (state._inputs, state.step)
    swarm, info = for_each_swarm(block, jobs, Model.of(instance), shared, state._swarm)
    return dataclasses.replace(state, step=state.step + 1, _swarm=swarm), info


@BoundedJit
def _finish(instance: Instance, state: State) -> Result:
    task = Task(Model.of(instance), state._plan, state._inputs)
    return assemble(
        task, conclude(task, Pause(state.step, jnp.int32(0), state._swarm, None, None))[0]
    )
