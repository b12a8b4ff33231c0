"""Which limits conflict, against enumeration and linear programmes."""

import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import hsia_jax as hsia
from hsia_jax import Evaluation, Integer, Problem, Real
from hsia_jax.problems import coil_spring

from .helpers import KEY
from .test_reuse import no_compiling

GROUPS = {"a": [0], "b": [1], "c": [2, 3], "d": [4], "e": [5], "f": [6]}
GRID = np.array(list(itertools.product(range(-4, 5), repeat=3)))


def limits(x, args):
    values = args[0] @ x - args[1]
    return {name: values[np.array(rows)] for name, rows in GROUPS.items()}


def by_enumeration(rows, bounds, hard, loose):
    values = GRID @ rows.T - bounds
    return max(
        values[:, loose].max(1, initial=0)[(values[:, hard] <= 0).all(1)].min(initial=np.inf), 0
    )


def by_programme(rows, bounds, hard, loose):
    matrix = np.c_[rows[hard + loose], [0] * len(hard) + [-1] * len(loose)]
    found = linprog([0, 0, 0, 1], matrix, bounds[hard + loose], bounds=[(-4, 4)] * 3 + [(0, None)])
    return found.fun if found.success else np.inf


@pytest.mark.parametrize(
    ("kind", "least"),
    [(Integer, by_enumeration), pytest.param(Real, by_programme, marks=pytest.mark.slow)],
)
def test_random_linear_systems(kind, least):
    problem, seen = Problem(kind(-4, 4, shape=3), lambda x, _: x.sum(), limits), set()
    options = {"swarms": 2, "steps": 30} if kind is Real else {}

    def miss(hard, loose=()):
        return least(*args, *([i for n in names for i in GROUPS[n]] for names in (hard, loose)))

    for seed in range(14):
        generator = np.random.default_rng(seed)
        args = generator.normal(size=(7, 3)), generator.normal(-0.2 * seed, 1, 7)
        with no_compiling() if seed else np.errstate():
            found = hsia.conflicts(problem, KEY, args, **options)
        exact = [miss(GROUPS.keys() - {name}, [name]) for name in GROUPS]
        np.testing.assert_allclose(list(found.relaxation.values()), exact, 1e-3, 1e-4)
        assert bool(found.minimal) == (miss(GROUPS) == np.inf)
        if found.minimal:
            assert miss(found.minimal) == np.inf
            assert all(miss(set(found.minimal) - {name}) == 0 for name in found.minimal)
            assert ("heuristic" if kind is Real else "certain") in str(found)
        seen.add((bool(found.minimal), bool(np.isfinite(exact).any())))
    assert seen == {(False, True), (True, True), (True, False)}


@pytest.mark.slow
def test_a_spring_that_must_be_too_short():
    """The amounts come from a dense grid."""
    for seed in range(3):
        found = hsia.conflicts(coil_spring, jax.random.key(seed), {"max_length": 3.0})
        assert found.minimal == ("free_length", "stress", "travel")
        amounts = [found.relaxation[name] for name in found.minimal]
        np.testing.assert_allclose(amounts, [0.307, 85000, 0.215], 0.01)


def test_equalities_lists_and_several_objectives():
    def model(x, _):
        return Evaluation([x[0], x[1]], {"caps": [x[0] - 2, x[1] - 3]})

    problem = Problem(Integer(0, 9, shape=2), model, None, lambda x, _: x.sum() - 8)
    found = hsia.conflicts(problem, KEY)
    assert found.relaxation == {"caps": 2, "h": 3} and found.minimal == ("caps", "h")


@pytest.mark.slow
def test_no_constraints_an_undefined_model_and_bad_calls():
    assert "no limits conflict" in str(hsia.conflicts(Problem(Integer(0, 3), lambda n, _: n), KEY))
    problem = Problem(Integer(0, 3), lambda n, a: n * a, lambda n, _: 9 - n)
    assert "NaN" in str(hsia.conflicts(problem, KEY, np.nan))
    assert "The limit g cannot hold within" in str(hsia.conflicts(problem, KEY, 1.0))
    assert "`conflicts`" in hsia.solve(problem, KEY, 1.0).message
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda a: hsia.conflicts(problem, KEY, a))(1.0)
