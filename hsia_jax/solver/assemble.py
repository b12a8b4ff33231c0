"""From the swarms' final designs to one `Result`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..local.each import each
from ..local.sensitivity import Change, diagnose
from ..local.verdict import Limits, Outcome
from ..model.model import Batch, Model
from ..model.pytree import where
from ..swarm.state import Info
from .derivative import only_if, with_derivative
from .naming import Naming
from .request import Request
from .result import Designs, History, Multipliers, Result
from .spread import for_each_swarm
from .stages import judge
from .status import Status


def _best(designs: Outcome) -> Outcome:
    least = designs.violation == jnp.min(designs.violation)
    objective = jnp.minimum(designs.objective, jnp.finfo(designs.violation.dtype).max)
    index = jnp.argmin(jnp.where(least, objective, jnp.inf))
    return jax.tree.map(lambda rows: rows[index], designs)


def _no_worse_than_start(model: Model, request: Request, best: Outcome) -> tuple[Outcome, Array]:
    """Polish may give up a gain that leans on a tolerance, but never one that the caller had."""

    def judge_block(batch: Batch, _: Any, start: Array, index: Array) -> tuple[Outcome, Array]:
        return each(batch, judge, start, jnp.zeros(len(index), bool))

    starts, evaluations = for_each_swarm(
        judge_block,
        model,
        (),
        request.legal_start(model),
        swarms=len(request.start),
        footprint=request.footprint(model, steps=0),
        mesh=None,
    )
    start = _best(starts)
    wins = (start.violation == 0) & ((best.violation > 0) | (start.objective < best.objective))
    return where(wins, start, best), jnp.sum(evaluations)


def _status(model: Model, best: Outcome, valid: Array) -> Array:
    blurred = jnp.all(Limits.of(model).excess(best.values[1:], -best.errors) == 0)
    conditions = [~valid, best.violation == 0, best.violation == jnp.inf, blurred]
    statuses = [Status.INVALID_BOUNDS, Status.SUCCESS, Status.UNDEFINED, Status.ROUNDING]
    status = jnp.int32(Status.INFEASIBLE)
    for condition, code in reversed(list(zip(conditions, statuses, strict=True))):
        status = jnp.where(condition, jnp.int32(code), status)
    return status


def _history(model: Model, info: Info) -> History:
    """Merge records of shape `(swarms, steps)`."""
    return History(
        best=(jnp.max if model.maximize else jnp.min)(info.best, 0),
        feasible_share=jnp.mean(info.feasible_share, 0),
        discarded_share=jnp.mean(info.discarded_share, 0),
        evaluations=jnp.sum(info.evaluations, 0),
        swarm_best=info.best,
    )


def assemble(
    model: Model, request: Request, outcomes: Outcome, evaluations: Array, history: Info | None
) -> Result:
    """The arrays lead with the swarms. Only the best design gets a derivative."""
    fixed, space, layout = lax.stop_gradient(model), model.space, model.layout
    span = fixed.space.high - fixed.space.low
    valid = jnp.all((span >= 0) & (span < jnp.inf) & ((space.low > 0) | ~space.logarithmic))
    best, spent = _best(outcomes), jnp.sum(evaluations)
    if request.start is not None:
        best, more = _no_worse_than_start(fixed, request, best)
        spent += more

    feasible = valid & (best.violation == 0)
    active, prices, differentiable = diagnose(fixed, best)
    optimum = Change(space.reals(best.position), best.values, prices)
    reals, values, prices = with_derivative(model, best.position, active, feasible, optimum)
    sign, naming = -1 if model.maximize else 1, Naming.of(model)
    inequalities, equalities = layout.unflatten(values[1:])
    unsure = Limits.of(fixed).excess(best.values[1:], best.margins) > 0
    return Result(
        x=only_if(feasible, space).decode(best.position, reals),
        objective=sign * values[0],
        feasible=feasible,
        violation=jnp.where(
            best.violation < jnp.inf, jnp.sum(Limits.of(fixed).excess(best.values[1:])), jnp.inf
        ),
        inequalities=inequalities,
        equalities=equalities,
        status=_status(fixed, best, valid),
        evaluations=spent,
        multipliers=Multipliers(*layout.unflatten(prices)),
        differentiable=valid & differentiable,
        swarms=Designs(
            x=jax.vmap(fixed.space.decode)(outcomes.position),
            objective=sign * outcomes.values[:, 0],
            feasible=valid & (outcomes.violation == 0),
            _position=outcomes.position,
            _naming=naming,
        ),
        history=None if history is None else _history(model, history),
        _position=best.position,
        _span=span,
        _broken=unsure,
        _active=(prices > 0) | (best.values[1:] >= -(fixed.tolerance + 4 * best.errors)),
        _naming=naming,
    )
