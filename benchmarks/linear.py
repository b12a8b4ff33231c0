"""Branch and bound beside HiGHS, on linear families at their usual size and at larger ones."""
# ruff: noqa: E402

from . import common

common.use_cores(1)

import functools

import jax
import numpy as np
from scipy.stats import gmean

import hsia_jax as hsia

from .cases import linear
from .gpu_forms import counted

_LARGER = {linear.lot_sizes: 40, linear.depots: 20, linear.routes: 8, linear.cover: 160}
_ON_A_GPU = {"a knapsack of 20": linear.knapsack(20), "10 lot sizes": linear.lot_sizes(10)}


def instances(family, count):
    rng = np.random.default_rng(0)
    return np.float32([family.draw(rng) for _ in range(count)])


def measure(family, count):
    """The form's size, our seconds and HiGHS's, our excess over its designs, and our proofs."""
    args = instances(family, count)
    solve = jax.jit(jax.vmap(functools.partial(hsia.solve, family.problem, jax.random.key(0))))
    ours, results = common.timed(solve.lower(args).compile(), args)
    theirs, optima = common.timed(list, map(family.by_hand, np.float64(args)))
    excess = (np.where(results.feasible, results.objective, np.inf) - optima) / np.abs(optima)
    assert np.all(results.bound <= optima + 2e-5 * np.abs(optima)), "a bound is false"
    shape = hsia.explain(family.problem, args[0]).algorithm.shape
    jax.clear_caches()
    size = f"{len(shape.kinds)} by {shape.rows}"
    return size, ours / count, theirs / count, excess, np.mean(results.settled)


def speed(options):
    rows, ratios = [], []
    for family in common.some(linear.LINEAR):
        size, ours, theirs, excess, proven = measure(family(), options.instances)
        ratios.append(ours / theirs)
        times = f"{1e3 * ours:.1f} / {1e3 * theirs:.1f} = {ratios[-1]:.2f}"
        rows.append(
            [family.__name__, size, times, f"{np.mean(excess <= 1e-4):.0%}", f"{proven:.0%}"]
        )
        common.progress(*rows[-1])
    rows.append(["**geometric mean**", "", f"**{gmean(ratios):.2f}**", "", ""])
    header = ["family", "columns by rows", "ms, ours / HiGHS", "optimal", "proven"]
    common.publish("linear", header, rows, options.write)


def sizes(options):
    rows = []
    for family, count in common.sized(_LARGER, {linear.lot_sizes: 4}).items():
        size, ours, theirs, excess, proven = measure(family(count), 3)
        times = f"{ours:.2f} / {theirs:.2f} = {ours / theirs:.1f}"
        rows.append([family.__name__, size, times, f"{max(excess.max(), 0):.2%}", f"{proven:.0%}"])
        common.progress(*rows[-1])
    header = ["family", "columns by rows", "seconds, ours / HiGHS", "worst excess", "proven"]
    common.publish("linear sizes", header, rows, options.write)


def reads(options):
    counts = {"reads": [], "nodes of the longest instance": []}
    for family in common.some(_ON_A_GPU).values():

        def spent(args, problem=family.problem):
            return hsia.solve(problem, jax.random.PRNGKey(0), args).evaluations

        with jax.enable_x64(True):
            (nodes,), count = counted(jax.vmap(spent), np.float64(instances(family, 16)))
        for row, number in zip(
            counts.values(), (count.reads, np.asarray(nodes).max()), strict=True
        ):
            row.append(f"{number:,.0f}")
    header = ["", *_ON_A_GPU]
    rows = [[name, *row] for name, row in counts.items()]
    common.publish("gpu linear", header, rows, options.write, "compiler.md")


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--instances", type=int, default=common.sized(20, 2))
    measures = {"speed": speed, "sizes": sizes, "reads": reads}
    common.run_measures(parser, measures)


if __name__ == "__main__":
    main()
