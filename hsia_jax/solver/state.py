"""The pure pieces under `solve`, for callers who write their own loop."""

import dataclasses
import functools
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
from .budget import Round, dives, polish_effort, repairs
from .finals import Finals
from .multistart import Found, is_settled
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
    _round: Array  # the number of the round that the swarms belong to
    _kept: Finals | None = None  # from the rounds before it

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
    return begin(Instance.of(problem, args), check_key(key), options, in_rounds=False)


def step(problem: Problem, state: State, args: PyTree = None) -> tuple[State, Info]:
    """Move every particle once. Pass the `problem` and `args` that `init` was given."""
    return _step(Instance.of(problem, args), _checked(state))


def finish(problem: Problem, state: State, args: PyTree = None) -> Result:
    """Polish and judge the swarms' best designs. After the `steps`, this equals `solve`."""
    instance = Instance.of(problem, args)
    return result_of(instance, _checked(state)._options, conclude(instance, state)[0])


def _checked(state: Any) -> State:
    if not isinstance(state, State):
        raise TypeError(
            f"`state` is a {type(state).__name__}. Pass what `init` or `step` returned."
        )
    return state


def _spread(function: BlockFunction, model: Model, options: Options, shared: Any, own: Any) -> Any:
    jobs = options.jobs(model, keeps_state=True)
    return for_each_swarm(function, jobs, model, (options.method, shared), own)


@functools.partial(jax.jit, static_argnames="in_rounds")
def begin(instance: Instance, key: PRNGKey, options: Options, in_rounds: bool = True) -> State:
    model = Model.of(instance)
    options = options.completed(model, in_rounds)
    kept = Finals.blank(model, options.swarms) if options.rounds else None
    history = swarm_loop.blank_history(options.swarms, options.steps, options.history)
    return _fresh_swarms(model, key, options, jnp.int32(0), (kept, history))


@jax.jit
def begin_next(instance: Instance, key: PRNGKey, state: State, found: Found) -> State:
    """The round after the one that `found` concluded."""
    return _fresh_swarms(Model.of(instance), key, state._options, state._round + 1, found)


def _fresh_swarms(model: Model, key: PRNGKey, options: Options, number: Array, found: Any) -> State:
    def block(batch: Batch, shared: Any, kept: Finals | None, index: Array) -> Swarm:
        method, (words, start, first) = shared
        index += first * swarms
        return transposed(swarm_loop.begin(batch, method, words, start, index, kept, seeds))

    kept, history = found
    swarms, seeds = options.swarms, dives(model, options.method)
    first = jnp.int32(Round.at(options.schedule(model), number).first)
    swarm = _spread(
        block, model, options, (key_words(key), options.legal_start(model), first), kept
    )
    return State(first, swarm, history, options, number, kept)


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
    """Take the steps up to `last`, within one round. Every chunk shares one compilation."""
    options = state._options
    if (threads := options.threads()) == 1:
        own = _advance(instance, state, last)
    else:
        share = dataclasses.replace(options, swarms=share_of(options.swarms, threads))
        parts = cut((state._swarm, state._history), threads)
        states = (
            State(state.step, swarm, history, share, state._round) for swarm, history in parts
        )
        calls = [(instance, part, last) for part in states]
        own = join(call_at_once(_advance, calls), options.swarms)
    return dataclasses.replace(state, step=jnp.asarray(last), _swarm=own[0], _history=own[1])


@jax.jit
def _advance(instance: Instance, state: State, last: Array) -> Any:
    model = Model.of(instance)
    rounds = state._options.schedule(model)
    repairing = repairs(model, state._options.method)

    def block(batch: Batch, shared: Any, own: Any, _: Array) -> Any:
        method, (number, span) = shared
        swarm, history = own
        swarm, history = swarm_loop.advance(
            batch, method, transposed(swarm), history, Round.at(rounds, number), span, repairing
        )
        return transposed(swarm), history

    own = (state._swarm, state._history)
    return _spread(block, model, state._options, (state._round, (state.step, last)), own)


@jax.jit
def conclude(instance: Instance, state: State) -> tuple[Found, Array]:
    """Polish the swarms as they stand. Also say whether enough agree for the search to end."""

    def block(batch: Batch, shared: Any, own: Any, _: Array) -> Found:
        swarm, kept, history = own
        round_ = Round.at(rounds, shared[1])
        return swarm_loop.conclude(batch, effort, transposed(swarm), kept, history, round_)

    model = Model.of(instance)
    options = state._options
    rounds = options.schedule(model)
    effort = polish_effort(model, options.method)
    found = _spread(
        block, model, options, state._round, (state._swarm, state._kept, state._history)
    )
    return found, is_settled(rounds, model, found, state._round)


@jax.jit
def result_of(instance: Instance, options: Options, found: Found) -> Result:
    return assemble(Model.of(instance), options, *found)
