"""From an outline back to a jaxpr, which takes the numbers as inputs."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from ..jaxprs import as_from, bind, scan_counts
from .outline import Fixed, Operation, Outline, Slot


def replayed(outline: Outline) -> tuple[Any, tuple[Slot, ...]]:
    """A jaxpr of the values in some slots and then of the outline's inputs, and those slots."""
    slots = tuple(dict.fromkeys(_slots(outline)))

    def function(*values: Array) -> list[Array]:
        return _run(dict(zip(slots, values, strict=False)), outline, *values[len(slots) :])

    kinds = (*((slot.shape, slot.dtype) for slot in slots), *outline.inputs)
    with jax.disable_jit(False):
        return jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(*x) for x in kinds)).jaxpr, slots


def _slots(outline: Outline) -> Iterator[Slot]:
    for operation in outline.operations:
        yield from (x for x in operation.operands if isinstance(x, Slot))
        for body in operation.bodies:
            yield from _slots(body)
    yield from (x for x in outline.results if isinstance(x, Slot))


def _run(numbers: Mapping[Slot, Array], outline: Outline, *inputs: Array) -> list[Array]:
    values = list(inputs)

    def read(operand: Any) -> Any:
        if isinstance(operand, Fixed):
            return np.frombuffer(operand.bits, operand.dtype)[0]
        return numbers[operand] if isinstance(operand, Slot) else values[operand]

    for operation in outline.operations:
        bodies = [functools.partial(_run, numbers, body) for body in operation.bodies]
        operands = list(map(read, operation.operands))
        with as_from(equation := operation.equation):
            values += _rebuilt(operation, bodies, operands) if bodies else bind(equation, *operands)
    return list(map(read, outline.results))


def _rebuilt(
    operation: Operation, bodies: Sequence[Callable[..., Any]], operands: list[Any]
) -> Any:
    """A loop or a branch, traced again so that its bodies capture their numbers."""
    equation, body = operation.equation, bodies[-1]
    name, params = equation.primitive.name, equation.params
    if name == "cond":
        return lax.switch(operands[0], bodies, *operands[1:])
    if name == "remat2":
        return jax.checkpoint(body, policy=params["policy"])(*operands)
    if name == "while":
        middle = params["cond_nconsts"]
        end = middle + params["body_nconsts"]
        return lax.while_loop(
            lambda carry: bodies[0](*operands[:middle], *carry)[0],
            lambda carry: body(*operands[middle:end], *carry),
            operands[end:],
        )

    shared, count = scan_counts(equation)
    end = shared + count

    def step(carry: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
        results = body(*operands[:shared], *carry, *rows)
        return results[:count], results[count:]

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    carry, stacks = lax.scan(step, operands[shared:end], operands[end:], **options)
    return carry + stacks
