"""The operations that mark where a CPU kernel begins and ends."""

from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal, Primitive, Var, new_jaxpr_eqn, no_effects
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir

from .jaxprs import bind, interpret

T = TypeVar("T")

APART = "hsia_apart"
_apart = Primitive(APART)
_call = Primitive("hsia_call")  # one that XLA does not inline
_apart.multiple_results = _call.multiple_results = True


def apart(results: T) -> T:
    """End a stage, so that it is compiled apart from the next.

    Floats leave it flat, or XLA would give its arrays the layout that suits what comes next.
    """
    leaves, structure = jax.tree.flatten(results)
    flat = _apart.bind(*(lax.reshape(x, (x.size,)) if x.dtype.kind == "f" else x for x in leaves))
    shaped = (lax.reshape(x, like.shape) for x, like in zip(flat, leaves, strict=True))
    return jax.tree.unflatten(structure, shaped)


def kernel_for(part: Any) -> Any:
    """An equation that runs a jaxpr as one kernel, between the names of its inputs and results.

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


def _barrier(values: Any) -> Any:
    return stablehlo.OptimizationBarrierOp(values).results


def _lower_call(context: Any, *operands: Any, part: Any, is_kernel: bool) -> Any:
    """The barriers stop constants from being copied in, and the witness from being dropped."""
    operands = _barrier(operands) if is_kernel else operands
    results = mlir.core_call_lowering(context, *operands, name="kernel", call_jaxpr=part)
    marks = {"inlineable": "false"} | ({"xla_cpu_small_call": "true"} if is_kernel else {})
    results[0].owner.attributes["mhlo.frontend_attributes"] = mlir.ir_attribute(marks)
    return _barrier(results) if is_kernel else results


_apart.def_impl(lambda *inputs: inputs)
_apart.def_abstract_eval(lambda *inputs: inputs)
mlir.register_lowering(_apart, lambda _, *operands: _barrier(operands))
_call.def_impl(lambda *inputs, part, is_kernel: interpret(bind, part, *inputs, inline=False))
_call.def_abstract_eval(lambda *_, part, is_kernel: [name.aval for name in part.outvars])
mlir.register_lowering(_call, _lower_call, cacheable=False)
