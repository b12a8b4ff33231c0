"""One call that solves."""

from typing import Any

import jax
from chex import PRNGKey
from jax import Array
from jax.sharding import Mesh

from ..model.model import Batch, Model
from ..model.problem import Problem
from ..model.pytree import PyTree
from ..model.tracing import Arguments
from ..swarm.method import Method
from ..swarm.random import check_key, key_words
from . import stages
from .assemble import assemble
from .request import Request
from .result import Result
from .spread import for_each_swarm


def solve(
    problem: Problem,
    key: PRNGKey,
    args: PyTree = None,
    *,
    method: Method | None = None,
    swarms: int | None = None,
    steps: int | None = None,
    start: PyTree = None,
    history: bool = False,
    mesh: Mesh | None = None,
) -> Result:
    """Search with independent swarms and return the best design.

    The call is pure and compiled. It works under `jit`, `vmap`, `scan` and `grad`, and a failed
    search is a `Result.status`, never an exception.

    Args:
        problem: what to solve.
        key: a JAX random key. The same key gives the same result.
        args: any pytree, passed to the problem's functions. Its numbers are traced.
        method: `Adaptive()`, the default, or `Classic()`.
        swarms, steps: the budget. The defaults depend on the kinds of variable and constraint.
        start: known designs to seed the swarms with: one design, a list of them, or a design
            whose values have a leading axis.
        history: also record the progress of every step, in `Result.history`.
        mesh: devices to share the swarms, and any instances under `vmap`, between.

    >>> import jax
    >>> import hsia_jax as hsia
    >>> problem = hsia.Problem(
    ...     hsia.Real(0.0, 10.0), lambda x, floor: x**2, lambda x, floor: floor - x
    ... )
    >>> best = lambda floor: hsia.solve(problem, jax.random.key(0), floor).objective
    >>> [round(float(number), 3) for number in jax.value_and_grad(best)(3.0)]
    [9.0, 6.0]
    """
    request = Request.of(problem, method, swarms, steps, start, history, mesh)
    return solve_request(problem, check_key(key), Arguments.of(args), request)


@jax.jit
def solve_request(problem: Problem, key: PRNGKey, args: Arguments, request: Request) -> Result:
    model = Model.of(problem, args)
    request = request.completed(model)
    steps, recorded = request.steps, request.history

    def search(batch: Batch, shared: Any, _: None, index: Array) -> Any:
        method, key, start = shared
        swarm = stages.begin(batch, method, key, start, index)
        history = stages.blank_history(steps, len(index)) if recorded else None
        swarm, history = stages.advance(batch, method, swarm, history, 0, steps, steps=steps)
        return stages.conclude(batch, method, swarm), stages.transposed(history)

    results = for_each_swarm(
        search,
        model,
        (request.method, key_words(key), request.legal_start(model)),
        None,
        swarms=request.swarms,
        footprint=request.footprint(model, steps),
        mesh=request.mesh,
    )
    return assemble(model, request, *results)
