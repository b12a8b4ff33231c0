"""`pareto` beside pymoo's NSGA-II: hypervolume, evenness and warm time, on one core."""

from . import common

common.use_cores(1)

import json  # noqa: E402
import subprocess  # noqa: E402
import sys  # noqa: E402

import jax  # noqa: E402
import numpy as np  # noqa: E402
import pymoo.gradient  # noqa: E402
from pymoo.algorithms.moo.nsga2 import NSGA2  # noqa: E402
from pymoo.core.problem import Problem  # noqa: E402
from pymoo.indicators.hv import HV  # noqa: E402
from pymoo.optimize import minimize  # noqa: E402

import hsia_jax as hsia  # noqa: E402
from hsia_jax.variables.space import Space  # noqa: E402

from .cases import fronts  # noqa: E402

SEEDS, POINTS, GENERATIONS = common.sized(3, 1), 64, common.sized(400, 3)
MEASURES = {  # with their decimal places
    "hypervolume, ours / NSGA-II's": 4,
    "unevenness, ours / NSGA-II's": 2,
    "warm time, ours / NSGA-II's": 2,
    "our first call, s": 0,
}


class Rounded(Problem):
    """One of our problems for NSGA-II, compiled, with its discrete coordinates rounded."""

    def __init__(self, problem):
        space = Space.of(problem.variables)

        def evaluate(position):
            x = space.decode(space.legal(position[None])[0])
            found = problem.objective(x, None)
            found = found if isinstance(found, hsia.Evaluation) else hsia.Evaluation(found)
            limits = (found.inequalities, problem.inequalities and problem.inequalities(x, None))
            parts = (found.objective, (limits, -1.0))
            return [jax.numpy.hstack(jax.tree.leaves(part)) for part in parts]

        self.compiled = jax.jit(jax.vmap(evaluate))
        sizes = [part.shape[1] for part in self.compiled(np.tile(space.low, (POINTS, 1)))]
        rim = 0.49 * space.discrete
        super().__init__(space.size, *sizes, xl=space.low - rim, xu=space.high + rim)

    def _evaluate(self, x, out):
        found = self.compiled(np.resize(x, (POINTS, self.n_var)))
        out["F"], out["G"] = (np.array(part, float)[: len(x)] for part in found)


def theirs(name):
    """In a process of its own, where pymoo's problems are in NumPy."""
    from pymoo.problems import get_problem

    problem = get_problem(name) if name in fronts.PYMOO else Rounded(fronts.OURS[name])
    settings = (problem, NSGA2(POINTS), ("n_gen", GENERATIONS))
    runs = [common.timed(minimize, *settings, seed=seed) for seed in range(SEEDS)]
    return [(seconds, result.F.tolist()) for seconds, result in runs]


def ours(name):
    pymoo.gradient.activate("jax")
    from pymoo.problems import get_problem

    problem = fronts.OURS.get(name) or fronts.from_pymoo(get_problem(name))
    first = common.timed(hsia.pareto, problem, jax.random.key(0))[0]
    runs = [common.timed(hsia.pareto, problem, jax.random.key(seed)) for seed in range(SEEDS)]
    found = [np.column_stack(jax.tree.leaves(front[:].objective)) for _, front in runs]
    return first, [(seconds, values) for (seconds, _), values in zip(runs, found, strict=True)]


def unevenness(points):
    """The coefficient of variation of the distances to the nearest neighbours."""
    points = np.unique(points, axis=0)
    apart = np.abs(points[:, None] - points).sum(2) + np.diag(np.full(len(points), np.inf))
    return np.std(apart.min(1)) / np.mean(apart.min(1))


def compare(name, their_runs):
    """A figure for each of `MEASURES`."""
    first, our_runs = ours(name)
    everything = np.vstack([values for _, values in our_runs + their_runs])
    ideal, spans = everything.min(0), np.ptp(everything, 0)
    volume = HV(ref_point=np.full(len(ideal), 1.1))
    summaries = []
    for runs, pick in ((our_runs, min), (their_runs, max)):
        scaled = [(np.array(values) - ideal) / spans for _, values in runs]
        seconds = np.median([seconds for seconds, _ in runs])
        summaries.append((pick(map(volume, scaled)), np.mean([*map(unevenness, scaled)]), seconds))
    pairs = (f"{mine:.4f} / {other:.4f}" for mine, other in zip(*summaries, strict=True))
    common.progress(name, *pairs, f"{first:.0f} s")
    return [*np.divide(*summaries), first]


def run_theirs(name):
    command = [sys.executable, "-m", "benchmarks.fronts", "--theirs", name]
    return json.loads(subprocess.check_output(command, text=True).splitlines()[-1])


def main():
    options = common.parser(__doc__)
    options.add_argument("--theirs", help="run NSGA-II on one problem in this process")
    options = options.parse_args()
    if options.theirs:
        print(json.dumps(theirs(options.theirs)))
        return
    names, found, rows = common.some((*fronts.PYMOO, *fronts.OURS)), [], []
    for name in names:
        found.append(compare(name, run_theirs(name)))
        jax.clear_caches()
    for (measure, places), values in zip(MEASURES.items(), np.transpose(found), strict=True):
        least, most = (
            f"{values[i]:.{places}f} ({names[i]})" for i in (values.argmin(), values.argmax())
        )
        rows.append([measure, least, f"{np.median(values):.{places}f}", most])
    header = [f"over {len(names)} problems", "least", "median", "most"]
    common.publish("fronts", header, rows, options.write)


if __name__ == "__main__":
    main()
