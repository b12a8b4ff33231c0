"""Dives, the tabu walk and the default budget, on problems beyond the swarm alone."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import hsia_jax as hsia
from benchmarks.cases import OPEN, families
from hsia_jax import Binary, Choice, Discrete, Integer, Problem, Real
from hsia_jax.local.dives.dive import Dives
from hsia_jax.local.dives.elastic_qp import Program, WorkingSet, solve_program
from hsia_jax.local.sqp import Examination, Sqp
from hsia_jax.local.walks import Walk

from .helpers import KEY, assert_same_bits, instance

OPTIMISED = True  # these searches are long
BRIEF = {"swarms": 2, "steps": 100}


def test_resumed_elastic_programs_meet_the_kkt_conditions(float64):
    generator = np.random.default_rng(0)
    solve = jax.jit(
        lambda program, working_set: solve_program(program, working_set.refactored(program.rows))
    )
    working_set, outcomes = WorkingSet.empty(5), set()
    for _ in range(150):
        rows = generator.integers(-2, 3, (11, 5)) + np.eye(11, 5) * 0.5
        rows[1] = rows[0]
        rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-9)
        centre = rows @ generator.normal(size=5) + generator.choice([0, 0, 0, 1], 11) * rows.any(1)
        lower, upper = (
            centre - generator.choice([0, 1, np.inf], 11),
            centre + generator.choice([0, 1], 11),
        )
        caps, point = generator.choice([0.7, np.inf], 11), 3 * generator.normal(size=5)
        # A working_set is only ever resumed on sides that have a limit.
        working_set = working_set._replace(sides=np.ones(5))
        found = solve(Program(point, rows, lower, upper, caps, np.full(11, 1e-11)), working_set)
        working_set = found.working_set

        hard = optimize.LinearConstraint(
            rows, *np.where(caps == np.inf, [lower, upper], [[-np.inf], [np.inf]])
        )
        possible = optimize.milp(np.zeros(5), constraints=hard, bounds=(-np.inf, np.inf)).success
        assert found.consistent == possible
        values, multipliers = rows @ found.point, np.asarray(found.multipliers)
        broken = (values > upper + 1e-8) | (values < lower - 1e-8)
        outcomes.add((possible, possible and bool(broken.any())))
        if possible:
            np.testing.assert_allclose(point - found.point, rows.T @ multipliers, atol=1e-7)
            np.testing.assert_allclose(np.abs(multipliers[broken]), caps[broken])
            assert np.all(np.abs(multipliers) <= caps + 1e-9)
            assert np.all((values >= upper - 1e-8)[multipliers > 1e-9])
            assert np.all((values <= lower + 1e-8)[multipliers < -1e-9])
    assert len(outcomes) == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "size"),
    [
        (families.knapsack, (30,)),
        (families.facility_location, (5, 9)),
    ],
)
def test_families_against_exact_solvers(family, size):
    problem, draw = family(*size)
    for seed in range(2):
        args, optimum = draw(seed)
        result = hsia.solve(problem, KEY, args, **BRIEF)
        assert result.feasible and result.objective == pytest.approx(optimum, 1e-4)


@pytest.mark.slow
def test_a_dive_through_catalogues_repeats_in_a_batch_and_has_a_gradient():
    """The lightest sizes whose flexibilities add up to a limit, with a choice of joint."""
    sizes, loads = [0.4, 0.9, 1.3, 2.9], np.linspace(1, 3, 8)

    def model(x, limit):
        flexibility = jnp.sum(loads / x["size"]) + x["joint"]["play"]
        return hsia.Evaluation(x["size"].sum() + x["joint"]["price"] + limit, flexibility - limit)

    joints = {"pin": {"play": 3.0, "price": 0.0}, "weld": {"play": 0.0, "price": 1.0}}
    problem = Problem({"size": Discrete(sizes, shape=8), "joint": Choice(joints)}, model)

    def solve(limit):
        result = hsia.solve(problem, KEY, limit, **BRIEF)
        return result.objective, result

    slopes, results = jax.vmap(jax.grad(solve, has_aux=True))(jnp.array([13.0, 11.0, 13.0]))
    designs = np.array(list(itertools.product(sizes, repeat=8)))
    for limit, found in zip([13, 11], results.objective, strict=False):
        costs = (
            designs[(loads / designs).sum(1) + joint["play"] <= limit].sum(1).min() + joint["price"]
            for joint in joints.values()
        )
        assert found == pytest.approx(min(costs) + limit)
    assert slopes.tolist() == [1, 1, 1]
    assert_same_bits(instance(results, 0), instance(results, 2))


def test_the_walk_solves_an_assignment_that_has_no_slopes():
    cost = np.random.default_rng(1).integers(1, 100, (9, 9)) * 1.0
    problem = Problem(
        Choice(range(9), shape=9),
        lambda x, _: jnp.asarray(cost)[np.arange(9), x].sum(),
        equalities=lambda x, _: jnp.sum(x[:, None] == np.arange(9), 0) - 1,
    )
    result = hsia.solve(problem, KEY, swarms=8, steps=50)
    assert result.feasible and result.objective == cost[optimize.linear_sum_assignment(cost)].sum()


def test_the_walk_crosses_a_valley_even_after_a_short_search(float64):
    case = OPEN["series_redundancy"]  # where a descent alone leaves three swarms in four short
    swarms = hsia.solve(case.problem, KEY, swarms=32, steps=50).swarms
    assert case.solved(case.vector(swarms.x)).mean() > 0.8


@pytest.mark.parametrize("has_hessian", [True, False])
@pytest.mark.slow
def test_polish_converges_on_an_ill_conditioned_problem(float64, has_hessian):
    generator = np.random.default_rng(0)
    axes = np.linalg.qr(generator.normal(size=(130, 130)))[0] * np.logspace(0, 3, 130)
    centre = generator.uniform(-1, 1, 130)

    def cost(x, _):
        value = jnp.sum(((x - centre) @ axes) ** 2) + 1
        return value if has_hessian else jax.lax.while_loop(lambda v: v < 0, lambda v: v + 1, value)

    result = hsia.solve(Problem(Real(-2, 2, shape=130), cost), KEY, swarms=1, steps=50)
    np.testing.assert_allclose(result.x, centre, atol=1e-4)


def stages(variables, objective):
    return {type(stage): stage for stage in hsia.explain(Problem(variables, objective)).stages}


def test_integers_are_relaxed_only_where_the_model_cannot_tell():
    def printing(x, _):
        jax.debug.print("{}", x)
        return x @ x

    def looping(x, _):
        return jax.lax.while_loop(lambda n: n < x.sum(), lambda n: n + 1, 0.0) + x @ x

    def indexing(x, _):
        return jnp.arange(9.0)[x.astype(int)].prod()

    integers = Integer(0, 8, shape=20)
    assert stages(integers, lambda x, _: x @ x[::-1])[Dives].relaxes
    for objective in (printing, looping, indexing):
        assert [*stages(integers, objective)] == [Walk, Examination]
    assert [*stages(Real(0, 1, shape=3), lambda x, _: x @ x)] == [Sqp]


def test_a_loop_counts_once_for_each_trip():
    def swarm_steps(trips):
        def cost(x, _):
            return jax.lax.fori_loop(0, trips, lambda _, y: jnp.sin(y), x).sum()

        state = jax.eval_shape(lambda: hsia.init(Problem(Real(0, 1, shape=10), cost), KEY))
        return state._plan.algorithm.jobs * state._plan.steps

    assert swarm_steps(1) > 4 * swarm_steps(200) >= 32 * swarm_steps(3200)


def test_a_huge_problem_needs_a_budget():
    problem = Problem(Binary(shape=100_000), lambda x, _: x.sum())
    with pytest.raises(ValueError, match=r"100,000 variables.*50,000.*budget"):
        hsia.solve(problem, KEY)
    state = jax.eval_shape(lambda: hsia.init(problem, KEY, swarms=1))
    assert state.position.shape == (1, 32, 100_000)
