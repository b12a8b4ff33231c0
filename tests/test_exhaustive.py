"""By default, a small discrete problem has every design evaluated."""

import itertools
import math
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hsia_jax as hsia
from hsia_jax import Binary, Choice, Discrete, Integer, Permutation, Problem, Real, Status, Subset
from hsia_jax.problems import gear_train
from hsia_jax.variables.numbering import Grid, Numbering
from hsia_jax.variables.space import Space

from .helpers import KEY, ROOT, assert_same_bits, instance

OPTIMISED = True  # the claims of equal bits are about the code that users run
METALS = {"tin": {"price": 1.5}, "zinc": {"price": 0.7}}
EVERY_KIND = {
    "count": Integer(-3, 9),
    "fixed": Real(0.5, 0.5),
    "gauge": Discrete([0.3, 1.1, 2.9]),
    "held": Subset(6, 2),
    "metal": Choice(METALS),
    "on": Binary(),
    "order": Permutation(4),
}


def features(count, fixed, gauge, held, price, on, order, xp):
    scalars = xp.stack([count, gauge * fixed, price, on, count * gauge])
    return xp.sin(xp.concatenate([scalars, held * price, order + on * order[::-1]]))


def linear_in_features(x, weights):
    values = (x["metal"]["price"] if name == "metal" else x[name] for name in EVERY_KIND)
    objective, limit = weights @ features(*values, jnp)
    return hsia.Evaluation(objective, {"limit": limit})


PROBLEM = Problem(EVERY_KIND, linear_in_features, maximize=True)
WEIGHTS = np.random.default_rng(0).normal(size=(14, 2, 11)).astype(np.float32)


@pytest.fixture(scope="module")
def table():
    pairs, orders = itertools.combinations(range(6), 2), itertools.permutations(range(4))
    values = (range(-3, 10), [0.5], [0.3, 1.1, 2.9], np.array([*pairs]), [1.5, 0.7], [0, 1])
    designs = itertools.product(*values, np.array([*orders]))
    return np.array([features(*design, np) for design in designs])


@pytest.fixture(scope="module")
def alone():
    return hsia.solve(PROBLEM, KEY, WEIGHTS[13], history=True)


def test_the_best_designs_and_their_gradients_are_those_of_enumeration(table):
    def best(weights):
        result = hsia.solve(PROBLEM, KEY, weights)
        return result.objective, result

    slopes, results = jax.vmap(jax.grad(best, has_aux=True))(WEIGHTS)
    assert results.exhaustive.all() and results.differentiable.all()
    for weights, found, slope in zip(WEIGHTS, results.swarms.objective, slopes, strict=True):
        objective, limit = weights @ table.T
        ranked = np.argsort(np.where(limit <= 1e-6, -objective, np.inf))[:8]
        np.testing.assert_allclose(np.sort(found)[::-1], objective[ranked], rtol=1e-5)
        np.testing.assert_allclose(slope[0], table[ranked[0]], atol=1e-5)
    assert np.all((results.evaluations > len(table)) & (results.evaluations < 1.2 * len(table)))


def test_the_report_and_the_history(alone):
    assert "certain" in str(alone) and "swarms" not in str(alone) and alone.to_dict()["exhaustive"]
    history = alone.history
    assert history.best[-1] == alone.objective and np.all(np.diff(history.best) >= 0)
    assert np.all(np.diff(history.evaluations) >= 0) and history.evaluations[0] < 2000
    assert np.array_equal(history.swarm_best[:, -1], alone.swarms.objective)


@pytest.mark.slow
def test_run_equals_solve_and_is_certain_only_at_its_end(alone, tmp_path):
    options = {"history": True, "checkpoint": tmp_path / "run.npz"}
    early = hsia.run(PROBLEM, KEY, WEIGHTS[13], callback=lambda p: p.step >= 20, **options)
    assert early.status == Status.STOPPED_BY_CALLBACK and early.feasible
    assert not early.exhaustive and "certain" not in str(early) and len(early.history.best) == 20
    assert_same_bits(hsia.run(PROBLEM, KEY, WEIGHTS[13], stagnation=1, **options), alone)


def test_a_version_3_file_opens_midway(alone, tmp_path):
    path = shutil.copy(ROOT / "tests/data/scan_v3.npz", tmp_path)
    steps = []
    result = hsia.run(
        PROBLEM, KEY, WEIGHTS[13], history=True, checkpoint=path, callback=steps.append
    )
    assert steps[0].step == 30 and result.exhaustive
    assert result.objective == pytest.approx(alone.objective)


@pytest.mark.parametrize(
    "variables",
    [
        [Integer(2, 1000), Binary(shape=2)],
        [Subset(20, 3), Permutation(1), Subset(2, 2)],
        [Integer([0, 5], [2, 5]), Permutation(5)],
    ],
)
def test_a_grid_holds_each_design_once(variables):
    space, numbering = Space.of(variables), Numbering.of(variables)
    grid = Grid.of(numbering.radices, 50)
    by_row = jax.jit(jax.vmap(lambda row: grid.cells(space, space.low, row, None)))
    positions, used = by_row(np.arange(grid.rows))
    designs = np.swapaxes(positions, 1, 2)[np.asarray(used)]
    counts = (
        math.comb(len(v.labels), *v.shape)
        if isinstance(v, Subset)
        else math.factorial(*v.shape)
        if isinstance(v, Permutation)
        else np.prod(np.broadcast_to(np.ptp(v.bounds(), 0) + 1, v.shape))
        for v in variables
    )
    assert len(np.unique(designs, axis=0)) == len(designs) == math.prod(counts)
    assert grid.lanes <= 50 and np.array_equal(space.legal(designs), designs)


def test_float32_neither_hides_a_design_nor_lets_one_pass():
    """Thousands of designs are within float32's rounding of the limit, on both sides."""
    problem = Problem(
        Integer(0, 99, shape=2),
        lambda x, _: -x[0] - x[1] / 1000,
        lambda x, base: base + 1e-4 * x[0] - (1e4 + 0.00423),
    )
    for base, most in ((1e4, 42), (1e4 + 3e-4, 39), (1e4 - 4e-4, 46)):
        result = hsia.solve(problem, KEY, base)
        assert result.exhaustive and result.feasible and result.x.tolist() == [most, 99]


def test_few_designs_of_which_some_are_undefined_or_none_feasible():
    problem = Problem(Integer(0, 4), lambda x, a: jnp.sqrt(x - a[0]), lambda x, a: a[1] - x)
    cases = np.array([[2.5, 0], [0, 7], [9, 0]])
    results = jax.vmap(lambda a: hsia.solve(problem, KEY, a))(cases)
    assert results.status.tolist() == [Status.SUCCESS, Status.INFEASIBLE, Status.UNDEFINED]
    assert results.exhaustive.all() and results.x[:2].tolist() == [3, 4]
    assert np.array_equal(np.sort(results.swarms.x), np.tile(np.arange(5), (3, 1)))
    assert [design.x for design in instance(results, 0).distinct(9)] == [3, 4]
    assert "certain that none is feasible" in instance(results, 1).message


@pytest.mark.parametrize(
    ("variables", "options"),
    [
        (Integer(0, 9), {"swarms": 2}),
        (Integer(0, 9), {"steps": 5}),
        (Integer(0, 9), {"method": hsia.Classic()}),
        (Integer(0, 9, shape=9), {}),
        ([Integer(0, 9), Real(0, 1)], {}),
    ],
)
def test_swarms_search_everything_else(variables, options):
    problem = Problem(variables, lambda x, _: jnp.sum(jnp.asarray(x)) ** 2)
    assert hsia.explain(problem, **options).search == "swarms"


def test_millions_of_designs_take_the_memory_of_a_block():
    mesh = jax.make_mesh((1,), ("swarms",))
    solve = jax.jit(lambda key: hsia.solve(gear_train, key, mesh=mesh)).lower(KEY).compile()
    assert solve.memory_analysis().temp_size_in_bytes < 2**20
    result = solve(KEY)
    found = {tuple(sorted(map(float, design.x.values()))) for design in result.distinct(4)}
    assert result.exhaustive and len(result.distinct(4)) == 4 and found == {(16, 19, 43, 49)}
