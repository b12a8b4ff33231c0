"""Trading quality for time, and working from a design that is given."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hsia_jax as hsia
from benchmarks.cases.linear import knapsack
from hsia_jax import Binary, Choice, Evaluation, Integer, Problem, Real, Status
from hsia_jax.model.instance import Instance
from hsia_jax.model.model import Model
from hsia_jax.model.piece import as_sqp_sees
from hsia_jax.nlp.jacobian import jacobian_cost
from hsia_jax.problems import gear_train, pressure_vessel
from hsia_jax.runs import chunks
from hsia_jax.variables.start import encode_start

from .helpers import KEY, assert_same_bits

METALS = {"steel": {"price": 2.0}, "brass": {"price": 5.0}}


def rods(x, load):
    area = x["count"] * x["radius"] ** 2
    return Evaluation(x["metal"]["price"] * area, {"stress": load / area - 1}, None, {"area": area})


RODS = Problem({"count": Integer(1, 4), "metal": Choice(METALS), "radius": Real(1, 5)}, rods)
IN_USE = {"count": 2, "metal": "brass", "radius": 3.0}


def test_a_design_is_evaluated_as_it_is():
    result = hsia.evaluate(RODS, IN_USE, 9.0)
    assert (result.objective, result.inequalities["stress"], result.outputs["area"]) == (
        90,
        -0.5,
        18,
    )
    assert result.feasible and result.to_dict()["x"] == IN_USE and not result.settled
    assert str(result).startswith("feasible: objective 90, as given") and "stress" in str(result)
    broken = hsia.evaluate(RODS, IN_USE, 36.0)
    assert broken.status == Status.INFEASIBLE and broken.violation == pytest.approx(1, 1e-4)
    assert broken.message == "The design is not feasible. Broken: stress."


def test_an_evaluation_is_mapped_and_has_the_derivatives_of_the_model():
    def stress(radius, load):
        result = hsia.evaluate(RODS, IN_USE | {"radius": radius}, load)
        return result.inequalities["stress"], result.feasible

    mapped = jax.vmap(jax.grad(stress, (0, 1), has_aux=True), (0, None))
    (by_radius, by_load), feasible = jax.jit(mapped)(jnp.array([3.0, 2, 7]), 9.0)
    assert feasible.tolist() == [True, False, False]  # the last is out of bounds
    np.testing.assert_allclose([by_radius[:2], by_load[:2]], [[-1 / 3, -9 / 8], [1 / 18, 1 / 8]])


@pytest.mark.parametrize(
    ("design", "words"),
    [
        (IN_USE | {"count": 2.5}, "'count' the value 2.5"),
        (IN_USE | {"metal": "tin"}, "'metal' the value 'tin'"),
        ({"count": 2}, "a value for each of: count, metal, radius"),
        ([IN_USE, IN_USE], "exactly one design"),
    ],
)
def test_an_illegal_design_is_refused_by_name(design, words):
    with pytest.raises(ValueError, match=words):
        hsia.evaluate(RODS, design, 9.0)


def test_a_start_is_only_polished(tmp_path):
    """It stays in its own basin, though the other is deeper."""
    wells = Problem(Real(-2, 2), lambda x, tilt: (x**2 - 1) ** 2 + tilt * x)
    options = {"steps": 0, "start": 0.9, "effort": 0.1}
    result = hsia.solve(wells, KEY, 0.1, **options)
    assert result.x == pytest.approx(np.roots([4, 0, -4, 0.1]).max(), 1e-4)
    assert result.evaluations < 100 and hsia.explain(wells, 0.1, steps=0).search == "polish"
    for _ in range(2):
        assert_same_bits(result, hsia.run(wells, KEY, 0.1, checkpoint=tmp_path / "a", **options))


def test_a_start_may_have_gaps():
    nested = {"a": [Real(0, 9), Integer(0, 9, shape=2)], "b": Choice([None, "x"])}
    starts = [{"a": [None, [1, 2]]}, {"b": None}]
    gap = np.nan
    np.testing.assert_equal(encode_start(nested, starts), [[gap, 1, 2, gap], [gap, gap, gap, 0]])
    with pytest.raises(ValueError, match="any of"):
        encode_start(nested, {"c": 1})


@pytest.mark.parametrize("budget", [{"swarms": 1, "steps": 1, "method": hsia.Classic()}, {}])
def test_the_search_fills_the_gaps(budget):
    """Only the start finds the needle in a step, and only the search can find the rest."""
    problem = Problem(
        [Real(0, 1e4), Integer(0, 1)], lambda x, _: jnp.minimum(abs(x[0] - 777), 1) - x[1]
    )
    result = hsia.solve(problem, KEY, start=[777.0, None], **budget)
    assert result.objective == -1 and result.x == [777, 1]


@pytest.mark.parametrize("case", [(pressure_vessel, None), (knapsack(40).problem, np.ones(40))])
def test_the_counted_work_follows_the_effort(case):
    def work(effort):
        plan = hsia.explain(*case, effort=effort)
        return plan.algorithm.jobs * plan.algorithm.work

    for effort in (0.01, 0.1, 100):
        assert work(effort) == pytest.approx(effort * work(1), 0.2)


def test_an_enumeration_gives_way():
    plans = (hsia.explain(gear_train, effort=effort) for effort in (1, 0.01))
    assert [plan.search for plan in plans] == ["enumeration", "swarms"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"effort": 0}, "steps=0"),
        ({"effort": np.nan}, "finite"),
        ({"effort": "high"}, "plain number"),
        ({"effort": 1e9}, "at most"),
        ({"gap": -1}, "not negative"),
        ({"effort": 2, "swarms": 1, "steps": 1}, "Leave out one"),
        ({"steps": 0}, "only polishes a `start`"),
    ],
)
def test_a_wrong_budget_is_refused(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        hsia.solve(gear_train, KEY, **options)


@pytest.mark.slow
def test_a_gap_and_a_start_shorten_branch_and_bound():
    problem, draw, by_hand = knapsack(30)
    values = np.float32(draw(np.random.default_rng(0)))
    solve = functools.partial(hsia.solve, problem, KEY, values)
    exact, rough = solve(start=np.ones(30)), solve(gap=0.03)
    assert exact.objective == pytest.approx(by_hand(np.float64(values)))
    assert rough.settled and 0 < rough.gap <= 0.03 and rough.bound <= exact.objective
    assert max(5 * rough.evaluations, solve(start=exact.x).evaluations) < exact.evaluations


def test_a_polish_that_does_not_fit_is_cut_short_and_a_resumed_one_is_not(tmp_path, monkeypatch):
    """Each reading of this clock takes a second, and any polish is taken to be long."""
    monkeypatch.setattr(chunks.time, "monotonic", itertools.count(0.0).__next__)
    monkeypatch.setattr(chunks, "_SLOWEST", 1e3)
    problem = Problem(Binary(shape=12), lambda x, _: jnp.sin(x @ np.sqrt(np.arange(12))))
    run = functools.partial(hsia.run, problem, KEY, swarms=1, steps=1, checkpoint=tmp_path / "a")
    early, late = run(time_limit=0), run(time_limit=0)
    assert (early.status, late.status) == (Status.TIME_LIMIT, Status.SUCCESS)
    assert early.evaluations < late.evaluations and late.objective <= early.objective


def test_scalars_and_keys_of_any_kind_share_a_program():
    traced = []

    def finish(task, found):
        traced.append(task.plan.search)
        return found.incumbents.rows

    problem = Problem(Integer(0, 9), lambda n, args: (n - args[0]) ** args[1])
    options = hsia.plan.options.Options.of(problem)
    kinds = [(0.1, 2), (np.float32(1), np.int32(2)), (jnp.float32(1), np.int64(2))]
    for args, key in itertools.product(kinds, (KEY, jax.random.PRNGKey(0))):
        hsia.solver.solve.search_and_finish(problem, key, args, options, finish)
    assert traced == ["enumeration"]


@pytest.mark.slow
def test_a_solve_inside_a_model():
    """The follower buys 10 - p, so the leader's best price is halfway from its cost to 10."""
    follower = Problem(Real(0, 20), lambda q, p: (p - 10) * q + q**2 / 2)

    def profit(price, cost):
        return (price - cost) * hsia.solve(follower, KEY, price, swarms=1, steps=5).x

    leader = Problem(Real(0, 10), profit, maximize=True)
    assert hsia.solve(leader, KEY, 2.0, swarms=1, steps=5).x == pytest.approx(6, 1e-3)


def test_a_piece_with_many_kinks_is_differentiated_forward_and_counted_so():
    """In reverse, each kink would cost a sweep."""
    rows = np.random.default_rng(0).normal(size=(200, 8))
    problem = Problem(Real(-1, 1, shape=8), lambda x, _: jnp.sin(jax.nn.relu(rows @ x).sum()))
    model = Model.of(Instance.of(problem, None))
    assert (jacobian_cost(model), jacobian_cost(as_sqp_sees(model))) == (1 + 1, 1 + 8)
