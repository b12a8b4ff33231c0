"""Each claim of "What repeats" in docs/experiments.md."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hsia_jax as hsia
from hsia_jax import Integer, Problem, Real
from hsia_jax.execution import threads
from hsia_jax.problems import coil_spring
from hsia_jax.variables.random import Noise, Purpose, swarm_words, tick

from .helpers import assert_same_bits, instance, python

OPTIMISED = True  # the claims are about the code that users run
KEY = jax.random.key(7)
OPTIONS = {"swarms": 5, "steps": 40}


@pytest.fixture(scope="module")
def reference():
    return hsia.solve(coil_spring, KEY, **OPTIONS)


@pytest.mark.slow
def test_same_key_same_bits_in_another_process(reference):
    code = (
        "import jax, hsia_jax as hsia; from hsia_jax.problems import coil_spring;"
        f"r = hsia.solve(coil_spring, jax.random.PRNGKey(7), **{OPTIONS});"
        "print([leaf.tolist() for leaf in jax.tree.leaves(r)], jax.config.jax_enable_x64)"
    )
    expected = f"{[leaf.tolist() for leaf in jax.tree.leaves(reference)]} False"
    assert python("-c", code, PYTHONHASHSEED="5").stdout.strip() == expected
    assert (
        hsia.solve(coil_spring, jax.random.key(8), **OPTIONS).evaluations != reference.evaluations
    )


@pytest.mark.parametrize("swarms", [1, 333])
def test_a_swarm_depends_only_on_the_key_and_its_index(reference, swarms):
    shared = slice(min(swarms, 5))
    assert_same_bits(
        hsia.solve(coil_spring, KEY, swarms=swarms, steps=40).swarms[shared],
        reference.swarms[shared],
    )


RUGGED = Problem(Integer(-(10**6), 10**6), lambda n, a: jnp.floor((n - 1e6 * a) ** 2 / 1e6) + a**2)
LARGE = {"method": hsia.Classic(64, cognitive=9), "steps": 140}


@pytest.fixture
def shares(monkeypatch):
    """Three cores, whatever the machine has. It lists how many threads each batch was given."""
    counts, executor = [], threads.ThreadPoolExecutor
    monkeypatch.setattr(threads, "cores", lambda: 3)
    monkeypatch.setattr(threads, "ThreadPoolExecutor", lambda n: counts.append(n) or executor(n))
    return counts


@pytest.mark.slow
def test_sharing_swarms_between_cores_changes_nothing(float64, shares):
    options = {"swarms": 1501, "history": True, **LARGE}
    alone = jax.jit(lambda: hsia.solve(RUGGED, KEY, 0.1, **options))()
    assert not shares
    assert_same_bits(hsia.solve(RUGGED, KEY, 0.1, **options), alone)
    assert shares == [3]
    assert_same_bits(hsia.run(RUGGED, KEY, 0.1, **options).swarms, alone.swarms)
    assert len(shares) > 1


@pytest.mark.parametrize(("instances", "swarms"), [(751, 1), (2, 376)])
@pytest.mark.slow
def test_sharing_a_nested_vmap_between_cores_changes_nothing(shares, instances, swarms):
    def solve(key, a):
        result = hsia.solve(RUGGED, key, a, swarms=swarms, **LARGE)
        return result.objective, result.swarms

    solve_all = jax.vmap(jax.vmap(jax.grad(solve, 1, has_aux=True), (0, None)), (None, 0))
    keys, values = jax.random.split(KEY), jnp.linspace(-0.5, 0.5, instances)
    slopes, found = solve_all(keys, values)
    assert_same_bits(found, jax.jit(solve_all)(keys, values)[1])
    assert shares == [3]
    np.testing.assert_allclose(slopes[:, 0], 2 * values, atol=1e-6)


def test_sharing_between_cores_sees_values_that_the_functions_capture(shares):
    def best(a):
        problem = Problem(Real(-1, 1), lambda x, _: (x - a) ** 2 + a**2)
        return hsia.solve(problem, KEY, swarms=1000, **LARGE).objective

    values, slopes = jax.vmap(jax.value_and_grad(best))(jnp.array([0.25, 0.5]))
    np.testing.assert_allclose([values, slopes], [[0.0625, 0.25], [0.5, 1]], 1e-3)
    assert shares == [3]


@pytest.mark.slow
def test_sharing_an_experiment_between_cores_changes_nothing(shares):
    study = hsia.experiment(RUGGED, KEY, 0.1, runs=1001, swarms=1, **LARGE)
    last = hsia.solve(RUGGED, study.keys[-1], 0.1, swarms=1, **LARGE)
    assert_same_bits(instance(study.results, -1).swarms, last.swarms)
    assert shares == [2] and len(study.results.objective) == 1001


def test_under_jit_scan_and_nested_vmap(reference):
    def solve(key):
        return hsia.solve(coil_spring, key, **OPTIONS)

    @jax.jit
    def solve_all(keys):
        return jax.lax.scan(lambda _, keys: (None, jax.vmap(jax.vmap(solve))(keys)), None, keys)[1]

    keys = jax.vmap(jax.random.key)(jnp.arange(12)).reshape(2, 2, 3)
    assert_same_bits(instance(solve_all(keys), (1, 0, 1)).swarms, reference.swarms)


def test_instances_get_their_own_args_and_settings():
    problem = Problem(
        [Real(0, 9), Integer(0, 9)], lambda x, a: (x[0] - a[0]) ** 2 + (x[1] - a[1]) ** 2
    )

    def solve(first, second, inertia):
        return hsia.solve(
            problem,
            KEY,
            (first, second),
            method=hsia.Classic(inertia_end=inertia),
            swarms=3,
            steps=9,
        )

    values, inertias = jnp.array([1.0, 5.0, 8.0]), jnp.array([0.1, 0.3, 0.7])
    grid = jax.vmap(jax.vmap(solve, (None, 0, 0)), (0, None, None))(values[:2], values, inertias)
    assert_same_bits(instance(grid, (1, 2)).swarms, solve(values[1], values[2], inertias[2]).swarms)


@pytest.mark.slow
def test_sums_and_products_round_alike_in_any_batch():
    matrix = np.random.default_rng(0).normal(size=(5, 40))
    problem = Problem(
        Real(-1, 1, shape=40), lambda x, _: jnp.sum(jnp.sin(3 * x)), lambda x, _: matrix @ x - 1
    )
    options = {"method": hsia.Adaptive(polish=False), "steps": 4}
    few, many = (hsia.solve(problem, KEY, swarms=swarms, **options).swarms for swarms in (2, 130))
    assert_same_bits(few, many[:2])
    np.testing.assert_allclose(few.objective, np.sin(3 * np.asarray(few.x)).sum(1), 1e-5)


def test_random_words_are_fixed_across_versions_and_precisions(precision):
    def mix(word, salt=0):
        word = ((word ^ word >> 16) * 0x21F0AAAD + salt) % 2**32
        word = (word ^ word >> 15) * 0x735A2D97 % 2**32
        return word ^ word >> 15

    golden, left, right = 0x9E3779B9, 0, 7
    for round_ in range(1, 5):
        left, right = right, left ^ mix((right + round_) % 2**32, mix(3 + golden))
    time = mix(mix(11 + golden) + 2)
    expected = mix((left + time + 3 * golden) % 2**32, right + time * golden)

    noise = Noise(swarm_words(np.array([0, 7], np.uint32), jnp.array([3])), tick(11, 2))
    assert noise.bits(Purpose.PULL, 1, 1).item() == expected
