"""Continuous problems that a swarm alone misses: no bounds, plateaus, either-or limits."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hsia_jax as hsia
from hsia_jax import Evaluation, Problem, Real
from hsia_jax.scipy import particle_swarm

from .helpers import KEY

OPTIMISED = True  # these searches are long
OPEN = [Real(0, np.inf), Real(-np.inf, np.inf), Real([-np.inf, 2], [-7, 3])]


def bowl(x, _=None):
    return x[0] + 4e4 / x[0] + (x[1] + 0.03) ** 2 - x[2][0] + x[2][1]


def test_infinite_bounds_are_taken():
    result = hsia.solve(Problem(OPEN, bowl), KEY)
    np.testing.assert_allclose(np.hstack(result.x), [200, -0.03, -7, 2], 1e-3)
    assert result.status == hsia.Status.SUCCESS and "work ran out" not in str(result)


def test_infinite_bounds_in_ask_tell_and_checkpoints(tmp_path):
    def search():
        return hsia.AskTell(OPEN, KEY, steps=60, checkpoint=tmp_path / "c")

    first = search()
    while designs := first.ask():
        first.tell([bowl(x) if x[0] else np.nan for x in designs])
    assert search().result().objective == pytest.approx(409, 1e-6)


def test_what_cannot_be_infinite_is_refused():
    for variable in (
        Real(np.inf, np.inf),
        Real(0, -np.inf),
        Real(0, np.nan),
        hsia.Integer(0, np.inf),
    ):
        with pytest.raises(ValueError, match="finite"):
            Problem(variable, lambda x, _: x)
    with pytest.raises(ValueError, match="finite"):
        particle_swarm(np.sum, [(0, np.inf)])


def test_free_variables_in_exponentials(float64):
    """The larger of the two is least halfway between their centres."""
    shift = 2 * np.eye(10)[1]

    def model(x, _):
        return Evaluation(
            x[10], [jnp.exp(jnp.sum((x[:10] + s) ** 2)) - x[10] for s in (shift, -shift)]
        )

    problem = Problem(Real(-np.inf, np.inf, shape=11), model)
    assert float(hsia.solve(problem, KEY).objective) == pytest.approx(np.exp(4), 1e-5)


@pytest.mark.slow
def test_amounts_in_logarithms_are_not_left_on_a_plateau(float64):
    """The least free energy of a mole is `-log(sum(exp(-energies)))`."""
    energies = np.linspace(0, 3, 9)
    problem = Problem(
        Real(-100, 100, shape=9),
        lambda x, _: jnp.exp(x) @ (energies + x),
        None,
        lambda x, _: jnp.exp(x).sum() - 1,
    )
    found = jax.vmap(lambda key: hsia.solve(problem, key).objective)(jax.random.split(KEY, 3))
    np.testing.assert_allclose(found, -np.log(np.exp(-energies).sum()), 2e-4)


@pytest.mark.slow
def test_one_machine_with_release_times_against_every_order(float64):
    generator = np.random.default_rng(0)
    hours, releases, weights = generator.uniform([1, 0, 1], [6, 12, 5], (7, 3)).T
    i, j = np.triu_indices(7, 1)

    def waiting(order):
        ends = itertools.accumulate(
            order, lambda end, k: max(end, releases[k]) + hours[k], initial=0
        )
        return weights[list(order)] @ list(ends)[1:]

    def model(start, _):
        end = start + hours
        return Evaluation(weights @ end, jnp.minimum(end[i] - start[j], end[j] - start[i]))

    result = hsia.solve(Problem(Real(releases, 60), model), KEY)
    assert float(result.objective) == pytest.approx(
        min(map(waiting, itertools.permutations(range(7))))
    )


def test_equalities_that_agree_only_within_their_tolerance(float64):
    rows = np.array([[1, 1, 0], [0, 1, 1], [1, 2, 1.0]])
    totals = np.array([3, 4, 7 + 2.7e-4])
    problem = Problem(Real(0, 9, shape=3), lambda x, _: x @ x, None, lambda x, _: rows @ x - totals)
    result = hsia.solve(problem, KEY, swarms=4, steps=5)
    assert result.feasible and np.abs(rows @ result.x - totals).max() <= 1e-4


@pytest.mark.slow
def test_a_search_that_runs_out_of_work_gives_a_call_that_helps():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]

    def rastrigin(x, _):
        y = rotation @ x - 1.3
        return jnp.sum(y**2 + 10 - 10 * jnp.cos(2 * np.pi * y))

    problem, keys = Problem(Real(-5, 5, shape=10), rastrigin), jax.random.split(KEY, 4)
    first = [hsia.solve(problem, key) for key in keys]
    assert all("its work ran out" in " ".join(str(result).split()) for result in first)
    call = re.search(r"solve\(problem, key, args, .*\)", str(first[0]))[0]
    names = {"solve": hsia.solve, "problem": problem, "args": None}
    again = [eval(call, names | {"key": key}) for key in keys]
    assert np.mean([r.objective for r in again]) < 0.7 * np.mean([r.objective for r in first])
