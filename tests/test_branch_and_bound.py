"""Branch and bound against enumeration and HiGHS, and all that must work with it."""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import hsia_jax as hsia
from benchmarks.cases.linear import highs, knapsack, lot_sizes
from benchmarks.gpu_forms import counted
from benchmarks.random_linear import RandomModels, faults
from hsia_jax import Binary, Discrete, Evaluation, Integer, Problem, Real, Status
from hsia_jax.plan import planner
from hsia_jax.scipy.milp import to_milp

from .helpers import KEY, assert_same_bits, instance

PRICE = np.arange(1.0, 31)
PLANTS = Problem(
    [Binary(shape=30), Real(0, 10, shape=30)],
    lambda x, _: PRICE @ (x[0] * x[1]) + 0.5 * x[0].sum(),
    lambda x, need: {"need": need - x[0] @ x[1]},
)


def assert_proven(result, right):
    assert np.all(result.feasible & result.settled & (result.gap <= 1e-5))
    np.testing.assert_allclose([result.objective, result.bound], [right, right], 2e-5)


@pytest.mark.parametrize("decades", [pytest.param(0, marks=pytest.mark.slow), 6])
def test_random_models_against_highs(float64, decades):
    assert faults(RandomModels(seed=decades, decades=decades), 60) == {}


def test_the_bound_against_enumeration(float64):
    """The costs are whole, and the limits have kinks and comparisons."""

    def model(x, args, xp=jnp):
        cost, rows, limits = args
        sums = x @ rows.T
        fee = xp.where(sums[..., 0] > 2, 3, 0) - xp.abs(sums[..., 1]) + xp.minimum(sums[..., 2], 1)
        return Evaluation(x @ cost + fee, sums - limits + 9)

    rng = np.random.default_rng(0)
    args = [rng.integers(-9, 10, (80, *shape)) * 1.0 for shape in ((6,), (4, 6), (4,))]
    problem = Problem([Integer(-1, 2, shape=6), Real(0, 1)], lambda x, a: model(x[0], a))
    with pytest.warns(UserWarning, match="depends on"):
        results = jax.vmap(lambda a: hsia.solve(problem, KEY, a))(args)
    designs, right = np.array(list(itertools.product(range(-1, 3), repeat=6))), []
    for own in zip(*args, strict=True):
        found = model(designs, own, np)
        right.append(
            np.min(found.objective, where=np.all(found.inequalities <= 0, 1), initial=np.inf)
        )
    assert 0 < np.isinf(right).sum() < 40 and results.settled.all()
    np.testing.assert_allclose(results.bound, right, 1e-5, 1e-6)
    np.testing.assert_allclose(
        np.where(results.feasible, results.objective, np.inf), right, 0, 1e-6
    )


@pytest.fixture(scope="module")
def plants():
    """The third need cannot be met, and the fourth is NaN."""
    return jax.vmap(lambda need: hsia.solve(PLANTS, KEY, need))(jnp.array([35, 72, 301, np.nan]))


def test_each_instance_of_a_batch_has_its_own_proof(plants):
    assert_proven(instance(plants, slice(2)), [82, 300])
    assert plants.status.tolist() == [0, 0, Status.INFEASIBLE, Status.UNDEFINED]
    assert (
        plants.bound[2:].tolist() == [np.inf, -np.inf] and plants.gap[2:].tolist() == [np.inf] * 2
    )
    assert plants.settled[2:].tolist() == [True, False] and not plants.exhaustive.any()
    assert plants.violation[2] == pytest.approx(1, rel=1e-3)
    assert plants.multipliers.inequalities["need"][:2].tolist() == pytest.approx([4, 8])
    assert plants.unused[1][0].tolist() == [False] * 4 + [True] * 26


def test_the_proof_is_in_the_reports_and_exports(plants):
    first, infeasible = instance(plants, 0), instance(plants, 2)
    assert "by branch and bound" in str(first) and "bound 8" in " ".join(str(first).split())
    assert "3 settled" in str(plants) and "proven that no design is feasible" in infeasible.message
    assert first.to_dict()["settled"] is True and first.to_dict()["bound"] == pytest.approx(
        82, 1e-5
    )
    assert plants.to_columns()["gap"].tolist()[2:] == [np.inf] * 2


def test_other_searches_have_their_own_bounds():
    problem = Problem(
        Integer(0, 9), lambda n, _: -((n - 3.5) ** 2), lambda n, a: a - n, maximize=True
    )
    listed = jax.vmap(lambda a: hsia.solve(problem, KEY, a))(jnp.array([5.0, 10.0]))
    assert listed.bound.tolist() == [-2.25, -np.inf] and listed.gap.tolist() == [0, np.inf]
    flown = hsia.solve(problem, KEY, 5.0, swarms=1, steps=5)
    assert listed.settled.all() and (flown.bound, flown.gap, flown.settled) == (
        np.inf,
        np.inf,
        False,
    )


def test_gradients_and_a_start():
    start = [np.ones(30), np.full(30, 5.0)]
    slopes = jax.jacfwd(lambda need: hsia.solve(PLANTS, KEY, need, start=start).x[1])(35.0)
    assert slopes[:5].tolist() == pytest.approx([0, 0, 0, 1, 0])


@pytest.mark.parametrize(
    "parts",
    [
        lambda p: (jnp.maximum(p, 0), jnp.maximum(-p, 0)),
        lambda p: (jnp.where(p > 0, p, 0), -jnp.where(p < 0, p, 0)),
        lambda p: (jnp.where(p <= 0, 0, 2 * p) / 2, (jnp.abs(3 * p) / 3 - p) / 2),
    ],
)
def test_a_store_with_losses_needs_no_branching_however_it_is_written(float64, parts):
    price, total = 1.5 + np.sin(np.arange(16)), np.tri(16)

    def model(power, _):
        taken, given = parts(power)
        return Evaluation(price @ power, -jnp.cumsum(0.9 * taken - given / 0.9))

    form = to_milp(Problem(Real(-1, 2, shape=16), model)).arguments
    right = highs(
        np.r_[price, -price],
        np.c_[0.9 * total, -total / 0.9],
        low=0,
        most=np.repeat([2, 1], 16),
        whole=0,
    )
    assert optimize.milp(**form | {"integrality": 0}).fun == pytest.approx(right, 1e-6)


@pytest.mark.slow
def test_a_fee_is_not_paid_for_a_rounding_error():
    """In float32, an order that is exactly enough may fall short."""
    problem, draw, by_hand = lot_sizes(12)
    uses = np.float32([draw(np.random.default_rng(seed)) for seed in range(12)])
    results = jax.vmap(lambda use: hsia.solve(problem, KEY, use))(uses)
    assert_proven(results, [by_hand(use) for use in np.float64(uses)])


@pytest.mark.slow
def test_options_that_are_undefined_and_limits_that_are_infinite():
    problem = Problem(
        [Discrete([0, 1, 2, 4], shape=2), Real(-np.inf, np.inf)],
        lambda x, a: jnp.sum(4.5 / x[0] + x[0]) + a[0] * x[1],
        lambda x, a: [x[1] - a[1], a[2] - x[1]],
    )
    rows = np.array([[1, np.inf, 3], [-1, np.inf, 3], [1, 3, 3 + 1e-6], [-1, 2e7, -np.inf]])
    results = jax.vmap(lambda a: hsia.solve(problem, KEY, a))(rows)
    assert_proven(instance(results, np.array([0, 2])), [11.5, 11.5])
    assert results.status[1] == Status.UNBOUNDED and results.bound[1] == -np.inf
    assert results.x[1][3] == 2e7 and results.feasible[3]


@pytest.mark.slow
def test_a_run_that_runs_out_of_work_has_a_true_gap_and_resumes(tmp_path):
    problem, draw, by_hand = knapsack(40)
    values = np.float32(draw(np.random.default_rng(0)))
    seen, options = [], {"effort": 7e-4, "history": True, "checkpoint": tmp_path / "run.npz"}
    early = hsia.run(problem, KEY, values, callback=lambda now: seen.append(now) or True, **options)
    assert early.status == Status.STOPPED_BY_CALLBACK and early.objective <= seen[0].best < 0
    late, right = hsia.run(problem, KEY, values, **options), by_hand(np.float64(values))
    for result in (early, late):
        assert result.bound < right <= result.objective + 1e-3 and not result.settled
        assert np.isclose(result.gap, (result.objective - result.bound) / -result.objective, 1e-3)
    assert (
        np.all(late.history.best[1:] <= late.history.best[:-1])
        and late.history.best[-1] == late.objective
    )
    assert "before it settled" in str(late) and late.swarms.objective.tolist() == [late.objective]
    assert_same_bits(late, hsia.solve(problem, KEY, values, history=True, effort=7e-4))


@pytest.mark.slow
def test_runners_up_and_conflicts():
    assert hsia.alternatives(PLANTS, KEY, 35.0, count=2).objective.tolist() == pytest.approx(
        [82, 82.5]
    )
    few = dataclasses.replace(
        PLANTS, inequalities=lambda x, _: {"need": 35 - x[0] @ x[1], "few": x[0].sum() - 3}
    )
    found = hsia.conflicts(few, KEY)
    assert found.relaxation == pytest.approx({"need": 5, "few": 1}, 1e-4) and "certain" in str(
        found
    )


@pytest.mark.slow
def test_the_form_for_a_gpu_gives_the_same_answers_with_few_reads(float64):
    problem, draw, by_hand = lot_sizes(8)
    uses = np.array([draw(np.random.default_rng(seed)) for seed in range(8)])
    (found, nodes), counts = counted(
        jax.vmap(lambda use: ((r := hsia.solve(problem, KEY, use)).objective, r.evaluations)), uses
    )
    assert found.tolist() == pytest.approx(list(map(by_hand, uses))) and counts.reads < nodes.max()


@pytest.mark.slow
def test_a_weak_relaxation_is_left_to_local_search(monkeypatch):
    """Three of fourteen sites serve them all. The least of three distances has a bound of zero."""
    monkeypatch.setattr(planner, "BRIEF_SCAN_WORK", 0)
    monkeypatch.setattr(planner, "BRANCHING_WORK", 1e5)
    places = np.random.default_rng(0).random((14, 2))
    far = np.linalg.norm(places[:, None] - places, axis=2)
    result = hsia.solve(Problem(hsia.Subset(14, 3), lambda x, d: d[x].min(0).sum()), KEY, far)
    right = far[np.array(list(itertools.combinations(range(14), 3)))].min(1).sum(1).min()
    assert result.bound < result.objective == pytest.approx(right) and not result.settled


def test_a_large_network_goes_to_the_swarms():
    def network(x, weights):
        return functools.reduce(lambda x, w: jax.nn.relu(w @ x), weights, x).sum()

    problem = Problem(Real(0, 1, shape=40), network)
    small, large = (hsia.explain(problem, [np.eye(40)] * layers) for layers in (2, 4))
    assert (small.search, large.search) == ("branch and bound", "swarms")
    assert "many starts" in str(small) and "network" in large.reason


def test_a_real_variable_that_its_limits_pin_to_zero(float64):
    """Propagation leaves it a range of mere rounding, which must not set any scale."""

    def model(x, _):
        flow, counts = x
        return hsia.Evaluation(
            flow - counts @ np.array([5.0, 4]), [flow, flow + 2 * counts.sum() - 7]
        )

    result = hsia.solve(Problem([Real(0, 10), Integer(0, 7, shape=2)], model), KEY)
    assert result.objective == result.bound == -15 and result.settled


def test_an_empty_array_is_read():
    problem = Problem(Real(0, 1, shape=2), lambda x, none: jnp.concatenate([x, none]).sum())
    assert to_milp(problem, np.zeros(0)).arguments["c"].tolist()[:2] == [1, 1]


@pytest.mark.slow
def test_rounding_a_proven_design_crosses_no_threshold():
    """An order that should be zero, and is a millionth, would pay a whole fee."""
    problem, draw, _ = lot_sizes(20)
    rng = np.random.default_rng(0)
    uses = np.float32([draw(rng) for _ in range(100)])
    assert jax.vmap(functools.partial(hsia.solve, problem, KEY))(uses).gap.max() < 2e-5
