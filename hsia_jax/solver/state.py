"""The pure pieces under `solve`, for callers who write their own loop."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import Array
from jax.sharding import Mesh

from ..budget.swarms import Round, polish_effort, repairs
from ..execution.blocks import BlockFunction, Jobs, for_each_swarm
from ..execution.memory import share_of
from ..execution.threads import call_at_once, cut, join
from ..model.batch import Batch
from ..model.instance import Instance
from ..model.model import Model
from ..model.problem import Problem
from ..model.rounding import checked_instance
from ..pytree import PyTree, register
from ..results.result import Result
from ..swarm.method import Method
from ..swarm.random import check_key, key_words
from ..swarm.state import Clock, Design, Info, Swarm
from ..xla.reuse.programs import BoundedJit
from . import exhaustive, rivals, swarm_loop
from .assemble import assemble
from .finals import Finals, Found
from .multistart import is_settled
from .options import Options
from .swarm_loop import transposed


@register
@dataclasses.dataclass(frozen=True, eq=False)
class State:
    """A search in progress. Positions are in search coordinates, as docs/method.md describes."""

    step: Array  # how many steps have been taken
    _swarm: Any  # a `Swarm` with the swarm axis first, or in `run` perhaps a `Scan`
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
    return begin(checked_instance(problem, args), check_key(key), options, in_rounds=False)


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


@BoundedJit
def begin(instance: Instance, key: PRNGKey, options: Options, in_rounds: bool = True) -> State:
    model = Model.of(instance)
    options = options.completed(model, in_rounds)
    kept = Finals.blank(model, options.swarms) if options.rounds else None
    history = swarm_loop.blank_history(options.swarms, options.steps, options.history)
    if grid := options.grid:

        def block(batch: Batch, shared: Any, own: Any, index: Array) -> exhaustive.Scan:
            return exhaustive.begin(batch, grid, len(index))

        scan = _spread(block, model, options, (), None)
        return State(jnp.int32(0), scan, history, options, jnp.int32(0))
    return _fresh_swarms(model, key, options, jnp.int32(0), (kept, history))


@BoundedJit
def begin_next(instance: Instance, key: PRNGKey, state: State, found: Found) -> State:
    """The round after the one that `found` concluded."""
    return _fresh_swarms(Model.of(instance), key, state._options, state._round + 1, found)


def _fresh_swarms(model: Model, key: PRNGKey, options: Options, number: Array, found: Any) -> State:
    def block(batch: Batch, shared: Any, kept: Finals | None, index: Array) -> Swarm:
        method, (words, start, first) = shared
        index += first * swarms
        return transposed(swarm_loop.begin(batch, method, words, start, index, kept, seeds))

    kept, history = found
    swarms, seeds = options.swarms, options.seeds(model)
    first = jnp.int32(Round.at(options.schedule(model), number).first)
    swarm = _spread(
        block, model, options, (key_words(key), options.legal_start(model), first), kept
    )
    return State(first, swarm, history, options, number, kept)


@BoundedJit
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


@BoundedJit
def _advance(instance: Instance, state: State, last: Array) -> Any:
    model = Model.of(instance)
    options = state._options
    rounds, first_repair = options.schedule(model), options.first_repair(model)
    grid = options.grid

    def block(batch: Batch, shared: Any, own: Any, _: Array) -> Any:
        method, (number, span) = shared
        swarm, history = own
        if grid:
            return exhaustive.advance(batch, grid, swarm, history, span)
        round_ = Round.at(rounds, number)
        swarm, history = swarm_loop.advance(
            batch, method, transposed(swarm), history, round_, span, first_repair
        )
        return transposed(swarm), history

    own = (state._swarm, state._history)
    return _spread(block, model, options, (state._round, (state.step, last)), own)


@BoundedJit
def conclude(instance: Instance, state: State) -> tuple[Found, Array]:
    """Polish the swarms as they stand. Also say whether enough agree for the search to end."""
    model = Model.of(instance)
    options = state._options
    rounds = options.schedule(model)
    effort, grid = polish_effort(model, options.method), options.grid

    def block(batch: Batch, shared: Any, own: Any, _: Array) -> Found:
        swarm, kept, history = own
        if grid:
            return exhaustive.conclude(batch, grid, swarm, history)
        round_ = Round.at(rounds, shared[1])
        return swarm_loop.conclude(batch, effort, transposed(swarm), kept, history, round_)

    if options.rival_width:
        found = _hold_contest(model, state)
    else:
        own = (state._swarm, state._kept, state._history)
        found = _spread(block, model, options, state._round, own)
    if options.scan_lanes:
        return jax.tree.map(lambda x: x[0], found), jnp.array(True)
    return found, is_settled(rounds, model, found, state._round)


def _hold_contest(model: Model, state: State) -> Found:
    contest = rivals.Contest.of(model, state._options)

    def block(batch: Batch, number: Array, own: Any, _: Array) -> Found:
        return contest.hold(batch, own, number)

    own = (state._kept, state._history, rivals.entries(transposed(state._swarm)))
    jobs = Jobs(1, contest.footprint, state._options.mesh)
    found = for_each_swarm(block, jobs, model, state._round, jax.tree.map(lambda x: x[None], own))
    return jax.tree.map(lambda x: x[0], found)


@BoundedJit
def result_of(instance: Instance, options: Options, found: Found) -> Result:
    return assemble(Model.of(instance), options, *found)
