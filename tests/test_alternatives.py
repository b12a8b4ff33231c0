"""The best few designs, against enumeration and closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hsia_jax as hsia
from hsia_jax import Binary, Choice, Evaluation, Integer, Permutation, Problem, Real

from .helpers import KEY, instance

SIZES = np.random.default_rng(0).uniform(3, 8, 10)
PACKINGS = np.array([x for x in itertools.product([0, 1], repeat=10) if SIZES @ x <= 25])
KNAPSACK = Problem(Binary(shape=10), lambda x, v: x @ v, lambda x, _: SIZES @ x - 25, maximize=True)
VALUES = np.float32(SIZES * np.random.default_rng(1).uniform(0.7, 1.3, (6, 10)))


def test_a_scan_gives_exactly_the_best_and_their_gradients():
    def best(values):
        pool = hsia.alternatives(KNAPSACK, KEY, values, count=12)
        return pool.objective, pool

    slopes, pools = jax.vmap(jax.jacrev(best, has_aux=True))(VALUES)
    np.testing.assert_allclose(pools.objective, -np.sort(-VALUES @ PACKINGS.T)[:, :12], 1e-6)
    np.testing.assert_array_equal(slopes, pools.x)
    assert pools.exhaustive.all() and pools.feasible.all()
    lines = str(instance(pools, 0)).splitlines()
    assert lines[0].startswith("the best 12 of all") and "0.00%" in lines[3] and len(lines) == 15


@pytest.mark.slow
def test_swarms_and_neighbours_find_nearly_all():
    pools = jax.vmap(lambda v: hsia.alternatives(KNAPSACK, KEY, v, swarms=4, steps=50))(VALUES)
    exact = -np.sort(-VALUES @ PACKINGS.T)[:, :8]
    found = np.isclose(pools.objective[:, None], exact[..., None], 1e-6).any(2)
    assert found.mean() >= 0.9 and np.all(np.diff(pools.objective) < 0)


def test_orders_from_a_method_without_polish():
    hours = np.array([5.0, 1.3, 3.1, 8.7, 2.2])
    problem = Problem(Permutation(5), lambda order, _: jnp.asarray(hours)[order].cumsum().sum())
    pool = hsia.alternatives(problem, KEY, count=4, method=hsia.Classic(), swarms=2, steps=30)
    exact = sorted(np.cumsum(order).sum() for order in itertools.permutations(hours))
    np.testing.assert_allclose(pool.objective, exact[:4], 1e-6)


@pytest.mark.parametrize("extra", [Integer(1, 1), Real(1, 2)])
def test_unused_variables_make_no_difference(extra):
    def cost(x, _):
        count, kinds, factor = x
        return factor * jnp.sum(
            jnp.where(jnp.arange(3) < count, (1 + kinds) * 1.1 ** jnp.arange(3), 0)
        )

    pool = hsia.alternatives(
        Problem([Integer(0, 3), Choice("a b c".split(), shape=3), extra], cost), KEY
    )
    every = (itertools.product([1, 2, 3], repeat=count) for count in range(4))
    exact = sorted(
        sum(k * 1.1**i for i, k in enumerate(kinds)) for kinds in itertools.chain(*every)
    )
    np.testing.assert_allclose(pool.objective, exact[:8], 1e-5)
    assert "unused" in str(pool)


def test_variables_that_matter_only_together_are_not_lost():
    pool = hsia.alternatives(Problem(Binary(shape=2), lambda x, _: x[0] * x[1]), KEY, count=5)
    assert pool.objective[pool.feasible].tolist() == [0, 1] and np.isfinite(pool.x).all()


@pytest.mark.slow
def test_a_gradient_across_a_switch_with_spare_rows():
    plants = {
        "old": {"fixed": 1, "rate": 1, "smoke": 3},
        "new": {"fixed": 4, "rate": 0.25, "smoke": 1},
    }

    def model(x, demand):
        plant, power = x
        cost = plant["fixed"] + plant["rate"] * power**2
        return Evaluation(cost, {"demand": demand - power}, outputs=plant["smoke"] * power)

    def smoke(demand):
        pool = hsia.alternatives(problem, KEY, demand, count=3)
        return jax.nn.softmax(-pool.objective, where=pool.feasible) @ pool.outputs, pool

    def exact(d):
        return jax.nn.softmax(-jnp.array([1 + d**2, 4 + d**2 / 4])) @ jnp.array([3 * d, d])

    problem, demands = Problem([Choice(plants), Real(0, 10)], model), jnp.array([1.9, 2.1, 11.0])
    slopes, pools = jax.vmap(jax.grad(smoke, has_aux=True))(demands)
    np.testing.assert_allclose(slopes[:2], jax.vmap(jax.grad(exact))(demands[:2]), 1e-3)
    assert pools.feasible.tolist() == [[True, True, False]] * 2 + [[False] * 3] and slopes[2] == 0
    assert all(np.isfinite(leaf).all() for leaf in (pools.objective, pools.outputs, pools.x[1]))
    assert "Broken: demand" in " ".join(str(instance(pools, 2)).split())


def test_a_count_below_one_is_refused():
    with pytest.raises(ValueError, match="count=1 or more"):
        hsia.alternatives(KNAPSACK, KEY, VALUES[0], count=0)
