"""Each interface with XLA's optimisations on, as users run it. Most modules turn them off."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult, differential_evolution

import hsia_jax as hsia
from hsia_jax import Choice, Discrete, Problem, Real, plot
from hsia_jax.scipy import particle_swarm

from .helpers import KEY, SMALL

OPTIMISED = True
WORTH = np.random.default_rng(0).integers(1, 50, (4, 8)) * 1.0


@pytest.mark.parametrize("count", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_discrete_front_is_that_of_enumeration(count):
    problem = Problem(
        hsia.Binary(shape=8),
        lambda x, _: WORTH[:count] @ x,
        lambda x, _: WORTH[3] @ x - 120,
        maximize=[False, *[True] * (count - 1)],
    )
    designs = np.array(list(itertools.product([0, 1], repeat=8)))
    values = designs[designs @ WORTH[3] <= 120] @ WORTH[:count].T
    merit = values * [-1, *[1] * (count - 1)]
    beaten = np.any(np.all(merit[:, None] >= merit, 2) & np.any(merit[:, None] > merit, 2), 0)
    front = hsia.pareto(problem, KEY)
    assert 8 < len(front) < 64 and front.objective.shape == (64, count)
    found, exact = (set(map(tuple, v.tolist())) for v in (front[:].objective, values[~beaten]))
    assert found == exact and len(found) == len(front)
    assert plot.front(front, Figure().add_subplot()).get_xlabel() == "objective[0]"


def test_ask_tell_with_cheap_constraints_and_failures_never_repeats():
    variables = {
        "n": hsia.Integer(1, 30),
        "size": hsia.Discrete([0.1, 0.7, 1.3]),
        "mode": hsia.Choice(["fast", "safe"]),
        "metal": hsia.Choice({"al": {"gain": 1}, "ti": {"gain": 2}}),
    }
    search = hsia.AskTell(
        variables,
        KEY,
        cheap_inequalities=lambda x: {"room": x["n"] * x["size"] - 9},
        maximize=True,
        steps=60,
    )
    asked = []
    while designs := search.ask():
        assert designs == search.ask()
        values = [
            x["n"] * x["size"] * x["metal"]["gain"] if x["mode"] == "safe" else math.nan
            for x in designs
        ]
        search.tell(values, {"count": np.array([x["n"] - 11 for x in designs])})
        asked += designs
    assert all(
        x["n"] * x["size"] <= 9 and type(x["n"]) is int and x["size"] in (0.1, 0.7, 1.3)
        for x in asked
    )
    assert len(set(map(str, asked))) == len(asked) == search.evaluations
    result = search.result()
    assert result.to_dict()["x"] == {"metal": "ti", "mode": "safe", "n": 6, "size": 1.3}
    assert result.objective == 6 * 1.3 * 2 and set(result.inequalities) == {"count", "room"}
    assert [design.objective for design in result.distinct(2)] == [6 * 1.3 * 2, 11 * 0.7 * 2]
    assert "room" in str(result) and not jax.config.jax_enable_x64


def test_particle_swarm_takes_plain_python_in_float64_with_scipys_fields():
    calls = []

    def cost(x, shift):
        assert type(x) is np.ndarray and x.dtype == np.float64 and x[1] == round(x[1])
        calls.append(1)
        return math.sqrt(3 - (x[0] + x[1])) * 0 + (x[0] - shift) ** 2 - x[1] if x[0] > -5 else 99.0

    call = {
        "bounds": Bounds([-9, 0.5], [9, 4.5]),
        "args": (1.25,),
        "constraints": [LinearConstraint([[1, 1]], -np.inf, 3), Bounds([-8, 0], [8, 9])],
        "integrality": [False, True],
        "rng": 1,
    }
    ours, counted = particle_swarm(cost, **call), len(calls)
    theirs = differential_evolution(cost, polish=False, **call)
    assert isinstance(ours, OptimizeResult) and set(ours) >= set(theirs)
    np.testing.assert_allclose(ours.x, [1, 2], atol=1e-9)
    assert ours.success and ours.message == theirs.message and ours.maxcv == 0
    assert ours.nfev == counted and ours.fun == cost(ours.x, 1.25) <= theirs.fun
    assert (
        ours.population.shape == theirs.population.shape and ours.population_energies[0] == ours.fun
    )
    assert [c.shape for c in ours.constr] == [c.shape for c in theirs.constr]
    assert not jax.config.jax_enable_x64


def test_args_are_judged_as_they_were_given():
    problem = Problem(Real(0, 1), lambda x, _: -x, lambda x, a: a["base"] + x - a["limit"])
    for base in 1e4 + np.random.default_rng(0).uniform(size=8):
        result = hsia.solve(problem, KEY, {"base": base, "limit": base + 0.3}, **SMALL)
        assert result.feasible and 0.298 < np.float64(result.x) <= 0.3 + 1e-6


def test_a_table_ties_with_a_limit_however_that_arrives():
    def limits(x, need):
        return [need - x["liner"]["hottest"], x["size"] - 1234.7]

    liners = {name: {"hottest": t} for name, t in zip("abc", [99.0, 120.3, 150.0], strict=True)}
    variables = {"liner": Choice(liners), "size": Discrete([1000.0, 1234.7, 1300.0])}
    problem = Problem(variables, lambda x, _: x["liner"]["hottest"] - x["size"], limits)
    for need in (120.3, jnp.float32(120.3)):
        found = hsia.solve(problem, KEY, need, **SMALL)
        assert found.feasible and found.to_dict()["x"] == {"liner": "b", "size": 1234.7}


def test_two_inequalities_with_no_room_between_them():
    def band(x, _):
        mix = 13.7 * x[0] + 9.1 * x[1] - 300
        return jnp.stack([mix, -mix])

    result = hsia.solve(Problem(Real(1, 30, shape=2), lambda x, _: x @ x, band), KEY, **SMALL)
    assert result.feasible and abs(np.float64(result.x) @ [13.7, 9.1] - 300) <= 1e-6
    assert result.objective == pytest.approx(300**2 / (13.7**2 + 9.1**2), 1e-4)
