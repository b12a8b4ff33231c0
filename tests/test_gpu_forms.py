"""The program that a GPU is given, lowered for one or run on the CPU."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import hsia_jax as hsia
from benchmarks.gpu_forms import as_on_a_gpu, counted
from hsia_jax import Integer, Problem, Real
from hsia_jax.problems import pressure_vessel
from hsia_jax.xla.devices.lockstep import with_flat_loops

from .helpers import KEY


def test_solve_and_its_gradient_lower_for_cuda_without_the_host_or_tf32():
    rows = np.random.default_rng(0).normal(size=(600, 2))
    energy = jax.custom_jvp(lambda x: jnp.sum((rows @ x) ** 2))
    energy.defjvp(lambda x, dx: (energy(*x), 2 * (rows @ x[0]) @ (rows @ dx[0])))
    problem = Problem(
        [Real(-2, 2, shape=2), Integer(0, 3, shape=8)],  # enough for dives
        lambda x, a: a * x[0][0] + x[1] @ x[1] + energy(a * x[0]),
        equalities=lambda x, a: x[0] @ x[0] - a,
    )

    def best(a):
        return hsia.solve(problem, KEY, a, swarms=4096, steps=10).objective

    exported = jax.export.export(jax.jit(jax.value_and_grad(best)), platforms=["cuda"])(
        jnp.ones(())
    )
    text = exported.mlir_module()
    assert "callback" not in text and "xla_cpu" not in text
    assert "x32x4096x" in text and "x32x128x" not in text  # one block, not the CPU's small ones
    products = [line for line in text.splitlines() if "dot_general" in line and "f32>" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_flat_loops_change_no_result_and_wait_less(float64):
    def collatz_steps(n):
        def halve_fully(state):
            n, count = lax.while_loop(
                lambda s: s[0] % 2 == 0, lambda s: (s[0] // 2, s[1] + 1), state
            )
            return jnp.where(n > 1, 3 * n + 1, n), count + (n > 1)

        return lax.while_loop(lambda state: state[0] > 1, halve_fully, (n, 0))[1]

    def by_hand(n):
        return 0 if n == 1 else 1 + by_hand(3 * n + 1 if n % 2 else n // 2)

    starts = np.arange(1, 40)
    (found,), flat = counted(jax.vmap(lambda n: with_flat_loops(collatz_steps, n)), starts)
    assert found.tolist() == list(map(by_hand, starts))
    assert 4 * flat.reads < counted(jax.vmap(collatz_steps), starts)[1].reads


@pytest.mark.slow
def test_the_forms_for_a_gpu_take_the_same_steps_and_reach_the_optimum(float64):
    def bowl(x, _):
        return jnp.sum((x[0] - 1) ** 2) + (x[1] - 2.2) ** 2

    variables, limit = [Real(-2, 2, shape=15), Integer(-9, 9)], lambda x, _: jnp.sum(x[0])
    # A particle that stays put ties with its own best, and the last bit must not break that tie.
    rounded = Problem(variables, lambda x, _: jnp.round(bowl(x, _) * 2**20), limit)

    def second_step(method):
        state = hsia.init(rounded, KEY, method=method, swarms=64, steps=40)
        return hsia.step(rounded, hsia.step(rounded, state)[0])

    methods = (hsia.Classic(max_tries=7), hsia.Adaptive())
    expected = [second_step(method) for method in methods]
    with as_on_a_gpu():
        found = [second_step(method) for method in methods]
        result = hsia.solve(Problem(variables, bowl, limit), KEY, swarms=64, steps=40)
    chex.assert_trees_all_close(found, expected, rtol=1e-9, atol=1e-9)
    assert found[0][1].discarded_share.max() > 0
    assert result.feasible and result.objective == pytest.approx(15.04, rel=1e-6)


@pytest.mark.slow
def test_the_forms_for_a_gpu_solve_a_batch_with_default_settings_and_few_reads(float64):
    solve_all = jax.vmap(lambda key: hsia.solve(pressure_vessel, key).objective)
    (found,), counts = counted(solve_all, jax.random.split(KEY, 16))
    assert found.tolist() == pytest.approx([7198.00542] * 16) and 0 < counts.reads < 300
