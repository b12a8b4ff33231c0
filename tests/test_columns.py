"""`map_columns` computes what `jax.vmap` does."""

import chex
import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hsia_jax.xla.columns import map_columns

MATRIX = np.random.default_rng(0).normal(size=(3, 20))


def shapes(x):
    table = jnp.outer(x[:4], x[4:7]).T.reshape(2, 6)[None]
    return jnp.stack([table[0, 0], jnp.ones(6)], 1), jnp.concatenate([x[::-1], MATRIX[0]]), 2.0


def reductions(x):
    square = x.reshape(4, 5)
    return x.sum(), square.max(0), square.prod(1), jnp.any(square > 1, (0, 1)), x[:0].sum()


def products(x):
    square = x.reshape(4, 5)
    batched = jnp.einsum("ij,ij->i", square, MATRIX[0].reshape(4, 5))
    return MATRIX @ x, x @ MATRIX.T, x @ x, x[:2] @ MATRIX[0, :2], square @ square.T, batched


def others(x):
    index = jnp.argmax(x)
    chosen = jnp.where(x > 0, jnp.clip(x, 0.2, 1), jax.nn.relu(-x))
    return jnp.asarray(MATRIX)[:, index], jnp.cumsum(jnp.sort(x)), x.at[index].set(9.0), chosen


def loop(x):
    return jax.lax.while_loop(lambda r: r > 1, lambda r: r / 2, 9 * x[0] ** 2)


def assertion(x):
    return 2 * equinox.error_if(x, x[0] > 99, "never")


@pytest.mark.parametrize("function", [shapes, reductions, products, others, loop, assertion])
@pytest.mark.parametrize("lanes", [1, 130])
def test_against_vmap(float64, function, lanes):
    columns = np.random.default_rng(1).normal(size=(20, lanes))
    found = jax.jit(lambda x: map_columns(function, x))(columns)
    expected = jax.jit(jax.vmap(function, -1, -1))(columns)
    chex.assert_trees_all_close(found, expected, rtol=1e-12, atol=1e-12)
