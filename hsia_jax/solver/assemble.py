"""From the swarms' final designs to one `Result`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from ..enumeration.scan import Enumeration
from ..execution.designs import for_each_design
from ..model.model import Model
from ..model.piece import Piece
from ..model.ranking import CONSTRAINTS, OBJECTIVE, best_index
from ..nlp.feasibility import Limits, Solution, best_of, no_worse_than
from ..nlp.incumbents import Incumbents, Proof, agreeing
from ..nlp.jacobian import has_local_steps
from ..nlp.solve import on_its_piece, solve_reals
from ..nlp.sqp import AS_IT_STANDS
from ..nlp.unused import has_candidates, unused_elements
from ..plan.plan import Plan
from ..results.fields import RUNAWAY, History, Info, Multipliers, without_proof
from ..results.labels import Labels
from ..results.result import Designs, Result
from ..results.status import Status
from ..sensitivity.diagnosis import diagnose
from ..sensitivity.response import ActiveSet, Change
from ..variables.ranges import NO_BOUND
from ..xla.analysis.terms import Look
from ..xla.lanes import entry_of, first_of
from ..xla.staging import fori_loop, traced_once
from .derivative import graft, only_if, outputs_with_derivative, with_derivative
from .driver import Found, Task

_ASTRAY = 1e13


def _runaways(model: Model, best: Solution) -> Array:
    """The variables with no natural bound that took the objective as far as numbers go."""
    space, size = model.space, jnp.abs(best.position)
    if not (is_wide := space.unbounded | space.logarithmic).any():
        return jnp.zeros(space.size, bool)
    bound = jnp.abs(jnp.where(best.position > 0, space.high, space.low))
    is_open = (bound >= NO_BOUND) & is_wide
    pressure = space.with_reals(0 * size, best.multipliers[model.layout.size :])
    overflows = best.objective < -(float(np.finfo(model.traits.working_dtype).max) ** 0.9)

    def halve(variable: Array, drives: Array) -> Array:
        """An objective may overflow long before a bound. What drives it there undoes that."""
        is_it = is_open & (np.arange(space.size) == variable)
        objective = model.values(jnp.where(is_it, best.position / 2, best.position))[OBJECTIVE]
        return drives | is_it & (objective > 0.9 * best.objective)

    at_the_end = is_open & (size >= bound / 2) & (pressure * best.position > 0)
    return fori_loop(jnp.int32(0), overflows.astype(jnp.int32) * space.size, halve, at_the_end)


def verdict(model: Model, best: Solution) -> tuple[Array, Array]:
    """A design's `Status`, and which of its variables ran away."""
    runaways = _runaways(model, best)
    blurred = Limits.of(model).hold_up_to(best.constraints, best.noise)
    # The rounding of a variable that has strayed far would excuse any miss.
    blurred &= ~jnp.any(model.space.unbounded & (jnp.abs(best.position) >= _ASTRAY))
    conditions = {
        Status.INVALID_BOUNDS: ~model.space.valid,
        Status.UNBOUNDED: (best.violation == 0) & jnp.any(runaways),
        Status.SUCCESS: best.violation == 0,
        Status.UNDEFINED: best.violation == jnp.inf,
        Status.ROUNDING: blurred,
    }
    codes = [np.int32(code) for code in (*conditions, Status.INFEASIBLE)]
    return first_of([*conditions.values()], codes), runaways


def _history(model: Model, info: Info, plan: Plan) -> History:
    """One history from the swarms' records, which have the shape `(swarms, steps)`."""
    if len(plan.rounds) > 1:
        info = info._replace(best=(lax.cummax if model.maximize else lax.cummin)(info.best, 1))
    return History(
        best=(jnp.max if model.maximize else jnp.min)(info.best, 0),
        feasible_share=jnp.minimum(jnp.mean(info.feasible_share, 0), 1),
        discarded_share=jnp.minimum(jnp.mean(info.discarded_share, 0), 1),
        evaluations=jnp.sum(info.evaluations, 0),
        swarm_best=info.best,
    )


def fields_of(model: Model, position: Array, optimum: Change) -> dict[str, Any]:
    """The fields of the result that have derivatives."""
    inequalities, equalities = model.layout.unflatten(optimum.values[CONSTRAINTS])
    return {
        "x": model.space.decode(position, optimum.reals),
        "objective": -optimum.values[OBJECTIVE] if model.maximize else optimum.values[OBJECTIVE],
        "inequalities": inequalities,
        "equalities": equalities,
        "multipliers": Multipliers(*model.layout.unflatten(optimum.multipliers)),
    }


def _own_weights(model: Model, position: Array, usual: Array) -> Array:
    """The reciprocal of the size of each constraint's terms at a design, or else the `usual`."""
    if not model.layout.size or model.functions.calls_back:
        return usual
    sizes = model.term_sizes(position, Look.LAST_SUM)
    return jnp.where((sizes > 0) & (sizes < jnp.inf), 1 / sizes, usual)


def tightness(model: Model, design: Solution, weights: Array, is_priced: Any) -> dict[str, Array]:
    """The fields from which a report tells how near a design is to each limit."""
    limits, constraints = Limits.of(model), design.constraints
    is_beyond = limits.excess(constraints, limits.margins(design.noise)) > 0
    return {
        "_weights": _own_weights(model, design.position, weights),
        "_broken": (design.violation > 0) & is_beyond,
        "_active": is_priced | (constraints >= -(model.tolerance + 4 * design.noise[CONSTRAINTS])),
    }


@traced_once
def _review(
    model: Model, found: tuple[Solution | None, Incumbents], polished: bool
) -> tuple[Any, ActiveSet, Change, dict[str, Any], dict[str, Any]]:
    """All that the result says about the best design: of any starts, and then of the swarms."""
    starts, incumbents = found
    swarms = incumbents.solution(model)
    winner = entry_of(incumbents, best_index(swarms))
    best, scales = winner.solution(model), winner.scales(model)
    # Polish may give up a gain from a tolerance, but not one that the caller's start had.
    best = no_worse_than(best_of(starts), best) if starts else best
    model = model.with_tolerance(scales.tolerance)
    limits = Limits.of(model)
    constraints = best.constraints
    valid = model.space.valid
    smooth, design = on_its_piece(model, best) if model.functions.kinks else (model, best)
    active, multipliers, differentiable, evaluations = diagnose(smooth, design, polished)
    optimum = Change(model.space.reals(best.position), design.values, multipliers)
    excess = jnp.where(best.violation == 0, 0, jnp.sum(limits.excess(constraints)))
    violation = jnp.where(best.violation < jnp.inf, excess, jnp.inf)
    differentiable &= not model.traits.ignores_kinks  # JAX's mean of tied slopes may look smooth
    status, runaways = verdict(model, best)
    facts = {
        "feasible": valid & (best.violation == 0),
        "violation": violation,
        "noise": best.noise[OBJECTIVE],
        "status": status,
        "differentiable": differentiable & (status == Status.SUCCESS.value),
        "outputs": (outputs := model.outputs(best.position)),
        "evaluations": jnp.sum(incumbents.evaluations)
        + evaluations
        + bool(jax.tree.leaves(outputs)),
        "swarms": (
            jax.vmap(model.space.decode)(swarms.position),
            -swarms.values[:, OBJECTIVE] if model.maximize else swarms.values[:, OBJECTIVE],
            valid & (swarms.violation == 0),
            swarms.position,
        ),
        "_position": best.position,
        "_span": model.space.span_at(best.position),
        "_agreeing": jnp.sum(agreeing(model, swarms, best), dtype=float),
        "_tolerance": scales.tolerance,
        "_side": jnp.where(
            runaways,
            RUNAWAY * jnp.sign(best.position).astype(jnp.int8),
            model.space.sides(best.position),
        ),
        **tightness(model, best, scales.weights, multipliers[: len(constraints)] > 0),
    }
    return (
        getattr(smooth, "chosen", None),
        active,
        optimum,
        fields_of(model, best.position, optimum),
        facts,
    )


def _unused(model: Model, mesh: Mesh | None, facts: dict[str, Any]) -> tuple[Array, Array]:
    """The unused elements of the best design and then of each swarm's, and the evaluations."""
    positions = jnp.concatenate([facts["_position"][None], facts["swarms"][-1]])
    if not has_candidates(model):
        return jnp.zeros(positions.shape, bool), jnp.zeros(())
    judge = model.with_tolerance(facts["_tolerance"])
    unused, spent = for_each_design(unused_elements, judge, mesh, positions)
    # Where the model is undefined, nothing makes a difference.
    return unused & (facts["violation"] < jnp.inf), jnp.sum(spent)


def _labels(model: Model, plan: Plan) -> Labels:
    is_too_large = model.space.real_count > 0 and not has_local_steps(model)
    labels = dataclasses.replace(Labels.of(model), search=plan.search, is_too_large=is_too_large)
    if len(plan.rounds) == 1 or plan.algorithm.is_exact:
        return labels
    return dataclasses.replace(labels, quorum=plan.rounds[-2].quorum, effort=plan.effort)


def _certainty(
    model: Model,
    plan: Plan,
    proof: Proof | None,
    objective: Array,
    noise: Array,
    facts: dict[str, Any],
) -> dict[str, Any]:
    """The fields that say how sure it is that no design is better."""
    if proof is None:
        quorum = plan.rounds[-2].quorum if len(plan.rounds) > 1 else jnp.inf
        unproven = without_proof(model.maximize, jnp)
        agreeing = facts["_agreeing"] if plan.steps else None
        return unproven | {"settled": facts["_agreeing"] >= quorum, "_agreeing": agreeing}
    bound, is_complete = proof.bound[0], proof.is_complete[0]
    is_exhaustive = is_complete & (plan.search == Enumeration.name)
    # A design may gain from the tolerances, and one that runs away has no bound.
    bound = jnp.where(facts["feasible"] & (is_exhaustive | (bound > objective)), objective, bound)
    bound = jnp.where(facts["status"] == Status.UNBOUNDED.value, -jnp.inf, bound)
    distance = jnp.where(facts["feasible"], objective - bound, jnp.inf)
    gap = jnp.where(distance <= noise, 0, distance / jnp.abs(objective))
    gap = jnp.where(distance < jnp.inf, gap, jnp.inf)
    return {
        "bound": -bound if model.maximize else bound,
        "gap": gap,
        "settled": is_complete | (gap == 0),
        "exhaustive": is_exhaustive,
        "_agreeing": None,
    }


def assemble(task: Task, found: Found) -> Result:
    """The result of a search. Only the best design has a derivative."""
    (model, plan, inputs), (incumbents, history, proof) = task, found
    starts, spent = None, jnp.zeros(())
    if inputs.start is not None:
        as_it_stands = functools.partial(solve_reals, goal=AS_IT_STANDS)
        judge = model.with_tolerance(incumbents.scales(model).tolerance[0])
        starts, spent = for_each_design(
            as_it_stands, judge, plan.mesh, model.space.legal(inputs.start)
        )
    polished = inputs.method.polish and inputs.start is None  # a start may win as it stands
    review = for_each_design(
        functools.partial(_review, polished=polished),
        model,
        plan.mesh,
        jax.tree.map(lambda leaf: leaf[None], (starts, incumbents)),
    )
    branches, active, optimum, shown, facts = jax.tree.map(lambda leaf: leaf[0], review)

    position = facts["_position"]
    feasible = facts["feasible"]
    smooth = model if branches is None else Piece.around(model, branches)
    optimum = with_derivative(smooth, position, active, feasible, optimum)
    shown = graft(shown, fields_of(only_if(feasible, model), position, optimum))
    outputs = outputs_with_derivative(model, position, optimum.reals, feasible, facts["outputs"])
    labels = _labels(model, plan)
    unused, probes = _unused(model, plan.mesh, facts)
    swarms: Any = (*facts["swarms"], unused[1:])
    facts |= {
        "unused": model.space.flags_like(shown["x"], unused[0]),
        "_unused": unused[0],
        "outputs": outputs,
        "evaluations": facts["evaluations"] + jnp.sum(spent) + probes,
        "swarms": Designs(*swarms, _labels=labels),
    }
    objective, noise = lax.stop_gradient(optimum.values[OBJECTIVE]), facts.pop("noise")
    facts |= _certainty(model, plan, proof, objective, noise, facts)
    return Result(
        **shown,
        **facts,
        history=None if history is None else _history(model, history, plan),
        _labels=labels,
    )
