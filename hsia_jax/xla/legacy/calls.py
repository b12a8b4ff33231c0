"""The operation that marks a stretch of a jaxpr as one CPU kernel."""

from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, Primitive, Var, new_jaxpr_eqn, no_effects
from jax.interpreters import mlir

from ..jaxprs import bind, interpret
from ..stages import barrier

_call = Primitive("hsia_call")  # a call that XLA does not inline
_call.multiple_results = True


def kernel_for(part: Any) -> Any:
    """An equation that runs a jaxpr as one kernel, on the jaxpr's own inputs and outputs.

    XLA's emitter aborts on an operand that is never read, and simplifying may leave any of them so.
    A witness, which is a call that does nothing, is therefore handed them all.
    """
    flag = jax.typeof(np.True_)
    inputs = [Var(name.aval) for name in part.invars]
    nothing = part.replace(invars=inputs, eqns=[], outvars=[Literal(np.True_, flag)])
    witness = _call_of(nothing, part.invars, [Var(flag)], is_kernel=False)
    whole = part.replace(eqns=[witness, *part.eqns], outvars=[*part.outvars, *witness.outvars])
    return _call_of(whole, part.invars, [*part.outvars, Var(flag)], is_kernel=True)


def _call_of(part: Any, inputs: list[Any], outputs: list[Any], is_kernel: bool) -> Any:
    return new_jaxpr_eqn(inputs, outputs, _call, {"part": part, "is_kernel": is_kernel}, no_effects)


def _lower_call(context: Any, *operands: Any, part: Any, is_kernel: bool) -> Any:
    """Lower to a marked call. Barriers keep constants out of a kernel, and its witness alive."""
    operands = barrier(operands) if is_kernel else operands
    results = mlir.core_call_lowering(context, *operands, name="kernel", call_jaxpr=part)
    marks = {"inlineable": "false"} | ({"xla_cpu_small_call": "true"} if is_kernel else {})
    results[0].owner.attributes["mhlo.frontend_attributes"] = mlir.ir_attribute(marks)
    return barrier(results) if is_kernel else results


_call.def_impl(lambda *inputs, part, is_kernel: interpret(bind, part, *inputs, inline=False))
_call.def_abstract_eval(lambda *_, part, is_kernel: [name.aval for name in part.outvars])
mlir.register_lowering(_call, _lower_call, cacheable=False)
