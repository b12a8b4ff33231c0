"""A default search of a mixed problem tests its winner against the other discrete choices."""

import itertools

import jax
import numpy as np
import pytest

import hsia_jax as hsia
from benchmarks.cases.batches import FAMILIES, instances
from hsia_jax import Binary, Evaluation, Integer, Problem, Real, Status
from hsia_jax.problems import coil_spring

from .helpers import KEY, assert_same_bits, instance

OPTIMISED = True  # the claims of equal bits are about the code that users run


def solve_all(problem, args):
    keys = jax.random.split(KEY, len(jax.tree.leaves(args)[0]))
    return keys, jax.device_get(jax.vmap(lambda key, a: hsia.solve(problem, key, a))(keys, args))


@pytest.mark.slow
def test_a_spring_in_a_sliver_is_found_with_every_key():
    """Five coils of 0.307 wire meet both limits, but only within 0.002% of one diameter."""
    diameter = np.cbrt(1.25 * 11.5e6 * 0.307**4 / (8 * 5 * 713))
    _, results = solve_all(coil_spring, {"load": np.full(40, 1013.0)})
    assert np.all(results.x["coils"] == 5) and not results.exhaustive.any()
    np.testing.assert_allclose(results.x["diameter"], diameter, rtol=1e-5)


@pytest.mark.parametrize(
    "name",
    [
        "duct",
        *(pytest.param(n, marks=pytest.mark.slow) for n in ("wall", "deck", "assets", "suppliers")),
    ],
)
def test_families_against_exact_optima(name):
    family = FAMILIES[name]
    args, optima = instances(family, 60)
    _, results = solve_all(family.problem, args)
    for i, optimum in enumerate(optima):
        assert family.is_optimal(instance(results.x, i), args[i], optimum), i


CAPACITY, FIXED = np.random.default_rng(5).uniform([[20], [5]], [[60], [30]], (2, 9))


def bulk_discounts(x, args):
    """Costs are concave, so each set of suppliers has several local optima."""
    on, amounts = x
    cost = on @ FIXED + (on * amounts + 1e-3) ** 0.7 @ args[1:]
    return Evaluation(cost, 1 - on @ amounts / args[0])


def cheapest_vertex(args):
    """At the optimum, every amount but one is zero or at a bound."""
    corners = CAPACITY * np.array(list(itertools.product([0, 0.2, 1], repeat=9)))
    designs = [corners[corners.sum(1) >= args[0]]]
    for j, capacity in enumerate(CAPACITY):
        rest = corners[corners[:, j] == 0]
        rest[:, j] = args[0] - rest.sum(1)
        designs.append(rest[(rest[:, j] >= 0.2 * capacity) & (rest[:, j] <= capacity)])
    amounts = np.concatenate(designs)
    return np.min((amounts > 0) @ FIXED + (amounts + 1e-3) ** 0.7 @ args[1:])


@pytest.mark.slow
def test_an_assignment_whose_first_basin_is_not_its_best():
    problem = Problem([Binary(shape=9), Real(0.2 * CAPACITY, CAPACITY)], bulk_discounts)
    pool = np.random.default_rng(1).uniform([40] + 9 * [2], [300] + 9 * [6], (400, 10))
    args = pool[[58, 154, 183, 390]]  # here the estimates rank the best set behind another
    _, results = solve_all(problem, np.repeat(args, 10, axis=0))
    optima = np.repeat([cheapest_vertex(row) for row in args], 10)
    np.testing.assert_allclose(results.objective, optima, rtol=1e-5)


def valley(x, shift):
    """It has far too many discrete designs to estimate, and its best lie along a narrow valley."""
    (a, b), depth = x
    return (a - 3 * b) ** 2 + (a - shift) ** 2 / 1e4 + (depth - a / 1000) ** 2 + depth


VALLEY = Problem([Integer(0, 999, shape=2), Real(0, 2)], valley)


@pytest.mark.slow
def test_a_window_of_assignments_in_a_batch_alone_and_in_run(tmp_path):
    shifts = np.float32([100, 431, 890])
    keys, results = solve_all(VALLEY, shifts)
    a = np.arange(0, 1000, 3.0)
    for shift, found in zip(shifts, results.objective, strict=True):
        least = valley(((a, a / 3), np.maximum(a / 1000 - 0.5, 0)), shift).min()
        assert found == pytest.approx(least, 1e-5)

    alone = hsia.solve(VALLEY, keys[1], shifts[1], history=True)
    assert_same_bits(instance(results, 1).swarms, alone.swarms)
    assert alone.history.best[-1] == alone.objective
    options = {"history": True, "checkpoint": tmp_path / "run.npz"}
    early = hsia.run(VALLEY, keys[1], shifts[1], callback=lambda _: True, **options)
    assert early.status == Status.STOPPED_BY_CALLBACK
    assert_same_bits(hsia.run(VALLEY, keys[1], shifts[1], **options), alone)
