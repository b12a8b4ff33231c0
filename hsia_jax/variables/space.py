"""The search space: designs as flat vectors of coordinates."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..pytree import PyTree, float_type, register
from ..xla.lanes import clip
from ..xla.tracers import is_traced
from .arrangements import Arrangement
from .base import Variable, is_variable, named_variables, without_bounds
from .ranges import Binary

# (turn, rows, columns) -> uniform random numbers of that shape, and other ones for each turn
Uniform: TypeAlias = Callable[[Array, int, int], Array]
_SAMPLES = 16
_ON_A_BOUND = 1e-6  # relative


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Space:
    """A pytree of variables, and the bounds of their coordinates laid end to end."""

    variables: PyTree
    low: Array
    high: Array

    @classmethod
    def of(cls, variables: PyTree) -> "Space":
        named = named_variables(variables)
        for name, variable in named:
            if variable.float32_fault and float_type() == np.float32:
                raise ValueError(
                    f"Variable '{name}': {variable.float32_fault}, or use float64 with "
                    "jax.config.update('jax_enable_x64', True)."
                )
        xp = jnp if is_traced(variables) else np
        low, high = (
            xp.concatenate([xp.broadcast_to(v.bounds()[side], v.shape).ravel() for _, v in named])
            for side in (0, 1)
        )
        # Each number is an operand of the compiled loops, so the bounds are kept only once.
        return cls(without_bounds(variables), low.astype(float_type()), high.astype(float_type()))

    def parts(self) -> Iterator[tuple[str, Variable, slice]]:
        """Each variable's name, definition and coordinates."""
        end = 0
        for name, variable in named_variables(self.variables):
            begin, end = end, end + math.prod(variable.shape)
            yield name, variable, slice(begin, end)

    def _mask(self, test: Callable[[Variable], bool]) -> np.ndarray:
        return np.concatenate([np.full(s.stop - s.start, test(v)) for _, v, s in self.parts()])

    @property
    def discrete(self) -> np.ndarray:
        return self._mask(lambda variable: variable.discrete)

    @property
    def unordered(self) -> np.ndarray:
        return self._mask(lambda variable: not variable.ordered)

    @property
    def arranged(self) -> np.ndarray:
        """A mask of the elements of permutations and subsets, which cannot change one by one."""
        return self._mask(lambda variable: isinstance(variable, Arrangement))

    def arrangements(self) -> list[tuple[Arrangement, slice]]:
        return [(v, part) for _, v, part in self.parts() if isinstance(v, Arrangement)]

    def legal(self, positions: Array) -> Array:
        """Round, clip and rearrange each row of `positions` into a nearby allowed position."""
        positions = jnp.where(self.discrete[None], jnp.rint(positions), positions)
        positions = clip(positions, self.low[None], self.high[None])
        for variable, part in self.arrangements():
            positions = with_rows(positions.T, part, variable.legal(positions[:, part]).T).T
        return positions

    def sample(self, reach: float = np.inf) -> Array:
        """A few fixed, arbitrary positions. Checkpoints hold the model's values at them.

        They keep within a `reach` of the point nearest to zero, as `Box.within` has it.
        """
        near = Box(self, self.low[None], self.high[None]).within(reach, True)
        low, high = near.low, near.high
        fractions = np.arange(1, _SAMPLES * low.size + 1).reshape(_SAMPLES, -1) ** 2 * 0.618 % 1
        return self.legal(low + fractions.astype(low.dtype) * (high - low))

    @property
    def logarithmic(self) -> np.ndarray:
        return self._mask(lambda variable: getattr(variable, "log", False))

    @property
    def unbounded(self) -> np.ndarray:
        """A mask of the real variables whose bounds are so wide that they stand for no limit."""
        return self._mask(lambda variable: getattr(variable, "_vast", False))

    def span_at(self, position: Array) -> Array:
        """Each coordinate's length scale: its range, capped at `1 + |position|` if unbounded."""
        span = self.high - self.low
        if not self.unbounded.any():
            return span
        return jnp.where(self.unbounded, jnp.minimum(1 + jnp.abs(position), span), span)

    def sides(self, position: Any) -> Any:
        """-1 for a coordinate on its lower bound, 1 on its upper, and 0 if that says nothing."""
        xp = position.__array_namespace__()
        has_range = self._mask(lambda v: v.ordered and not isinstance(v, Binary)) & (
            self.low < self.high
        )
        hair = xp.where(
            self.discrete, 0, _ON_A_BOUND * xp.minimum(self.high - self.low, abs(position) + 1e-3)
        )
        on_low, on_high = position - self.low <= hair, self.high - position <= hair
        return xp.where(has_range, on_high.astype(np.int8) - on_low.astype(np.int8), np.int8(0))

    @property
    def size(self) -> int:
        return len(self.discrete)

    @property
    def real_count(self) -> int:
        return int(np.sum(~self.discrete))

    @property
    def valid(self) -> Array:
        """Whether the bounds make sense. Only traced ones can fail, since the rest were checked."""
        span = self.high - self.low
        return jnp.all((span >= 0) & (span < jnp.inf) & ((self.low > 0) | ~self.logarithmic))

    def _runs(self) -> Iterator[tuple[bool, slice]]:
        """Yield `(is_discrete, slice)` for each run of all-integer or all-real coordinates."""
        discrete = self.discrete
        edges = [0, *(np.flatnonzero(np.diff(discrete)) + 1), len(discrete)]
        return ((discrete[a], slice(a, b)) for a, b in itertools.pairwise(edges))

    def reals(self, position: Array) -> Array:
        """The rows of the real variables."""
        rows = [position[run] for discrete, run in self._runs() if not discrete]
        return jnp.concatenate(rows) if rows else position[:0]

    def with_reals(self, position: Array, reals: Array) -> Array:
        rows = []
        used = 0
        for discrete, run in self._runs():
            count = 0 if discrete else run.stop - run.start
            rows.append(position[run] if discrete else reals[used : used + count])
            used += count
        return jnp.concatenate(rows)

    def decode(self, position: Array, reals: Array | None = None) -> PyTree:
        """The design that the model sees.

        The real variables may be given separately, so that derivatives touch nothing else.
        """
        return self.structure.unflatten([v.decode(c) for v, c in self._shaped(position, reals)])

    def _shaped(self, position: Array, reals: Array | None) -> Iterator[tuple[Variable, Array]]:
        used = 0
        for _, variable, part in self.parts():
            coordinates = position[part]
            if reals is not None and not variable.discrete:
                coordinates = reals[used : used + len(coordinates)]
                used += len(coordinates)
            yield variable, coordinates.reshape(variable.shape)

    def flags_like(self, x: PyTree, flags: Any) -> PyTree:
        """A flag for each coordinate, shaped like a design. A table's columns share their row's."""

        def spread(own: Any, leaf: Any) -> Any:
            own = own.reshape(own.shape + (1,) * (leaf.ndim - own.ndim))
            return own.__array_namespace__().broadcast_to(own, leaf.shape)

        pairs = zip(self._shaped(flags, None), self.structure.flatten_up_to(x), strict=True)
        return self.structure.unflatten(
            [jax.tree.map(functools.partial(spread, own), seen) for (_, own), seen in pairs]
        )

    def relax(self, position: Array) -> Array:
        """Map a position to the continuous relaxation, where a `Discrete` has its value."""
        return jnp.concatenate([v.relax(position[part]) for _, v, part in self.parts()])

    def locate(self, relaxed: Array) -> Array:
        """The inverse of `relax`, with fractional coordinates between the allowed values."""
        return jnp.concatenate([v.locate(relaxed[part]) for _, v, part in self.parts()])

    def decode_relaxed(self, relaxed: Array, reals: Array | None = None) -> PyTree:
        values = [v.decode_relaxed(c) for v, c in self._shaped(relaxed, reals)]
        return self.structure.unflatten(values)

    @property
    def structure(self) -> Any:
        return jax.tree.structure(self.variables, is_leaf=is_variable)


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Box:
    """A space as the swarms see it, with bounds that broadcast over its particles and swarms."""

    space: Space
    low: Array
    high: Array

    @classmethod
    def of(cls, space: Space) -> "Box":
        """Build the box of a space, whose bounds may have a leading axis of swarms."""
        low, high = (jnp.atleast_2d(bound).T[:, None] for bound in (space.low, space.high))
        return cls(space, low, high)

    def within(self, reach: Any, mask: Any) -> "Box":
        """The masked ranges cut down to a reach around their point that is nearest to zero."""
        centre = jnp.clip(0, self.low, self.high)
        reach = jnp.where(mask, reach * jnp.maximum(jnp.abs(centre), 1), jnp.inf)
        return Box(
            self.space,
            jnp.maximum(self.low, centre - reach),
            jnp.minimum(self.high, centre + reach),
        )

    def warp(self, position: Array) -> Array:
        """Map to coordinates in which moves are straight: logarithms, if `log` or unbounded."""
        warped = in_rows(self.space.logarithmic, lambda: jnp.log(position), position)
        return in_rows(self.space.unbounded, lambda: _odd(jnp.log1p, position), warped)

    def land(self, target: Array) -> Array:
        """The legal position nearest to a point in warped coordinates."""
        target = in_rows(self.space.logarithmic, lambda: jnp.exp(target), target)
        target = in_rows(self.space.unbounded, lambda: _odd(jnp.expm1, target), target)
        target = in_rows(self.space.discrete, lambda: jnp.rint(target), target)
        return clip(target, self.low, self.high)


def _odd(function: Callable[[Array], Array], x: Array) -> Array:
    return jnp.sign(x) * function(jnp.abs(x))


def with_rows(array: Array, part: slice, rows: Array) -> Array:
    return jnp.concatenate([array[: part.start], rows.astype(array.dtype), array[part.stop :]])


def in_rows(mask: np.ndarray, chosen: Callable[[], Array], other: Array) -> Array:
    """Take `chosen()` in the masked rows and `other` elsewhere. An empty mask skips the call."""
    if not mask.any():
        return other
    return chosen() if mask.all() else jnp.where(mask[:, None, None], chosen(), other)
