"""The rows that hold maxima and zero-one products within their convex hulls.

A model often computes one thing twice, as in `max(p, 0)` and `max(-p, 0)`, or `on * p` in its cost
and again in a limit. Relaxed one by one, such *twins* could disagree, and the bound would be weak.
Which they are depends on the numbers. So the later of two trades a row for an equation between
them.

Terms have the shape `(1 + columns, entries)` here, with the constants first.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...variables.ranges import NO_BOUND
from ...xla.lanes import finite
from .program import Role, RowBlock

_SAME = 1e-12  # relative


class _Twins(NamedTuple):
    """For each of some new entries, an old one of which its parts are affine functions."""

    found: Array
    places: Array
    ratios: list[Array]  # for each part
    shifts: list[Array]

    @classmethod
    def of(
        cls, new: Sequence[Array], old: Sequence[Array], allowed: Array | bool, first: int = 1
    ) -> "_Twins":
        """Two projections of the terms from row `first` on find a candidate, which all confirm."""
        weights = np.random.default_rng(0).uniform(1, 2, (2, len(new[0]) - first))
        ours, theirs = ([weights @ x[first:] for x in parts] for parts in (new, old))
        keys, others = (sum((b / a for a, b in x), jnp.zeros(())) for x in (ours, theirs))
        matches = allowed & (jnp.abs(keys[:, None] - others) < 1e-9)
        found, places = jnp.any(matches, 1), jnp.argmax(matches, 1)
        ratios = [finite(a[0] / b[0, places]) for a, b in zip(ours, theirs, strict=True)]
        rests = [a - ratio * b[:, places] for a, b, ratio in zip(new, old, ratios, strict=True)]
        for terms, rest in zip(new, rests, strict=True):
            found &= jnp.all((jnp.abs(rest) <= _SAME * jnp.abs(terms))[first:], 0)
        return cls(found, places, ratios, [rest[0] for rest in rests])


class _Kinks(NamedTuple):
    """Entries that are the positive part of their argument."""

    argument: Array
    positive: Array
    holds: Array


def envelopes(rows: Mapping[Role, RowBlock]) -> list[RowBlock]:
    """One row for each maximum, and four for each product."""
    first, second = rows[Role.FIRST_BRANCH], rows[Role.SECOND_BRANCH]
    rates = (
        jnp.where((x.high > 0) & (first.high + second.high < NO_BOUND), 1 / x.high, 0)
        for x in (first, second)
    )
    hulls = RowBlock.of(next(rates) * first.terms + next(rates) * second.terms, -jnp.inf, 1)
    kinks = _Kinks(second.terms - first.terms, second.terms, jnp.ones(len(first.high), bool))
    traded, others, more = _of_products(rows)
    traded = RowBlock.joined([hulls, traded])
    if more:
        kinks = _Kinks(*(jnp.concatenate(x, -1) for x in zip(kinks, more, strict=True)))
    if (count := len(kinks.holds)) > 1:
        argument, positive, holds = kinks
        twins = _Twins.of([argument], [argument], _earlier(count) & holds & holds[:, None], first=0)
        (ratio,), theirs = twins.ratios, positive[:, twins.places]
        link = positive - jnp.abs(ratio) * theirs - (ratio < 0) * argument
        spare = ((0, 0), (0, len(traded.low) - count))
        traded = _with_equations(traded, jnp.pad(twins.found, spare[1]), jnp.pad(link, spare))
    return [traded, *others]


def _of_products(rows: Mapping[Role, RowBlock]) -> tuple[RowBlock, list[RowBlock], _Kinks | None]:
    """McCormick's four rows, of which the first may be traded, and the products that are kinks."""
    product, switch = rows[Role.PRODUCT].terms, rows[Role.SWITCH].terms
    factor, low, high, _ = rows[Role.FACTOR]
    on, off, kinks, count = (low, high), (low, high), None, len(low)
    if count and len(rows[Role.OUTCOME].low):
        # In `where(p > 0, p, 0)` the switch tells on which side of a level the factor is.
        twins = _Twins.of(
            [switch, factor], [rows[Role.OUTCOME].terms, rows[Role.COMPARED].terms], True
        )
        level, is_above = twins.shifts[1], twins.ratios[0] * twins.ratios[1] > 0
        on, off = (
            (
                jnp.where(twins.found & side, jnp.maximum(low, level), low),
                jnp.where(twins.found & ~side, jnp.minimum(high, level), high),
            )
            for side in (is_above, ~is_above)
        )
        argument, gated = factor.at[0].add(-level), product - level * switch
        kinks = _Kinks(argument, jnp.where(is_above, gated, argument - gated), twins.found)
    traded = RowBlock.of(product - on[0] * switch, 0, jnp.inf)
    if count > 1:
        twins = _Twins.of([switch, factor], [switch, factor], _earlier(count))
        (turn, ratio), (base, shift) = twins.ratios, twins.shifts
        theirs = ratio * (turn * product[:, twins.places] + base * factor[:, twins.places])
        traded = _with_equations(traded, twins.found, product - theirs - shift * switch)
    others = [
        RowBlock.of(product - on[1] * switch, -jnp.inf, 0),
        RowBlock.of(factor - product + off[0] * switch, off[0], jnp.inf),
        RowBlock.of(factor - product + off[1] * switch, -jnp.inf, off[1]),
    ]
    return traded, others, kinks


def _earlier(count: int) -> Array:
    return jnp.tri(count, k=-1, dtype=bool)


def _with_equations(rows: RowBlock, wanted: Array, terms: Array) -> RowBlock:
    """Replace the wanted rows by `terms == 0`."""
    return RowBlock(
        *(
            jnp.where(wanted, new, old)
            for new, old in zip(RowBlock.of(terms, 0, 0), rows, strict=True)
        )
    )
