"""Boxes around a design, for large neighbourhood search."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..xla.lanes import clip, first_of
from ..xla.sparse import most_over_rows, sum_of
from .tree import Brancher


def neighbourhood(
    brancher: Brancher,
    groups: np.ndarray,
    centre: Array,
    relaxed: Array,
    share: Array,
    draw: Callable[[int, int], Array],
) -> Array:
    """The box that holds the decisions nearest to a point, but for a `share` of their `groups`.

    Those are picked in one of three ways: where the point differs from the root's `relaxed` optimum
    (RINS, or RENS if it is that optimum), by sharing rows with a few random ones, or in a run.
    """
    point, matrix, shape = brancher.boxed(centre), brancher.program.matrix, brancher.shape
    fixed, count, decisions = _nearest(brancher, point), len(groups), shape.integers + shape.pairs
    draws = draw(2, count + 2 + len(matrix))
    luck, (kind, place), seeds = draws[0, :count], draws[1, :2], draws[1, -len(matrix) :]
    differs = jnp.abs(brancher.boxed(relaxed) - clip(point, *fixed)) > 0.1
    links = (matrix != 0).astype(float)
    sizes = 1 + sum_of(links)
    related = (seeds**20 / sizes) @ links
    related = (links @ related / sizes**2) @ links + 0.3 * related
    related = jnp.pad(related[:decisions], (0, shape.pairs)) * (1 + luck)
    in_a_run = 1 - (groups / decisions - place) % 1 + 0.1 * luck
    scores = first_of([kind < 0.4, kind < 0.8], [luck + 0.7 * differs, related, in_a_run])
    if np.any(groups != np.arange(count)):
        scores = most_over_rows(lambda group, x: (groups == group) * x, jnp.asarray(groups), scores)
    return jnp.where(sum_of((scores[:, None] < scores) * 1.0) < share * count, brancher.root, fixed)


def _nearest(brancher: Brancher, point: Array) -> Array:
    """The box in which every decision is made as it most nearly is at a point."""
    integers = brancher.shape.integers
    low, high = brancher.root[:, integers:]
    first, second = (point[integers:] - low).reshape(2, -1)
    high = jnp.where(jnp.append(first <= second, first > second), low, high)
    return jnp.stack([jnp.append(jnp.round(point[:integers]), ends) for ends in (low, high)])
