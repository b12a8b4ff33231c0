"""Finding out how JAX can differentiate a function. Loops, callbacks and custom rules limit it."""

import enum
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..jaxprs import can_trace

_REVERSE_SWEEP = 4  # costs about this many forward ones


class Mode(enum.Enum):
    FORWARD = enum.auto()
    REVERSE = enum.auto()
    NONE = enum.auto()

    def jacobian(self, function: Callable[..., Any], has_aux: bool = False) -> Callable[..., Any]:
        differentiate = {Mode.FORWARD: jax.jacfwd, Mode.REVERSE: jax.jacrev}[self]
        return differentiate(function, has_aux=has_aux)

    def sweeps(self, inputs: int, outputs: int) -> int:
        """The passes through the function that a Jacobian takes, by differences if need be."""
        return outputs if self is Mode.REVERSE else inputs


MODES = (Mode.FORWARD, Mode.REVERSE)


def by_cost(inputs: int, outputs: int) -> tuple[Mode, ...]:
    """The modes for a Jacobian of this size, the cheaper first."""
    return MODES[::-1] if _REVERSE_SWEEP * outputs < inputs else MODES


def best_mode(use: Callable[..., Any], inputs: int, outputs: int, *arguments: Any) -> Mode:
    """The cheaper mode for a Jacobian of this size in which `use(mode, *arguments)` works."""
    for mode in by_cost(inputs, outputs):
        if can_trace(functools.partial(use, mode), *arguments):
            return mode
    return Mode.NONE


def push_forward(
    function: Callable[[list[Array]], Array], primals: list[Array], tangents: list[Array]
) -> Array | None:
    """`jax.jvp`, in a form that JAX can both evaluate and transpose. None if there is none."""

    def jacobians(mode: Mode, primals: list[Array]) -> list[Array]:
        return mode.jacobian(function)(primals)

    result = jax.eval_shape(function, primals)
    if not primals:
        return jnp.zeros(result.shape, result.dtype)
    modes = [mode for mode in MODES if can_trace(functools.partial(jacobians, mode), primals)]
    if len(modes) != 1:
        return jax.jvp(function, (primals,), (tangents,))[1] if modes else None
    pairs = zip(jacobians(modes[0], primals), tangents, strict=True)
    terms = (jnp.tensordot(block, t, t.ndim, precision="highest") for block, t in pairs)
    return functools.reduce(jnp.add, terms)
