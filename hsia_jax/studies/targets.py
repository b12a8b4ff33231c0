"""Where each pass aims: first at the ends of the front, then along rays, then into its gaps."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .archive import Archive, distances
from .scalarising import Target

ANCHOR_PASSES, RAY_PASSES = 2, 1
_ANCHORS = 6
_BEYOND = 1.2  # the nadir is at one, but may not be known yet
_MOST_FOR_ZONES = 48  # designs
_AUGMENTATION = 1e-4  # the weight of the augmenting sum, relative to the Chebyshev maximum
_SOFTNESS, _DISCRETE_SOFTNESS = 0.02, 1e-3  # of the box around a target
_RETRY = 0.03  # a gap that stayed empty still counts as this share of its width


def next_targets(
    archive: Archive, tried: Array, number: Array, draws: Array, has_reals: bool
) -> tuple[Target, Array]:
    """A target for each row of uniform `draws`, and the midpoints of the gaps that they aim at.

    `tried` holds the midpoints of earlier passes.
    """
    slots, count = draws.shape
    ideal, spans = archive.extent()
    middles, widths, is_gap = _gaps(archive, (tried - ideal) / spans, draws, has_reals)
    # A few slots keep working on the ends, which have no neighbour to be drawn toward.
    is_anchor = (number < ANCHOR_PASSES) | (np.arange(slots)[:, None] >= slots - _ANCHORS)
    is_gap &= ~is_anchor[:, 0]
    # In three or four dimensions, only rays push the edge of the front outward.
    is_gap &= (number >= ANCHOR_PASSES + RAY_PASSES) & (
        np.arange(slots) < (slots - _ANCHORS) * (1 - (count - 1.5) / 8)
    )
    directions = jnp.log(jnp.maximum(draws, 1e-9)) ** (1 + (count > 2))
    directions = jnp.abs(directions) / jnp.max(jnp.abs(directions), 1, keepdims=True)
    floor = 0.02 if count == 2 else 0.25
    widths = jnp.maximum(widths, floor * jnp.max(widths, 1, keepdims=True))
    widths = jnp.where(is_gap[:, None], widths, jnp.maximum(directions, 0.01))
    middles = ideal + spans * jnp.where(is_gap[:, None], middles, 0)

    own = (np.arange(slots)[:, None] % count == np.arange(count)).astype(np.float32)
    ones = jnp.ones((slots, count))
    target = Target(
        reference=middles,
        rates=1 / (spans * jnp.where(is_anchor, 1, widths)),
        counted=jnp.where(is_anchor, own, ones),
        augmentation=ones
        * jnp.where(archive.kept.any(), _AUGMENTATION, 0),  # until then, no scale is known
        softness=ones * (_SOFTNESS if has_reals else _DISCRETE_SOFTNESS),
    )
    return target, jnp.where(is_gap[:, None], middles, jnp.inf)


def _between_neighbours(points: Array, kept: Array) -> tuple[Array, Array, Array]:
    """The midpoints and widths of the gaps to each point's neighbours, and which exist."""
    apart = jnp.where(kept[:, None] & kept[None], distances(points, points), jnp.inf)
    rises = points[None] > points[:, None]

    def nearest(signs: Array) -> tuple[Array, Array]:
        """Each point's nearest neighbour in the orthant `signs`, and whether it has one."""
        lengths = jnp.where(jnp.all(rises == signs, 2), apart, jnp.inf)
        return jnp.argmin(lengths, 1), jnp.min(lengths, 1) < jnp.inf

    signs = itertools.product([False, True], repeat=points.shape[1] - 1)
    others, exists = jax.vmap(nearest)(jnp.array([(True, *rest) for rest in signs][:-1]))
    return (points + points[others]) / 2, jnp.abs(points - points[others]), exists


def _search_zones(points: Array, kept: Array) -> tuple[Array, Array, Array]:
    """Local upper bounds (any missing design lies below one), their widths, and which exist."""

    def corners(order: tuple[int, ...]) -> Array:
        """Each point's bound: keep objective `order[0]`, and raise the others until blocked."""
        corner = jnp.nextafter(points, jnp.inf).at[:, order[0]].set(points[:, order[0]])
        for axis in order[1:]:
            below = (points[None] < corner[:, None]) | (np.arange(len(order)) == axis)
            blocks = jnp.where(kept & jnp.all(below, 2), points[:, axis], _BEYOND)
            corner = corner.at[:, axis].set(jnp.min(blocks, 1))
        return corner

    found = jnp.stack(list(map(corners, itertools.permutations(range(points.shape[1])))))
    return found, found + _BEYOND - 1, jnp.broadcast_to(kept, found.shape[:2])


def _gaps(
    archive: Archive, tried: Array, draws: Array, has_reals: bool
) -> tuple[Array, Array, Array]:
    """The targets and widths of the largest gaps, in scaled objectives, and which exist."""
    slots, count = draws.shape
    points, kept = archive.scaled(), archive.kept
    sets = [_between_neighbours(points, kept)]
    if count > 2 and not has_reals:  # while the front is small enough to be found whole
        few = slice(_MOST_FOR_ZONES)
        sets.append(_search_zones(points[few], kept[few] & ~kept[_MOST_FOR_ZONES]))
    middles, widths, exists = (
        jnp.concatenate([lax.collapse(part, 0, 2) for part in parts])
        for parts in zip(*sets, strict=True)
    )

    def room(known: Array) -> Array:
        return jnp.min(distances(middles, known), 1)

    empty = room(jnp.where(kept[:, None], points, jnp.inf))
    luck = (np.arange(len(middles)) * 0.618 + draws[0, 0]) % 1
    scores = jnp.where(exists, jnp.minimum(empty, room(tried) + _RETRY * luck * empty), -1)

    def choose(scores: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        best = jnp.argmax(scores)
        left = jnp.minimum(scores, distances(middles, middles[best][None])[:, 0])
        return left, (best, scores[best] > 0)

    chosen, found = lax.scan(choose, scores, length=slots)[1]
    return middles[chosen], widths[chosen], found
