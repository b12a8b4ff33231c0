"""Calling the library's compiled parts from Python, in float64, with NumPy arrays."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..xla.kernels import as_kernels

_BUCKET = 16


def on_host(function: Callable[..., Any]) -> Callable[..., Any]:
    """Call with JAX in float64 and return NumPy arrays, leaving JAX's setting as it was."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
            return jax.tree.map(np.asarray, function(*arguments))

    return call


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return on_host(jax.jit(functools.partial(as_kernels, function)))


def rounded_up(size: int, bucket: int = _BUCKET) -> int:
    """Problems of many sizes share one compilation if their arrays are padded to such a size."""
    return max(-(-size // bucket), 1) * bucket


def padded(array: Any, *shape: int) -> np.ndarray:
    """With zeros at the end of its last axes, up to that shape."""
    array = np.asarray(array)
    kept = array.ndim - len(shape)
    result = np.zeros(array.shape[:kept] + shape, array.dtype)
    result[tuple(map(slice, array.shape))] = array
    return result
