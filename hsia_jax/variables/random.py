"""Counter-based random numbers that fuse into the move that uses them.

Threefry costs more on a CPU than all the rest of a step. Here each swarm gets two words from the
key and its index, and a seed is a hash of (words, step, purpose, variable, particle). The few
numbers that the tries of one move need come from that seed by a multiplicative congruence. The
generator is statistical, not cryptographic.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..pytree import float_type
from ..xla.keys import keys_from
from ..xla.staging import traced_once

_WORD = np.uint32
_GOLDEN = _WORD(0x9E3779B9)
_MULTIPLIER = 0x93D765DD


class Purpose(enum.IntEnum):
    """Draws for different purposes are independent."""

    SCATTER = 0
    SCATTER_LOW_BITS = 1
    VELOCITY = 2
    PULL = 3
    PLAN = 4
    CHOICE = 5
    NEIGHBOUR = 6


def _is_typed(key: Any) -> bool:
    return isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)


def check_key(key: Any) -> Any:
    """Accept one typed or legacy JAX key."""
    legacy = getattr(key, "dtype", None) == _WORD and key.shape[-1:] in ((2,), (4,))
    if not (_is_typed(key) or legacy):
        raise TypeError(f"`key` is {key!r}, not a JAX random key. Pass jax.random.key(seed).")
    if key.ndim > legacy:
        raise ValueError(
            f"`key` holds several keys (shape {key.shape}). Pass one, or use jax.vmap."
        )
    return key


def key_words(key: Array) -> Array:
    data = jax.random.key_data(key) if _is_typed(key) else key
    return data if len(data) == 2 else data[:2] + _mix(data[2:])


@traced_once
def _mix(word: Array, salt: Any = 0) -> Array:
    """Two rounds of xorshift and multiply, a bijection of 32-bit words for each salt."""
    word = (word ^ (word >> 16)) * _WORD(0x21F0AAAD) + jnp.asarray(salt, _WORD)
    word = (word ^ (word >> 15)) * _WORD(0x735A2D97)
    return word ^ (word >> 15)


as_key = keys_from("hsia", _mix)  # two words as a key for `jax.random`


def swarm_words(key: Array, index: Array) -> Array:
    """Words of shape `(2, swarms)`: a Feistel network on the key, with the index as its secret."""
    left, right = key[..., 0], key[..., 1]
    secret = _mix(index.astype(_WORD) + _GOLDEN)
    for round_ in range(1, 5):
        left, right = right, left ^ _mix(right + _WORD(round_), secret)
    return jnp.stack([left, right])


def tick(step: Any, stream: Any = 0) -> Array:
    """A hash of the step, the same for every swarm."""
    return _mix(_mix(jnp.asarray(step).astype(_WORD) + _GOLDEN) + jnp.asarray(stream).astype(_WORD))


class Attempt(NamedTuple):
    """Which try at a move this is, where that is not known until the search runs."""

    number: Array  # from zero: one for all particles, or one for each
    tries: int  # how many there may be


class Noise(NamedTuple):
    """The random numbers of one step."""

    words: Array
    time: Array

    def bits(self, purpose: Purpose, rows: int, lanes: int) -> Array:
        """Random words of shape `(rows, lanes, swarms)`."""
        cell = np.arange(rows * lanes, dtype=_WORD).reshape(rows, lanes, 1)
        counter = (cell * _WORD(len(Purpose)) + _WORD(purpose)) * _GOLDEN
        rates = np.array([1, _GOLDEN], _WORD).reshape(2, *[1] * (self.words.ndim - 1))
        words = self.words + self.time * rates  # as one array, which is one kernel on a GPU
        return _mix(words[0] + counter, words[1])

    def fractions(
        self, purpose: Purpose, rows: int, lanes: int, count: int, attempt: Attempt | int = 0
    ) -> list[Array]:
        return fractions(self.bits(purpose, rows, lanes), count, attempt)

    def for_part(self, part: slice) -> "Noise":
        """Numbers of their own, for the order or subset that has those coordinates."""
        return Noise(self.words, tick(self.time, 2 + part.start))

    def wide_bits(self, rows: int, lanes: int) -> Array:
        """As many random bits as the float type has, for draws that must reach every value."""
        high = self.bits(Purpose.SCATTER, rows, lanes)
        if float_type() == np.float32:
            return high
        low = self.bits(Purpose.SCATTER_LOW_BITS, rows, lanes)
        return high.astype(np.uint64) << 32 | low.astype(np.uint64)


def uniform(words: Array, turn: Array, rows: int, columns: int) -> Array:
    """Uniform numbers for one swarm's local methods, and other ones for each turn."""
    noise = Noise(words[:, None], tick(-2, turn))
    return noise.fractions(Purpose.NEIGHBOUR, rows, columns, 1)[0][..., 0]


def fractions(seeds: Array, count: int, attempt: Attempt | int = 0) -> list[Array]:
    """`count` uniform numbers in [0, 1] from each seed, and other ones for each `attempt`.

    They share the seed's 32 bits, which is plenty for coefficients, at one multiplication each.
    """
    powers = [pow(_MULTIPLIER, k, 2**32) for k in range(count + 1)]
    skip = jnp.asarray(_power(powers[-1], attempt))
    words = (seeds * (skip * _WORD(power)) for power in powers[:-1])
    return [
        lax.bitcast_convert_type(w, np.int32).astype(float_type()) * 2.0**-32 + 0.5 for w in words
    ]


def _power(base: int, exponent: Attempt | int) -> Any:
    """`base ** exponent` modulo 2**32, by repeated squaring."""
    if isinstance(exponent, int):
        return _WORD(pow(base, exponent, 2**32))
    power: Any = _WORD(1)
    for bit in range((exponent.tries - 1).bit_length()):
        square = _WORD(pow(base, 2**bit, 2**32))
        power *= jnp.where(exponent.number & 2**bit > 0, square, _WORD(1))
    return power
