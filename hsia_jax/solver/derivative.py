"""The derivative rule of `solve`. It sees the final design only, never the search."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..execution.memory import derivative_bytes
from ..model.model import Model
from ..model.ranking import OBJECTIVE
from ..nlp.jacobian import Reals
from ..pytree import PyTree
from ..sensitivity.expansion import first_order_mode
from ..sensitivity.response import ActiveSet, Change, Sensitivity, has_sensitivities
from ..xla.analysis.modes import Mode, push_forward
from ..xla.devices.blocked import in_blocks
from ..xla.reuse.programs import with_own_settings
from ..xla.tracers import shapes_of


def only_if(condition: Array, tree: PyTree) -> PyTree:
    """The same values, with a zero derivative unless `condition`, even where it would be NaN."""
    return jax.tree.map(lambda x: jnp.where(condition, x, lax.stop_gradient(x)), tree)


def with_derivative(
    model: Model, position: Array, active: ActiveSet, feasible: Array, optimum: Change
) -> Change:
    """Return `optimum`, the design's reals, values and multipliers, as a function of the model."""
    if not has_sensitivities(model):
        return optimum
    return _follow(model, position, active, feasible, optimum)


@jax.custom_jvp
def _follow(
    model: Model, position: Array, active: ActiveSet, feasible: Array, optimum: Change
) -> Change:
    return optimum


def _moving(tangents: Sequence[Any], has_derivative: Callable[[list[int]], bool]) -> list[int]:
    """The numbers of the leaves that change, without any in which there is no derivative."""
    moving = [
        i
        for i, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero) and jnp.issubdtype(tangent.dtype, jnp.floating)
    ]
    return moving if has_derivative(moving) else [i for i in moving if has_derivative([i])]


@with_own_settings
def _follow_jvp(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Change, Change]:
    model, position, active, feasible, _ = primals
    optimum = _follow(*primals)  # by this rule again, which gives the higher derivatives
    leaves = jax.tree.leaves(tangents[0])
    moving = _moving(leaves, lambda chosen: first_order_mode(model, chosen) is not Mode.NONE)
    mode = first_order_mode(model, moving)
    if not moving or mode is Mode.NONE:
        return optimum, jax.tree.map(jnp.zeros_like, optimum)
    respond = functools.partial(_response, moving, mode)
    design = (position, active, feasible, optimum)
    return optimum, in_blocks(
        derivative_bytes(), respond, model, design, [leaves[i] for i in moving]
    )


def _response(
    moving: list[int], mode: Mode, model: Model, design: Any, tangents: list[Array]
) -> Change:
    """The optimum's change for those of the model's leaves that are numbered `moving`."""
    position, active, feasible, optimum = design
    position = model.space.with_reals(position, optimum.reals)
    model, position, multipliers = only_if(feasible, (model, position, optimum.multipliers))
    kkt = Sensitivity(model, position, multipliers, active, moving, mode, prefer_exact=True)
    probe, solvable = kkt.probe()
    usable = feasible & jnp.isfinite(probe.values[OBJECTIVE]) & jnp.all(jnp.isfinite(probe.reals))
    # Masking on the way in stops NaN in reverse mode, and on the way out in forward mode.
    change = kkt.respond([jnp.where(usable, tangent, 0) for tangent in tangents], solvable)
    masks = (usable & jnp.isfinite(entries) for entries in probe)
    return Change(*(jnp.where(m, c, 0) for m, c in zip(masks, change, strict=True)))


_follow.defjvp(_follow_jvp, symbolic_zeros=True)


def outputs_with_derivative(
    model: Model, position: Array, reals: Array, feasible: Array, outputs: PyTree
) -> PyTree:
    """Return `outputs`, as a function of the model and of the design's real variables."""
    if not has_sensitivities(model):
        return outputs
    leaves, structure = jax.tree.flatten(outputs)
    return jax.tree.unflatten(
        structure,
        [
            _follow_output(i, model, position, reals, feasible, leaf)
            if jnp.issubdtype(leaf.dtype, jnp.inexact)
            else leaf
            for i, leaf in enumerate(leaves)
        ],
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _follow_output(
    index: int, model: Model, position: Array, reals: Array, feasible: Array, output: Array
) -> Array:
    return output


@with_own_settings
def _follow_output_jvp(
    index: int, primals: Sequence[Any], tangents: Sequence[Any]
) -> tuple[Array, Array]:
    """The derivative of one output. Each has its own, since one may lack what another has."""
    model, position, reals, feasible, output = primals
    model, reals = only_if(feasible, (model, reals))
    alone = model.functions.outputs.part(range(index, index + 1))
    functions = dataclasses.replace(model.functions, outputs=alone, output_shapes=shapes_of(output))
    point = (model, Reals.of(model, position).at(reals).off_the_bounds())
    changes = [*jax.tree.leaves(tangents[0]), tangents[2]]

    def push(chosen: list[int], point: Any, position: Array, directions: Any = None) -> Any:
        """The change for `directions` in the chosen leaves of the model and the real variables."""
        inputs, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, point))

        def evaluate(varied: list[Array]) -> Array:
            changed = dict(enumerate(inputs)) | dict(zip(chosen, varied, strict=True))
            model, value = jax.tree.unflatten(structure, changed.values())
            found = dataclasses.replace(model, functions=functions).outputs(position, value)
            return jnp.stack([found.real, found.imag])

        varied = [inputs[i] for i in chosen]
        return push_forward(evaluate, varied, directions or list(map(jnp.ones_like, varied)))

    def has_derivative(chosen: list[int]) -> bool:
        return jax.eval_shape(lambda: push(chosen, point, position)) is not None

    def respond(point: Any, position: Array, feasible: Array, directions: list[Array]) -> Array:
        usable = feasible & jnp.all(jnp.isfinite(lax.stop_gradient(push(moving, point, position))))
        directions = [jnp.where(usable, direction, 0) for direction in directions]
        return jnp.where(usable, push(moving, point, position, directions), 0)

    moving = _moving(changes, has_derivative)
    directions = [changes[i] for i in moving]
    parts = in_blocks(derivative_bytes(), respond, point, position, feasible, directions)
    change = lax.complex(*parts) if jnp.iscomplexobj(output) else parts[0]
    return _follow_output(index, *primals), change


_follow_output.defjvp(_follow_output_jvp, symbolic_zeros=True)


@jax.custom_jvp
def graft(value: PyTree, source: PyTree) -> PyTree:
    """`value`, with the derivative of `source`, an equal expression that is never computed."""
    return value


graft.defjvp(lambda primals, tangents: (graft(*primals), tangents[1]))
