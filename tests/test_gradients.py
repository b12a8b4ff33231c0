"""Derivatives of the optimum, against closed forms and differences of whole solves."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hsia_jax as hsia
from hsia_jax import Binary, Choice, Integer, Problem, Real, problems

from . import helpers
from .helpers import KEY, SMALL
from .test_local import reverse_only


def test_vessel_cost_by_volume(precision):
    def cost(volume):
        result = hsia.solve(problems.pressure_vessel, KEY, {"volume": volume}, swarms=4, steps=150)
        return result.objective, result

    t, r = 1.125, 1.125 / 0.0193
    exact = (0.6224 * t * r + 3.1661 * t**2) / (math.pi * r**2)
    volumes = jnp.array([1.2e6, 1.296e6, 1e9, jnp.nan])
    slopes, results = jax.jit(jax.vmap(jax.grad(cost, has_aux=True)))(volumes)
    rtol = 1e-3 if precision == "float32" else 1e-6
    np.testing.assert_allclose(slopes, [exact, exact, 0, 0], rtol)
    np.testing.assert_allclose(results.multipliers.inequalities["volume"], slopes, rtol)
    assert results.differentiable.tolist() == [True, True, False, False]


@pytest.mark.slow
def test_spring_against_differences_of_whole_solves(float64):
    def outputs(constants):
        args = dict(zip(["load", "preload", "min_travel"], constants, strict=True))
        result = hsia.solve(problems.coil_spring, KEY, args, swarms=16, steps=200)
        values = [
            result.objective,
            result.x["diameter"],
            result.x["coils"],
            result.inequalities["stress"],
        ]
        return jnp.stack(values), result.differentiable

    at = jnp.array([1000.0, 300.0, 1.25])
    jacobian, differentiable = jax.jacrev(outputs, has_aux=True)(at)
    nudges = 1e-5 * jnp.diag(at)
    around, _ = jax.vmap(outputs)(at + jnp.concatenate([nudges, -nudges]))
    np.testing.assert_allclose(jacobian, (around[:3] - around[3:]).T / (2e-5 * at), 1e-6)
    assert differentiable


@pytest.mark.slow
def test_hessian_on_a_sphere(precision):
    """The greatest `a . x` on the unit sphere is `|a|`."""
    problem = Problem(
        Real(-2, 2, shape=3), lambda x, a: a @ x, equalities=lambda x, a: x @ x - 1, maximize=True
    )
    a = jnp.array([1.0, -2.0, 2.0])
    hessian = jax.hessian(lambda a: hsia.solve(problem, KEY, a, swarms=2, steps=10).objective)(a)
    rtol = 1e-3 if precision == "float32" else 1e-6
    np.testing.assert_allclose(hessian, (np.eye(3) - np.outer(a, a) / 9) / 3, rtol)


def test_every_kind_of_input(float64):
    def outputs(captured, high, price, weight):
        def cost(x, args):
            return (
                x["m"]["price"] * x["top"] + args["n"] * (x["free"] - captured * args["w"][0]) ** 2
            )

        options = {"a": {"price": -price}, "b": {"price": 1.0}}
        variables = {"m": Choice(options), "top": Real(1, high), "free": Real(-99, 99)}
        args = {"n": 3, "w": [weight], "label": "text"}
        result = hsia.solve(Problem(variables, cost), KEY, args, **SMALL)
        return jnp.stack(
            [result.objective, result.x["top"], result.x["free"], result.x["m"]["price"]]
        )

    jacobian = jax.jacfwd(lambda v: outputs(*v))(jnp.array([2.0, 5.0, 3.0, 7.0]))
    expected = [[0, -3, -5, 0], [0, 1, 0, 0], [7, 0, 0, 2], [0, 0, -1, 0]]
    np.testing.assert_allclose(jacobian, expected, atol=1e-7)


def looped(x):
    return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * x), (0, 1.0))[1]


# variables, objective, inequalities, then the objective's and the first variable's slopes at a = 2
SMOOTH = {
    "repeated limits": (
        [Real(0, 9)],
        lambda x, a: x[0] ** 2,
        lambda x, a: [a - x[0], 3 * (a - x[0]), a**2 - x[0] ** 2, 0 * x[0]],
        4,
        1,
    ),
    "switched off": (
        [Real(0, 9), Real(0, 9), Binary(), Real(0, 1)],
        lambda x, a: x[0] + a * x[1] ** 0.6 + 50 * x[2] + x[2] * (x[3] - a) ** 2,
        lambda x, a: [a**2 - x[0] - x[1], x[1] - a * x[2]],
        4,
        4,
    ),
    "no real variable": ([Integer(0, 9)], lambda x, a: (x[0] - a - 0.25) ** 2, None, 0.5, 0),
    "loop": ([Real(0, 9)], lambda x, a: looped(x[0] - 3 * a) + looped(a), None, 4, 3),
    "reverse only": ([Real(0, 9)], lambda x, a: reverse_only(x[0] - 3 * a) ** 2 + a, None, 1, 3),
}


@pytest.mark.parametrize("case", [helpers.case(x, x, {"loop", "repeated limits"}) for x in SMOOTH])
def test_degenerate_points_that_have_a_derivative(case, float64):
    *definition, of_objective, of_first = SMOOTH[case]

    def outputs(a):
        result = hsia.solve(Problem(*definition), KEY, a, **SMALL)
        return jnp.stack([result.objective, result.x[0]]), result.differentiable

    slopes, differentiable = jax.jacrev(outputs, has_aux=True)(2.0)
    np.testing.assert_allclose(slopes, [of_objective, of_first], 1e-6)
    assert differentiable


def test_points_without_a_derivative_are_flagged_and_finite(float64):
    def cost(x, a):
        return (
            (x[0] - a["centre"]) ** 2 + a["kink"] * jnp.sqrt((x[0] - 0.7) ** 2) + a["tilt"] * x[1]
        )

    problem = Problem([Real(0, 5), Real(0, 1)], cost, lambda x, a: [x[0] - a["cap"], x[0] - 3])
    columns = [
        [1.0, 0.0, 1.0, 2.0],  # smooth
        [4.0, 0.0, 1.0, 3.0],  # two limits cross
        [2.0, 0.0, 1.0, 2.0],  # a limit is reached, at no price
        [1.0, 9.0, 1.0, 2.0],  # a kink that is not followed
        [1.0, 0.0, 0.0, 2.0],  # the optimum is about to jump
    ]
    args = dict(zip(["centre", "kink", "tilt", "cap"], jnp.array(columns).T, strict=True))

    def loss(args):
        results = jax.vmap(lambda a: hsia.solve(problem, KEY, a, **SMALL))(args)
        return jnp.sum(results.objective + sum(results.x)), results.differentiable

    slopes, differentiable = jax.grad(loss, has_aux=True)(args)
    assert differentiable.tolist() == [True, False, False, False, False]
    assert all(np.all(np.abs(slope) < 10) for slope in slopes.values())
    assert slopes["centre"][0] == pytest.approx(1)


@pytest.mark.slow
def test_an_undefined_instance_puts_no_nan_into_a_shared_gradient():
    problem = Problem(Real(0, 9), lambda x, a: x * jnp.sqrt(a[0] * a[1]), lambda x, a: a[0] - x)

    def total(shared):
        results = jax.vmap(lambda own: hsia.solve(problem, KEY, (shared, own), **SMALL))(
            jnp.array([1.0, -1.0])
        )
        return jnp.sum(jnp.where(results.feasible, results.objective, 0) + results.x)

    assert jax.grad(total)(4.0) == pytest.approx(1.5 * 2 + 1, rel=1e-3)


def test_the_backward_pass_does_not_grow_with_the_search():
    def residuals(swarms, steps):
        def cost(volume):
            return hsia.solve(
                problems.pressure_vessel, KEY, {"volume": volume}, swarms=swarms, steps=steps
            ).objective

        pullback = jax.eval_shape(lambda volume: jax.vjp(cost, volume)[1], 1e6)
        return sum(leaf.size for leaf in jax.tree.leaves(pullback))

    assert residuals(2, 10) == residuals(5000, 100_000) < 2000
