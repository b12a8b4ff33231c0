"""A user's program for release 0.1, with every public name, argument and flag. Never edit it.

It asserts answers that are known without the library, and nothing that a later version may change:
no exact bits, counts of evaluations, default budgets or wording. Each part writes its files to the
current folder.
"""

import contextlib
import functools
import io
import json
import math
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import optimize

import hsia_jax as hsia
from hsia_jax import Status, plot, problems
from hsia_jax.scipy import particle_swarm


def close(found, expected, tolerance=1e-3):
    return np.allclose(found, expected, rtol=tolerance, atol=tolerance)


def is_share(values):
    values = np.asarray(values)
    return np.all((values >= 0) & (values <= 1))


def instance(batch, index):
    return jax.tree.map(lambda leaf: leaf[index], batch)


def error_of(function, *arguments, **options):
    try:
        function(*arguments, **options)
    except Exception as error:
        return error
    raise AssertionError(f"{function} raised nothing.")


def mesh_of_all_devices():
    return jax.make_mesh((jax.device_count(),), ("swarms",))


# A shelf of a given area is cheapest when it is square. With ARGS, the best is two oak boards, 2
# by 2 and 1.5 high, which costs 6 + 4 + 3.
def shelf_cost(x, args):
    return x["boards"] * x["wood"]["price"] + x["width"] + x["depth"] + 2 * x["height"]


def shelf_limits(x, args):
    return {
        "clearance": args["clearance"] - x["height"],
        "load": args["load"] - x["boards"] * x["wood"]["strength"],
    }


def shelf_area(x, args):
    return {"area": x["width"] * x["depth"] - args["area"]}


WOODS = {"pine": {"price": 2.0, "strength": 2.0}, "oak": {"price": 3.0, "strength": 5.0}}
SHELF = hsia.Problem(
    {
        "boards": hsia.Integer(1, 6),
        "depth": hsia.Real(0.5, 8.0),
        "height": hsia.Real(1.0, 3.0),
        "width": hsia.Real(0.5, 8.0),
        "wood": hsia.Choice(WOODS),
    },
    shelf_cost,
    shelf_limits,
    shelf_area,
)
ARGS = {"area": 4.0, "clearance": 1.5, "load": 9.0}
BUDGET = {"swarms": 4, "steps": 40}


# The fewest crates of four that hold the load, which compiles quickly.
def crate_count(x, args):
    return x["crates"]


def crate_limits(x, args):
    return {"load": args["load"] - 4 * x["crates"]}


CRATES = hsia.Problem({"crates": hsia.Integer(0, 20)}, crate_count, crate_limits)
LOAD = {"load": 26.0}


@functools.cache
def solved_shelf():
    return hsia.solve(SHELF, jax.random.key(0), ARGS, history=True, **BUDGET)


@functools.cache
def solved_batch():
    """Crates for each load, with the most that may be used as a traced bound."""

    def design(load, most):
        variables = {"crates": hsia.Integer(0, most)}
        problem = hsia.Problem(variables, crate_count, crate_limits)
        return hsia.solve(problem, jax.random.key(0), {"load": load}, swarms=2, steps=20)

    loads = jnp.array([6.0, 26.0, 100.0, jnp.nan, 26.0])
    mosts = jnp.array([20.0, 20.0, 20.0, 20.0, -1.0])
    return loads, jax.jit(jax.vmap(design))(loads, mosts)


def read_a_result():
    result = solved_shelf()
    assert isinstance(result, hsia.Result)
    assert close(result.objective, 13)
    assert result.x["boards"] == 2
    assert result.x["wood"]["strength"] == 5
    assert close([result.x["width"], result.x["depth"], result.x["height"]], [2, 2, 1.5], 0.02)
    assert result.feasible
    assert result.violation == 0
    assert close(result.inequalities["clearance"], 0)
    assert close(result.inequalities["load"], -1)
    assert close(result.equalities["area"], 0)
    assert result.status == Status.SUCCESS
    assert isinstance(result.message, str)
    assert result.evaluations > 0
    assert close(result.multipliers.inequalities["clearance"], 2, 0.02)
    assert close(result.multipliers.inequalities["load"], 0)
    assert close(result.multipliers.equalities["area"], -0.5, 0.02)
    assert result.differentiable
    assert "oak" in str(result)

    data = json.loads(json.dumps(result.to_dict()))
    assert data["x"]["wood"] == "oak"
    assert data["status"] == "success"
    assert data["feasible"] is True
    assert close(data["objective"], 13)
    assert close(data["inequalities"]["load"], -1)
    assert close(data["equalities"]["area"], 0)
    assert close(data["multipliers"]["inequalities"]["clearance"], 2, 0.02)
    assert data["broken"] == []
    assert {"violation", "differentiable", "evaluations", "message"} <= set(data)

    row = pd.DataFrame(result.to_columns()).iloc[0]
    assert row["wood"] == "oak"
    assert row["status"] == "success"
    assert close(row["objective"], 13)
    assert close(row["inequalities.load"], -1)
    assert close(row["equalities.area"], 0)
    assert {"feasible", "violation", "evaluations"} <= set(row.index)

    assert len(result.swarms) == 4
    assert 1 <= len(result.distinct(k=3)) <= 3
    assert close(result.distinct(1)[0].objective, 13)
    for designs in (result.swarms, result.distinct(3)):
        assert designs.x["width"].shape == (len(designs),)
        assert np.all(designs.feasible)
        assert close(designs.objective, shelf_cost(designs.x, ARGS))
        assert close([design.objective for design in designs], designs.objective)
        assert close(designs[0].x["width"], designs.x["width"][0])
        assert close(designs.to_columns()["objective"], designs.objective)

    history = result.history
    assert history.swarm_best.shape == (4, 40)
    assert close(history.best, np.min(history.swarm_best, axis=0))
    assert np.all(history.best[1:] <= history.best[:-1])
    assert close(history.best[-1], 13, 0.05)
    assert history.feasible_share.shape == history.discarded_share.shape == (40,)
    assert is_share(history.feasible_share)
    assert is_share(history.discarded_share)
    assert history.evaluations.shape == (40,)
    assert 0 < history.evaluations[0] <= history.evaluations[-1] <= result.evaluations


def use_every_kind_of_variable():
    metals = pd.DataFrame({"worth": [1.0, 3.0, 2.0]}, index=["tin", "gold", "silver"])
    variables = {
        "bolts": hsia.Integer(low=-2, high=2, shape=(2,)),
        "gains": hsia.Real(low=0.01, high=100.0, log=True, shape=(2,)),
        "metal": hsia.Choice(metals),
        "paints": hsia.Choice(options=["red", "green", "blue"], shape=(2,)),
        "pair": (hsia.Binary(), hsia.Discrete([4, 1, 2])),
        "sizes": hsia.Discrete(values=[0.5, 0.25, 1.0], shape=(2,)),
        "switches": hsia.Binary(shape=(2,)),
    }

    def worth(x, args):
        paints = jnp.array([0.0, 1.0, 0.5])[x["paints"]]
        each = x["bolts"] + jnp.log10(x["gains"]) + paints + x["sizes"] + x["switches"]
        return jnp.sum(each) + x["metal"]["worth"] + sum(x["pair"])

    problem = hsia.Problem(
        variables=variables,
        objective=worth,
        inequalities=lambda x, args: {"gains": x["gains"] - args["gain"]},
        equalities=lambda x, args: {"bolts": jnp.sum(x["bolts"]) - 3},
        maximize=True,
        inequality_tolerance={"gains": 1e-5},
        equality_tolerance=1e-3,
    )
    method = hsia.Adaptive(
        particles=24,
        polish=True,
        max_tries=2,
        repair=False,
        inertia=0.6,
        attraction=1.2,
        patience=40,
        relaxation=0.4,
        learning_rate=0.15,
    )
    with jax.enable_x64(True):
        result = hsia.solve(
            problem=problem,
            key=jax.random.key(1),
            args={"gain": 10.0},
            method=method,
            swarms=8,
            steps=200,
            start=None,
            history=False,
            mesh=None,
        )
        data = result.to_dict()
    assert result.objective.dtype == np.float64
    assert result.history is None
    assert close(data["objective"], 19)
    assert sorted(data["x"]["bolts"]) == [1, 2]
    assert close(data["x"]["gains"], 10)
    assert data["x"]["metal"] == "gold"
    assert data["x"]["paints"] == ["green", "green"]
    assert list(data["x"]["pair"]) == [1, 4]
    assert data["x"]["sizes"] == [1, 1]
    assert data["x"]["switches"] == [1, 1]


def solve_a_batch_and_read_the_statuses():
    _, results = solved_batch()
    assert results.objective[:2].tolist() == [2, 7]
    assert results.feasible.tolist() == [True, True, False, False, False]
    assert results.status.tolist() == [
        Status.SUCCESS,
        Status.SUCCESS,
        Status.INFEASIBLE,
        Status.UNDEFINED,
        Status.INVALID_BOUNDS,
    ]
    assert list(results.to_columns()["status"][:3]) == ["success", "success", "infeasible"]
    overloaded = instance(results, 2)
    assert close(overloaded.violation, 20)
    assert "load" in overloaded.message

    too_fine = hsia.Problem(
        hsia.Real(1, 2), lambda x, args: x, equalities=lambda x, args: 1e7 * x**2 - 2e7
    )
    mesh = mesh_of_all_devices()
    with jax.enable_x64(False):
        result = hsia.solve(too_fine, jax.random.key(0), swarms=2, steps=5, mesh=mesh)
    assert result.status == Status.ROUNDING
    assert close(result.x, math.sqrt(2))

    names = "SUCCESS INFEASIBLE ROUNDING UNDEFINED INVALID_BOUNDS TARGET_REACHED STAGNATED"
    names += " TIME_LIMIT STOPPED_BY_CALLBACK INTERRUPTED"
    for code, name in enumerate(names.split()):
        assert getattr(Status, name) == code
        assert isinstance(Status(code).message, str)


def differentiate():
    problem = hsia.Problem(hsia.Real(0, 10), lambda x, args: x**2, lambda x, least: least - x)

    def optimum(least):
        return hsia.solve(problem, jax.random.key(0), least, swarms=2, steps=20).objective

    value, slope = jax.value_and_grad(optimum)(3.0)
    assert close(value, 9)
    assert close(slope, 6)


def solve_the_bundled_problems():
    key = jax.random.key(0)
    assert close(hsia.solve(problems.pressure_vessel, key).objective, 7198.0054)

    def least_from(start, problem, args):
        """From beside the proven optimum, which a search can neither lose nor beat."""
        options = {"method": hsia.Classic(), "swarms": 1, "steps": 2}
        result = hsia.solve(problem, key, args, start=start, **options)
        assert result.feasible
        return float(result.objective)

    gears = {"d": 16, "b": 19, "a": 43, "f": 49}
    error = least_from(gears, problems.gear_train, {"reduction": 6.931})
    assert math.isclose(error, 2.700857e-12, rel_tol=0.05)

    vessel = {"shell": 0.8125, "head": 0.4375, "radius": 42.098, "length": 176.66}
    constants = {
        "volume": 1_296_000.0,
        "shell_per_radius": 0.0193,
        "head_per_radius": 0.00954,
        "max_length": 240.0,
    }
    assert close(least_from([vessel], problems.pressure_vessel_thin, constants), 6059.7143)

    spring = {"coils": 9, "diameter": 1.2231, "wire": 0.283}
    constants = {
        "load": 1000.0,
        "preload": 300.0,
        "max_stress": 189_000.0,
        "shear_modulus": 11.5e6,
        "max_length": 14.0,
        "min_wire": 0.2,
        "max_diameter": 3.0,
        "max_preload_deflection": 6.0,
        "min_travel": 1.25,
    }
    assert close(least_from(spring, problems.coil_spring, constants), 2.658559)


def run_and_stop():
    key = jax.random.key(0)
    method = hsia.Classic(
        particles=12, max_tries=5, inertia_start=0.8, inertia_end=0.3, cognitive=1.4, social=1.6
    )
    options = {
        "method": method,
        "swarms": 2,
        "steps": 100,
        "start": {"crates": 15},
        "history": True,
        "mesh": mesh_of_all_devices(),
    }

    def run(**more):
        return hsia.run(CRATES, key, LOAD, **options, **more)

    def interrupt(progress):
        raise KeyboardInterrupt

    with contextlib.redirect_stderr(io.StringIO()) as bar:
        result = hsia.run(problem=CRATES, key=key, args=LOAD, progress=True, **options)
    assert bar.getvalue()
    assert result.status == Status.SUCCESS
    assert result.objective == 7

    assert run(target=7.5, progress=False).status == Status.TARGET_REACHED
    assert run(stagnation=20).status == Status.STAGNATED
    assert run(time_limit=0).status == Status.TIME_LIMIT
    assert run(callback=interrupt).status == Status.INTERRUPTED

    saving = {"checkpoint": "crates.npz", "checkpoint_every": 10}
    stopped = run(callback=lambda progress: progress.step >= 30, **saving)
    assert stopped.status == Status.STOPPED_BY_CALLBACK
    assert stopped.feasible

    seen = []
    resumed = run(callback=seen.append, **saving)
    assert resumed.status == Status.SUCCESS
    assert np.array_equal(resumed.history.best[:30], stopped.history.best[:30])
    assert seen[0].step > 30
    progress = seen[-1]
    assert progress.step == progress.steps == 100
    assert progress.best == 7
    assert progress.violation == 0
    assert is_share(progress.feasible_share)
    assert progress.evaluations > 0
    assert progress.seconds >= 0

    stored = Path("crates.npz").read_bytes()
    error = error_of(hsia.run, CRATES, key, {"load": 30.0}, **options, **saving)
    assert isinstance(error, ValueError | TypeError)
    assert Path("crates.npz").read_bytes() == stored


def write_a_loop():
    state = hsia.init(
        problem=CRATES,
        key=jax.random.key(0),
        args=LOAD,
        method=hsia.Adaptive(8, False),
        swarms=2,
        steps=30,
        start={"crates": 15},
        mesh=mesh_of_all_devices(),
    )
    assert isinstance(state, hsia.State)
    assert state.step == 0
    assert np.any(np.asarray(state.position) == 15)

    state, info = hsia.step(problem=CRATES, state=state, args=LOAD)
    assert info.best.shape == info.evaluations.shape == (2,)
    assert np.all(np.asarray(info.evaluations) > 0)
    assert is_share(info.feasible_share)
    assert is_share(info.discarded_share)
    for _ in range(29):
        state, info = hsia.step(CRATES, state, LOAD)
    assert np.min(np.asarray(info.best)) == 7

    assert state.step == 30
    assert state.position.shape == state.velocity.shape == state.personal_best.shape == (2, 8, 1)
    assert state.feasible.shape == (2, 8)
    assert hsia.finish(problem=CRATES, state=state, args=LOAD).objective == 7
    assert hsia.finish(CRATES, state, LOAD).x["crates"] == 7


def run_an_experiment():
    key = jax.random.key(0)
    options = {
        "runs": 3,
        "method": hsia.Classic(12, 5),
        "swarms": 2,
        "steps": 30,
        "start": {"crates": 15},
        "mesh": mesh_of_all_devices(),
    }
    study = hsia.experiment(CRATES, key, LOAD, target=6, rtol=0.1, atol=0.5, **options)
    assert isinstance(study, hsia.Experiment)
    assert study.results.objective.tolist() == [7, 7, 7]
    assert len(study.keys) == 3
    assert study.success.tolist() == [True, True, True]
    assert np.all(study.evaluations_to_target > 0)
    assert {"key", "variables", "args", "settings", "versions"} <= set(study.record)
    assert json.dumps(study.record)

    summary = study.summary()
    assert summary["runs"] == 3
    assert close([summary[name] for name in ("best", "median", "mean", "worst")], 7)
    assert close(summary["std"], 0)
    assert summary["feasible_share"] == summary["success_rate"] == 1
    assert close(summary["success_low"], 3 / (3 + 1.96**2))  # Wilson's interval
    assert close(summary["success_high"], 1)
    assert summary["median_evaluations_to_target"] > 0

    frame = pd.DataFrame(study.to_columns())
    assert frame["crates"].tolist() == [7, 7, 7]
    assert frame["success"].all()
    assert (frame["evaluations_to_target"] > 0).all()

    missed = hsia.experiment(problem=CRATES, key=key, args=LOAD, target=6, **options)
    assert not missed.success.any()
    assert np.isnan(missed.evaluations_to_target).all()


def ask_and_tell():
    """With rows + fins = 12, their product is greatest at 6 by 6, or 5 by 7 with five fins."""
    variables = {
        "fins": hsia.Integer(1, 10),
        "metal": hsia.Choice(["copper", "steel"]),
        "rows": hsia.Integer(1, 10),
    }
    options = {
        "cheap_inequalities": lambda x: {"width": x["fins"] - 5},
        "maximize": True,
        "inequality_tolerance": 1e-5,
        "equality_tolerance": 1e-3,
        "method": hsia.Adaptive(16, max_tries=4),
        "steps": 100,
        "start": {"fins": 2, "metal": "steel", "rows": 10},
        "checkpoint": "fins.npz",
    }

    def heat(x):
        if x["rows"] == 1:
            return math.nan
        return x["fins"] * x["rows"] * (2 if x["metal"] == "copper" else 1)

    first = hsia.AskTell(variables, jax.random.key(0), **options)
    told = first.ask()
    assert options["start"] in told
    first.tell(
        [heat(x) for x in told],
        [{"mass": x["rows"] - 10} for x in told],
        [{"parts": x["fins"] + x["rows"] - 12} for x in told],
    )

    search = hsia.AskTell(variables=variables, key=jax.random.key(0), **options)
    assert search.evaluations == len(told)
    while designs := search.ask():
        assert all(x["fins"] <= 5 and x not in told for x in designs)
        told = told + designs
        search.tell(
            objective=[heat(x) for x in designs],
            inequalities={"mass": [x["rows"] - 10 for x in designs]},
            equalities={"parts": [x["fins"] + x["rows"] - 12 for x in designs]},
        )
    result = search.result()
    assert search.evaluations == len(told)
    assert result.feasible
    assert result.objective == 70
    assert result.to_dict()["x"] == {"fins": 5, "metal": "copper", "rows": 7}


def come_from_scipy():
    def bowl(x, centre):
        return 1 + (x[0] - centre) ** 2 + x[1] ** 2

    bounds = [(-5, 5), (-5, 5)]
    seen = []

    def watch(intermediate_result):
        seen.append(intermediate_result.fun)

    result = particle_swarm(
        func=bowl,
        bounds=bounds,
        args=(2.4,),
        strategy="best1bin",
        maxiter=30,
        popsize=10,
        tol=0.01,
        mutation=(0.5, 1),
        recombination=0.7,
        rng=0,
        callback=watch,
        disp=False,
        polish=True,
        init="latinhypercube",
        atol=0,
        updating="deferred",
        workers=1,
        constraints=optimize.LinearConstraint([1, 1], 2.5, 2.5),
        x0=[0, 2.5],
        integrality=[True, False],
        vectorized=False,
    )
    assert isinstance(result, optimize.OptimizeResult)
    assert close(result.x, [2, 0.5])
    assert close(result.fun, 1.41)
    assert result.maxcv <= 1e-6
    assert result.nfev > 0
    assert 0 < result.nit <= 30
    assert isinstance(result.message, str)
    assert result.population.shape == (20, 2)
    assert result.population_energies.shape == (20,)
    assert seen

    evolution = ("best1bin", 200, 10, 0.01, (0.5, 1), 0.7)
    rest = (np.random.default_rng(0), None, True, False, "random", 1e-3, "immediate", map, (), None)
    with contextlib.redirect_stdout(io.StringIO()) as shown:
        result = particle_swarm(bowl, bounds, (1.0,), *evolution, *rest)
    assert shown.getvalue()
    assert result.success
    assert close(result.fun, 1, 0.02)

    result = particle_swarm(
        bowl,
        optimize.Bounds([-5, -5], [5, 5]),
        args=(3.0,),
        popsize=10,
        polish=functools.partial(optimize.minimize, method="SLSQP"),
        constraints=[optimize.NonlinearConstraint(lambda x: x[0] ** 2 + x[1] ** 2, -np.inf, 4)],
        vectorized=True,
        seed=1,
    )
    assert close(result.fun, 2, 0.02)

    result = particle_swarm(
        optimize.rosen, bounds, popsize=10, callback=lambda x, convergence: True, workers=2, rng=0
    )
    assert not result.success
    assert close(result.fun, optimize.rosen(result.x))


def draw():
    result = solved_shelf()
    loads, results = instance(solved_batch(), slice(3))
    state = hsia.init(SHELF, jax.random.key(0), ARGS, **BUDGET)
    pair = ("width", "height")

    figure = Figure()
    axes = figure.subplots(2, 4).ravel()
    drawn = [
        plot.convergence(result, axes[0]),
        plot.convergence(result=result, ax=axes[1]),
        plot.slack(result, axes[2]),
        plot.slack(result=result, ax=axes[3]),
        plot.region(SHELF, result, pair, ARGS, axes[4]),
        plot.region(
            problem=SHELF, result=result, variables=pair, args=ARGS, ax=axes[5], state=state
        ),
        plot.sweep(loads, results, axes[6]),
        plot.sweep(parameter=loads, results=results, ax=axes[7], name="cargo"),
    ]
    assert drawn == list(axes)
    assert all(ax.has_data() for ax in axes)
    assert "cargo" in axes[7].get_xlabel()
    figure.savefig("shelf.png")

    for ax in (
        plot.convergence(result),
        plot.slack(result),
        plot.region(SHELF, result, pair, ARGS),
        plot.sweep(loads, results),
    ):
        assert isinstance(ax, Axes)
        pyplot.close(ax.figure)


def catch_errors():
    key = jax.random.key(0)
    Path("notes.npz").write_text("my notes")
    for error in (
        error_of(lambda: hsia.Problem(hsia.Real(2, 1), lambda x, args: x)),
        error_of(hsia.Problem, hsia.Real(1, 2), "cost"),
        error_of(hsia.solve, CRATES, key, LOAD, swarms=-1),
        error_of(hsia.run, CRATES, key, LOAD, checkpoint="notes.npz"),
    ):
        assert isinstance(error, ValueError | TypeError)
    assert Path("notes.npz").read_text() == "my notes"

    error = error_of(hsia.solve, CRATES, key, LOAD, swarms=10**11, steps=10)
    assert isinstance(error, MemoryError)
    assert isinstance(error, ValueError)


MODEL = """
import hsia_jax as hsia

args = {"load": 6.0, "size": 2.0}
crates = hsia.Problem(
    {"crates": hsia.Integer(0, 20)},
    lambda x, args: x["crates"],
    lambda x, args: {"load": args["load"] - args["size"] * x["crates"]},
)
"""


def command(line, exit_code=0):
    """The output of `hsia`, from the copy of the library that this program imported."""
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
    assert done.returncode == exit_code, done.stderr
    return done.stdout


def solve_from_the_command_line():
    assert isinstance(hsia.__version__, str)
    assert hsia.__version__ in command("--version")

    Path("model.py").write_text(MODEL)
    line = "solve model.py:crates --arg load=26 --arg size=4 --seed 3 --swarms 2 --steps 20"
    line += " --method adaptive --float64 --json --checkpoint run.npz --time-limit 3600"
    line += " --plot run.png"
    assert json.loads(command(line))["x"]["crates"] == 7
    assert Path("run.npz").exists()
    assert Path("run.png").read_bytes().startswith(b"\x89PNG")

    too_short = "solve coil_spring --arg max_length=0.01 --method classic --swarms 1 --steps 2"
    assert command(too_short, exit_code=1)
    command("solve absent.py:problem", exit_code=2)


def print_the_paper():
    text = command("paper --keys 2 --seed 1")
    numbers = [float(number) for number in re.findall(r"\d+\.\d+(?:e[-+]?\d+)?", text)]
    for optimum in (2.700857e-12, 7198.0054, 2.658559):
        assert any(math.isclose(number, optimum, rel_tol=1e-4) for number in numbers)


PARTS = (
    read_a_result,
    use_every_kind_of_variable,
    solve_a_batch_and_read_the_statuses,
    differentiate,
    solve_the_bundled_problems,
    run_and_stop,
    write_a_loop,
    run_an_experiment,
    ask_and_tell,
    come_from_scipy,
    draw,
    catch_errors,
    solve_from_the_command_line,
    print_the_paper,
)

if __name__ == "__main__":
    for part in PARTS:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            part()
        print(part.__name__, "works")
