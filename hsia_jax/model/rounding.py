"""Warning of `args` whose digits the model needs and float32 drops, such as time stamps."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..pytree import PyTree, path_name
from ..xla.float64 import in_float64, widened
from ..xla.reuse.programs import BoundedJit
from ..xla.staging import map_rows
from ..xla.tracers import at_once
from .advice import warn
from .instance import Instance, is_number
from .model import Model
from .problem import Problem

_MATERIAL = 1e-3  # of a value's usual size


def checked_instance(problem: Problem, args: PyTree, shown: PyTree = None) -> Instance:
    """The instance, after a warning if rounding its `args` changes the model's values.

    The warning names entries as they are in `shown`, if the user's own `args` are part of these.
    """
    instance = Instance.of(problem, args)
    if not instance.loses_digits.any():
        return instance
    if at_once(_is_material, instance):
        leaves = jax.tree.leaves_with_path(args if shown is None else shown)
        names = (path_name(path, "args") for path, leaf in leaves if is_number(leaf))
        listed = ", ".join(map(repr, itertools.compress(names, instance.loses_digits)))
        warn(
            f"float32 rounds {listed} in `args` enough to change the model's values. Polish uses "
            "all the digits, but the search may miss the best design. Subtract an offset first, or "
            "use float64, with jax.config.update('jax_enable_x64', True)."
        )
    return instance


@BoundedJit
def _is_material(instance: Instance) -> Array:
    """Whether the search's values are off at a few designs, through the rounded data alone."""
    model = Model.of(instance)
    positions = model.space.sample()

    def are_off(model: Model, positions: Array, searched: Array) -> Array:
        exact = model.precise()
        numbers = (
            x.astype(np.float32).astype(x.dtype) if x.dtype.kind in "iu" else x
            for x in widened(model.arguments)
        )
        rounded = dataclasses.replace(exact, arguments=list(numbers))
        right, blurred = (map_rows(each.values, widened(positions)) for each in (exact, rounded))
        errors = jnp.minimum(jnp.abs(searched - right), jnp.abs(blurred - right))
        allowed = _MATERIAL * jnp.abs(right) + jnp.append(0, model.tolerance)[None]
        return jnp.any(jnp.mean(errors > allowed, 0) > 0.25)

    return in_float64(are_off, model, positions, map_rows(model.values, positions))
