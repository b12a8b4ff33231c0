"""Optima on kinks, against linear programmes and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import hsia_jax as hsia
from hsia_jax import Binary, Problem, Real
from hsia_jax.model.instance import Instance
from hsia_jax.model.model import Model

from .helpers import KEY, case

FEW = {"swarms": 2, "steps": 40}
BASIS = np.vander(np.linspace(-1, 1, 100), 4)


def solved(problem, batch, **options):
    """The results for a batch of `args`, and the gradients of their objectives."""

    def best(args):
        result = hsia.solve(problem, KEY, args, **options)
        return result.objective, result

    return jax.vmap(jax.grad(best, has_aux=True))(batch)[::-1]


def fit_by_programme(y, groups):
    """The least sum of each group's largest miss: the fit, its cost and the cost's gradient."""
    count = groups.shape[1]
    rows = np.block([[BASIS, -groups], [-BASIS, -groups]])
    found = linprog(np.r_[np.zeros(4), np.ones(count)], rows, np.r_[y, -y], bounds=(None, None))
    return found.x[:4], found.fun, np.subtract(*np.split(found.ineqlin.marginals, 2))


@pytest.mark.parametrize("norm", [pytest.param("max", marks=pytest.mark.slow), "sum"])
def test_fits_to_100_points_against_linear_programmes(norm, precision):
    batch = np.random.default_rng(0).uniform(-1, 1, (4, 100)).astype(precision)
    problem = Problem(Real(-5, 5, shape=4), lambda x, y: getattr(jnp.abs(BASIS @ x - y), norm)())
    results, slopes = solved(problem, batch)
    groups = np.ones((100, 1)) if norm == "max" else np.eye(100)
    exact = [
        np.array(column)
        for column in zip(*(fit_by_programme(y, groups) for y in batch), strict=True)
    ]
    accuracy = 2e-5 if precision == "float32" else 1e-9
    np.testing.assert_allclose(results.x, exact[0], atol=accuracy)
    np.testing.assert_allclose(results.objective, exact[1], accuracy)
    np.testing.assert_allclose(slopes, exact[2], atol=1e-3)
    assert results.differentiable.all()


@pytest.mark.slow
def test_a_lasso_in_both_modes_and_to_second_order(precision):
    lasso = Problem(Real(-5, 5, shape=6), lambda x, a: jnp.sum((x - a) ** 2 / 2 + jnp.abs(x)))
    centre = jnp.array([2, 0.4, -0.3, -1.5, 0.99, 1.01])
    free = np.diag(np.abs(centre) > 1)

    def solve(a):
        return hsia.solve(lasso, KEY, a, **FEW)

    result = solve(centre)
    assert result.differentiable and np.abs(result.x)[[1, 2, 4]].max() < 1e-10
    np.testing.assert_allclose(jax.jacfwd(lambda a: solve(a).x)(centre), free, atol=1e-4)
    np.testing.assert_allclose(jax.jacrev(lambda a: solve(a).x)(centre), free, atol=1e-4)
    curvature = jax.hessian(lambda a: solve(a).objective)(centre)
    np.testing.assert_allclose(curvature, np.eye(6) - free, atol=1e-4)


@pytest.mark.parametrize("spread", [1.0, 1e-3])
@pytest.mark.slow
def test_a_worst_case_in_a_constraint_against_every_case_written_out(spread):
    """With a small spread, all 100 cases nearly tie."""
    generator = np.random.default_rng(1)
    loads, cost = generator.uniform(0.2, 1, (100, 3)), np.array([1.0, 1.1, 0.9])
    needs = loads.sum(1) - spread * generator.uniform(0, 1, (8, 100))
    problem = Problem(
        Real(0, 9, shape=3), lambda x, _: cost @ x, lambda x, b: (b - loads @ x).max()
    )
    results, slopes = solved(problem, needs.astype(np.float32))
    for i, need in enumerate(np.float32(needs)):
        exact = linprog(cost, -loads, -need, options={"primal_feasibility_tolerance": 1e-10})
        np.testing.assert_allclose(slopes[i], -exact.ineqlin.marginals, atol=1e-3)
        assert results.multipliers.inequalities[i] == pytest.approx(
            -exact.ineqlin.marginals.sum(), 1e-3
        )
        assert results.objective[i] == pytest.approx(exact.fun, 1e-5)


@pytest.mark.slow
def test_100_tied_cases_that_stay_tied(float64):
    """The least circle around points on a circle moves with them."""
    angles = np.linspace(0, 2 * np.pi, 100, endpoint=False)
    ring = np.stack([np.cos(angles), np.sin(angles)], 1)
    problem = Problem(
        Real(-3, 3, shape=2), lambda x, a: jnp.sum((a[:2] + a[2] * ring - x) ** 2, 1).max()
    )

    def best(a):
        result = hsia.solve(problem, KEY, a, **FEW)
        return jnp.append(result.x, result.objective), result

    jacobian, result = jax.jacfwd(best, has_aux=True)(jnp.array([0.3, -0.7, 1.5]))
    np.testing.assert_allclose(jacobian, np.diag([1, 1, 3]), atol=1e-6)
    np.testing.assert_allclose(result.x, [0.3, -0.7], 1e-12)
    assert result.differentiable


SHORTFALLS = {
    "relu": jax.nn.relu,
    "clip": lambda gap: jnp.clip(gap, 0, 50),
    "clamp": lambda gap: jax.lax.clamp(0.0, gap, 50.0),
    "min": jax.checkpoint(lambda gap: -jnp.stack([-gap, 0 * gap]).min(0)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", [case(name, name, {"clip", "clamp"}) for name in SHORTFALLS])
def test_a_newsvendor_with_a_discrete_choice(name):
    """With a price of one and a penalty of 2.8, it orders the fourth largest of ten demands."""

    def cost(x, demands):
        order, is_bulk = x
        return order * (1 - is_bulk / 20) + is_bulk + 2.8 * SHORTFALLS[name](demands - order).mean()

    problem = Problem([Real(0, 20), Binary()], cost)
    demands = jnp.array([3.0, 9, 4, 12, 7, 5, 10, 8, 1, 2])

    def order(demands):
        result = hsia.solve(problem, KEY, demands, **({} if name == "relu" else FEW))
        return result.x[0], result

    slopes, result = jax.grad(order, has_aux=True)(demands)
    assert result.x == pytest.approx([8, 0], 1e-6) and result.differentiable
    np.testing.assert_allclose(slopes, demands == 8, atol=1e-4)


@pytest.mark.parametrize(
    "cost",
    [
        lambda x, a: jax.lax.fori_loop(0, 1, lambda _, s: s + jnp.abs(x - a), 0.0) + x / 3,
        lambda x, a: jnp.where(x > a, x - a, 2 * (a - x)),
    ],
)
def test_a_kink_that_is_not_followed_is_flagged(cost):
    result = hsia.solve(Problem(Real(0, 5), cost), KEY, 2.0, swarms=2, steps=200)
    assert result.x == pytest.approx(2, 1e-3) and not result.differentiable


def test_the_kink_of_a_sort_is_followed():
    def cost(x, a):
        return jnp.sort(jnp.stack([x - a, 2 * (a - x), -9.0]))[-1]

    result = hsia.solve(Problem(Real(0, 5), cost), KEY, 2.0, swarms=2, steps=200)
    assert result.x == pytest.approx(2, 1e-3) and result.differentiable


@pytest.mark.slow
def test_a_long_chain_of_kinks_is_solved_without_following_them():
    def distance(x, a):
        return functools.reduce(jnp.maximum, [x - a, *(a - x - k for k in range(40))])

    result = hsia.solve(hsia.Problem(hsia.Real(0, 1), distance), KEY, 0.3, swarms=2, steps=100)
    assert result.x == pytest.approx(0.3, abs=1e-4) and not result.differentiable


def test_a_smooth_model_has_no_kinks():
    def cost(x, a):
        real, count = x
        soft = jax.nn.logsumexp(real) + jax.nn.softplus(real) @ jax.nn.softmax(real)
        return soft + jnp.linalg.norm(real) + jnp.maximum(count, 2) * jnp.abs(a)

    problem = Problem([Real(0, 1, shape=3), hsia.Integer(0, 5)], cost)
    assert not Model.of(Instance.of(problem, 1.0)).functions.kinks
