"""The best designs so far: feasible, not dominated, and spread evenly."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..model.model import Model
from ..nlp.incumbents import Incumbents

_SAME = 1e-5  # values closer than this share of an objective's range count as equal
_STEEPEST = 1e-4  # with real variables, a gain of less than this share of its price is no trade
_SWEEPS = 3


class Archive(NamedTuple):
    """The Pareto archive. `kept` rows come first; with none, the first is the least violating."""

    incumbents: Incumbents
    objectives: Array  # minimised
    kept: Array

    def extent(self) -> tuple[Array, Array]:
        """The ideal point, and the range from it to the nadir."""
        return _extent(self.objectives, self.kept)

    def scaled(self) -> Array:
        ideal, spans = self.extent()
        return jnp.where(self.kept[:, None], (self.objectives - ideal) / spans, 0)

    def take(self, rows: Array, kept: Array) -> "Archive":
        return Archive(Incumbents(self.incumbents.rows[rows]), self.objectives[rows], kept[rows])


def _extent(objectives: Array, kept: Array) -> tuple[Array, Array]:
    ideal = jnp.min(jnp.where(kept[:, None], objectives, jnp.inf), 0)
    nadir = jnp.max(jnp.where(kept[:, None], objectives, -jnp.inf), 0)
    ideal, spans = (jnp.where(kept.any(), value, 0) for value in (ideal, nadir - ideal))
    return ideal, jnp.where(spans > 0, spans, jnp.where(ideal != 0, jnp.abs(ideal), 1))


def distances(ours: Array, theirs: Array) -> Array:
    """City-block distances, which put more points on a knee than straight lines would."""
    return sum(jnp.abs(a[:, None] - b[None]) for a, b in zip(ours.T, theirs.T, strict=True))  # type: ignore[return-value]


def _undominated(values: Array, kept: Array) -> Array:
    no_worse = kept[:, None]
    for column in values.T:
        no_worse &= column[:, None] <= column[None]
    return kept & ~jnp.any(no_worse & ~no_worse.T, 0)


def _distinct(values: Array, kept: Array, margins: Array) -> Array:
    """Clear `kept` for each row that is within `margins` of an earlier kept row."""
    repeats = kept[:, None] & (jnp.arange(len(values))[:, None] < jnp.arange(len(values))[None])
    for column, margin in zip(values.T, margins.T, strict=True):
        repeats &= jnp.abs(column[:, None] - column[None]) <= margin[None]
    return kept & ~jnp.any(repeats, 0)


def merged(model: Model, archive: Archive, incumbents: Incumbents, objectives: Array) -> Archive:
    """Add designs to the archive, dropping dominated, repeated and crowded ones. Its size stays."""
    incumbents = Incumbents(jnp.concatenate([archive.incumbents.rows, incumbents.rows]))
    objectives = jnp.concatenate([archive.objectives, objectives])
    designs = incumbents.solution(model)
    kept = (designs.violation == 0) & jnp.all(jnp.isfinite(objectives), 1) & model.space.valid
    kept = _undominated(objectives, kept)
    margins = 4 * jnp.finfo(objectives.dtype).eps * jnp.abs(objectives)
    if model.space.real_count:
        ideal, spans = _extent(objectives, kept)
        scaled = (objectives - ideal) / spans
        kept = _undominated(scaled + _STEEPEST * jnp.sum(scaled, 1, keepdims=True), kept)
        margins = 4 * margins + _SAME * spans
    kept = _distinct(objectives, kept, margins)
    both = Archive(incumbents, objectives, kept)
    kept = _thinned(_closeness(both), kept, len(archive.kept))
    order = jnp.lexsort((designs.violation, ~kept))
    return both.take(order[: len(archive.kept)], kept)


def _closeness(archive: Archive) -> Array:
    scaled = archive.scaled()
    return jnp.where(jnp.eye(len(scaled), dtype=bool), 0, 1 / (distances(scaled, scaled) + _SAME))


def _thinned(closeness: Array, kept: Array, most: int) -> Array:
    """Drop the most crowded design until `most` are left. Crowding is a Riesz energy."""
    energies = closeness**3

    def drop(kept: Array) -> Array:
        crowding = jnp.where(kept, energies @ kept.astype(float), -1)
        return kept.at[jnp.argmax(crowding)].set(False)

    return lax.while_loop(lambda kept: kept.sum() > most, drop, kept)


def spread_evenly(archive: Archive, count: int) -> Archive:
    """Pick `count` evenly spread rows, with each objective's best, in order of the first one."""
    scaled, closeness = archive.scaled(), _closeness(archive)
    energies = closeness**3
    ranks = jnp.where(archive.kept[:, None], scaled + _SAME * scaled.sum(1, keepdims=True), jnp.inf)
    ends = jnp.zeros(len(scaled), bool).at[jnp.argmin(ranks, 0)[:count]].set(True) & archive.kept

    def with_loneliest(chosen: Array) -> Array:
        crowding = jnp.where(archive.kept & ~chosen, energies @ chosen.astype(float), jnp.inf)
        return chosen.at[jnp.argmin(crowding)].set(True)

    def relocate(turn: Array, chosen: Array) -> Array:
        row = jnp.argmax(jnp.cumsum(chosen) > turn % count)
        return jnp.where(
            chosen[row] & ~ends[row], with_loneliest(chosen.at[row].set(False)), chosen
        )

    wanted = jnp.minimum(archive.kept.sum(), count)
    chosen = lax.while_loop(lambda chosen: chosen.sum() < wanted, with_loneliest, ends)
    chosen = lax.fori_loop(0, _SWEEPS * count, relocate, chosen)
    order = jnp.lexsort((jnp.where(chosen, archive.objectives[:, 0], 0), ~chosen))[:count]
    return archive.take(jnp.where(chosen[order], order, order[0]), chosen)._replace(
        kept=chosen[order]
    )
