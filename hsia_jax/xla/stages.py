"""How the stages of a search are compiled: each as a few kernels, and apart from the next."""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jaxlib
from jax import lax
from jax.extend.core import Primitive
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir

T = TypeVar("T")

_LEGACY = f"{__package__}.legacy"
END_STAGE = "hsia_end_stage"
_end_stage = Primitive(END_STAGE)
_end_stage.multiple_results = True


def as_kernels(function: Callable[..., T], *arguments: Any) -> T:
    """Call a function of many small operations, so that a CPU runs it as a few kernels.

    Newer versions of XLA see to that themselves. Only jaxlib 0.10.2 is asked, by `legacy`.
    """
    if jaxlib.__version__ == "0.10.2" and importlib.util.find_spec(_LEGACY):
        return importlib.import_module(f"{_LEGACY}.kernels").call_as_kernels(function, *arguments)
    return function(*arguments)


def end_stage(results: T) -> T:
    """Return the arrays as they are, behind a barrier that no optimisation crosses.

    Floats cross it flat, or XLA would give them the layout that suits what comes next.
    """
    leaves, structure = jax.tree.flatten(results)
    flat = (lax.reshape(x, (x.size,)) if x.dtype.kind == "f" else x for x in leaves)
    pairs = zip(_end_stage.bind(*flat), leaves, strict=True)
    return jax.tree.unflatten(structure, (lax.reshape(x, like.shape) for x, like in pairs))


def stage(function: Callable[..., T]) -> Callable[..., T]:
    """Declare a function to be one stage, which ends with its results."""
    return functools.wraps(function)(lambda *arguments: end_stage(function(*arguments)))


def barrier(values: Any) -> Any:
    """An optimization barrier, for use in a lowering rule."""
    return stablehlo.OptimizationBarrierOp(values).results


_end_stage.def_impl(lambda *inputs: inputs)
_end_stage.def_abstract_eval(lambda *inputs: inputs)
mlir.register_lowering(_end_stage, lambda _, *operands: barrier(operands))
