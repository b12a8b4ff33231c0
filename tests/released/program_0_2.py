"""A user's program for release 0.2, with every name, argument and flag it added. Never edit it.

It asserts answers that are known without the library, and nothing that a later version may change:
no exact bits, counts of evaluations or swarms, default budgets or wording. Each part writes its
files to the current folder.
"""

import contextlib
import functools
import io
import itertools
import json
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import hsia_jax as hsia
from hsia_jax import Status, plot
from hsia_jax.scipy import particle_swarm


def close(found, expected, tolerance=1e-3):
    return np.allclose(found, expected, rtol=tolerance, atol=tolerance)


def is_share(values):
    values = np.asarray(values)
    return np.all((values >= 0) & (values <= 1))


def instance(batch, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], batch)


def is_refused(function, *arguments, **options):
    try:
        function(*arguments, **options)
    except (ValueError, TypeError):
        return True
    return False


def table(text):
    return pd.read_csv(io.StringIO(text))


# Jobs wait least if the shortest go first, which makes 1 + 4 + 9 hours. The cheapest two pumps that
# give a flow of 7 are P2 and P4 for 50, and the cheapest motor in stock that has a power of 2.5 is
# M3 for 180. The model never reads the column with a gap.
JOBS = ["mill", "drill", "paint"]
HOURS = [5.0, 1.0, 3.0]
PUMPS = table("name,flow,price\nP1,2,10\nP2,3,20\nP3,6,45\nP4,4,30")
MOTORS = table(
    "name,supplier,power,price,stocked,mass\n"
    "M1,North,4,260,True,31\n"
    "M2,South,2.2,120,True,\n"
    "M3,West,3,180,True,24\n"
    "M4,East,3,150,False,25"
)


def workshop_model(x, args):
    finished = jnp.cumsum(jnp.array(HOURS)[x["order"]])
    flow = jnp.sum(x["pumps"]["flow"])
    return hsia.Evaluation(
        objective=jnp.sum(finished) + jnp.sum(x["pumps"]["price"]) + x["motor"]["price"],
        inequalities={"flow": args["flow"] - flow},
        equalities={"stocked": x["motor"]["stocked"] - 1},
        outputs={"finished": finished, "flow": flow},
    )


WORKSHOP = hsia.Problem(
    {
        "motor": hsia.Choice(MOTORS),
        "order": hsia.Permutation(items=JOBS),
        "pumps": hsia.Subset(options=PUMPS, size=2),
    },
    workshop_model,
    lambda x, args: {"power": args["power"] - x["motor"]["power"]},
)
NEEDS = {"flow": 7.0, "power": 2.5}


@functools.cache
def solved_workshop():
    start = {"motor": "M1", "order": ["paint", "mill", "drill"], "pumps": ["P3", "P1"]}
    return hsia.solve(WORKSHOP, jax.random.key(0), NEEDS, start=start, history=True)


def read_orders_subsets_tables_and_outputs():
    result = solved_workshop()
    assert result.status == Status.SUCCESS
    assert result.objective == 244
    assert result.x["order"].tolist() == [1, 2, 0]
    assert result.x["pumps"]["flow"].tolist() == [3, 4]
    assert result.x["motor"]["power"] == 3
    assert close(result.inequalities["flow"], 0)
    assert close(result.inequalities["power"], -0.5)
    assert result.equalities["stocked"] == 0
    assert result.outputs["finished"].tolist() == [1, 4, 9]
    assert result.outputs["flow"] == 7
    assert all(word in str(result) for word in ("drill", "P4", "M3", "West", "finished"))

    data = json.loads(json.dumps(result.to_dict()))
    assert data["x"] == {"motor": "M3", "order": ["drill", "paint", "mill"], "pumps": ["P2", "P4"]}
    assert data["outputs"] == {"finished": [1, 4, 9], "flow": 7}
    assert data["text"]["motor.supplier"] == "West"

    row = pd.DataFrame(result.to_columns()).iloc[0]
    assert row["motor"] == "M3"
    assert row["motor.supplier"] == "West"
    assert row["order[0]"] == "drill"
    assert row["pumps[1]"] == "P4"
    assert row["outputs.flow"] == 7
    assert row["outputs.finished[2]"] == 9


def read_a_default_search():
    """However it is spent, a default budget gives swarms, alternatives and a history."""
    result = solved_workshop()
    alternatives = result.distinct(3)
    assert len(result.swarms) >= 1
    assert min(design.objective for design in result.swarms if design.feasible) == 244
    assert 1 <= len(alternatives) <= 3
    assert alternatives[0].objective == 244
    assert np.all(alternatives.feasible)
    assert np.all(np.diff(alternatives.objective) >= 0)
    for designs in (result.swarms, alternatives):
        assert designs.x["order"].shape == (len(designs), 3)
        assert len(pd.DataFrame(designs.to_columns())) == len(designs)
        assert workshop_model(designs[0].x, NEEDS).objective == designs[0].objective

    history = jax.device_get(result.history)
    (steps,) = history.best.shape
    assert history.swarm_best.shape == (len(result.swarms), steps)
    assert np.array_equal(history.best, history.swarm_best.min(axis=0))
    assert np.all(history.best[1:] <= history.best[:-1])
    assert history.best[-1] == 244
    assert history.feasible_share.shape == history.discarded_share.shape == (steps,)
    assert is_share(history.feasible_share)
    assert is_share(history.discarded_share)
    assert history.evaluations.shape == (steps,)
    assert np.all(np.diff(history.evaluations) >= 0)
    assert 0 < history.evaluations[-1] <= result.evaluations
    assert plot.convergence(result, Figure().subplots()).has_data()


def run_a_default_experiment():
    problem = hsia.Problem(hsia.Integer(0, 20), lambda x, args: 1 + (x - 7) ** 2)
    method = hsia.Adaptive(max_tries=None)
    study = hsia.experiment(problem, jax.random.key(0), runs=2, target=1, method=method)
    assert study.results.x.tolist() == [7, 7]
    assert study.results.outputs is None
    assert study.success.tolist() == [True, True]
    assert np.all(study.evaluations_to_target > 0)
    assert np.all(study.evaluations_to_target <= np.asarray(study.results.evaluations))
    assert study.summary()["success_rate"] == 1
    assert len(pd.DataFrame(study.to_columns())) == 2

    record = json.loads(json.dumps(study.record))
    assert {"key", "variables", "args", "settings", "versions"} <= set(record)
    assert (record["runs"], record["target"]) == (2, 1)


def differentiate_outputs():
    """The least area is load / 250, and has no natural limit. The mass is three times that."""

    def rod(area, load):
        return hsia.Evaluation(area, load - 250 * area, None, {"mass": 3 * area})

    problem = hsia.Problem(hsia.Real(0, 1e20), rod)

    def mass(load):
        return hsia.solve(problem, jax.random.key(0), load, swarms=2, steps=40).outputs["mass"]

    value, slope = jax.jvp(mass, (1000.0,), (250.0,))
    assert close(value, 12)
    assert close(slope, 3)


# One oak board is cheaper and stronger than two of pine, so of pine only one board is worth having.
WOODS = {"pine": {"price": 2.0, "strength": 2.0}, "oak": {"price": 3.0, "strength": 5.0}}


def shelf_model(x, args):
    boards, wood = x["boards"], x["wood"]
    return hsia.Evaluation(
        {"cost": boards * wood["price"], "strength": boards * wood["strength"]},
        {"height": boards - args["most"]},
        {"spares": x["spares"] - 1},
        {"screws": 4 * boards},
    )


SHELF = hsia.Problem(
    {"boards": hsia.Integer(1, 4), "spares": hsia.Binary(), "wood": hsia.Choice(WOODS)},
    shelf_model,
    maximize={"strength": True},
)


@functools.cache
def shelf_fronts():
    """For at most three boards, and for none."""

    def front(most):
        return hsia.pareto(
            problem=SHELF,
            key=jax.random.key(0),
            args={"most": most},
            points=8,
            method=hsia.Adaptive(8, polish=False),
            swarms=1,
            steps=20,
            start={"boards": 1, "spares": 1, "wood": "oak"},
            mesh=jax.make_mesh((jax.device_count(),), ("swarms",)),
        )

    return jax.jit(jax.vmap(front))(jnp.array([3.0, 0.0]))


def read_a_front():
    front = instance(shelf_fronts(), 0)
    costs, strengths, boards = [2, 3, 6, 9], [2, 5, 10, 15], [1, 1, 2, 3]
    assert isinstance(front, hsia.Front)
    assert len(front) == 4
    assert front.optimal.tolist() == [True] * 4 + [False] * 4
    assert front.objective["cost"].tolist() == costs + [2] * 4
    assert front.objective["strength"][:4].tolist() == strengths
    assert front.x["boards"][:4].tolist() == boards
    assert front.x["wood"]["price"][:4].tolist() == [2, 3, 3, 3]
    assert front.inequalities["height"][:4].tolist() == [-2, -2, -1, 0]
    assert front.equalities["spares"].tolist() == [0] * 8
    assert front.outputs["screws"][:4].tolist() == [4, 4, 8, 12]
    assert front.feasible.tolist() == [True] * 8
    assert front.status.tolist() == [Status.SUCCESS] * 8
    assert front.evaluations > 0
    assert "oak" in str(front)

    assert [design.objective["cost"] for design in front] == costs
    assert front[1:3].objective["cost"].tolist() == [3, 6]
    strongest = front[-1]
    assert strongest.x["boards"] == 3
    assert strongest.objective["strength"] == 15
    assert strongest.inequalities["height"] == strongest.equalities["spares"] == 0
    assert strongest.outputs["screws"] == 12
    assert strongest.feasible
    assert strongest.status == Status.SUCCESS

    frame = pd.DataFrame(front.to_columns())
    assert frame["cost"].tolist() == costs
    assert frame["strength"].tolist() == strengths
    assert frame["wood"].tolist() == ["pine", "oak", "oak", "oak"]
    assert frame["inequalities.height"].tolist() == [-2, -2, -1, 0]
    assert frame["equalities.spares"].tolist() == [0] * 4
    assert frame["outputs.screws"].tolist() == [4, 4, 8, 12]

    data = json.loads(json.dumps(front.to_dict()))
    assert data["status"] == "success"
    assert {"message", "evaluations"} <= set(data)
    assert len(data["points"]) == 4
    point = data["points"][0]
    assert point["x"] == {"boards": 1, "spares": 1, "wood": "pine"}
    assert point["objective"] == {"cost": 2, "strength": 2}
    assert point["inequalities"] == {"height": -2}
    assert point["equalities"] == {"spares": 0}
    assert point["outputs"] == {"screws": 4}

    empty = instance(shelf_fronts(), 1)
    assert len(empty) == 0
    assert not empty.optimal.any()
    assert not empty.feasible.any()
    assert empty.status[0] == Status.INFEASIBLE
    assert empty.x["boards"][0] == 1
    assert empty.to_dict()["points"] == []


def draw_a_front():
    front = instance(shelf_fronts(), 0)
    axes = Figure().subplots(1, 2)
    assert [plot.front(front, axes[0]), plot.front(front=front, ax=axes[1])] == list(axes)
    assert all(ax.has_data() for ax in axes)
    assert "cost" in axes[0].get_xlabel()
    assert "strength" in axes[0].get_ylabel()

    ax = plot.front(front)
    assert isinstance(ax, Axes)
    pyplot.close(ax.figure)


def tell_as_simulations_finish():
    variables = {
        "bays": hsia.Subset(4, 2),
        "crew": hsia.Subset(["Ann", "Bo", "Cy"], 2),
        "plies": hsia.Permutation(["glass", "glass", "foam"]),
        "route": hsia.Permutation(2),
    }
    wages = {"Ann": 3, "Bo": 5, "Cy": 2}

    def simulate(x):
        """At best 0 + 2 for bays that are not neighbours, 5 in wages, and 1 for the foam."""
        first, second = x["bays"]
        pay = sum(wages[name] for name in x["crew"])
        cost = first + second + pay + list(x["plies"]).index("foam") + x["route"][1]
        limits = {"apart": first + 2 - second, "skin": float(x["plies"][0] == "foam")}
        return hsia.Evaluation(cost, limits, outputs={"pay": pay})

    def open_search():
        return hsia.AskTell(variables, jax.random.key(0), steps=30, checkpoint="panel.npz")

    first = open_search()
    batch = sorted(first.ask(), key=lambda x: simulate(x).objective)
    assert is_refused(first.tell, [1.0, 2.0], designs=batch[:1])
    first.tell([simulate(batch[0])], designs=batch[:1])
    assert first.evaluations == 1

    search = open_search()
    assert search.evaluations == 1
    assert sorted(map(repr, search.ask())) == sorted(map(repr, batch[1:]))
    cost, limits, _, _ = simulate(batch[-1])
    search.tell(objective=[cost], inequalities=[limits], equalities=None, designs=batch[-1:])
    while designs := search.ask():
        search.tell([simulate(x) for x in designs[::-2]], designs=designs[::-2])
        if rest := search.ask():
            search.tell([simulate(x) for x in rest])

    result = search.result()
    assert result.feasible
    assert result.objective == 8
    assert result.outputs["pay"] == 5
    assert result.to_dict()["x"] == {
        "bays": [0, 2],
        "crew": ["Ann", "Cy"],
        "plies": ["glass", "foam", "glass"],
        "route": [1, 0],
    }


def keep_the_options_of_scipy():
    seen = []

    def bowl(x):
        seen.append(tuple(x))
        return 1 + (x[0] - 2) ** 2 + x[1] ** 2

    def minimise(**options):
        result = particle_swarm(bowl, [(-5, 5)] * 2, popsize=8, polish=False, rng=0, **options)
        assert close(result.fun, 1, 0.05)
        return result

    grid = list(itertools.product([-4.0, -1.0, 1.0, 4.0], repeat=2))
    assert minimise(init=np.array(grid)).population.shape == (16, 2)
    assert close(sorted(seen[:16]), grid)
    minimise(init="sobol")
    minimise(init="halton")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        minimise(strategy="rand1exp", mutation=0.8, recombination=0.9)


def catch_errors():
    key = jax.random.key(0)
    assert is_refused(lambda: hsia.Problem(hsia.Subset(3, 4), lambda x, args: x[0]))
    assert is_refused(hsia.solve, SHELF, key, {"most": 3.0})
    assert is_refused(hsia.pareto, WORKSHOP, key, NEEDS)

    def least(column):
        return hsia.solve(hsia.Problem(hsia.Choice(MOTORS), lambda x, args: x[column]), key)

    assert is_refused(least, "mass")
    assert is_refused(least, "supplier")


# Beyond 3, a larger x is worse in both objectives.
MODEL = """
import jax.numpy as jnp
import hsia_jax as hsia

problem = hsia.Problem(
    hsia.Integer(0, 9), lambda x, args: jnp.array([x, -((x - 3) ** 2)]), maximize=[False, True]
)
"""


def find_a_front_from_the_command_line():
    """With `hsia` from the copy of the library that this program imported."""
    Path("model.py").write_text(MODEL)
    line = "solve model.py:problem --points 6 --json --plot front.png"
    paths = [str(Path(hsia.__file__).parents[1]), os.environ.get("PYTHONPATH")]
    variables = {
        "PYTHONPATH": os.pathsep.join(filter(None, paths)),
        "XDG_CACHE_HOME": str(Path("cache").resolve()),
    }
    done = subprocess.run(
        [sys.executable, "-m", "hsia_jax", *line.split()],
        capture_output=True,
        text=True,
        env=os.environ | variables,
    )
    assert done.returncode == 0, done.stderr
    points = json.loads(done.stdout)["points"]
    assert [point["x"] for point in points] == [0, 1, 2, 3]
    assert [point["objective"] for point in points] == [[0, -9], [1, -4], [2, -1], [3, 0]]
    assert Path("front.png").read_bytes().startswith(b"\x89PNG")


PARTS = (
    read_orders_subsets_tables_and_outputs,
    read_a_default_search,
    run_a_default_experiment,
    differentiate_outputs,
    read_a_front,
    draw_a_front,
    tell_as_simulations_finish,
    keep_the_options_of_scipy,
    catch_errors,
    find_a_front_from_the_command_line,
)

if __name__ == "__main__":
    for part in PARTS:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            part()
        print(part.__name__, "works")
