"""The pure pieces under `solve`, for callers who write their own loop."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import Array
from jax.sharding import Mesh

from ..execution.blocks import BlockFunction, for_each_swarm
from ..execution.memory import share_of
from ..execution.threads import call_at_once, cut, join
from ..model.batch import Batch
from ..model.instance import Instance
from ..model.model import Model
from ..model.problem import Problem
from ..model.pytree import PyTree, register
from ..results.result import Result
from ..swarm.method import Method
from ..swarm.random import check_key, key_words
from ..swarm.state import Clock, Design, Info, Swarm
from . import swarm_loop
from .assemble import assemble
from .budget import polish_effort, repairs
from .options import Options
from .swarm_loop import transposed


@register
@dataclasses.dataclass(frozen=True, eq=False)
class State:
    """A search in progress. Positions are in search coordinates, as docs/method.md describes."""

    step: Array  # how many steps have been taken
    _swarm: Swarm  # with the swarm axis first
    _history: Info | None
    _options: Options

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

    `steps` is how many are planned, which the methods' schedules need to know.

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
    return begin(Instance.of(problem, args), check_key(key), options)


def step(problem: Problem, state: State, args: PyTree = None) -> tuple[State, Info]:
    """Move every particle once. Pass the `problem` and `args` that `init` was given."""
    return _step(Instance.of(problem, args), _checked(state))


def finish(problem: Problem, state: State, args: PyTree = None) -> Result:
    """Polish and judge the swarms' best designs. After all the steps, this equals `solve`."""
    return conclude(Instance.of(problem, args), _checked(state))


def _checked(state: Any) -> State:
    if not isinstance(state, State):
        raise TypeError(
            f"`state` is a {type(state).__name__}. Pass what `init` or `step` returned."
        )
    return state


def _spread(function: BlockFunction, model: Model, options: Options, shared: Any, own: Any) -> Any:
    footprint = options.footprint(model, keeps_state=True)
    return for_each_swarm(
        function,
        model,
        (options.method, shared),
        own,
        swarms=options.swarms,
        footprint=footprint,
        mesh=options.mesh,
    )


@jax.jit
def begin(instance: Instance, key: PRNGKey, options: Options) -> State:
    def block(batch: Batch, shared: Any, _: None, index: Array) -> Swarm:
        method, (words, start) = shared
        return transposed(swarm_loop.begin(batch, method, words, start, index))

    model = Model.of(instance)
    options = options.completed(model)
    swarm = _spread(block, model, options, (key_words(key), options.legal_start(model)), None)
    history = swarm_loop.blank_history(options.steps, options.swarms) if options.history else None
    return State(jnp.int32(0), swarm, transposed(history), options)


@jax.jit
def _step(instance: Instance, state: State) -> tuple[State, Info]:
    model = Model.of(instance)
    steps = state._options.steps
    repairing = repairs(model, state._options.method)

    def block(batch: Batch, shared: Any, swarm: Swarm, _: Array) -> tuple[Swarm, Info]:
        method, step = shared
        swarm, report = swarm_loop.one_step(
            batch, method, transposed(swarm), Clock.of(step, steps), repairing
        )
        return transposed((swarm, report()))

    swarm, info = _spread(block, model, state._options, state.step, state._swarm)
    return dataclasses.replace(state, step=state.step + 1, _swarm=swarm), info


def advance(instance: Instance, state: State, last: Any) -> State:
    """Take the steps up to `last`. Every length of chunk shares one compilation."""
    options = state._options
    if (threads := options.threads()) == 1:
        own = _advance(instance, state, last)
    else:
        share = dataclasses.replace(options, swarms=share_of(options.swarms, threads))
        parts = cut((state._swarm, state._history), threads)
        states = (State(state.step, swarm, history, share) for swarm, history in parts)
        calls = [(instance, part, last) for part in states]
        own = join(call_at_once(_advance, calls), options.swarms)
    return State(jnp.asarray(last), own[0], own[1], options)


@jax.jit
def _advance(instance: Instance, state: State, last: Array) -> Any:
    model = Model.of(instance)
    steps = state._options.steps
    repairing = repairs(model, state._options.method)

    def block(batch: Batch, shared: Any, own: Any, _: Array) -> Any:
        method, (first, last) = shared
        swarm, history = transposed(own)
        return transposed(
            swarm_loop.advance(batch, method, swarm, history, first, last, steps, repairing)
        )

    own = (state._swarm, state._history)
    return _spread(block, model, state._options, (state.step, last), own)


@jax.jit
def conclude(instance: Instance, state: State) -> Result:
    def block(batch: Batch, shared: Any, swarm: Swarm, index: Array) -> Any:
        return swarm_loop.conclude(batch, effort, transposed(swarm))

    model = Model.of(instance)
    effort = polish_effort(model, state._options.method, state._options.steps)
    finals = _spread(block, model, state._options, (), state._swarm)
    return assemble(model, state._options, finals, state._history)
