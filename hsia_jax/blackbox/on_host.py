"""Calling the library's compiled parts from Python, in float64, with NumPy arrays."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..xla.devices.platforms import host_device
from ..xla.reuse.programs import BoundedJit, with_own_settings
from ..xla.stages import as_kernels

_BUCKET = 16


def on_host(function: Callable[..., Any]) -> Callable[..., Any]:
    """Call with JAX on the CPU in float64, for this call alone, and return NumPy arrays."""

    @with_own_settings
    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        with (
            jax.default_device(host_device()),
            jax.enable_x64(True),
            jax.numpy_rank_promotion("allow"),
        ):
            return jax.tree.map(np.asarray, function(*arguments))

    return call


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return on_host(BoundedJit(functools.partial(as_kernels, function)))


def rounded_up(size: int, bucket: int = _BUCKET) -> int:
    """Round up to a multiple of `bucket`, so that problems of many sizes share a compilation."""
    return max(-(-size // bucket), 1) * bucket


def padded(array: Any, *shape: int) -> np.ndarray:
    """Pad the ends of the last axes with zeros, up to `shape`."""
    array = np.asarray(array)
    kept = array.ndim - len(shape)
    result = np.zeros(array.shape[:kept] + shape, array.dtype)
    result[tuple(map(slice, array.shape))] = array
    return result
