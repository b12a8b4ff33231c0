"""In float32, a design that is called feasible passes a check in float64, and one is found."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hsia_jax as hsia
from hsia_jax import Discrete, Problem, Real

from .helpers import KEY, SMALL, assert_same_bits

KERNEL = np.array([301.7, 411.3, 97.1])


@jax.jit
def smoothed(x):
    return jnp.convolve(x, KERNEL, "valid")[0]


def awkward(x, xp):
    return xp.stack(
        [
            xp.where(x[0] <= 2.2, 100.0, 300.0) * x[0] - 400,
            xp.abs(100 * x[1] + 377j * x[2]) - 900.3,
            (smoothed(x[3:6]) if xp is jnp else x[3:6] @ KERNEL[::-1]) - 2000.7,
            273.15 + 0.01 * x[6] - 273.2,
        ]
    )


@pytest.mark.parametrize("method", [hsia.Adaptive(), hsia.Classic()])
def test_every_feasible_swarm_is_feasible_in_float64(method):
    smoothed(jnp.ones(3))  # JAX now holds a float32 copy of the kernel
    problem = Problem(
        Real(0.1, 10, shape=7), lambda x, _: -jnp.log(x).sum(), lambda x, _: awkward(x, jnp)
    )
    result = hsia.solve(problem, KEY, method=method, swarms=16, steps=500)
    designs = np.float64(result.swarms.x)[np.asarray(result.swarms.feasible)]
    assert len(designs) > 12 and max(awkward(x, np).max() for x in designs) <= 1e-6
    assert result.x[0] == pytest.approx(2.2, 1e-2)
    assert jax.jit(lambda x: x * KERNEL)(1.0).dtype == np.float32


def test_a_threshold_costs_only_a_few_numbers():
    problem = Problem(Real(0.1, 10), lambda x, _: -x, lambda x, _: awkward(x * jnp.ones(7), jnp)[0])
    for method in (hsia.Adaptive(), hsia.Classic()):
        result = hsia.solve(problem, KEY, method=method, swarms=2, steps=300)
        assert result.feasible and 2.2 - 1e-5 < np.float64(result.x) <= 2.2


def test_the_objective_and_the_walk_see_a_catalogues_own_digits():
    def model(x, _):
        cost = jnp.where(x == 12.7, 0.0, x).sum()
        return hsia.Evaluation(cost, 1e4 * jnp.abs((x - 12.7) * (x - 3.175)))

    problem = Problem(Discrete([3.175, 5.715, 12.7], shape=6), model)
    swarms = hsia.solve(problem, KEY, method=hsia.Adaptive(2), swarms=4, steps=100).swarms
    assert swarms.feasible.all() and np.all(swarms.objective == 0)


def test_rounding_args_in_a_jit_changes_nothing_that_stays_feasible():
    problem = Problem(Real(1, 9, shape=2), lambda x, _: x.sum(), lambda x, a: a - x[0] * x[1] ** 2)

    def solve(need):
        return hsia.solve(problem, KEY, need, **SMALL).swarms

    assert_same_bits(solve(30.1), jax.jit(solve)(30.1))


@pytest.mark.parametrize("total", [500, 50_000])
def test_large_sums_are_met(total):
    weights = np.arange(1.0, 11.0)
    problem = Problem(
        Real(0, total, shape=10), lambda x, _: weights @ x**2, None, lambda x, _: x.sum() - total
    )
    result = hsia.solve(problem, KEY, swarms=4, steps=5)
    assert result.swarms.feasible.all()
    assert np.abs(np.float64(result.swarms.x).sum(1) - total).max() <= 1e-4
    assert result.objective == pytest.approx(total**2 / np.sum(1 / weights), 1e-4)


def test_only_a_gpu_is_asked_for_full_precision_which_slows_a_cpu():
    matrix = np.random.default_rng(0).normal(size=(64, 64))
    problem = Problem(Real(0, 1, shape=64), lambda x, _: x.sum(), lambda x, _: matrix @ x - 1)
    solve = jax.jit(lambda key: hsia.solve(problem, key, swarms=2, steps=2).feasible)

    def products(platform):
        text = solve.trace(KEY).lower(lowering_platforms=(platform,)).as_text()
        return [line for line in text.splitlines() if "dot_general" in line]

    on_gpu, on_cpu = products("cuda"), products("cpu")
    assert any("xf64>" in line for line in on_gpu)
    assert all("HIGHEST" in line or "xf64>" in line for line in on_gpu)
    assert on_cpu and not any("HIGHEST" in line for line in on_cpu)
