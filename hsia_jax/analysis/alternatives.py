"""One call that finds the best few designs with different discrete choices."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import Array
from jax.sharding import Mesh

from ..model.model import Model
from ..model.problem import Problem
from ..pytree import PyTree, check_size
from ..results.result import Result
from ..solver.assemble import assemble, for_each_design
from ..solver.finals import Finals
from ..solver.options import Options
from ..solver.solve import search_and_finish
from ..swarm.method import Method
from ..xla.fusion import choose
from ..xla.lanes import finite
from .pool import PoolPlan, runners_up


def alternatives(
    problem: Problem,
    key: PRNGKey,
    args: PyTree = None,
    *,
    count: int = 8,
    method: Method | None = None,
    swarms: int | None = None,
    steps: int | None = None,
    start: PyTree = None,
    mesh: Mesh | None = None,
) -> Result:
    """Find the best `count` designs whose discrete choices differ, best first.

    The result has a leading axis of `count`, and each design is polished and differentiable.
    Designs that differ only in unused variables count as one. If fewer are found, the spare rows
    repeat the first, with `feasible` false. The other arguments are those of `solve`, and the call
    is as pure.

    >>> import jax
    >>> import hsia_jax as hsia
    >>> problem = hsia.Problem(hsia.Integer(0, 9), lambda n, centre: (n - centre) ** 2)
    >>> hsia.alternatives(problem, jax.random.key(0), 4.2, count=3).x.tolist()
    [4.0, 5.0, 3.0]
    """
    options = Options.of(problem, method, swarms, steps, start, False, mesh)
    options = dataclasses.replace(options, alternatives=check_size("count", count))
    return search_and_finish(problem, key, args, options, _ranked)


def _ranked(model: Model, options: Options, finals: Finals, _: None) -> Result:
    spent = jnp.sum(finals.evaluations)
    if not options.scan_lanes:  # a scan's shortlist is the answer already
        gather = functools.partial(runners_up, plan=PoolPlan.of(model, options))
        finals = Finals(for_each_design(gather, model, options, Finals(finals.rows[None])).rows[0])
        spent += finals.evaluations[0]
    alone = dataclasses.replace(options, start=None)
    scales = Finals(finals.rows[0]).scales(model)
    best = Finals(finals.rows[0]).solution(model)
    spare = best._replace(values=finite(best.values), violation=jnp.maximum(best.violation, 1))

    def result_at(place: Array) -> Result:
        design = Finals(finals.rows[place]).solution(model)
        design = choose((place < len(finals.rows)) & (design.violation == 0), design, spare)
        return assemble(model, alone, Finals(Finals.of(scales, design, spent).rows[None]), None)

    result = jax.vmap(result_at)(jnp.arange(options.alternatives))
    labels = dataclasses.replace(result._labels, are_alternatives=True)
    return dataclasses.replace(result, _agreeing=None, _labels=labels)
