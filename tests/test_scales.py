"""Small units and huge bounds."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hsia_jax as hsia
from hsia_jax import Discrete, Integer, Problem, Real
from hsia_jax.problems import coil_spring

from .helpers import KEY, SMALL

FARADS = np.outer([1e-12, 1e-11, 1e-10, 1e-9, 1e-8], [1.0, 2.2, 4.7]).ravel()


@pytest.mark.slow
def test_limits_in_any_units_are_met_alike():
    problem = Problem(
        {"c": Discrete(FARADS), "n": Integer(0, 9), "t": Real(0.1, 9, shape=2)},
        lambda x, _: jnp.log(x["c"]) + x["n"] + x["t"][0],
        lambda x, unit: [x["c"] - 4.7e-11, (x["n"] - 3) * unit, unit * x["t"][0] - 4 * unit],
        lambda x, unit: unit * x["t"][0] * x["t"][1] - 10 * unit,
        maximize=True,
    )
    units = jnp.array([1e-15, 1e-8, 1e-3, 1.0])
    found = jax.vmap(lambda unit: hsia.solve(problem, KEY, unit, **SMALL))(units)
    assert found.feasible.all() and np.all(found.x["n"] == 3)
    assert np.all(found.x["c"] == np.float32(4.7e-11))
    np.testing.assert_allclose(found.x["t"], [[4, 2.5]] * 4, 1e-5)


def test_a_given_tolerance_stands_and_a_small_miss_is_a_miss():
    problem = Problem(Discrete(FARADS), lambda c, _: -c, lambda c, _: {"size": c - 5e-13})
    options = {"method": hsia.Classic(), "swarms": 1, "steps": 5}
    result = hsia.solve(dataclasses.replace(problem, maximize=False), KEY, **options)
    assert not result.feasible and result.to_dict()["broken"] == ["size"]
    result = hsia.solve(dataclasses.replace(problem, inequality_tolerance=1e-6), KEY, **options)
    assert result.feasible and result.x == np.float32(4.7e-8)


def test_what_is_zero_by_algebra_keeps_its_tolerance(precision):
    def in_a_loop(a, b):
        return jax.lax.fori_loop(0, 2, lambda i, _: (a + b + i) - a - b - i, a)

    def zeros(x, _):
        (a, b), n = x
        square = (a + b) ** 2 - a**2 - 2 * a * b - b**2
        return [
            square / (3 + a),
            jnp.linalg.norm(jnp.stack([square, jnp.sin(a) ** 2 + jnp.cos(a) ** 2 - 1])),
            jnp.log(jnp.exp(a) * jnp.exp(-a)),
            (0.1 * n + 0.2 * n - 0.3 * n) * 0.7,
            jnp.maximum(square, 0),
            in_a_loop(a, b) / 3,
            jnp.sum(jax.nn.softmax(x[0])) - 1,
        ]

    problem = Problem([Real(0.3, 0.7, shape=2), Integer(1, 3)], lambda x, _: x[1], zeros)
    assert hsia.init(problem, KEY, swarms=16).feasible.all()


def test_the_springs_clearance_is_not_blamed_for_a_huge_load():
    result = hsia.solve(coil_spring, KEY, {"load": 1e9}, **SMALL)
    broken = result.to_dict()["broken"]
    assert "stress" in broken and "clearance" not in broken


@pytest.mark.slow
def test_bounds_that_stand_for_no_limit():
    variables = [Real(0, 1e20), Real(-1e30, 1e30), Real(1, 1e12), Real(0, 2e11), Integer(0, 10**7)]
    centre = np.array([1.0, -2.0, 3.0, 7e10, 5.0])
    problem = Problem(
        variables,
        lambda x, _: jnp.sum((jnp.stack(x) / centre - 1) ** 2),
        lambda x, _: x[0] - 0.5,
    )
    result = hsia.solve(problem, KEY)
    np.testing.assert_allclose(result.x, [0.5, *centre[1:]], 1e-3)


def test_an_objective_of_one_element_is_a_scalar():
    problem = Problem(Integer(-2, 2, shape=(1, 1)), lambda x, _: (x - 1) ** 2)
    result = hsia.solve(problem, KEY, method=hsia.Classic(), swarms=1, steps=5)
    assert result.x == 1 and result.objective.shape == ()
