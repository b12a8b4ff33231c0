"""From an outline back to a jaxpr, which takes the numbers as inputs."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...pytree import register, static
from ..columns import map_columns
from ..jaxprs import as_from, bind, interpret, scan_counts
from ..tracers import shapes_of
from .outline import Fixed, Operation, Outline, Slot, outlined
from .programs import with_own_settings


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Outlined:
    """A traced function as a pytree, whose leaves are the numbers that it captured."""

    numbers: list[Any]
    ranks: tuple[int, ...] = static()  # of those
    outline: Outline = static()
    results: Any = static()  # their tree

    @classmethod
    @with_own_settings
    def of(cls, function: Callable[..., Any], *like: Any) -> "Outlined":
        fresh = functools.partial(function)  # which JAX has no earlier trace of
        traced, results = jax.make_jaxpr(fresh, return_shape=True)(*shapes_of(like))
        (outline,), numbers = outlined([traced], [])
        return cls(numbers, tuple(map(np.ndim, numbers)), outline, jax.tree.structure(results))

    def __call__(self, *arguments: Any) -> Any:
        jaxpr, slots = replayed(self.outline)
        own = (self.numbers[x.place][() if x.entry is None else x.entry] for x in slots)
        return self.results.unflatten(interpret(bind, jaxpr, *own, *jax.tree.leaves(arguments)))

    def in_lanes(self, lanes: int, *arguments: Any) -> Any:
        """Map it over the arguments' last axis, and any first axis that a number has gained."""
        pairs = enumerate(zip(self.numbers, self.ranks, strict=True))
        own = {i: jnp.moveaxis(x, 0, -1) for i, (x, rank) in pairs if x.ndim > rank}
        leaves, tree = jax.tree.flatten((own, arguments))

        def in_one(_: Array, *leaves: Array) -> Any:
            own, arguments = jax.tree.unflatten(tree, leaves)
            numbers = [own.get(i, x) for i, x in enumerate(self.numbers)]
            return dataclasses.replace(self, numbers=numbers)(*arguments)

        return map_columns(in_one, jnp.zeros(lanes), *leaves)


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
