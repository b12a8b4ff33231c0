"""Keys for `jax.random` whose bits come from a cheap hash, which XLA fuses into their reader."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import define_prng_impl


def keys_from(name: str, mix: Callable[[Array, Array], Array]) -> Callable[[Array], Array]:
    """A maker of typed keys from two words. `mix(word, salt)` hashes 32-bit words."""

    def hashed(words: Array, counter: Array, stream: int) -> Array:
        salt = words[1] + np.uint32(stream * 0x85EBCA6B % 2**32)
        return mix(words[0] + counter * np.uint32(0x9E3779B9), salt)

    def counters(shape: Any) -> Array:
        return lax.iota(np.uint32, math.prod(shape)).reshape(shape)

    def random_bits(words: Array, width: int, shape: Any) -> Array:
        high = hashed(words, counters(shape), 0)
        if width <= 32:
            return (high >> (32 - width)).astype(f"uint{width}")
        return high.astype(np.uint64) << 32 | hashed(words, counters(shape), 1).astype(np.uint64)

    def derived(words: Array, counter: Array, stream: int) -> Array:
        return jnp.stack([hashed(words, counter, stream + i) for i in range(2)], -1)

    kind = define_prng_impl(
        key_shape=(2,),
        seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl="threefry2x32")),
        split=lambda words, shape: derived(words, counters(shape), 2),
        fold_in=lambda words, data: derived(words, jnp.asarray(data, np.uint32), 4),
        random_bits=random_bits,
        name=name,
        tag=name,
    )
    return lambda words: jax.random.wrap_key_data(words, impl=kind)
