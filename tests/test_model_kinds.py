"""If JAX can evaluate a model, it is solved, saved and, where it has a derivative, differentiated.

Each kind is a rising function `f(x, a)`. The least `x` with `f >= 0` has a closed form in `a`.
"""

import math
from typing import NamedTuple

import diffrax
import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import io_callback
from jax.scipy import special
from scipy import stats

import hsia_jax as hsia

from .helpers import KEY, assert_same_bits, case

A = 0.3
OPTIONS = {"method": hsia.Adaptive(8), "swarms": 2, "steps": 10}
SPRINGS = np.array([[2.0, -1.0], [-1.0, 1.0]])


def ode(x, a):
    term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
    control = diffrax.PIDController(1e-6, 1e-8)
    path = diffrax.diffeqsolve(
        term, diffrax.Bosh3(), 0.0, 1.0, 0.1, 1.0, x, stepsize_controller=control
    )
    return a - path.ys[0]


def linear_solve(x, a):
    return 2 - jnp.linalg.solve(x * SPRINGS, jnp.array([0, a]))[1]


def eigenvalues(x, a):
    return -a - jnp.linalg.eigvals(jnp.array([[0.0, 1.0], [-4.0, -x]])).real.max()


@jax.custom_vjp
def cube(x):
    return jax.pure_callback(lambda x: x**3, x, x, vmap_method="expand_dims")


def _cube_backward(x, cotangent):
    slope = jax.pure_callback(lambda x: 3 * x**2, x, x, vmap_method="expand_dims")
    return (slope * cotangent,)


cube.defvjp(lambda x: (cube(x), x), _cube_backward)


def unmapped_callbacks(x, a):
    return jax.pure_callback(np.subtract, x, io_callback(np.sqrt, x, x), a)


def fixed_to_float32(x, a):
    def add(_, total):
        return total + x * a

    return jax.lax.fori_loop(0, 4, add, jnp.zeros((), jnp.float32)) - 1


DRAW = float(jax.random.uniform(jax.random.key(3)))


class Kind(NamedTuple):
    limit: object
    best: float
    slope: float | None  # of `best` in `a`, if JAX has the derivatives for it


KINDS = {
    "ode": Kind(ode, -math.log(A), -1 / A),
    "linear solve": Kind(linear_solve, A, 1),
    "eigenvalues": Kind(eigenvalues, 2 * A, 2),
    "special function": Kind(
        lambda x, a: special.betainc(2.5, 2.5, x / 2) - a,
        2 * stats.beta.ppf(A, 2.5, 2.5),
        2 / stats.beta.pdf(stats.beta.ppf(A, 2.5, 2.5), 2.5, 2.5),
    ),
    "complex numbers under checkpoint": Kind(
        jax.checkpoint(lambda x, a: jnp.abs(a + 1j * x) - 0.5), 0.4, -A / 0.4
    ),
    "custom_vjp with one derivative": Kind(
        lambda x, a: cube(x) - a, A ** (1 / 3), A ** (-2 / 3) / 3
    ),
    "interpolation": Kind(
        lambda x, a: jnp.interp(x, jnp.array([0, 0.1, 2]), jnp.array([0, 0.2, 1.15])) - a, 0.3, 2
    ),
    "assertion": Kind(lambda x, a: equinox.error_if(x, x < 0, "negative") - a, A, 1),
    "callbacks": Kind(unmapped_callbacks, A**2, None),
    "random key": Kind(lambda x, a: x - a * jax.random.uniform(jax.random.key(3)), A * DRAW, DRAW),
    "fixed to float32": Kind(fixed_to_float32, 0.25 / A, -0.25 / A**2),
}
SLOW = {"ode", "linear solve", "random key", "eigenvalues", "special function", "callbacks"}


@pytest.mark.parametrize("name", [case(name, name, SLOW) for name in KINDS])
def test_solve_run_and_grad(name, tmp_path):
    limit, best, slope = KINDS[name]

    def model(x, a):
        return hsia.Evaluation(x, -limit(x, a), outputs=2 * x + a)

    def outcome(a):
        result = hsia.solve(problem, KEY, a, **OPTIONS)
        return result.objective + result.x + result.outputs, result

    problem = hsia.Problem(hsia.Real(0.01, 1.9), model)
    gradient, result = jax.grad(outcome, has_aux=True)(A)
    assert result.feasible and result.x == pytest.approx(best, 1e-3)
    assert result.differentiable == (slope is not None)
    if slope is not None:
        assert gradient == pytest.approx(4 * slope + 1, 1e-2)
    assert np.isfinite(gradient)

    if name not in ("callbacks", "random key", "linear solve"):  # `run` compiles it all again
        return
    path = tmp_path / "run.npz"
    hsia.run(problem, KEY, A, checkpoint=path, time_limit=0, **OPTIONS)
    resumed = hsia.run(problem, KEY, A, checkpoint=path, **OPTIONS)
    assert_same_bits(resumed.swarms, result.swarms)


def test_an_input_without_a_derivative_spoils_no_other():
    def cost(x, args):
        noise = jax.random.normal(args["key"]) * jax.random.uniform(jax.random.key(args["seed"]))
        return (
            (x - args["centre"]) ** 2
            + 3 * args["centre"]
            + special.betainc(args["a"], 1.0, 0.5)
            + noise
        )

    def best(numbers):
        args = numbers | {"key": jax.random.key(0), "seed": 3}
        result = hsia.solve(hsia.Problem(hsia.Real(0, 2), cost), KEY, args, **OPTIONS)
        return result.objective + result.x, result.differentiable

    slopes, differentiable = jax.grad(best, has_aux=True)({"centre": 1.0, "a": 2.0})
    assert slopes == {"centre": pytest.approx(4, 1e-2), "a": 0} and not differentiable


@pytest.mark.slow
def test_no_tracer_leaks():
    problem = hsia.Problem(hsia.Real(0, 1), lambda x, _: x)
    with jax.checking_leaks():
        assert jax.eval_shape(lambda key: hsia.solve(problem, key).x, KEY).shape == ()
        for variables in (hsia.Integer(0, 9), [hsia.Integer(0, 99), hsia.Real(0, 1)]):
            other = hsia.Problem(variables, lambda x, _: jnp.sum(jnp.array(x)))
            assert jax.eval_shape(lambda k, p=other: hsia.solve(p, k).objective, KEY).shape == ()
        assert jax.eval_shape(lambda key: hsia.init(problem, key).step, KEY).shape == ()


@pytest.mark.slow
def test_with_jit_disabled():
    problem = hsia.Problem(hsia.Real(0, 3), lambda x, _: (x - 2.5) ** 2, lambda x, _: x - 2)
    with jax.disable_jit():
        assert hsia.solve(problem, KEY, swarms=2, steps=5).x == pytest.approx(2, 1e-5)


@pytest.mark.slow
def test_strict_jax_settings():
    variables = {
        "v": hsia.Real(0, 2, shape=3),
        "n": hsia.Discrete([1, 2, 5.5], shape=2),
        "c": hsia.Choice({"a": {"p": 1.0}, "b": {"p": 2.0}}),
    }

    def best(total):
        def model(x, total):
            cost = x["v"] @ x["v"] + x["n"].sum() + x["c"]["p"]
            return hsia.Evaluation(cost, equalities=x["v"].sum() - total, outputs=x["v"][0])

        problem = hsia.Problem(variables, model, lambda x, _: x["v"] - 1.5)
        start = {"v": [1, 1, 1], "n": [1, 2], "c": "b"}
        result = hsia.solve(problem, KEY, total, start=start, **OPTIONS)
        return result.objective + result.outputs

    with jax.numpy_rank_promotion("raise"), jax.checking_leaks():
        assert jax.value_and_grad(best)(3.0) == pytest.approx((7, 2 + 1 / 3), 1e-3)
