"""Letting a computation take one form on a CPU and another elsewhere.

`lax.platform_dependent` traces every form up front, which would add a third to each first call.
Here the form for the default device is traced at once, and the other only if it is ever lowered.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import mlir

from ..jaxprs import lowerable
from ..reuse.programs import with_own_settings
from ..tracers import shapes_of

_by_platform = Primitive("hsia_by_platform")
_by_platform.multiple_results = True


def by_platform(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function(on_cpu, *arguments)`. It must capture no traced value."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = shapes_of(leaves)

    @functools.cache
    @with_own_settings
    def form(on_cpu: bool) -> tuple[Any, Any]:
        def flat(*leaves: Any) -> Any:
            return function(on_cpu, *jax.tree.unflatten(structure, leaves))

        traced, like = jax.make_jaxpr(flat, return_shape=True)(*shapes)
        return lowerable(traced), like

    results = _by_platform.bind(*leaves, form=form)
    return jax.tree.unflatten(jax.tree.structure(form(default_is_cpu())[1]), results)


def default_device() -> Any:
    """The device that a call runs on, unless its inputs are on another."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def default_is_cpu() -> bool:
    return default_device().platform == "cpu"


@_by_platform.def_effectful_abstract_eval
def _result_types(*inputs: Any, form: Any) -> tuple[list[Any], Any]:
    traced = form(default_is_cpu())[0]
    return traced.out_avals, traced.effects


@with_own_settings
def lower_traced(traced: Any, context: Any, *operands: Any) -> Any:
    """The lowering rule of an operation that stands for a traced function."""
    unsharded = context.replace(avals_in=traced.in_avals)
    lowered = mlir.core_call_lowering(unsharded, *operands, name="traced", call_jaxpr=traced)
    if unsharded.tokens_out is not None:  # the model has effects, such as `jax.debug.print`
        context.set_tokens_out(unsharded.tokens_out)
    return lowered


def _lower(on_cpu: bool, context: Any, *operands: Any, form: Any) -> Any:
    return lower_traced(form(on_cpu)[0], context, *operands)


_by_platform.def_impl(lambda *leaves, form: jaxpr_as_fun(form(default_is_cpu())[0])(*leaves))
mlir.register_lowering(_by_platform, functools.partial(_lower, False))
mlir.register_lowering(_by_platform, functools.partial(_lower, True), "cpu")


def host_device() -> Any:
    """A CPU, unless JAX was started without one."""
    try:
        return default_device() if default_is_cpu() else jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return default_device()
