"""The discrete neighbours of one design."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.space import Box, Space, in_rows
from ..swarm.moves import creep
from ..swarm.random import Noise, Purpose, tick
from ..xla.lanes import clip


def neighbour(space: Space, words: Array, design: Array, turn: Array) -> Array:
    """A design that differs from `design`, a vector, in its discrete variables.

    Within `neighbourhood(space)` turns, each variable moves down, then each moves up, and then
    several move at once. Each swarm starts at another variable.
    """
    box = Box.of(space)
    whole = space.whole[:, None, None]
    count = int(whole.sum())
    design = design[:, None, None]
    number = turn % neighbourhood(space)
    rank = np.where(whole, np.cumsum(whole, 0) - 1, -1).astype(np.int32)
    first = (number + (words[0] >> 8).astype(jnp.int32)) % count == rank
    noise = Noise(words, tick(-2, turn))
    chance, fraction = noise.fractions(Purpose.NEIGHBOUR, len(whole), 1, 2)
    # A variable on a bound has one neighbour only, so its second turn goes to a joint move.
    cornered = jnp.any(first & ((design <= box.low) | (design >= box.high)))
    joint = (number >= 2 * count) | ((number >= count) & cornered)
    moved = first | (joint & whole & (chance < 1.5 / count))
    up = jnp.where(first & ~joint, number >= count, fraction < 0.5)
    other = jnp.floor(fraction * box.high)
    target = in_rows(
        space.unordered, lambda: other + (other >= design).astype(float), creep(box, design, up)
    )
    return jnp.where(moved, clip(target, box.low, box.high), design)[:, 0, 0]


def neighbourhood(space: Space) -> int:
    """How many turns of `neighbour` make one round."""
    count = int(space.whole.sum())
    return 3 * count if count > 1 or space.unordered.any() else 2 * count
