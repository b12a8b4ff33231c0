"""Following a plan: all at once for `solve`, or in pieces for a caller who drives it.

Both go through the search's `init`, `advance` and `finish`, and then through the stages of polish,
on blocks of jobs. So they give the same bits, and neither asks which search it is.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..execution.blocks import Jobs
from ..execution.designs import map_designs
from ..execution.instances import for_each_swarm
from ..execution.rounds import Inputs, Round, repeat_swarms
from ..model.batch import Batch
from ..model.instance import Instance
from ..model.model import Model
from ..model.ranking import feasible_objective
from ..nlp.incumbents import Incumbents, Proof, agreeing
from ..plan.options import Options
from ..plan.plan import Plan, Stage
from ..plan.planner import make_plan
from ..results.fields import Info
from ..variables.random import swarm_words, uniform
from ..xla.float64 import stowed, unstowed
from ..xla.reuse.programs import BoundedJit
from ..xla.staging import traced_once


class Task(NamedTuple):
    model: Model
    plan: Plan
    inputs: Inputs

    @classmethod
    def of(
        cls, instance: Instance, words: Any, options: Options, planner: Any = make_plan
    ) -> "Task":
        model, start = Model.of(instance), options.start
        if start is not None:  # a traced one was not checked
            start = jnp.asarray(start, float)
            start = jnp.where(jnp.isnan(start), start, model.space.legal(start))
        inputs = Inputs(options.method, words, start, jnp.int32(0), options.allowance)
        return cls(model, planner(model, options), inputs)


class Found(NamedTuple):
    """The polished designs, and the history if it is wanted. The arrays lead with the swarms."""

    incumbents: Incumbents
    history: Info | None
    proof: Proof | None = None


class Pause(NamedTuple):
    """A search between two steps. The arrays of its state lead with the jobs."""

    step: Array
    round: Array
    state: Any
    history: Info | None
    kept: Incumbents | None  # from earlier rounds, if it has several


def search(task: Task) -> Found:
    """Take every step, and polish, in as many rounds as each instance needs."""
    model, plan, inputs = task

    def take_round(batch: Batch, inputs: Inputs, own: Any, index: Array, number: Any = 0) -> Any:
        round_ = Round.at(plan.rounds, number)
        kept, history = own[0][:2] if own else (None, _blank_history(plan, len(index)))
        index = _numbered(plan, inputs, index, round_)
        state = plan.algorithm.init(batch, inputs, index, kept), history
        state = plan.algorithm.advance(batch, inputs, state, round_, (round_.first, round_.last))
        return _finish_round(plan, batch, inputs, state, kept, index, round_)

    if len(plan.rounds) == 1:  # no instance drops out, so they can share whole blocks
        return _by_design(for_each_swarm(take_round, plan.jobs(), model, inputs, None)[0])

    def is_done(model: Model, own: Any, number: Array) -> Array:
        return is_settled(plan, model, own[0].incumbents, number)

    blank = Incumbents.blank(model, plan.algorithm.jobs)
    proof = Proof(jnp.zeros(1), jnp.zeros(1, bool)) if plan.algorithm.is_exact else None
    first = Found(blank, _blank_history(plan, plan.algorithm.jobs), proof)
    own = (first, plan.assignments and blank)
    review = (
        (functools.partial(_assign, plan), plan.assignments.footprint) if plan.assignments else None
    )
    return repeat_swarms(take_round, is_done, plan.jobs(), model, inputs, own, review)[0]


@BoundedJit
def begin(task: Task, number: Array | int = 0, found: Found | None = None) -> Pause:
    """The start of the round of that number, after what was `found` in the one before."""
    model, plan, inputs = task
    jobs, round_ = plan.algorithm.jobs, Round.at(plan.rounds, number)
    blank = Incumbents.blank(model, jobs) if len(plan.rounds) > 1 else None
    kept, history = found[:2] if found else (blank, _blank_history(plan, jobs))

    def block(batch: Batch, shared: Any, kept: Incumbents | None, index: Array) -> Any:
        index = _numbered(plan, shared[0], index, shared[1])
        return stowed(plan.algorithm.init(batch, shared[0], index, kept))

    state = for_each_swarm(block, plan.jobs(True), model, (inputs, round_), kept)
    return Pause(jnp.int32(round_.first), jnp.int32(number), state, history, kept)


@BoundedJit
def advance(task: Task, pause: Pause, last: Array) -> tuple[Any, Info | None]:
    """The state and the history after the steps up to `last`, which must be in the same round."""
    model, plan, inputs = task

    def block(batch: Batch, shared: Any, state: Any, _: Array) -> Any:
        inputs, number, span = shared
        round_ = Round.at(plan.rounds, number)
        return stowed(plan.algorithm.advance(batch, inputs, unstowed(state), round_, span))

    shared = (inputs, pause.round, (pause.step, last))
    return for_each_swarm(block, plan.jobs(True), model, shared, (pause.state, pause.history))


@BoundedJit
def conclude(task: Task, pause: Pause, share: Any = 1.0) -> tuple[Found, Array]:
    """Polish the search as it stands, with a share of the usual work. Say whether it would end."""
    model, plan, inputs = task

    def block(batch: Batch, shared: Any, own: Any, index: Array) -> Any:
        inputs, round_ = shared[0], Round.at(plan.rounds, shared[1])
        round_ = round_._replace(polish=round_.polish * shared[2])
        index = _numbered(plan, inputs, index, round_)
        return _finish_round(plan, batch, inputs, unstowed(own[0]), own[1], index, round_)

    def assign_all(batch: Batch, shared: Any, own: Any, index: Array) -> Any:
        return _assign(plan, batch, shared[0], own, index, shared[1])

    shared, own = (inputs, pause.round, share), ((pause.state, pause.history), pause.kept)
    own = for_each_swarm(block, plan.jobs(True), model, shared, own)
    if plan.assignments:
        jobs = Jobs(1, plan.assignments.footprint, plan.mesh)
        own = for_each_swarm(assign_all, jobs, model, shared, jax.tree.map(lambda x: x[None], own))
    found = _by_design(own[0])
    return found, is_settled(plan, model, found.incumbents, pause.round)


def is_settled(plan: Plan, model: Model, incumbents: Incumbents, number: Array) -> Array:
    """Whether enough swarms agree after that round for the search to end."""
    quorum = Round.at(plan.rounds, number).quorum
    return jnp.sum(agreeing(model, incumbents.solution(model))) >= quorum


def _numbered(plan: Plan, inputs: Inputs, index: Array, round_: Round) -> Array:
    """Numbers for the jobs of a round that no other job has. They seed its random numbers."""
    return index + inputs.first + round_.first * plan.algorithm.jobs


def _by_design(found: Found) -> Found:
    """Join the leading axes into one, where a job gave several designs."""
    incumbents, history = jax.tree.map(lambda x: x.reshape(-1, x.shape[-1]), found[:2])
    return Found(incumbents, history, found.proof)


def _blank_history(plan: Plan, jobs: int) -> Info | None:
    blank = jnp.full((jobs, plan.steps), jnp.nan, float)
    return Info(*[blank] * len(Info._fields)) if plan.history else None


def _finish_round(
    plan: Plan,
    batch: Batch,
    inputs: Inputs,
    state: Any,
    kept: Incumbents | None,
    index: Array,
    round_: Round,
) -> tuple[Found, Incumbents | None]:
    """Polish each job's design. It replaces the one `kept`, or waits beside it for `_assign`."""
    fresh, history, proof = plan.algorithm.finish(batch, state)
    if plan.stages:
        words = swarm_words(inputs.words, index).T
        share = jnp.full(len(index), round_.polish, float)
        share *= proof.doubt(fresh.solution(batch.model)) if proof else 1
        share *= inputs.allowance.polish if inputs.allowance else 1
        polish = functools.partial(_polish, stages=plan.stages)
        fresh = map_designs(batch, polish, fresh, words, share, None if plan.assignments else kept)
    if kept and plan.assignments:
        return Found(kept, history), fresh
    found = _recorded(batch.model, fresh, history, round_) if kept else Found(fresh, history)
    return found._replace(proof=proof), None


@traced_once
def _polish(
    model: Model,
    fresh: Incumbents,
    words: Array,
    share: Array,
    kept: Incumbents | None,
    *,
    stages: tuple[Stage, ...],
) -> Incumbents:
    scales, evaluations = fresh.scales(model), fresh.evaluations
    model = model.with_tolerance(scales.tolerance)
    design = origin = fresh.solution(model)
    share = jnp.where(origin.converged, 0, share)  # a proven optimum needs only its verdict
    for stage in stages:
        draws = functools.partial(uniform, words)
        design, spent = stage.improve(model, design, origin, draws, share)
        evaluations += spent
    polished = Incumbents.of(scales, design, evaluations)
    return polished.unless_worse_than(model, kept) if kept else polished


def _assign(plan: Plan, batch: Batch, inputs: Inputs, own: Any, index: Array, number: Array) -> Any:
    """End a round with the plan's assignments, for a block of whole instances."""
    assert plan.assignments
    (kept, history, _), fresh = own
    words = swarm_words(inputs.words, index - 1 - number).T
    incumbents = plan.assignments.improve(batch, kept, fresh, words, number)
    return _recorded(batch.model, incumbents, history, Round.at(plan.rounds, number)), fresh


def _recorded(model: Model, incumbents: Incumbents, history: Info | None, round_: Round) -> Found:
    """Record the polished designs from the round's last step on, in case the search ends here."""
    if history is None:
        return Found(incumbents, None)
    best, step = feasible_objective(incumbents.solution(model)), round_.last - 1
    now = Info(*(records[..., step] for records in history))
    now = now._replace(best=-best if model.maximize else best, evaluations=incumbents.evaluations)
    later = jnp.arange(history.best.shape[-1]) >= step
    history = jax.tree.map(lambda new, old: jnp.where(later, new[..., None], old), now, history)
    return Found(incumbents, history)
