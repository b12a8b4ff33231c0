"""Counter-based random numbers that fuse into the move that uses them.

Threefry costs more on a CPU than all the rest of a step. Here each swarm gets two words from the
key and its index, and a number is a hash of (words, step, try, purpose, variable, particle). The
generator is statistical, not cryptographic.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model.pytree import float_type

_WORD = np.uint32
_GOLDEN = _WORD(0x9E3779B9)


class Purpose(enum.IntEnum):
    """Draws for different purposes are independent."""

    SCATTER = 0
    SCATTER_LOW_BITS = 1
    VELOCITY = 2
    PULL = 3
    RECIPE = 4
    CHOICE = 5
    NEIGHBOUR = 6


def _is_typed(key: Any) -> bool:
    return isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)


def check_key(key: Any, several: bool = False) -> Any:
    """Accept one typed or legacy JAX key, or with `several`, one axis of them."""
    legacy = getattr(key, "dtype", None) == _WORD and key.shape[-1:] in ((2,), (4,))
    if not (_is_typed(key) or legacy):
        raise TypeError(f"`key` is {key!r}, not a JAX random key. Pass jax.random.key(seed).")
    if key.ndim - legacy != several:
        remedy = "Pass jax.random.split(key, n)" if several else "Pass one, or use jax.vmap"
        raise ValueError(f"`key` holds the wrong number of keys (shape {key.shape}). {remedy}.")
    return key


def key_words(key: Array) -> Array:
    data = jax.random.key_data(key) if _is_typed(key) else key
    return data if len(data) == 2 else data[:2] + _mix(data[2:])


@jax.jit
def _mix(word: Array, salt: Any = _WORD(0)) -> Array:
    """Two rounds of xorshift and multiply, a bijection of 32-bit words for each salt."""
    word = (word ^ (word >> 16)) * _WORD(0x21F0AAAD) + salt
    word = (word ^ (word >> 15)) * _WORD(0x735A2D97)
    return word ^ (word >> 15)


def swarm_words(key: Array, index: Array) -> Array:
    """Words of shape `(2, swarms)`: a Feistel network on the key, with the index as its secret."""
    left, right = key[..., 0], key[..., 1]
    secret = _mix(index.astype(_WORD) + _GOLDEN)
    for round_ in range(1, 5):
        left, right = right, left ^ _mix(right + _WORD(round_), secret)
    return jnp.stack([left, right])


def tick(step: Any, attempt: Any = 0) -> Array:
    """A hash of the time, the same for every swarm."""
    return _mix(
        _mix(jnp.asarray(step).astype(_WORD) + _GOLDEN) + jnp.asarray(attempt).astype(_WORD)
    )


class Noise(NamedTuple):
    """The random numbers of one try of one step."""

    words: Array
    time: Array

    def bits(self, purpose: Purpose, rows: int, lanes: int) -> Array:
        """Random words of shape `(rows, lanes, swarms)`."""
        cell = np.arange(rows * lanes, dtype=_WORD).reshape(rows, lanes, 1)
        counter = (cell * _WORD(len(Purpose)) + _WORD(purpose)) * _GOLDEN
        return _mix(self.words[0] + (self.time + counter), self.words[1] + self.time * _GOLDEN)

    def fractions(self, purpose: Purpose, rows: int, lanes: int, count: int) -> list[Array]:
        return fractions(self.bits(purpose, rows, lanes), count)

    def wide_bits(self, rows: int, lanes: int) -> Array:
        """As many random bits as the float type has, for draws that must reach every value."""
        high = self.bits(Purpose.SCATTER, rows, lanes)
        if float_type() == np.float32:
            return high
        low = self.bits(Purpose.SCATTER_LOW_BITS, rows, lanes)
        return high.astype(np.uint64) << 32 | low.astype(np.uint64)


def fractions(bits: Array, count: int) -> list[Array]:
    """Cut each word into `count` uniform numbers in (0, 1). Coefficients need few bits."""
    width = min(32 // count, 23)
    fields = ((bits >> _WORD(i * width)) & _WORD(2**width - 1) for i in range(count))
    return [(field.astype(np.int32).astype(float_type()) + 0.5) * 2.0**-width for field in fields]
