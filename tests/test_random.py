"""The generator is uniform, and independent along every axis of its counter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from hsia_jax.variables.random import Attempt, Noise, Purpose, swarm_words, tick

AXES = ("key", "step", "try", "purpose", "coefficient", "variable", "particle", "swarm")
LEVEL = 1e-5


@pytest.fixture(scope="module")
def bits():
    """Consecutive small counters and seeds, where a weak hash shows."""

    def draw(seed, step, attempt):
        words = swarm_words(jnp.array([0, seed], jnp.uint32), jnp.arange(32))
        noise, purposes = Noise(words, tick(step)), list(Purpose)[:2]
        attempt = Attempt(attempt, tries=4)
        return jnp.array([noise.fractions(purpose, 4, 32, 2, attempt) for purpose in purposes])

    grid = np.meshgrid(np.arange(4), np.arange(16), np.arange(4), indexing="ij")
    numbers = np.asarray(jax.jit(jax.vmap(jax.vmap(jax.vmap(draw))))(*grid), float)
    assert 0 <= numbers.min() < 1e-5 and 1 - 1e-5 < numbers.max() <= 1
    return (numbers * 2**20).astype(int) % 2**20


def is_uniform(cells, count):
    chance = stats.chisquare(np.bincount(cells.ravel(), minlength=count)).pvalue
    return LEVEL < chance < 1 - LEVEL


@pytest.mark.parametrize("shift", [0, 4])
def test_bits_are_uniform(bits, shift):
    assert is_uniform((bits >> shift) & 0xFFFF, 2**16)


@pytest.mark.parametrize("axis", AXES)
@pytest.mark.parametrize("shift", [4, 14])
def test_neighbours_are_independent(bits, axis, shift):
    cells = np.moveaxis((bits >> shift) & 63, AXES.index(axis), 0)
    assert is_uniform(cells[0::2] * 64 + cells[1::2], 64 * 64)


def test_swarms_of_nearby_keys_never_share_words():
    keys = jnp.stack([jnp.zeros(300, jnp.uint32), jnp.arange(300, dtype=jnp.uint32)], 1)
    words = jax.vmap(swarm_words, (0, None), 1)(keys, jnp.arange(1000)).reshape(2, -1)
    assert np.unique(np.asarray(words), axis=1).shape[1] == 300_000
