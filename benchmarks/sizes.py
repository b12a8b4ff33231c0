"""Default settings in float32 on seeded families, each size in a fresh process on one core."""

import json
import resource
import statistics
import subprocess
import sys

from .common import parser, progress, publish, sized, some, timed, use_cores

SEEDS = sized(20, 2)


def measure(name, *size):
    import jax
    import numpy as np

    import hsia_jax as hsia

    from .cases import arrangements, families

    problem, instance = (vars(families) | vars(arrangements))[name](*map(int, size))
    seconds, gaps = [], []
    for seed in range(SEEDS):
        args, optimum = instance(seed)
        elapsed, result = timed(hsia.solve, problem, jax.random.key(seed), args)
        seconds.append(elapsed)
        gaps.append(
            (float(result.objective) - optimum) / abs(optimum) if result.feasible else np.inf
        )
    unit = 1 if sys.platform == "darwin" else 1024
    optimal = sum(gap <= 1e-4 for gap in gaps)
    return [
        sum(leaf.size for leaf in jax.tree.leaves(result.x)),
        "all" if optimal == SEEDS else f"{optimal}, the rest within {max(gaps):.2%}",
        f"{seconds[0]:.0f}",
        f"{statistics.median(seconds[1:]):.2g}",
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9:.1f}",
    ]


def main():
    options = parser(__doc__)
    options.add_argument("--only", nargs="+", help="run one family and size in this process")
    options = options.parse_args()
    use_cores(1)
    if options.only:
        print(json.dumps(measure(*options.only)))
        return
    from .cases import arrangements, families

    rows = []
    listed = families.FAMILIES | arrangements.FAMILIES
    for family in some((families.portfolio, arrangements.tour, arrangements.best_assets)):
        for size in some(listed[family]):
            command = [sys.executable, "-m", "benchmarks.sizes", "--only", family.__name__]
            printed = subprocess.check_output([*command, *map(str, size)], text=True)
            (printed,) = (line for line in printed.splitlines() if line[:1] == "[")  # not milp's
            rows.append([family.__name__, *json.loads(printed)])
            progress(*rows[-1])
    header = ["family", "variables", f"optimal, of {SEEDS}", "first call, s", "warm call, s"]
    publish("sizes", [*header, "peak GB"], rows, options.write)


if __name__ == "__main__":
    main()
