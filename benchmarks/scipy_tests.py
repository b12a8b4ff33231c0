"""SciPy's own tests of `differential_evolution`, run from the installed package on our function.

Its problems L1 to L9 are taken from those tests too, by noting the calls that they make.
"""

import argparse
import contextlib
import importlib
import inspect
import re
import subprocess
import sys
import time
import warnings
from unittest import mock

import numpy as np
import pytest
from scipy import optimize

from .common import publish, sized, some, use_cores

MODULE = "scipy.optimize.tests.test__differential_evolution"
SEEDS = sized(20, 1)


def tests():
    """The class of tests, and the names of those that make the public call."""
    suite = importlib.import_module(MODULE).TestDifferentialEvolutionSolver
    members = inspect.getmembers(suite, inspect.isfunction)
    return suite, [
        name for name, test in members if "differential_evolution" in test.__code__.co_names
    ]


def failures():
    from hsia_jax.scipy import particle_swarm

    suite, names = tests()
    failed = []
    for name in some(names):
        case = suite()
        case.setup_method()
        with mock.patch(f"{MODULE}.differential_evolution", particle_swarm):
            try:
                getattr(case, name)()
            except (Exception, pytest.fail.Exception) as error:
                print(name, repr(error)[:300], file=sys.stderr)
                failed.append(name)
        case.teardown_method()
    return len(names), failed


def problem(name):
    """The function, bounds and options of a test's first call, without its seed."""
    spy = mock.Mock(side_effect=InterruptedError)
    with mock.patch(f"{MODULE}.differential_evolution", spy), contextlib.suppress(InterruptedError):
        getattr(tests()[0](), f"test_{name}")()
    return *spy.call_args.args, {k: v for k, v in spy.call_args.kwargs.items() if k != "rng"}


def solver(name):
    if name == "ours":
        return importlib.import_module("hsia_jax.scipy").particle_swarm
    return optimize.differential_evolution


def measures(solve):
    def runs(function, bounds, options, seeds=SEEDS):
        return [solve(function, bounds, rng=seed, **options) for seed in range(sized(seeds, 1))]

    def bowl(x):
        return np.sum((x - [1, 2, 3]) ** 2)

    first, ninth = runs(*problem("L1")), runs(*problem("L9"))
    valley = runs(optimize.rosen, [(0, 2)] * 5, {}, 5)
    bowls = (runs(bowl, [(0, 1e12)] * 3, {"polish": polish}, 5) for polish in (True, False))
    return {
        f"L1, at the optimum, of {SEEDS}": sum(run.fun < -14.99 for run in first),
        "Rosenbrock in 5 variables, `success`, of 5": sum(run.success for run in valley),
        f"L9, `success`, of {SEEDS}": sum(run.success for run in ninth),
        "L9, mean evaluations": f"{np.mean([run.nfev for run in ninth]):,.0f}",
        "a bowl on 0 to 1e12, with and without polish, worst of 5": ", ".join(
            f"{max(run.fun for run in found):.0e}" for found in bowls
        ),
    }


def seconds_in_a_new_process():
    """Both at once on one core, so that a slow spell hits them alike. Imports count."""
    command = [sys.executable, "-m", "benchmarks.scipy_tests", "--time"]
    workers = [subprocess.Popen([*command, s], stdout=subprocess.PIPE) for s in ("ours", "SciPy")]
    return [f"{float(worker.communicate()[0]):.1f}" for worker in workers]


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--write", action="store_true", help="put the table into the docs")
    options.add_argument("--time", help="time one solver in this process")
    options = options.parse_args()
    use_cores(1)
    warnings.simplefilter("ignore")
    if options.time:
        for name in some(re.findall(r"test_(L\d)\b", " ".join(tests()[1]))):  # L4 may be gone
            function, bounds, settings = problem(name)
            solver(options.time)(function, bounds, rng=0, **settings)
        print(time.process_time())
        return
    count, failed = failures()
    ours, theirs = (measures(solver(name)) for name in ("ours", "SciPy"))
    rows = [
        ["its tests of the public call that pass", count - len(failed), count],
        ["those that fail", ", ".join(f"`{name}`" for name in failed), ""],
        *([name, ours[name], theirs[name]] for name in ours),
        ["L1 to L9 in a new process, seconds", *seconds_in_a_new_process()],
    ]
    publish("scipy tests", ["", "`particle_swarm`", "SciPy"], rows, options.write)


if __name__ == "__main__":
    main()
