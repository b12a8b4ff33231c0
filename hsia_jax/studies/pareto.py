"""One call that finds a Pareto front."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import Array, lax
from jax.sharding import Mesh

from ..execution.designs import for_each_design
from ..model.instance import Instance
from ..model.model import Model
from ..model.problem import Problem
from ..model.rounding import checked_instance
from ..nlp.feasibility import Solution
from ..nlp.incumbents import Incumbents
from ..plan.options import GAP, Options
from ..plan.planner import subproblem_plan
from ..pytree import PyTree, check_size
from ..results.front import Front
from ..results.labels import Labels
from ..solver.assemble import tightness, verdict
from ..solver.driver import Task, search
from ..swarm.method import Method
from ..variables.random import check_key, key_words, swarm_words, uniform
from ..xla.reuse.programs import BoundedJit
from .archive import Archive, merged, spread_evenly
from .scalarising import BLANK, Target, scalarised
from .targets import next_targets

_PASSES = 12
_LEAST_SLOTS = 32  # subproblems in a pass, or half the points if that is more
_SPARE = 8  # rows of the archive for each slot
_SEEDED = 3 / 8  # the share of each swarm that starts at designs from the archive


def pareto(
    problem: Problem,
    key: PRNGKey,
    args: PyTree = None,
    *,
    points: int = 64,
    method: Method | None = None,
    swarms: int | None = None,
    steps: int | None = None,
    start: PyTree = None,
    mesh: Mesh | None = None,
    effort: float = 1.0,
    gap: float = GAP,
) -> Front:
    """Find designs that trade two to four objectives against each other, evenly spread.

    The call is pure and compiled, and works under `jit` and `vmap`. It has no derivative.

    Args:
        problem: its objective returns an array or a dict of numbers, or an `Evaluation` of one.
        points: the most designs to return.
        swarms, steps: the budget of each subproblem, of which there are about six for each point.
        key, args, method, start, mesh, effort, gap: as for `solve`.

    >>> import jax
    >>> import hsia_jax as hsia
    >>> problem = hsia.Problem(hsia.Integer(0, 9), lambda n, _: {"cost": n, "risk": (n - 3) ** 2})
    >>> [int(design.x) for design in hsia.pareto(problem, jax.random.key(0))]
    [0, 1, 2, 3]
    """
    single = scalarised(problem) if isinstance(problem, Problem) else problem
    options = Options.of(single, method, swarms, steps, start, False, mesh, effort, gap)
    points = check_size("points", points)
    instance = checked_instance(single, (args, BLANK), shown=args)
    return _pareto(
        instance, key_words(check_key(key)), options, points=points, maximize=problem.maximize
    )


def _minimised(model: Model, position: Array) -> Array:
    return model.outputs(position).minimised


def _seeds(model: Model, archive: Archive, target: Target, count: int) -> Array:
    """The designs of the archive that serve the target best."""
    values = jnp.where(archive.kept, target.value(archive.objectives), jnp.inf)
    best = jnp.argsort(values, stable=True)[:count]
    return archive.incumbents.solution(model).position[best]


@BoundedJit
def _pareto(
    instance: Instance, words: Array, options: Options, *, points: int, maximize: Any
) -> Front:
    model, plan, inputs = _not_differentiable(Task.of(instance, words, options, subproblem_plan))
    count = model.functions.output_shapes.minimised.shape[0]
    slots = max(_LEAST_SLOTS, points // 2)
    given = inputs.start

    def solve(target: Target, words: Array, archive: Archive) -> Incumbents:
        start = _seeds(model, archive, target, math.ceil(_SEEDED * options.method.particles))
        start = start if given is None else jnp.concatenate([start, given])
        aimed = dataclasses.replace(model, arguments=[*model.arguments[:-1], target.packed()])
        return search(Task(aimed, plan, inputs._replace(words=words, start=start))).incumbents

    def take_pass(carry: tuple[Archive, Array], number: Array) -> tuple[Any, Array]:
        archive, tried = carry
        draws = uniform(words, number, slots, count)
        has_reals = model.space.real_count > 0
        targets, middles = next_targets(archive, tried.reshape(-1, count), number, draws, has_reals)
        own_words = swarm_words(words, number * slots + jnp.arange(slots, dtype=jnp.int32)).T
        rows = jax.vmap(solve, (0, 0, None))(targets, own_words, archive).rows
        incumbents = Incumbents(lax.collapse(rows, 0, 2))
        objectives = for_each_design(
            _minimised, model, plan.mesh, incumbents.solution(model).position
        )
        carry = (merged(model, archive, incumbents, objectives), tried.at[number].set(middles))
        return carry, jnp.sum(incumbents.evaluations + 1)

    size = _SPARE * slots
    nothing = Archive(
        Incumbents.blank(model, size), jnp.zeros((size, count)), jnp.zeros(size, bool)
    )
    first = (nothing, jnp.full((_PASSES, slots, count), jnp.inf, float))
    with jax.numpy_rank_promotion("allow"):
        (archive, _), spent = lax.scan(take_pass, first, jnp.arange(_PASSES, dtype=jnp.int32))
        archive = spread_evenly(archive, points)
    fields = for_each_design(_describe, model, plan.mesh, archive.incumbents)
    return Front(
        **fields,
        optimal=archive.kept,
        evaluations=jnp.sum(spent) + points,
        _labels=dataclasses.replace(Labels.of(model), maximize=maximize),
    )


def _describe(model: Model, incumbents: Incumbents) -> dict[str, Any]:
    design: Solution = incumbents.solution(model)
    scales = incumbents.scales(model)
    model = model.with_tolerance(scales.tolerance)
    position = model.space.legal(design.position[None])[0]
    outputs = model.outputs(position)
    inequalities, equalities = model.layout.unflatten(design.constraints)
    return {
        "x": model.space.decode(position),
        "objective": outputs.objective,
        "inequalities": inequalities,
        "equalities": equalities,
        "outputs": outputs.own,
        "feasible": model.space.valid & (design.violation == 0),
        "status": verdict(model, design)[0],
        "_position": position,
        "_side": model.space.sides(position),
        **tightness(model, design, scales.weights, False),
    }


@jax.custom_jvp
def _not_differentiable(tree: PyTree) -> PyTree:
    return tree


@_not_differentiable.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "A Pareto front has no derivative here. Differentiate `solve`, with the other objectives "
        "as constraints, or pass the inputs of `pareto` through jax.lax.stop_gradient."
    )
