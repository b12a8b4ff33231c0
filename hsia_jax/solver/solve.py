"""One call that solves, and one that tells how it would."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np
from chex import PRNGKey
from jax import Array, lax
from jax.sharding import Mesh

from ..execution.threads import can_use_threads
from ..model.instance import Instance
from ..model.problem import Problem
from ..model.rounding import checked_instance
from ..plan.options import GAP, Options
from ..plan.plan import Plan
from ..pytree import PyTree
from ..results.result import Result
from ..swarm.method import Method
from ..variables.random import check_key, key_words
from ..xla.reuse.programs import BoundedJit
from ..xla.tracers import count_instances, is_traced
from .assemble import assemble
from .driver import Found, Task, search
from .threads import search_in_threads

Finish: TypeAlias = Callable[[Task, Found], Result]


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
    effort: float = 1.0,
    gap: float = GAP,
) -> Result:
    """Search for the best design, in the way that `explain` tells.

    The call is pure and compiled. It works under `jit`, `vmap`, `scan` and `grad`, and a failed
    search is a `Result.status`, never an exception.

    Args:
        problem: what to solve.
        key: a JAX random key. The same key gives the same result.
        args: any pytree, passed to the problem's functions. Its numbers are traced.
        method: `Adaptive()`, the default, `Classic()`, or a `Rule` of your own.
        swarms, steps: a fixed budget. With neither, a small discrete problem has every design
            tried, and a linear one is solved by branch and bound. Any other goes in rounds, and
            stops when enough swarms agree on the best design.
        start: known designs to seed the swarms with: one design, a list of them, or a design
            whose values have a leading axis. The search fills in any variable that is left out.
            With `steps=0`, the starts are only polished.
        history: also record the progress of every step, in `Result.history`.
        mesh: devices to share the swarms, and any instances under `vmap`, between.
        effort: a multiple of the most work that the search may do, such as 0.01 or 100.
        gap: the `Result.gap` at which branch and bound stops.

    >>> import jax
    >>> import hsia_jax as hsia
    >>> problem = hsia.Problem(
    ...     hsia.Real(0.0, 10.0), lambda x, floor: x**2, lambda x, floor: floor - x
    ... )
    >>> best = lambda floor: hsia.solve(problem, jax.random.key(0), floor).objective
    >>> [round(float(number), 3) for number in jax.value_and_grad(best)(3.0)]
    [9.0, 6.0]
    """
    options = Options.of(problem, method, swarms, steps, start, history, mesh, effort, gap)
    return search_and_finish(problem, key, args, options)


def explain(
    problem: Problem,
    args: PyTree = None,
    *,
    method: Method | None = None,
    swarms: int | None = None,
    steps: int | None = None,
    effort: float = 1.0,
) -> Plan:
    """The plan that `solve` would follow with these arguments. It traces, and compiles nothing.

    >>> import hsia_jax as hsia
    >>> hsia.explain(hsia.problems.gear_train).search
    'enumeration'
    """
    start = [None] if steps == 0 else None  # any design, for a plan that only polishes
    options = Options.of(problem, method, swarms, steps, start, effort=effort)
    any_key = np.zeros(2, np.uint32)
    instance = Instance.of(problem, args, afresh=True)
    return BoundedJit(Task.of).eval_shape(instance, any_key, options).plan


def search_and_finish(
    problem: Problem, key: PRNGKey, args: PyTree, options: Options, finish: Finish = assemble
) -> Result:
    """Search, in threads if that is worth it, and make a result with `finish`."""
    inputs = (checked_instance(problem, args), key_words(check_key(key)))
    # Inputs that are spread over several devices are left to them.
    countable = jax.local_device_count() == 1 and is_traced((inputs, options))
    countable = countable and can_use_threads(options.mesh)
    instances = count_instances((inputs, options)) if countable else 1
    if not (threads := options.threads(instances)):
        return _solve(*inputs, options, finish=finish)
    task = prepare(*inputs, options)
    task.plan.footprint.check(instances * task.plan.algorithm.jobs)
    return finish_with(task, search_in_threads(lax.stop_gradient(task), threads), finish=finish)


@BoundedJit
def _solve(
    instance: Instance, words: Array, options: Options, *, finish: Finish = assemble
) -> Result:
    task = Task.of(instance, words, options)
    return finish(task, search(task))


@BoundedJit
def finish_with(task: Task, found: Found, *, finish: Finish = assemble) -> Result:
    return finish(task, found)


prepare = BoundedJit(Task.of)
