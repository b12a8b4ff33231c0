"""The program that a GPU is given, lowered for one or run on the CPU."""

import chex
import jax
import jax.numpy as jnp
import pytest

import hsia_jax as hsia
from benchmarks.gpu_forms import as_on_a_gpu, conditions_read
from hsia_jax import Integer, Problem, Real
from hsia_jax.problems import pressure_vessel

from .helpers import KEY


def test_solve_and_its_gradient_lower_for_cuda_without_the_host():
    problem = Problem(
        [Real(-2, 2, shape=2), Integer(0, 3, shape=8)],  # enough for dives
        lambda x, a: a * x[0][0] + x[1] @ x[1],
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
    with as_on_a_gpu():
        (found,), reads = conditions_read(solve_all, jax.random.split(KEY, 16))
    assert found.tolist() == pytest.approx([7198.00542] * 16) and 0 < reads < 16 * 80
