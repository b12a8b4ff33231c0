"""In float32, the user's digits are kept, or their loss is named."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hsia_jax as hsia
from hsia_jax import Binary, Integer, Problem, Real

from .helpers import KEY, SMALL

CORNER, TRUTH = np.array([500000.0, 5400000.0]), np.array([41.37, 52.81])
BEACONS = CORNER + np.array([[10.3, 20.7], [90.1, 15.2], [50.6, 95.9], [5.8, 80.4]])
RANGES = np.linalg.norm(BEACONS - CORNER - TRUTH, axis=1)


def test_a_fit_with_no_constraint_in_map_coordinates():
    def misfit(x, _):
        return jnp.sum((jnp.linalg.norm(CORNER + x - BEACONS, axis=1) - RANGES) ** 2)

    result = hsia.solve(Problem(Real(0, 100, shape=2), misfit), KEY, **SMALL)
    np.testing.assert_allclose(result.x, TRUTH, atol=1e-4)


def test_a_fixed_cost_moves_nothing():
    def cost(x, fixed):
        (a, b), count = x
        return fixed + 3 * (a - 1.234) ** 2 + 5 * (b - a**2) ** 2 + 0.01 * (count - 7) ** 2

    problem = Problem([Real(0, 5, shape=2), Integer(0, 12)], cost)
    for fixed in (0.0, 2e6, -2e6, 1e8):
        (a, _), count = hsia.solve(problem, KEY, fixed).x
        assert float(a) == pytest.approx(1.234, 1e-3) and count == 7


@pytest.mark.parametrize("options", [{}, SMALL])
def test_a_fixed_cost_hides_no_discrete_choice(options):
    problem = Problem(Integer(0, 30, shape=2), lambda x, _: 2e6 + 1e-3 * jnp.sum((x - 17.2) ** 2))
    assert hsia.solve(problem, KEY, **options).x.tolist() == [17, 17]


def drift(x, a):
    return jnp.sum((x[0] + x[1] * (a["times"] - a["times"][0]) / a["unit"] - a["lags"]) ** 2)


DRIFT = Problem([Real(-1, 1), Real(-0.01, 0.01)], drift)
SECONDS = np.arange(0, 600, 5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("times", "unit"), [(1.7e9 + SECONDS, 1.0), (1_700_000_000_000 + 1000 * SECONDS, 1e3)]
)
def test_time_stamps_are_named_and_still_fitted(times, unit):
    def slope(key, unit):
        data = {"times": times, "unit": unit, "lags": 0.25 + 2e-3 * SECONDS}
        return hsia.solve(DRIFT, key, data, **SMALL).x[1]

    for call in (slope, jax.jit(slope)):
        with pytest.warns(UserWarning, match="rounds 'times' in `args`.*float64"):
            assert float(call(KEY, unit)) == pytest.approx(2e-3, 1e-4)


def test_a_large_int_is_named():
    problem = Problem(Binary(), lambda x, count: (x - count % 2) ** 2)
    with pytest.warns(UserWarning, match="'args' in `args`.*float64"):
        assert hsia.solve(problem, KEY, 20_000_001).x == 1


def test_ordinary_data_bring_no_warning():
    def cost(x, a):
        draws = jax.random.uniform(jax.random.key(a["seed"]), (3,))
        return a["fixed"] + (x - a["loads"].mean() / 1e6 - draws.sum() / a["modulus"]) ** 2

    def limits(x, a):
        return (x + a["fixed"]) - a["fixed"] - x - 1e3 + (a["ids"][1] - a["ids"][0])

    generator = np.random.default_rng(0)
    args = {"seed": 123_456_789, "fixed": 2e6 + 0.123, "modulus": 210_000_000_001}
    args |= {"loads": generator.uniform(2e6, 4e6, 50), "ids": np.array([90_000_001, 90_000_003])}
    assert hsia.solve(Problem(Integer(0, 9), cost, limits), KEY, args).feasible
