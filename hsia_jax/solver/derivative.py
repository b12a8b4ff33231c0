"""The derivative rule of `solve`. It sees the final design only, never the search."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..model.model import Model
from ..model.ranking import OBJECTIVE
from ..nlp.jacobian import Reals
from ..pytree import PyTree
from ..sensitivity.expansion import first_order_mode
from ..sensitivity.response import ActiveSet, Change, Sensitivity, has_sensitivities
from ..xla.analysis.modes import Mode, push_forward
from ..xla.reuse.programs import standard_promotion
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


@standard_promotion
def _follow_jvp(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Change, Change]:
    model, position, active, feasible, _ = primals
    optimum = _follow(*primals)  # by this rule again, which gives the higher derivatives
    leaves = jax.tree.leaves(tangents[0])
    moving = _moving(leaves, lambda chosen: first_order_mode(model, chosen) is not Mode.NONE)
    mode = first_order_mode(model, moving)
    if not moving or mode is Mode.NONE:
        return optimum, jax.tree.map(jnp.zeros_like, optimum)
    position = model.space.with_reals(position, optimum.reals)
    model, position, multipliers = only_if(feasible, (model, position, optimum.multipliers))
    kkt = Sensitivity(model, position, multipliers, active, moving, mode, prefer_exact=True)
    probe, solvable = kkt.probe()
    usable = feasible & jnp.isfinite(probe.values[OBJECTIVE]) & jnp.all(jnp.isfinite(probe.reals))
    # Masking on the way in stops NaN in reverse mode, and on the way out in forward mode.
    change = kkt.respond([jnp.where(usable, leaves[i], 0) for i in moving], solvable)
    masks = (usable & jnp.isfinite(entries) for entries in probe)
    return optimum, Change(*(jnp.where(m, c, 0) for m, c in zip(masks, change, strict=True)))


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


@standard_promotion
def _follow_output_jvp(
    index: int, primals: Sequence[Any], tangents: Sequence[Any]
) -> tuple[Array, Array]:
    """The derivative of one output. Each has its own, since one may lack what another has."""
    model, position, reals, feasible, output = primals
    model, reals = only_if(feasible, (model, reals))
    value = Reals.of(model, position).at(reals).off_the_bounds()
    inputs = [*map(jnp.asarray, jax.tree.leaves(model)), value]
    changes = [*jax.tree.leaves(tangents[0]), tangents[2]]
    alone = model.functions.outputs.part(range(index, index + 1))
    functions = dataclasses.replace(model.functions, outputs=alone, output_shapes=shapes_of(output))

    def push(chosen: list[int], directions: list[Array]) -> Any:
        def evaluate(varied: list[Array]) -> Array:
            changed = dict(zip(chosen, varied, strict=True))
            varied_model = dataclasses.replace(model.with_leaves(changed), functions=functions)
            found = varied_model.outputs(position, changed.get(len(inputs) - 1, value))
            return jnp.stack([found.real, found.imag])

        return push_forward(evaluate, [inputs[i] for i in chosen], directions)

    def probe(chosen: list[int]) -> Any:
        return push(chosen, [jnp.ones_like(inputs[i]) for i in chosen])

    moving = _moving(changes, lambda chosen: jax.eval_shape(lambda: probe(chosen)) is not None)
    usable = feasible & jnp.all(jnp.isfinite(lax.stop_gradient(probe(moving))))
    parts = jnp.where(usable, push(moving, [jnp.where(usable, changes[i], 0) for i in moving]), 0)
    change = lax.complex(*parts) if jnp.iscomplexobj(output) else parts[0]
    return _follow_output(index, *primals), change


_follow_output.defjvp(_follow_output_jvp, symbolic_zeros=True)


@jax.custom_jvp
def graft(value: PyTree, source: PyTree) -> PyTree:
    """`value`, with the derivative of `source`, an equal expression that is never computed."""
    return value


graft.defjvp(lambda primals, tangents: (graft(*primals), tangents[1]))
