"""Shortening a traced function for jaxlib 0.10.2, before it is lowered.

Calls are inlined, each value is computed once, and what a loop does not change is computed before
it. XLA does the same, but lowers every operation first, and copies a nest of loops for each change.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Literal

from ..float64 import IN_FLOAT64
from ..jaxprs import inner_jaxprs, with_inner_jaxprs
from ..lanes import row_of, with_row
from ..stages import END_STAGE
from ..staging import runs_at_most_once
from .recomputation import with_shared_values_stored
from .reductions import as_loop, needs_loop
from .scopes import Names, Scopes

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vmap_call": "call"}
_CASTS = frozenset("broadcast_in_dim convert_element_type reshape slice stop_gradient".split())
_SMALL_CONSTANT = 512  # elements


def simplified(closed: Any) -> Any:
    """A shorter, equivalent closed jaxpr. It has lost its custom rules, so it can only be run."""
    copy = _Copy()
    results = copy.call(closed, closed.jaxpr.invars)
    kept = copy.scopes.needed_for(results)
    jaxpr = closed.jaxpr.replace(constvars=list(copy.constants), eqns=kept, outvars=results)
    return ClosedJaxpr(jaxpr, list(copy.constants.values()))


class _Copy:
    def __init__(self) -> None:
        self.scopes = Scopes()
        self.constants: dict[Any, Any] = {}

    def call(self, closed: Any, operands: Sequence[Any]) -> Names:
        jaxpr = closed.jaxpr
        names = dict(zip(jaxpr.invars, operands, strict=True))
        for name, value in zip(jaxpr.constvars, closed.consts, strict=True):
            if isinstance(value, np.ndarray) and value.size <= _SMALL_CONSTANT:
                names[name] = Literal(value, name.aval)
            else:
                names[name], self.constants[name] = name, value

        def read(name: Any) -> Any:
            if isinstance(name, Literal):
                return name
            kind = name.aval
            is_empty = 0 in getattr(kind, "shape", ()) and isinstance(kind.dtype, np.dtype)
            return Literal(np.zeros(kind.shape, kind.dtype), kind) if is_empty else names[name]

        for equation in jaxpr.eqns:
            results = self._apply(equation, list(map(read, equation.invars)))
            names.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _trace(self, function: Callable[..., Any], *operands: Names) -> Names:
        traced = jax.make_jaxpr(function)(*([x.aval for x in names] for names in operands))
        return self.call(traced, [x for names in operands for x in names])

    def _apply(self, equation: Any, operands: Names) -> Names:
        name, params = equation.primitive.name, equation.params
        inner = inner_jaxprs(equation)
        if equation.effects or name == END_STAGE or any(jaxpr.effects for jaxpr in inner):
            return self.scopes.here(equation, operands)
        if name in _CASTS and _changes_nothing(equation):
            return operands[:1]
        if needs_loop(equation):
            return self._trace(lambda x: [as_loop(equation, *x)], operands)
        if name in _CALLS:
            return self.call(params[_CALLS[name]], operands)
        if name == "while" and not params["cond_jaxpr"].out_avals[0].shape:
            return self._while(equation, operands)
        if name == "scan" and params["unroll"] == 1 and params["length"] and not params["reverse"]:
            return self._scan(equation, operands)
        if name == IN_FLOAT64:
            with jax.enable_x64(True):
                equation = equation.replace(params={"traced": simplified(params["traced"])})
                equation = with_inner_jaxprs(with_shared_values_stored, equation)
        if inner:
            return self.scopes.outermost(equation, operands)
        return self.scopes.once(equation, operands)

    def _while(self, equation: Any, operands: Names) -> Names:
        params = equation.params
        middle = params["cond_nconsts"]
        end = middle + params["body_nconsts"]
        return self._loop(
            equation,
            lambda carry: self.call(params["cond_jaxpr"], operands[:middle] + carry),
            lambda carry: self.call(params["body_jaxpr"], operands[middle:end] + carry),
            operands[end:],
        )

    def _scan(self, equation: Any, operands: Names) -> Names:
        """Copy a scan as a `while` loop that carries an index, the state and stacked results."""
        params = equation.params
        fixed, count = params["num_consts"], params["num_carry"]
        kinds = [name.aval for name in equation.outvars[count:]]

        def unfinished(index: list[Array]) -> Array:
            return lax.lt(index[0], np.int32(params["length"]))

        def load(index: list[Array], stacks: list[Array]) -> list[Array]:
            return [row_of(stack, index[0]) for stack in stacks]

        def store(index: list[Array], stacks: list[Array], rows: list[Array]) -> list[Array]:
            pairs = zip(stacks, rows, strict=True)
            return [lax.add(index[0], np.int32(1)), *(with_row(x, index[0], r) for x, r in pairs)]

        def body(carry: Names) -> Names:
            index, state, stacks = carry[:1], carry[1 : 1 + count], carry[1 + count :]
            rows = self._trace(load, index, operands[fixed + count :])
            results = self.call(params["jaxpr"], operands[:fixed] + state + rows)
            index, *stacks = self._trace(store, index, stacks, results[count:])
            return [index, *results[:count], *stacks]

        zero, *stacks = self._trace(lambda: [np.int32(0), *map(_to_be_filled, kinds)])
        first = [zero, *operands[fixed : fixed + count], *stacks]
        return self._loop(equation, lambda c: self._trace(unfinished, c[:1]), body, first)[1:]

    def _loop(self, equation: Any, unfinished: Any, body: Any, first: Names) -> Names:
        """Copy a loop. Nothing is hoisted from a branch, or from stages, which must round alike."""
        debug_info = inner_jaxprs(equation)[0].debug_info.with_unknown_names()
        if not _has_stages(equation):
            return self.scopes.loop(unfinished, body, first, debug_info, _is_branch(equation))

        def tested(state: Names) -> Names:  # or the test would be a kernel of its own
            return [*unfinished(state), *state]

        return self.scopes.loop(
            lambda carry: carry[:1], lambda c: tested(body(c[1:])), tested(first), debug_info, True
        )[1:]


def _to_be_filled(kind: Any) -> Any:
    """A buffer for a scan's results. A small one is an `arange`: zeros would cost a kernel."""
    if kind.size <= _SMALL_CONSTANT and isinstance(kind.dtype, np.dtype):
        return np.arange(kind.size).reshape(kind.shape).astype(kind.dtype)
    return lax.full(kind.shape, 0, kind.dtype)


def _is_branch(loop: Any) -> bool:
    parts = (loop.params[name].jaxpr for name in ("cond_jaxpr", "body_jaxpr"))
    return loop.primitive.name == "while" and runs_at_most_once(*parts)


def _has_stages(equation: Any) -> bool:
    is_loop = equation.primitive.name in ("while", "scan")
    inner = (e for jaxpr in inner_jaxprs(equation) for e in jaxpr.eqns)
    return equation.primitive.name == END_STAGE or (is_loop and any(map(_has_stages, inner)))


def _changes_nothing(cast: Any) -> bool:
    old, new = cast.invars[0].aval, cast.outvars[0].aval
    return old.shape == new.shape and old.dtype == new.dtype and not cast.params.get("dimensions")
