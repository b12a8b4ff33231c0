"""The memory that a traced function holds at its peak, estimated from its operations.

XLA fuses elementwise operations into their readers, so only some values are ever stored. Each of
those is held from where it is made until the last operation that reads it, directly or not. A loop
or an update overwrites an operand that nothing reads later.
"""

import dataclasses
from typing import Any

import numpy as np
from jax.extend.core import jaxprs_in_params

from ..jaxprs import IDENTITIES, PLAIN, VIEWS, called_jaxpr, variable_names

_FUSED = PLAIN - {"closed_call", "cond", "jit", "scan", "dynamic_update_slice"}
_FREE = (VIEWS | IDENTITIES) - {"optimization_barrier"}


def bytes_of(kinds: Any) -> int:
    return sum(kind.size * kind.dtype.itemsize for kind in kinds if hasattr(kind, "dtype"))


@dataclasses.dataclass(eq=False)
class _Value:
    bytes: int
    kind: str  # of the operation that makes it
    place: int  # of that operation
    sources: list["_Value"]
    target: "_Value | None" = None  # the source that it may overwrite

    def __post_init__(self) -> None:
        self.is_stored = self.kind not in _FUSED or self.kind.startswith(("reduce_", "arg"))
        self.readers, self.last = 0, self.place
        self.widest: int = max(
            (x.bytes if x.is_stored else x.widest for x in self.sources), default=0
        )

    @property
    def is_kept(self) -> bool:
        """Whether it is in memory. One with several readers is, unless it is a mere expansion."""
        is_shared = self.readers > 1 and self.kind not in _FREE and self.bytes <= self.widest
        return self.is_stored or is_shared


def peak_bytes(jaxpr: Any) -> int:
    """With its results, and without its inputs."""
    values, scratch = _schedule(jaxpr)
    changes = np.zeros(len(scratch) + 2)
    for value in reversed(values):
        if value.is_kept and value.target and value.target.last <= value.place:
            value.target.is_stored, value.target.last = True, value.last
        elif value.is_kept:
            changes[[value.place, value.last + 1]] += value.bytes, -value.bytes
        for source in value.sources:
            source.last = max(source.last, value.place if value.is_kept else value.last)
    return int(max(np.cumsum(changes) + np.pad(scratch, (0, 2))))


def _schedule(jaxpr: Any) -> tuple[list[_Value], list[int]]:
    """The values in the order that they are made, and the bytes inside each operation."""
    values: list[_Value] = []
    scratch: list[int] = []

    def walk(jaxpr: Any, inputs: list[Any]) -> list[Any]:
        known = dict(zip(jaxpr.invars, inputs, strict=True))

        def read(names: Any) -> list[Any]:
            return [known.get(name) if variable_names([name]) else None for name in names]

        for equation in jaxpr.eqns:
            operands = read(equation.invars)
            called = called_jaxpr(equation)
            made = walk(called[0], operands) if called else apply(equation, operands)
            known.update(zip(equation.outvars, made, strict=True))
        return read(jaxpr.outvars)

    def apply(equation: Any, operands: list[Any]) -> list[_Value]:
        kind, sources = equation.primitive.name, list(dict.fromkeys(filter(None, operands)))
        for source in sources:
            source.readers += 1
            source.is_stored |= kind not in _FUSED
        made = [
            _Value(bytes_of([name.aval]), kind, len(scratch), sources, target)
            for name, target in zip(equation.outvars, _targets(equation, operands), strict=True)
        ]
        scratch.append(max(map(peak_bytes, jaxprs_in_params(equation.params)), default=0))
        values.extend(made)
        return made

    inputs = [_Value(bytes_of([name.aval]), "input", 0, []) for name in jaxpr.invars]
    for result in filter(None, walk(jaxpr, inputs)):
        result.is_stored, result.last, result.readers = True, len(scratch), result.readers + 1
    return values, scratch


def _targets(equation: Any, operands: list[Any]) -> list[Any]:
    """For each result, the operand whose memory it can take, or None."""
    kind, count = equation.primitive.name, len(equation.outvars)
    if kind == "while":
        return operands[len(operands) - count :]
    in_place = kind in ("scatter", "dynamic_update_slice", "reshape")
    return operands[:1] if in_place else [None] * count
