"""From the swarms' final designs to one `Result`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..execution.blocks import Jobs, for_each_swarm
from ..execution.designs import map_designs
from ..local.diagnosis import diagnose
from ..local.feasibility import Limits, Solution, best_index, best_of
from ..local.sensitivity import ActiveSet, Change
from ..local.sqp import Goal, solve_reals
from ..model.batch import Batch
from ..model.model import Model
from ..results.fields import History, Multipliers
from ..results.labels import Labels
from ..results.result import Designs, Result
from ..results.status import Status
from ..swarm.state import Info
from ..xla.fusion import choose
from ..xla.lanes import row_of
from ..xla.staging import traced_once
from .derivative import graft, only_if, outputs_with_derivative, with_derivative
from .finals import Finals, agreeing
from .options import Options


def for_each_design(
    function: Callable[..., Any], model: Model, options: Options, designs: Any
) -> Any:
    def block(batch: Batch, shared: Any, designs: Any, index: Array) -> Any:
        return map_designs(batch, function, designs)

    count = len(jax.tree.leaves(designs)[0])
    jobs = Jobs(count, options.footprint(model)._replace(kept=0), options.mesh)
    return for_each_swarm(block, jobs, model, (), designs)


def _no_worse_than(start: Solution, best: Solution) -> Solution:
    """Polish may give up a gain that leans on a tolerance, but never one that the caller had."""
    wins = (start.violation == 0) & ((best.violation > 0) | (start.objective < best.objective))
    return choose(wins, start, best)


def status_of(model: Model, best: Solution) -> Array:
    blurred = jnp.all(Limits.of(model).excess(best.values[1:], -best.noise[1:]) == 0)
    conditions = [~model.space.valid, best.violation == 0, best.violation == jnp.inf, blurred]
    statuses = [Status.INVALID_BOUNDS, Status.SUCCESS, Status.UNDEFINED, Status.ROUNDING]
    status = jnp.int32(Status.INFEASIBLE)
    for condition, code in reversed(list(zip(conditions, statuses, strict=True))):
        status = jnp.where(condition, jnp.int32(code), status)
    return status


def _history(model: Model, info: Info, in_rounds: bool) -> History:
    """Merge records of shape `(swarms, steps)`."""
    if in_rounds:
        info = info._replace(best=(lax.cummax if model.maximize else lax.cummin)(info.best, 1))
    return History(
        best=(jnp.max if model.maximize else jnp.min)(info.best, 0),
        feasible_share=jnp.mean(info.feasible_share, 0),
        discarded_share=jnp.mean(info.discarded_share, 0),
        evaluations=jnp.sum(info.evaluations, 0),
        swarm_best=info.best,
    )


def _shown(model: Model, position: Array, optimum: Change) -> dict[str, Any]:
    """The fields of the result that have derivatives."""
    inequalities, equalities = model.layout.unflatten(optimum.values[1:])
    return {
        "x": model.space.decode(position, optimum.reals),
        "objective": -optimum.values[0] if model.maximize else optimum.values[0],
        "inequalities": inequalities,
        "equalities": equalities,
        "multipliers": Multipliers(*model.layout.unflatten(optimum.multipliers)),
    }


@traced_once
def _review(
    model: Model, found: tuple[Solution | None, Finals], polished: bool
) -> tuple[ActiveSet, Change, dict[str, Any], dict[str, Any]]:
    """All that the result says about the best design: of any starts, and then of the swarms."""
    starts, finals = found
    swarms = finals.solution(model)
    winner = Finals(row_of(finals.rows, best_index(swarms)))
    best, scales = winner.solution(model), winner.scales(model)
    best = _no_worse_than(best_of(starts), best) if starts else best
    model = model.with_tolerance(scales.tolerance)
    limits = Limits.of(model)
    constraints = best.values[1:]
    margins = limits.margins(best.noise)
    valid = model.space.valid
    active, multipliers, differentiable, evaluations = diagnose(model, best, polished)
    optimum = Change(model.space.reals(best.position), best.values, multipliers)
    excess = jnp.where(best.violation == 0, 0, jnp.sum(limits.excess(constraints)))
    violation = jnp.where(best.violation < jnp.inf, excess, jnp.inf)
    facts = {
        "feasible": valid & (best.violation == 0),
        "violation": violation,
        "status": status_of(model, best),
        "differentiable": valid & differentiable,
        "outputs": (outputs := model.outputs(best.position)),
        "evaluations": jnp.sum(finals.evaluations) + evaluations + bool(jax.tree.leaves(outputs)),
        "swarms": (
            jax.vmap(model.space.decode)(swarms.position),
            -swarms.values[:, 0] if model.maximize else swarms.values[:, 0],
            valid & (swarms.violation == 0),
            swarms.position,
        ),
        "_position": best.position,
        "_span": model.space.span_at(best.position),
        "_agreeing": agreeing(model, swarms, best),
        "_tolerance": scales.tolerance,
        "_weights": scales.weights,
        "_broken": (best.violation > 0) & (limits.excess(constraints, margins) > 0),
        "_active": (multipliers > 0) | (constraints >= -(model.tolerance + 4 * best.noise[1:])),
    }
    return active, optimum, _shown(model, best.position, optimum), facts


def assemble(model: Model, options: Options, finals: Finals, history: Info | None) -> Result:
    """The arrays lead with the swarms. Only the best design gets a derivative."""
    starts, spent = None, jnp.zeros(())
    if options.start is not None:
        as_it_stands = functools.partial(solve_reals, goal=Goal(descend=False, restore=False))
        judge = model.with_tolerance(finals.scales(model).tolerance[0])
        starts, spent = for_each_design(as_it_stands, judge, options, options.legal_start(model))
    polished = options.method.polish and options.start is None  # a start may win as it stands
    review = for_each_design(
        functools.partial(_review, polished=polished),
        model,
        options,
        jax.tree.map(lambda leaf: leaf[None], (starts, finals)),
    )
    active, optimum, shown, facts = jax.tree.map(lambda leaf: leaf[0], review)

    position = facts["_position"]
    feasible = facts["feasible"]
    optimum = with_derivative(model, position, active, feasible, optimum)
    shown = graft(shown, _shown(only_if(feasible, model), position, optimum))
    outputs = outputs_with_derivative(model, position, optimum.reals, feasible, facts["outputs"])
    labels = Labels.of(model)
    facts |= {
        "outputs": outputs,
        "evaluations": facts["evaluations"] + jnp.sum(spent),
        "swarms": Designs(*facts["swarms"], _labels=labels),
    }
    return Result(
        **shown,
        **facts,
        history=None if history is None else _history(model, history, bool(options.rounds)),
        _labels=labels,
    )
