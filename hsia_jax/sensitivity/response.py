"""How a design moves when its problem changes: the KKT conditions, differentiated.

With the discrete variables and the active set held, the free real variables `x` and the
multipliers `p` of the active constraints `c` satisfy `grad(f + p.c) = 0` and `c = 0`. So they
respond to a change in the problem's data by one linear solve with the matrix `[[H, J'], [J, 0]]`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model.model import Model
from ..model.ranking import CONSTRAINTS
from ..nlp.jacobian import Reals, has_local_steps
from ..xla.analysis.modes import MODES, Mode, best_mode, push_forward
from ..xla.jaxprs import can_trace
from ..xla.lanes import finite, peak, times
from ..xla.staging import fori_loop, map_rows
from .expansion import expand, probe_directions, weighted

_LARGEST_HESSIAN = 4096  # real variables
_JUMP = 1e7  # ranges: a response this large to the probe comes from a singular system


_SPARE_ROWS = 64
_ELIMINATION_LIMIT = 48  # unknowns; larger systems go to LAPACK


class System(NamedTuple):
    """`[[H, J'], [J, 0]]` on the free variables and held constraints, scaled and inverted.

    A redundant constraint or a variable with no effect makes it singular. A tiny shift of the
    diagonal gives it an inverse that leaves such directions alone, and refinement then removes
    the shift's effect on the others.
    """

    matrix: Array
    inverse: Array
    scale: Array  # of each unknown and its equation; zero where there is none
    rows: Array | None  # the constraints that take part, if not all

    @classmethod
    def of(cls, hessian: Array, jacobian: Array, held: Array, unit: Array) -> "System":
        """Scale and invert it. `unit` is the size of each variable, or zero if it is not free."""
        size = len(unit)
        rows = None
        if len(held) > 2 * size + _SPARE_ROWS:
            rows = jnp.argsort(~held, stable=True)[: 2 * size + _SPARE_ROWS]
            jacobian = jacobian[rows]
            held = held[rows]
        corner = jnp.zeros((len(held), len(held)))
        matrix = jnp.block([[hessian, jacobian.T], [jacobian, corner]])
        unit = unit * lax.rsqrt(_or_one(peak((unit[:, None] * hessian * unit[None]).ravel())))
        scale = jnp.concatenate(
            [unit, jnp.where(held, 1 / _or_one(peak(jacobian * unit[None])), 0)]
        )
        scale = lax.stop_gradient(
            scale * lax.rsqrt(_or_one(peak(scale[:, None] * matrix * scale[None])))
        )
        matrix = scale[:, None] * matrix * scale[None]
        signs = jnp.where(jnp.arange(len(scale)) < size, 1.0, -1.0)
        shift = jnp.where(scale > 0, jnp.finfo(scale.dtype).eps ** 0.75 * signs, 1)
        inverse = _invert(matrix + shift[None] * jnp.eye(len(shift)))
        return cls(matrix, inverse, scale, rows)

    def solve(self, gradient: Array, constraints: Array) -> tuple[Array, Array, Array]:
        """The Newton step in the variables and the multipliers, and its relative residual."""
        size = len(gradient)
        count = len(constraints)
        right = jnp.concatenate(
            [gradient, constraints if self.rows is None else constraints[self.rows]]
        )
        right = -self.scale * jnp.where(self.scale > 0, right, 0)

        def refine(_: Array, held: tuple[Array, Array]) -> tuple[Array, Array]:
            solution = held[0] + times(self.inverse, held[1])
            return solution, right - times(self.matrix, solution)

        solution, residual = fori_loop(0, 3, refine, (jnp.zeros_like(right), right))
        variables, multipliers = jnp.split(self.scale * solution, [size])
        if self.rows is not None:
            multipliers = jnp.zeros(count).at[self.rows].add(multipliers)
        return variables, multipliers, peak(residual) / _or_one(peak(right))


def _or_one(size: Array) -> Array:
    return jnp.where(size > 0, size, 1)


def _invert(matrix: Array) -> Array:
    """A small matrix by Gauss-Jordan elimination, which compiles far faster than LAPACK's call."""
    size = len(matrix)
    if size > _ELIMINATION_LIMIT:
        return jnp.linalg.inv(matrix)
    rows = jnp.arange(size)[:, None]

    def eliminate(column: Array, table: Array) -> Array:
        pivot = jnp.argmax(jnp.where(rows[:, 0] >= column, jnp.abs(table[:, column]), -1))
        scaled = (table[pivot] / table[pivot, column])[None]
        table = jnp.where(rows == pivot, table[column][None], table)
        return jnp.where(rows == column, scaled, table - table[:, column, None] * scaled)

    table = jnp.hstack([matrix, jnp.eye(size)])
    return fori_loop(0, size, eliminate, table)[:, size:] if size else matrix


class ActiveSet(NamedTuple):
    constraints: Array  # which are held at their limit
    side: Array  # for each real variable: -1 held low, +1 held high, 0 free


class Change(NamedTuple):
    """A first-order change in a design."""

    reals: Array
    values: Array  # the objective and the constraints
    multipliers: Array


def has_sensitivities(model: Model) -> bool:
    size = model.space.real_count
    small = size == 0 or (has_local_steps(model) and size <= _LARGEST_HESSIAN)
    return small and model.traits.mode is not Mode.NONE


def accuracy_of(model: Model) -> float:
    """How well the KKT conditions can hold, relatively, at a design in the working dtype."""
    return 1e-3 if model.traits.working_dtype == np.float32 else 1e-6


class Sensitivity:
    """The KKT conditions, linearised at a design for changes in the leaves numbered `moving`."""

    def __init__(
        self,
        model: Model,
        position: Array,
        multipliers: Array,
        active: ActiveSet,
        moving: Sequence[int],
        mode: Mode,
        prefer_exact: bool,
    ) -> None:
        self.model = model
        self.position = lax.stop_gradient(position)
        self.active = active
        self.moving = moving
        self.reals = Reals.of(model, position)
        self.weights = jnp.append(1, jnp.where(active.constraints, multipliers, 0))
        self.expansion = expand(model, position, self.weights, moving, mode, prefer_exact)
        self.jacobian = finite(self.expansion.jacobian[:, :-1])
        self.gradient = finite(self.expansion.gradient)
        self.hessian = finite(self.expansion.hessian[:, :-1])
        unit = jnp.where(active.side == 0, self.reals.unit, 0)
        self.system = System.of(self.hessian, self.jacobian[CONSTRAINTS], active.constraints, unit)

    def probe(self) -> tuple[Change, Array]:
        """The response to the probe, and whether it keeps the KKT conditions."""
        direct = (self.expansion.hessian[:, -1], self.expansion.jacobian[:, -1])
        change, unmet = self._solve(*direct, probe_directions(self.model, self.moving), True)
        bounded = jnp.all(
            jnp.abs(change.reals) <= _JUMP * (self.reals.unit + peak(self.reals.value))
        )
        return change, bounded & (unmet < accuracy_of(self.model) ** 0.5)

    def respond(self, tangents: list[Array], free: Array) -> Change:
        """The design's change for those of the data. Unless `free`, it only follows its bounds."""
        leaves = jax.tree.leaves(self.model)
        data = [jnp.asarray(leaves[i]) for i in self.moving]
        value = self.reals.off_the_bounds()

        def values(value: Array, data: list[Array]) -> Array:
            model = self.model.with_leaves(dict(zip(self.moving, data, strict=True)))
            return model.values(self.position, value)

        def lagrangian(value: Array, data: list[Array]) -> Array:
            return weighted(self.weights, values(value, data))

        direct = push_forward(functools.partial(values, value), data, tangents)
        assert direct is not None
        gradient = self._mixed_derivative(lagrangian, value, data, tangents)
        return self._solve(gradient, direct, dict(zip(self.moving, tangents, strict=True)), free)[0]

    def _mixed_derivative(
        self,
        lagrangian: Callable[..., Array],
        value: Array,
        data: list[Array],
        tangents: list[Array],
    ) -> Array:
        """The change in the Lagrangian's gradient, by differences if it has no derivative."""
        if not len(value):
            return value
        for mode in reversed(MODES):
            gradient = functools.partial(mode.jacobian(lagrangian), value)
            change = push_forward(gradient, data, tangents) if can_trace(gradient, data) else None
            if change is not None:
                return change

        def in_data(mode: Mode, point: Array) -> list[Array]:
            return mode.jacobian(functools.partial(lagrangian, point))(data)

        mode = best_mode(in_data, sum(leaf.size for leaf in data), 1, value)
        stencil = self.reals.at(value).stencil(self.reals.eps, central=True)
        gradients = map_rows(functools.partial(in_data, mode), stencil.points)
        blocks = (stencil.slopes_clear_of_kinks(g.reshape(len(g), -1)) for g in gradients)
        terms = (times(block, t.ravel()) for block, t in zip(blocks, tangents, strict=True))
        return functools.reduce(jnp.add, terms)

    def _solve(
        self, gradient: Array, values: Array, tangents: dict[int, Array], free: Array | bool
    ) -> tuple[Change, Array]:
        """The whole change, given the data's direct effects, and the share that is left unmet."""
        space = jax.tree.map(jnp.zeros_like, self.model).with_leaves(tangents).space
        side = self.active.side
        bound = jnp.where(side > 0, space.reals(space.high), 0)
        bound = jnp.where(side < 0, space.reals(space.low), bound)
        jacobian = self.jacobian[CONSTRAINTS]
        reals, multipliers, unmet = self.system.solve(
            gradient + times(self.hessian, bound), values[CONSTRAINTS] + times(jacobian, bound)
        )
        reals = bound + jnp.where(free, reals, 0)
        # The envelope theorem gives the objective's change without the solve and its error.
        held = jnp.append(True, self.active.constraints)
        objective = jnp.sum(self.weights * jnp.where(held, values, 0))
        objective += jnp.sum(self.gradient * bound)
        values = jnp.concatenate([objective[None], values[CONSTRAINTS] + times(jacobian, reals)])
        return Change(reals, values, jnp.where(free, multipliers, 0)), unmet
