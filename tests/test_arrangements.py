"""Permutations and subsets."""

import collections
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import hsia_jax as hsia
from benchmarks.cases import arrangements
from hsia_jax import Integer, Permutation, Problem, Real, Subset
from hsia_jax.local.neighbours import rearrangements
from hsia_jax.variables.arrangements import Kind

from .helpers import KEY

PARTS = {
    name: {"mass": mass} for name, mass in zip("abcde", [5.0, 1.0, 4.0, 2.0, 3.0], strict=True)
}
VARIABLES = {"n": Integer(0, 3), "order": Permutation(list("wxyz")), "parts": Subset(PARTS, 2)}


def cost(x, _):
    return x["n"] + x["order"] @ jnp.array([1, 3, 4, 2]) + x["parts"]["mass"].sum()


MIXED = Problem(VARIABLES, cost, lambda x, _: 5.5 - x["parts"]["mass"].sum())


@pytest.mark.parametrize("method", [hsia.Adaptive(patience=2), hsia.Classic()])
def test_all_values_are_equally_likely_at_first_and_stay_legal(method):
    state = hsia.init(MIXED, KEY, method=method, swarms=100, steps=30)
    for part, count in ((slice(1, 5), 24), (slice(5, 7), 10)):
        seen = collections.Counter(
            map(tuple, np.reshape(state.position, (-1, 7))[:, part].tolist())
        )
        assert len(seen) == count and stats.chisquare([*seen.values()]).pvalue > 1e-3
    for _ in range(30):
        state = hsia.step(MIXED, state)[0]
        order, parts = np.split(np.reshape(state.position, (-1, 7))[:, 1:], [4], 1)
        assert np.all(np.sort(order) == np.arange(4))
        assert np.all((parts[:, 0] >= 0) & (parts[:, 0] < parts[:, 1]) & (parts[:, 1] < 5))


def test_the_neighbours_are_those_of_the_textbook():
    def found(variable, items, kind, lanes):
        draws = np.repeat([[0.0, 0.0], [0.0, 0.9]], lanes, 1)
        position, kinds = jnp.array(items, float), np.full(2 * lanes, kind)
        designs, _ = rearrangements(variable, slice(0, len(items)), position, kinds, draws)
        return set(map(tuple, designs.tolist()))

    order, expected = [3, 0, 4, 1, 2], collections.defaultdict(set)
    for i, j in itertools.permutations(range(5), 2):
        swapped, moved, (a, b) = list(order), list(order), sorted((i, j))
        swapped[i], swapped[j] = order[j], order[i]
        moved.insert(j, moved.pop(i))
        expected[Kind.SWAP].add(tuple(swapped))
        expected[Kind.INSERTION].add(tuple(moved))
        expected[Kind.REVERSAL].add((*order[:a], *order[a : b + 1][::-1], *order[b + 1 :]))
    assert {kind: found(Permutation(5), order, kind, 10) for kind in Kind} == expected
    exchanges = {s for s in itertools.combinations(range(7), 3) if len({1, 2, 5} - set(s)) == 1}
    assert found(Subset(7, 3), [1, 2, 5], 0, 12) == exchanges


def test_labels_starts_and_checkpoints(tmp_path):
    start = {"n": 0, "order": ["z", "x", "w", "y"], "parts": ["d", "c"]}
    options = {"method": hsia.Classic(4, 1), "swarms": 1, "steps": 1, "start": start}
    for _ in range(2):
        result = hsia.run(MIXED, KEY, checkpoint=tmp_path / "run.npz", **options)
        assert result.to_dict()["x"] == start | {"parts": ["c", "d"]}
    assert result.x["order"].tolist() == [3, 1, 0, 2] and result.x["order"].dtype == jnp.int32
    assert result.x["parts"]["mass"].tolist() == [4, 2] and "parts[1]" in str(result)
    for wrong in ({"order": list("wwyz")}, {"order": [0, 1, 2, 2]}, {"parts": ["a", "a"]}):
        with pytest.raises(ValueError, match="does not allow"):
            hsia.solve(MIXED, KEY, start=start | wrong)
    assert Permutation([0, 90, 0]).encode([90, 0, 0]).tolist() == [1, 0, 2]
    assert Subset(6, 3).legal(jnp.array([[5.0, 5.0, 0.0]])).tolist() == [[0, 4, 5]]


def test_ask_tell():
    search = hsia.AskTell(
        {"order": Permutation(6), "pick": Subset(list("abcde"), 2)}, KEY, steps=30
    )
    while designs := search.ask():
        search.tell([x["order"] @ np.arange(6) + sum(map(ord, x["pick"])) for x in designs])
    assert search.result().to_dict()["x"] == {"order": [5, 4, 3, 2, 1, 0], "pick": ["a", "b"]}


@pytest.mark.slow
def test_the_best_assets_and_the_gradient_of_their_variance():
    problem, instance = arrangements.best_assets(12, 3)
    covariance, least = instance(0)

    def variance(scale):
        return hsia.solve(problem, KEY, scale * covariance).objective

    assert jax.value_and_grad(variance)(2.0) == pytest.approx((2 * least, least), 1e-4)


@pytest.mark.parametrize(("family", "size"), [("assignment", 12), ("tour", 14)])
def test_orders_against_exact_solvers(family, size):
    problem, instance = getattr(arrangements, family)(size)
    args, optimum = instance(0)
    assert hsia.solve(problem, KEY, args, swarms=2).objective == pytest.approx(optimum)


def test_arrangements_that_leave_no_choice():
    variables = [Permutation(1), Subset(2, 2), Real(0, 1)]
    problem = Problem(variables, lambda x, _: x[0].sum() + x[1].sum() + x[2])
    assert hsia.solve(problem, KEY, swarms=1, steps=2).objective == 1
