"""One call that solves."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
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
from .cores import call_at_once, threads_for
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
    inputs = (problem, check_key(key), Arguments.of(args))
    if (threads := threads_for(request, inputs)) == 1:
        return solve_request(*inputs, request)
    share = -(-request.swarms // threads)
    search = _search_share.lower(*inputs, request, 0, share).compile()
    shares = call_at_once(search, [(*inputs, request, i * share) for i in range(threads)])
    return _assemble_shares(problem, inputs[2], request, shares)


def _search(model: Model, key: PRNGKey, request: Request, first: Array | int, swarms: int) -> Any:
    """How `swarms` swarms, numbered from `first`, end. Also their history, if it is wanted."""
    steps, footprint = request.steps, request.footprint(model)
    footprint.check(request.swarms)

    def block(batch: Batch, shared: Any, _: None, index: Array) -> Any:
        method, key, start, first = shared
        swarm = stages.begin(batch, method, key, start, first + index)
        history = stages.blank_history(steps, len(index)) if request.history else None
        swarm, history = stages.advance(batch, method, swarm, history, 0, steps, steps=steps)
        return stages.conclude(batch, method, swarm), stages.transposed(history)

    shared = (request.method, key_words(key), request.legal_start(model), jnp.int32(first))
    return for_each_swarm(
        block, model, shared, None, swarms=swarms, footprint=footprint, mesh=request.mesh
    )


@jax.jit
def solve_request(problem: Problem, key: PRNGKey, args: Arguments, request: Request) -> Result:
    model = Model.of(problem, args)
    request = request.completed(model)
    return assemble(model, request, *_search(model, key, request, 0, request.swarms))


@functools.partial(jax.jit, static_argnums=5)
def _search_share(
    problem: Problem, key: PRNGKey, args: Arguments, request: Request, first: Array, swarms: int
) -> Any:
    model = Model.of(problem, args)
    return _search(model, key, request.completed(model), first, swarms)


@jax.jit
def _assemble_shares(problem: Problem, args: Arguments, request: Request, shares: Any) -> Result:
    model = Model.of(problem, args)
    joined = jax.tree.map(lambda *parts: jnp.concatenate(parts)[: request.swarms], *shares)
    return assemble(model, request.completed(model), *joined)
