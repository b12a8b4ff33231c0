"""The derivative rule of `solve`. It sees the final design only, never the search."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..local.sensitivity import ActiveSet, Change, Expansion, has_sensitivities
from ..model.model import Model
from ..model.pytree import PyTree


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


def _follow_jvp(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Change, Change]:
    model, position, active, feasible, _ = primals
    optimum = _follow(*primals)  # by this rule again, which gives the higher derivatives
    leaves = jax.tree.leaves(tangents[0])
    moving = [i for i, tangent in enumerate(leaves) if not isinstance(tangent, SymbolicZero)]
    position = model.space.with_reals(position, optimum.reals)
    model, position, multipliers = only_if(feasible, (model, position, optimum.multipliers))
    expansion = Expansion(model, position, multipliers, active)
    probe, solvable = expansion.probe(moving)
    usable = feasible & jnp.isfinite(probe.values[0]) & jnp.all(jnp.isfinite(probe.reals))
    # Masking on the way in stops NaN in reverse mode, and on the way out in forward mode.
    change, _ = expansion.respond(
        moving, [jnp.where(usable, leaves[i], 0) for i in moving], solvable
    )
    masks = (usable & jnp.isfinite(entries) for entries in probe)
    return optimum, Change(*(jnp.where(m, c, 0) for m, c in zip(masks, change, strict=True)))


_follow.defjvp(_follow_jvp, symbolic_zeros=True)


@jax.custom_jvp
def graft(value: PyTree, source: PyTree) -> PyTree:
    """`value`, with the derivative of `source`, an equal expression that is never computed."""
    return value


graft.defjvp(lambda primals, tangents: (graft(*primals), tangents[1]))
