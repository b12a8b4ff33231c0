"""Scoring a design that the caller gives."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..model.instance import Instance
from ..model.problem import Problem
from ..model.rounding import checked_instance
from ..plan.options import Options
from ..plan.planner import evaluation_plan
from ..pytree import PyTree
from ..results.result import Result
from ..results.status import EVALUATION, Status
from ..sensitivity.response import Change
from ..swarm.classic import Classic
from ..variables.start import encode_design
from ..xla.reuse.programs import BoundedJit
from .assemble import assemble, fields_of
from .derivative import graft
from .driver import Task, search


def evaluate(problem: Problem, design: PyTree, args: PyTree = None) -> Result:
    """The `Result` of one given design, with no search. It is pure, like `solve`.

    The design is written like `Result.x`, or with labels. An illegal value is refused, or if it is
    traced makes the design infeasible. Derivatives are the model's own, with nothing optimised.

    >>> import hsia_jax as hsia
    >>> problem = hsia.Problem(hsia.Integer(0, 9), lambda n, _: n**2, lambda n, _: 3 - n)
    >>> result = hsia.evaluate(problem, 2)
    >>> float(result.objective), bool(result.feasible)
    (4.0, False)
    """
    options = Options.of(problem, Classic(), swarms=1)
    options = dataclasses.replace(options, start=encode_design(problem.variables, design))
    return _evaluate(checked_instance(problem, args), options)


@BoundedJit
def _evaluate(instance: Instance, options: Options) -> Result:
    task = Task.of(instance, np.zeros(2, np.uint32), options, evaluation_plan)
    (model, plan, inputs), (given,) = task, jnp.asarray(options.start, float)
    held = lax.stop_gradient(task)
    result = assemble(Task(held.model, plan, inputs._replace(start=None)), search(held))

    position = model.space.with_reals(result._position, model.space.reals(given))
    change = Change(model.space.reals(position), model.values(position), 0 * model.tolerance)
    fields = fields_of(model, position, change) | {"outputs": model.outputs(position)}
    fields = graft({name: getattr(result, name) for name in fields}, fields)

    slack = jnp.where(model.space.discrete, 0, np.finfo(np.float32).eps * jnp.abs(given))
    is_legal = jnp.all(jnp.abs(result._position - given) <= slack)
    is_met = result.feasible & is_legal
    # It is never `UNBOUNDED`: a design that is far out does not show that the objective has no end.
    status = jnp.where(result.feasible, Status.INFEASIBLE.value, result.status)
    return dataclasses.replace(
        result,
        **fields,
        feasible=is_met,
        status=jnp.where(is_met, Status.SUCCESS.value, status),
        _labels=dataclasses.replace(result._labels, search=EVALUATION),
    )
