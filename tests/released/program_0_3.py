"""A user's program for release 0.3, with every name, argument and flag it added. Never edit it.

It asserts answers that are known without the library, and nothing that a later version may change:
no exact bits, counts of evaluations or swarms, default budgets or wording. Each part writes its
files to the current folder.
"""

import contextlib
import copy
import itertools
import json
import math
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import hsia_jax as hsia
from hsia_jax import Status


def close(found, expected, tolerance=1e-3):
    return np.allclose(found, expected, rtol=tolerance, atol=tolerance)


# Boxes hold 3 and cost 4, and crates hold 7 and cost 9.
PACKING = hsia.Problem(
    {"boxes": hsia.Integer(0, 15), "crates": hsia.Integer(0, 15)},
    lambda x, load: 4 * x["boxes"] + 9 * x["crates"],
    lambda x, load: {"load": load - 3 * x["boxes"] - 7 * x["crates"]},
)


def packing_costs(load):
    pairs = itertools.product(range(16), repeat=2)
    return sorted(
        4 * boxes + 9 * crates for boxes, crates in pairs if 3 * boxes + 7 * crates >= load
    )


def try_every_design():
    key = jax.random.key(0)
    result = hsia.solve(PACKING, key, 62.0, history=True)
    assert result.exhaustive and result.to_dict()["exhaustive"] is True
    assert result.objective == packing_costs(62)[0] == result.history.best[-1]
    assert result.swarms.objective[0] == result.objective
    assert not hsia.solve(PACKING, key, 62.0, swarms=2, steps=30).exhaustive

    hopeless = hsia.solve(PACKING, key, 151.0)
    assert hopeless.exhaustive and hopeless.status == Status.INFEASIBLE


def find_the_runners_up():
    """Each of n bars needs an area of load / n, so they cost n + load ** 2 / (100 n)."""
    key = jax.random.key(1)
    few = hsia.alternatives(PACKING, key, 62.0, count=5)
    assert few.objective.tolist() == packing_costs(62)[:5]
    assert np.all(few.feasible) and np.all(few.exhaustive)

    bars = hsia.Problem(
        {"area": hsia.Real(1.0, 50.0), "bars": hsia.Integer(1, 9)},
        lambda x, load: x["bars"] * (1 + x["area"] ** 2 / 100),
        lambda x, load: {"load": load - x["bars"] * x["area"]},
    )

    def costs(load):
        found = hsia.alternatives(bars, key, load, count=3)
        return found.objective, found

    slopes, found = jax.jacfwd(costs, has_aux=True)(40.0)
    assert found.x["bars"].tolist() == [4, 5, 3]
    assert close(found.objective, [8, 8.2, 3 + 16 / 3])
    assert close(slopes, 0.8 / np.array([4, 5, 3]))
    assert len(found.to_columns()["objective"]) == 3 and "bars" in str(found)


def ask_which_limits_conflict():
    problem = hsia.Problem(
        hsia.Integer(0, 9),
        lambda n, budget: n,
        lambda n, budget: {"enough": 7 - n, "budget": 10 * n - budget, "space": n - 8},
    )
    found = hsia.conflicts(problem, jax.random.key(2), 50.0)
    assert isinstance(found, hsia.Conflicts)
    assert sorted(found.minimal) == ["budget", "enough"]
    assert found.relaxation == {"budget": 20.0, "enough": 2.0, "space": math.inf}
    assert "budget" in str(found)
    assert hsia.conflicts(problem, jax.random.key(2), 80.0).minimal == ()


def see_what_is_unused():
    """A heater costs at least 6, and doing without costs 3, whatever size it would have had."""
    problem = hsia.Problem(
        {"heater": hsia.Binary(), "size": hsia.Real(1.0, 9.0)},
        lambda x, args: jnp.where(x["heater"] > 0, 5 + x["size"] ** 2, 3.0),
    )
    result = hsia.solve(problem, jax.random.key(3))
    assert result.objective == 3
    assert result.unused["size"] and not result.unused["heater"]
    assert result.to_dict()["unused"] == {"heater": False, "size": True}


def leave_out_the_bounds():
    problem = hsia.Problem(
        hsia.Real(-np.inf, np.inf, shape=2),
        lambda x, curvature: curvature * jnp.sum((x - 300) ** 2) - x[0],
    )
    bowl, slope = (hsia.solve(problem, jax.random.key(4), c) for c in (0.5, 0.0))
    assert bowl.status == Status.SUCCESS and close(bowl.x, [301, 300])
    assert slope.status == Status.UNBOUNDED and Status.UNBOUNDED.message


def spend_a_budget():
    def cost(design):
        return (design["n"] - 42) ** 2 + (design["r"] - 0.25) ** 2

    variables = {"n": hsia.Integer(0, 99), "r": hsia.Real(0.0, 1.0)}
    search = hsia.AskTell(variables, jax.random.key(5), budget=150)
    known = [{"n": 40, "r": 0.5}]
    search.tell([cost(design) for design in known], designs=known)
    assert search.result().to_dict()["x"] == known[0]

    asked = 0
    while designs := search.ask():
        asked += len(designs)
        search.tell([cost(design) for design in designs])
        search = pickle.loads(pickle.dumps(search)) if asked < 30 else search
    assert asked <= 150
    assert copy.deepcopy(search).result().objective == search.result().objective < 1.01


def solve_from_the_command_line(limits, *flags):
    Path("shelf.py").write_text(
        "import hsia_jax as hsia\n"
        "cost = lambda x, _: (x['n'] - 4.2) ** 2\n"
        f"problem = hsia.Problem({{'n': hsia.Integer(0, 9)}}, cost, lambda x, _: {limits})\n"
    )
    command = [sys.executable, "-m", "hsia_jax", "solve", "shelf.py:problem", "--json", *flags]
    return json.loads(subprocess.run(command, capture_output=True, text=True).stdout)


def ask_from_the_command_line():
    few = solve_from_the_command_line("x['n'] - 8", "--alternatives", "3")
    assert few["x"]["n"] == [4, 5, 3]
    none = solve_from_the_command_line("{'low': x['n'] - 2, 'high': 5 - x['n']}", "--conflicts")
    assert none["conflicts"]["relaxation"] == {"low": 3, "high": 3}


PARTS = (
    try_every_design,
    find_the_runners_up,
    ask_which_limits_conflict,
    see_what_is_unused,
    leave_out_the_bounds,
    spend_a_budget,
    ask_from_the_command_line,
)

if __name__ == "__main__":
    for part in PARTS:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            part()
        print(part.__name__, "works")
