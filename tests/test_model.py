"""The traced model against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hsia_jax import Problem, Real
from hsia_jax.model.batch import Batch
from hsia_jax.model.instance import Instance
from hsia_jax.model.model import Model

GENERATOR = np.random.default_rng(0)
TENSOR, DESIGNS = GENERATOR.normal(size=(4, 3, 5)), GENERATOR.uniform(1, 2, (200, 30))


def mixture(x, xp):
    grid = x.reshape(2, 3, 5)
    return [
        xp.einsum("bij,kij->bk", grid, TENSOR),
        xp.einsum("bij,kij->ikb", grid, TENSOR),
        grid.sum((0, 2)) * 0.1,
        grid.prod(1) - grid.max(),
        grid.min(2) + 1000.3 - 1001.1,
        xp.exp(3 * x[0]) / (x[1] - 0.9) ** 4 - xp.sqrt(x @ x),
    ]


@jax.jit
def evaluate(designs):
    problem = Problem(Real(1, 2, shape=30), lambda x, _: 0.0, lambda x, _: mixture(x, jnp))
    model = Model.of(Instance.of(problem, None))
    in_lanes = jnp.concatenate(jax.vmap(model.constraints)(designs), 1)
    return in_lanes, jax.vmap(model.values)(designs)[:, 1:]


def test_written_out_sums(float64):
    exact = np.array([np.concatenate(list(map(np.ravel, mixture(x, np)))) for x in DESIGNS])
    for found in evaluate(DESIGNS):
        np.testing.assert_allclose(found, exact, 1e-10, 1e-11)


@pytest.mark.parametrize("size", [13, 1536, 1543, 40_001])
def test_long_reductions_count_every_term_once(float64, size):
    weights = np.random.default_rng(size).uniform(0.99, 1.01, size)

    def reductions(x, xp):
        terms = weights ** x[0] + 1e-5 * x[1]
        return xp.stack([terms.sum(), terms.prod(), terms.max(), terms.min()])

    @jax.jit
    def in_lanes(position):
        problem = Problem(Real(1, 2, shape=2), lambda x, _: 0.0, lambda x, _: reductions(x, jnp))
        return Batch(Model.of(Instance.of(problem, None))).map(Model.constraints, position)[0]

    position = DESIGNS[:2].reshape(2, 5, 6)
    expected = np.apply_along_axis(reductions, 0, position, np)
    np.testing.assert_allclose(in_lanes(position), expected, 1e-10)
