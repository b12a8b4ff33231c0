"""Branch and bound beside HiGHS, on linear families at their usual size and at growing sizes."""
# ruff: noqa: E402

from . import common

common.use_cores(1)

import functools

import jax
import numpy as np
from scipy.stats import gmean

import hsia_jax as hsia

from .cases import linear
from .gpu_forms import as_on_a_gpu, conditions_read

_SIZES = {
    linear.knapsack: (20, 60, 100),
    linear.lot_sizes: (10, 30, 50),
    linear.depots: (4, 12, 20),
    linear.routes: (3, 7, 9),
    linear.cover: (40, 120, 200),
}
_ON_A_GPU = (linear.knapsack(20), linear.lot_sizes(10), linear.depots(4), linear.heating(12))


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
    for family in linear.LINEAR:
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
    for family, counts in _SIZES.items():
        rows.append([family.__name__])
        for count in counts:
            size, ours, theirs, excess, proven = measure(family(count), 3)
            short = f", unproven, within {max(excess.max(), 0):.1%}" * bool(proven < 1)
            rows[-1].append(f"{size}: {ours / theirs:.2g}{short}")
            common.progress(*rows[-1])
    header = ["columns by rows: our time over HiGHS's", "small", "larger", "largest"]
    common.publish("linear sizes", header, rows, options.write)


def reads(options):
    counts = {"reads": [], "nodes of the longest instance": []}
    for family in _ON_A_GPU:

        def spent(args, problem=family.problem):
            return hsia.solve(problem, jax.random.PRNGKey(0), args).evaluations

        with jax.enable_x64(True), as_on_a_gpu():
            (nodes,), count = conditions_read(jax.vmap(spent), np.float64(instances(family, 16)))
        for row, number in zip(counts.values(), (count, nodes.max()), strict=True):
            row.append(f"{number:,.0f}")
    header = ["", "knapsack of 20", "10 lot sizes", "4 depots", "12 hours of heating"]
    rows = [[name, *row] for name, row in counts.items()]
    common.publish("gpu linear", header, rows, options.write, "compiler.md")


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--instances", type=int, default=50)
    measures = {"speed": speed, "sizes": sizes, "reads": reads}
    parser.add_argument("--only", nargs="+", choices=measures, default=list(measures))
    options = parser.parse_args()
    for name in options.only:
        measures[name](options)


if __name__ == "__main__":
    main()
