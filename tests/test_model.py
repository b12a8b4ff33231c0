"""The traced model against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hsia_jax import Problem, Real
from hsia_jax.model.batch import Batch
from hsia_jax.model.model import Model
from hsia_jax.model.rounding import values_and_errors
from hsia_jax.model.tracing import Arguments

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
    model = Model.of(problem, Arguments.of(None))
    in_lanes = jnp.concatenate(jax.vmap(model.constraints)(designs), 1)
    values, errors = jax.vmap(lambda x: values_and_errors(model, x, x))(designs)
    return in_lanes, values[:, 1:], errors[:, 1:]


def test_written_out_sums_and_the_error_bound():
    designs = DESIGNS.astype(np.float32)
    exact = np.array(
        [np.concatenate(list(map(np.ravel, mixture(x, np)))) for x in np.float64(designs)]
    )
    in_lanes, values, errors = map(np.float64, evaluate(designs))
    assert np.all(np.abs(in_lanes - exact) <= errors) and np.all(np.abs(values - exact) <= errors)
    assert np.all((np.abs(values - exact) / errors).max(0) > 0.02)  # and it is not far too wide


@pytest.mark.parametrize("size", [13, 1536, 1543, 40_001])
def test_long_reductions_count_every_term_once(float64, size):
    weights = np.random.default_rng(size).uniform(0.99, 1.01, size)

    def reductions(x, xp):
        terms = weights ** x[0] + 1e-5 * x[1]
        return xp.stack([terms.sum(), terms.prod(), terms.max(), terms.min()])

    @jax.jit
    def in_lanes(position):
        problem = Problem(Real(1, 2, shape=2), lambda x, _: 0.0, lambda x, _: reductions(x, jnp))
        return Batch(Model.of(problem, Arguments.of(None))).map(Model.constraints, position)[0]

    position = DESIGNS[:2].reshape(2, 5, 6)
    expected = np.apply_along_axis(reductions, 0, position, np)
    np.testing.assert_allclose(in_lanes(position), expected, 1e-10)
