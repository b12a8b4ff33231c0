"""One call that solves."""

from collections.abc import Callable
from typing import TypeAlias

import jax
from chex import PRNGKey
from jax import lax
from jax.sharding import Mesh

from ..execution.threads import can_use_threads
from ..model.instance import Instance
from ..model.model import Model
from ..model.problem import Problem
from ..model.rounding import checked_instance
from ..pytree import PyTree
from ..results.result import Result
from ..swarm.method import Method
from ..swarm.random import check_key, key_words
from ..xla.reuse.programs import BoundedJit
from ..xla.tracers import count_instances
from .assemble import assemble
from .multistart import Task, search, search_in_threads
from .options import Options

Finish: TypeAlias = Callable[..., Result]  # takes what `assemble` does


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
        swarms, steps: a fixed budget. With neither, a small discrete problem has every design
            tried. Any other goes in rounds, and stops when enough swarms agree on the best design.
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
    options = Options.of(problem, method, swarms, steps, start, history, mesh)
    return search_and_finish(problem, key, args, options, assemble)


def search_and_finish(
    problem: Problem, key: PRNGKey, args: PyTree, options: Options, finish: Finish
) -> Result:
    """Search, in threads if that is worth it, and make a result with `finish`."""
    inputs = (checked_instance(problem, args), check_key(key))
    # Inputs that are spread over several devices are left to them.
    countable = can_use_threads(options.mesh) and jax.local_device_count() == 1
    instances = count_instances((inputs, options)) if countable else 1
    if (threads := options.threads(instances)) == 1:
        return solve_with(*inputs, options, finish=finish)
    model, task = _prepare(*inputs, options)
    task.options.footprint(model).check(instances * task.options.swarms)
    return _finish(model, task.options, *search_in_threads(task, threads), finish=finish)


def _model_and_task(instance: Instance, key: PRNGKey, options: Options) -> tuple[Model, Task]:
    model = Model.of(instance)
    return model, lax.stop_gradient(Task(model, key_words(key), options.completed(model)))


@BoundedJit
def solve_with(
    instance: Instance, key: PRNGKey, options: Options, *, finish: Finish = assemble
) -> Result:
    model, task = _model_and_task(instance, key, options)
    return finish(model, task.options, *search(task))


_prepare = BoundedJit(_model_and_task)
_finish = BoundedJit(lambda *found, finish: finish(*found))
