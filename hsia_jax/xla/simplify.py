"""Shortening a traced function for a CPU, before it is lowered.

Calls are inlined, each value is computed once, and what a loop does not change is computed before
it. XLA does the same, but lowers every operation first, and copies a nest of loops for each change.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, primitives
from jax.extend.source_info_util import new_source_info

from .float64 import IN_FLOAT64
from .jaxprs import (
    VIEWS,
    inner_jaxprs,
    is_variable_name,
    operation_key,
    variable_names,
    with_inner_jaxprs,
)
from .lanes import row_of, with_row
from .recomputation import with_shared_values_stored

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vmap_call": "call"}
_CASTS = frozenset("broadcast_in_dim convert_element_type reshape slice stop_gradient".split())
_BARRIERS = frozenset({"optimization_barrier", "hsia_apart"})
_SMALL_CONSTANT = 512  # elements

Names = list[Any]  # of values in a jaxpr, or literals


def simplified(closed: Any) -> Any:
    """An equal closed jaxpr. It has lost its custom rules, so it can only be run."""
    program = _Program()
    results = program.call(closed, closed.jaxpr.invars)
    kept, _ = _needed(program.scopes[0].equations, results)
    jaxpr = closed.jaxpr.replace(constvars=list(program.constants), eqns=kept, outvars=results)
    return ClosedJaxpr(jaxpr, list(program.constants.values()))


class _Scope(NamedTuple):
    """The whole function, or the body of a loop."""

    equations: list[Any]
    known: dict[Any, Names]  # the results of each operation on its operands


class _Program:
    """The new jaxpr, as it is written. Scopes are numbered by how many loops they lie in."""

    def __init__(self) -> None:
        self.scopes = [_Scope([], {})]
        self.constants: dict[Any, Any] = {}
        self.changes_in: dict[Any, int] = {}  # for each value, the innermost scope that changes it
        self.views: dict[Any, Any] = {}  # equations that stay in a loop until a reader leaves it
        self.nowhere = new_source_info()  # lowering a traceback for each operation takes long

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
        if equation.effects or name in _BARRIERS or any(jaxpr.effects for jaxpr in inner):
            return self._append(equation, operands)
        if name in _CASTS and _changes_nothing(equation):
            return operands[:1]
        if not inner:
            return self._once(equation, operands, len(self.scopes) - 1)
        if name in _CALLS:
            return self.call(params[_CALLS[name]], operands)
        if params.get("branches_platforms"):
            for_cpu = next(branch for branch in params["branches"] if branch.jaxpr is inner[0])
            return self.call(for_cpu, operands[1:])
        if name == "while" and not params["cond_jaxpr"].out_avals[0].shape:
            return self._while(equation, operands)
        if name == "scan" and params["unroll"] == 1 and params["length"] and not params["reverse"]:
            return self._scan(equation, operands)
        if name == IN_FLOAT64:
            with jax.enable_x64(True):
                equation = equation.replace(params={"traced": simplified(params["traced"])})
                equation = with_inner_jaxprs(with_shared_values_stored, equation)
        return self._append(equation, operands)

    def _append(self, equation: Any, operands: Names, scope: int = -1) -> Names:
        results = [Var(name.aval) for name in equation.outvars]
        renamed = equation.replace(invars=operands, outvars=results, source_info=self.nowhere)
        self.scopes[scope].equations.append(renamed)
        self.changes_in.update(dict.fromkeys(results, len(self.scopes) - 1))
        return results

    def _once(self, equation: Any, operands: Names, scope: int) -> Names:
        """Append an operation to the outermost scope that it may go to, unless it is there."""
        outermost = max((self.changes_in.get(x, 0) for x in variable_names(operands)), default=0)
        is_view = outermost < scope and self._is_view(equation, operands)
        if outermost < scope and not is_view:
            scope, operands = outermost, self._in_scope(outermost, operands)
        equations, known = self.scopes[scope]
        if (key := operation_key(equation, operands)) not in known:
            known[key] = results = self._append(equation, operands, scope)
            self.changes_in.update(dict.fromkeys(results, outermost))
            if is_view:
                self.views[results[0]] = equations[-1]
        return known[key]

    def _is_view(self, equation: Any, operands: Names) -> bool:
        """Whether its result is free to compute, or larger than what it is computed from."""
        results = equation.outvars
        return len(results) == 1 and (
            equation.primitive.name in VIEWS or results[0].aval.size > self._stored(operands)
        )

    def _view(self, name: Any) -> Any:
        return is_variable_name(name) and self.views.get(name)

    def _stored(self, names: Names) -> int:
        """How many numbers they are computed from."""
        return sum(
            min(x.aval.size, self._stored(view.invars) or 1)
            if (view := self._view(x))
            else x.aval.size
            for x in names
        )

    def _in_scope(self, scope: int, names: Names) -> Names:
        return [
            self._once(view, self._in_scope(scope, view.invars), scope)[0]
            if (view := self._view(x))
            else x
            for x in names
        ]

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
        """As a loop that carries an index, the scan's own state, and its stacked results."""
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

        zero, *stacks = self._trace(
            lambda: [np.int32(0), *(lax.full(kind.shape, 0, kind.dtype) for kind in kinds)]
        )
        first = [zero, *operands[fixed : fixed + count], *stacks]
        return self._loop(equation, lambda c: self._trace(unfinished, c[:1]), body, first)[1:]

    def _loop(self, like: Any, unfinished: Any, body: Any, first: Names) -> Names:
        debug_info = inner_jaxprs(like)[0].debug_info.with_unknown_names()

        def in_new_scope(write: Callable[[Names], Names]) -> tuple[Any, Names]:
            carry = [Var(name.aval) for name in first]
            self.changes_in.update(dict.fromkeys(carry, len(self.scopes)))
            self.scopes.append(_Scope([], {}))
            results = write(carry)
            kept, read = _needed(self.scopes.pop().equations, results)
            outer = [name for name in read if name not in carry]
            jaxpr = Jaxpr([], outer + carry, results, kept, debug_info=debug_info)
            return ClosedJaxpr(jaxpr, []), outer

        # XLA tries to count a loop's passes, again and again, by copying what computes its index.
        hidden = functools.partial(self._trace, lax.optimization_barrier)
        test, for_test = in_new_scope(lambda carry: unfinished(hidden(carry)))
        body, for_body = in_new_scope(body)
        params = {"cond_jaxpr": test, "cond_nconsts": len(for_test)}
        params |= {"body_jaxpr": body, "body_nconsts": len(for_body)}
        loop = like.replace(primitive=primitives.while_p, params=params, outvars=first)
        return self._append(loop, for_test + for_body + first)


def _changes_nothing(cast: Any) -> bool:
    old, new = cast.invars[0].aval, cast.outvars[0].aval
    return old.shape == new.shape and old.dtype == new.dtype and not cast.params.get("dimensions")


def _needed(equations: list[Any], results: Names) -> tuple[list[Any], Names]:
    """The equations that the results need, and the values that those read from elsewhere."""
    wanted = dict.fromkeys(variable_names(results))
    kept = []
    for equation in reversed(equations):
        if [wanted.pop(name) for name in equation.outvars if name in wanted] or equation.effects:
            wanted.update(dict.fromkeys(variable_names(equation.invars)))
            kept.append(equation)
    return kept[::-1], list(wanted)
