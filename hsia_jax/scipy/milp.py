"""A model's linear form, as the arguments of `scipy.optimize.milp`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse

from ..model.instance import Instance
from ..model.linear.form import FormShape, LinearForm, form_of, shape_of
from ..model.linear.program import NotLinearError
from ..model.model import Model
from ..model.problem import Problem
from ..plan.options import Options
from ..pytree import PyTree
from ..variables.numbering import levels_of
from ..variables.ranges import NO_BOUND
from ..xla.tracers import is_traced


@dataclasses.dataclass(frozen=True)
class Milp:
    """What `to_milp` gives.

    Attributes:
        arguments: the keywords for `scipy.optimize.milp`. The objective is always minimised, and a
            last column that is fixed at one carries its constant.
        design: a function from that call's `x` to the design, as the model sees it.
    """

    arguments: dict[str, Any]
    design: Callable[[Any], PyTree]


def to_milp(problem: Problem, args: PyTree = None) -> Milp:
    """Write a linear model as a mixed-integer linear program, of any size.

    >>> import hsia_jax as hsia
    >>> from scipy.optimize import milp
    >>> problem = hsia.Problem(hsia.Integer(0, 50), lambda n, centre: abs(n - centre))
    >>> form = to_milp(problem, 7.2)
    >>> float(form.design(milp(**form.arguments).x))
    7.0
    """
    Options.of(problem, steps=1)
    if is_traced((problem, args)):
        raise TypeError("`to_milp` gives NumPy arrays. Call it outside jit, vmap and grad.")
    model = Model.of(Instance.of(problem, args, afresh=True))
    try:
        shape = shape_of(model, levels_of(problem.variables, exactly=True), is_limited=False)
    except NotLinearError as error:
        raise ValueError(f"{error} Use `solve`, whose swarms take any model.") from None
    with jax.enable_x64(True):
        form = jax.device_get(jax.jit(lambda model: form_of(model.precise(), shape))(model))
    if not (form.is_defined and form.is_exact):
        raise ValueError(
            "The model's data hold NaN or infinity, which a linear program cannot. Check `args`, "
            "and write what is forbidden as a constraint."
        )

    def design(x: Any) -> PyTree:
        if x is None:
            raise ValueError("`x` is None, so `milp` found no design. Its `message` says why.")
        columns = jnp.asarray(np.asarray(x)[: len(form.cost)], float)
        return jax.device_get(model.space.decode(shape.position(model.space, columns)))

    return Milp(_arguments(form, shape), design)


def _arguments(form: LinearForm, shape: FormShape) -> dict[str, Any]:
    """Each maximum gets a zero-one column, which says which of its two branches holds."""
    count, pairs = len(form.cost), shape.pairs
    low, high = (
        np.where(abs(x) < NO_BOUND, x, np.copysign(np.inf, x)) for x in (form.low, form.high)
    )
    first, second = np.split(high[count:][: 2 * pairs] - low[count:][: 2 * pairs], 2)
    # A maximum with no bounds is left to its inequalities, which is exact where it is to be low.
    is_bounded = np.isfinite(first + second)
    first, second = (np.where(is_bounded, x, 0) for x in (first, second))
    switches = np.vstack([-np.diag(first), np.diag(second)])
    branches = np.hstack([form.matrix[: 2 * pairs], switches, np.zeros((2 * pairs, 1))])
    limits = np.where(
        np.tile(is_bounded, 2), low[count:][: 2 * pairs] + np.append(0 * first, second), np.inf
    )
    rows = np.vstack([np.pad(form.matrix, ((0, 0), (0, pairs + 1))), branches])
    return {
        "c": np.concatenate([form.cost, np.zeros(pairs), [form.offset]]),
        "integrality": np.repeat([1, 0, 1, 0], [shape.integers, count - shape.integers, pairs, 1]),
        "bounds": optimize.Bounds(
            np.concatenate([low[:count], np.zeros(pairs), [1]]),
            np.append(high[:count], np.ones(pairs + 1)),
        ),
        "constraints": optimize.LinearConstraint(
            sparse.csr_array(rows),
            np.append(low[count:], np.full(2 * pairs, -np.inf)),
            np.append(high[count:] - form.margin, limits),
        ),
    }
