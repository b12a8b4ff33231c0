"""Repair and polish."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import hsia_jax as hsia
from hsia_jax import Binary, Discrete, Integer, Problem, Real
from hsia_jax.nlp.qp import project

from .helpers import KEY, SMALL

pytestmark = pytest.mark.usefixtures("float64")


def test_projection_agrees_with_scipy_on_degenerate_systems():
    generator, solve, outcomes = np.random.default_rng(0), jax.jit(project), set()
    for _ in range(60):
        rows = generator.integers(-2, 3, (9, 4)).astype(float)
        rows[1], rows[2] = rows[0], rows[3] + rows[4]
        centre = rows @ generator.normal(size=4)
        lower = centre - generator.choice([0, 1, np.inf], 9)
        upper = np.maximum(lower, centre + generator.choice([0, 1, 1, 1, -1], 9) * rows.any(1))
        point, scale = 3 * generator.normal(size=4), 10 ** generator.uniform(-6, 6, 9)
        found = solve(point, rows * scale[:, None], lower * scale, upper * scale)

        limits = optimize.LinearConstraint(rows, lower, upper)
        possible = optimize.milp(np.zeros(4), constraints=limits, bounds=(-np.inf, np.inf)).success
        outcomes.add(possible)
        assert found.consistent == possible
        if possible:  # the KKT conditions prove that it is the nearest point
            values, prices = rows @ found.point, found.multipliers * scale
            assert np.all((values >= lower - 1e-9) & (values <= upper + 1e-9))
            np.testing.assert_allclose(point - found.point, rows.T @ prices, atol=1e-8)
            np.testing.assert_allclose(values[prices > 0], upper[prices > 0], atol=1e-9)
            np.testing.assert_allclose(values[prices < 0], lower[prices < 0], atol=1e-9)
    assert outcomes == {True, False}


@pytest.mark.slow
def test_awkward_equalities_end_at_rounding_level():
    def balances(x, args):
        sphere = jnp.sum(x["v"] ** 2) - 3
        return [
            sphere,
            1e6 * sphere,
            1e-6 * (x["v"][0] - x["v"][1]),
            0 * sphere,
            jnp.sum(x["on"]) - 2,
        ]

    def cost(x, args):
        return jnp.sum(x["v"]) + x["on"] @ jnp.array([3.0, 1.0, 2.0])

    problem = Problem({"v": Real(-2, 2, shape=3), "on": Binary(shape=3)}, cost, equalities=balances)
    result = hsia.solve(problem, KEY, swarms=4, steps=20)
    np.testing.assert_allclose(result.x["v"], -1, rtol=1e-8)
    assert result.x["on"].tolist() == [0, 1, 1] and abs(result.equalities[0]) < 1e-14


@pytest.mark.slow
def test_random_mixed_problems_against_enumeration():
    """Given the discrete variables, each is a linear programme that SciPy solves exactly."""
    sizes = [0.5, 0.8, 1.7, 3.0]
    variables = [Real(-2, 2, shape=3), Integer(-2, 2), Binary(), Discrete(sizes)]

    def features(x):
        return jnp.concatenate([x[0], jnp.stack([x[1], x[1] ** 2 * x[2], x[3], x[1] * x[3], 1.0])])

    problem = Problem(
        variables,
        lambda x, a: a[0] @ features(x),
        lambda x, a: a[1:5] @ features(x),
        lambda x, a: a[5] @ features(x),
    )
    data = np.random.default_rng(1).normal(size=(16, 6, 8))
    results = jax.vmap(lambda a: hsia.solve(problem, KEY, a, swarms=8, steps=20))(data)
    for a, feasible, objective in zip(data, results.feasible, results.objective, strict=True):
        best = np.inf
        for n, on, size in itertools.product(range(-2, 3), range(2), sizes):
            rest = a[:, 3:] @ [n, n**2 * on, size, n * size, 1]
            part = optimize.linprog(a[0, :3], a[1:5, :3], -rest[1:5], a[5:, :3], -rest[5:], (-2, 2))
            best = min(best, part.fun + rest[0]) if part.success else best
        assert feasible == np.isfinite(best)
        assert not feasible or objective == pytest.approx(best, abs=1e-8)


@pytest.mark.slow
def test_units_do_not_change_the_success_rate():
    from hsia_jax.problems import coil_spring as spring

    def successes(of_objective, of_stress):
        def limits(x, args):
            values = spring.inequalities(x, None)
            return values | {"stress": of_stress * values["stress"]}

        tolerance = dict.fromkeys(
            spring.inequalities({"coils": 1, "diameter": 2, "wire": 1}, None), 1e-6
        )
        problem = Problem(
            spring.variables,
            lambda x, args: of_objective * spring.objective(x, None),
            limits,
            inequality_tolerance=tolerance | {"stress": of_stress * 1e-6},
        )
        swarms = hsia.solve(problem, KEY, swarms=256, steps=60).swarms
        return jnp.mean(swarms.feasible & (swarms.objective < of_objective * 2.6586))

    rates = jax.vmap(successes)(*jnp.array([[1, 1e6, 1e-6, 1, 1], [1, 1, 1, 1e6, 1e-6]]))
    assert 0.2 < rates[0] < 0.95
    np.testing.assert_allclose(rates, rates[0], atol=0.03)


@jax.custom_jvp
def misleading(x):
    return x


misleading.defjvp(lambda primals, tangents: (primals[0], -tangents[0]))


@jax.custom_vjp
def reverse_only(x):
    return x


reverse_only.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))


def on_the_host(x):
    return jax.pure_callback(
        np.asarray, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="expand_dims"
    )


KINKS = {
    "abs": lambda x: jnp.sum(jnp.abs(x - 0.3)),
    "floor": lambda x: jnp.sum(jnp.floor(50 * (x - 0.3) ** 2)),
    "nan slope": lambda x: jnp.sum((x - 0.3) ** 2) + jnp.sqrt(0 * x[0]),
    "wrong slope": lambda x: jnp.sum((misleading(x) - 0.3) ** 2),
    "reverse only": lambda x: jnp.sum((reverse_only(x) - 0.3) ** 2),
    "loop": lambda x: jax.lax.while_loop(
        lambda v: v > 1, lambda v: v / 2 + 0.4, jnp.sum((x - 0.3) ** 2)
    ),
}


@pytest.mark.parametrize("kink", KINKS)
def test_polish_does_no_harm_at_a_kink(kink):
    problem = Problem(
        Real(-1, 1, shape=2), lambda x, args: KINKS[kink](x), lambda x, args: x[0] - 0.9
    )
    result = hsia.solve(problem, KEY, history=True, **SMALL)
    assert result.swarms.feasible.all() and result.objective < 1e-3
    assert np.all(result.swarms.objective <= result.history.swarm_best[:, -1] + 1e-14)


def test_a_callback_is_solved_by_differences_and_has_no_derivative():
    with jax.enable_x64(False):  # callbacks run in another thread, which has JAX's global setting
        problem = Problem(
            Real(0, 500), lambda x, a: on_the_host(x), lambda x, a: a - on_the_host(x) ** 2
        )
        (value, result), slope = jax.value_and_grad(
            lambda a: ((r := hsia.solve(problem, KEY, a, swarms=2, steps=30)).objective, r),
            has_aux=True,
        )(2e4)
    assert (
        result.feasible and np.float64(value) ** 2 >= 2e4 and value == pytest.approx(2e4**0.5, 1e-5)
    )
    assert slope == 0 and not result.differentiable


def test_many_real_variables():
    centre = np.linspace(-1, 2, 200)
    problem = Problem(
        Real(0, 1, shape=200),
        lambda x, args: jnp.sum((x - centre) ** 2),
        lambda x, args: jnp.sum(x) - 50,
    )
    shift = optimize.brentq(lambda s: np.clip(centre - s, 0, 1).sum() - 50, 0, 2, xtol=1e-14)
    result = hsia.solve(problem, KEY, swarms=2, steps=50)
    np.testing.assert_allclose(result.x, np.clip(centre - shift, 0, 1), atol=1e-6)
    assert result.multipliers.inequalities == pytest.approx(2 * shift)


def test_only_equalities_bring_in_repair():
    problem = Problem(Real(0, 1, shape=2), lambda x, args: x[0], lambda x, args: x[1] - 0.1)

    def evaluations(method):
        return hsia.step(problem, hsia.init(problem, KEY, method=method, swarms=1))[1].evaluations

    assert evaluations(hsia.Adaptive(10)) == 20
    # Each repair takes one or two Newton steps, with the values and two sweeps in each.
    assert 20 + 30 < evaluations(hsia.Adaptive(10, repair=True)) <= 20 + 60
