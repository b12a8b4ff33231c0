"""Stopping XLA from copying a long derivation into each of its readers.

It does so for any chain of cheap operations, and a local method's code then grows by half.
"""

import collections
import functools
from typing import Any

import jax
import numpy as np
from jax.extend.core import Var

from ..fusion import pin
from ..jaxprs import VIEWS, renamed, variable_names, with_inner_jaxprs
from ..staging import tracing_for

_NEVER_COPIED = frozenset(
    """argmax argmin cond div dot_general exp gather log pow reduce_and reduce_max reduce_min
    reduce_or reduce_prod reduce_sum rem rsqrt scan sqrt while""".split()
)
_MOST_COPIED = 16  # operations, for one value


def with_shared_values_stored(jaxpr: Any) -> Any:
    """Pin long derivations that have several readers, in loops too. Call it in float64 mode."""
    readers = collections.Counter(variable_names(jaxpr.outvars))
    for equation in jaxpr.eqns:
        readers.update(set(variable_names(equation.invars)))

    derivations: dict[Any, set[Any]] = {}  # the cheap operations behind each value
    equations = []
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name == "while":
            equation = with_inner_jaxprs(with_shared_values_stored, equation)
        equations.append(equation)
        if name in _NEVER_COPIED or len(equation.outvars) != 1:
            continue
        (result,) = equation.outvars
        derivation = set().union(*(derivations.get(x, ()) for x in variable_names(equation.invars)))
        if name not in VIEWS:
            derivation.add(result)
        is_costly = name not in VIEWS and len(derivation) * (readers[result] - 1) >= _MOST_COPIED
        if is_costly and result.aval.dtype in (bool, np.float64):
            equations[-1:] = _stored(equation)
        else:
            derivations[result] = derivation
    return jaxpr.replace(eqns=equations)


def _stored(equation: Any) -> list[Any]:
    (result,) = equation.outvars
    store = _pinning(result.aval.shape, result.aval.dtype)
    names = {name: Var(name.aval) for step in store.eqns for name in step.outvars}
    names |= {store.invars[0]: Var(result.aval), store.outvars[0]: result}
    first = equation.replace(outvars=[names[store.invars[0]]])
    return [first, *(renamed(names, step) for step in store.eqns)]


@functools.cache
@tracing_for(on_cpu=True, skips_jits=True)
def _pinning(shape: tuple[int, ...], dtype: np.dtype) -> Any:
    return jax.make_jaxpr(lambda x: pin(x))(jax.ShapeDtypeStruct(shape, dtype)).jaxpr
