"""Time per success against the peers, and `Classic`'s throughput against evosax."""

from . import common

common.use_cores(1)

import contextlib  # noqa: E402
import importlib.util  # noqa: E402
import math  # noqa: E402

import jax  # noqa: E402
import numpy as np  # noqa: E402

import hsia_jax as hsia  # noqa: E402

from . import peers  # noqa: E402
from .cases import PAPER  # noqa: E402

_PACKAGES = {"pymoo": "pymoo", "pygmo": "pygmo", "Numba,": "numba"}


def measure(case, make, ladder, seconds):
    """The best rung's seconds per success, and the first call's seconds on the lowest rung.

    A rung runs for up to five times as long if it needs that for ten successes. A solver that never
    succeeds is credited with one success, which is a lower bound on its time.
    """
    rungs, cold = [], None
    for budget in ladder:
        first, run = common.timed(make, case, budget)
        with contextlib.suppress(TimeoutError):
            first += common.timed(run, 0)[0]
        cold = cold or first
        spent = successes = seed = 0
        while spent < seconds * (1 if successes >= 10 else 5):
            seed += 1
            try:
                elapsed, vectors = common.timed(run, seed)
            except TimeoutError:  # a run that hangs is not held against the solver
                continue
            spent, successes = spent + elapsed, successes + case.solved(vectors).sum()
        rungs.append((bool(successes == 0), spent / max(successes, 1)))
    never, per_success = min(rungs)
    return per_success, never, cold


def chart(times):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 3.6), layout="constrained")
    ax, names = (
        figure.add_subplot(),
        sorted(times, key=lambda n: -np.log([t[0] for t in times[n]]).sum()),
    )
    for i, (case, colour) in enumerate(
        zip([*PAPER], ["#0072B2", "#E69F00", "#009E73", "#CC79A7"], strict=True)
    ):
        x, never = (np.array([times[name][i][j] for name in names]) for j in (0, 1))
        y = np.arange(len(names)) + 0.12 * (1.5 - i)
        ax.scatter(1e3 * x[~never], y[~never], color=colour, label=case)
        ax.scatter(1e3 * x[never], y[never], color=colour, marker=">")
    ax.set(xscale="log", xlabel="warm milliseconds per success on one core (arrow: no success yet)")
    ax.set_yticks(range(len(names)), names)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="x", alpha=0.3)
    ax.legend(loc="lower left")
    figure.savefig(common.DOCS / "time_per_success.png", dpi=130)


def time_per_success(options):
    times = {}
    for name, (make, ladder) in peers.SOLVERS.items():
        package = _PACKAGES.get(name.split()[0])
        if package and (options.jax_only or not importlib.util.find_spec(package)):
            continue
        times[name] = [measure(case, make, ladder, options.seconds) for case in PAPER.values()]
        common.progress(name, times[name])
        jax.clear_caches()
    rows = []
    for name, found in times.items():
        cells = [
            f"{'> ' * bool(never)}{1e3 * time:,.{max(2 - int(math.log10(1e3 * time)), 0)}f}"
            for time, never, _ in found
        ]
        ratio = np.exp(
            np.mean([np.log(a[0] / b[0]) for a, b in zip(found, times["hsia_jax"], strict=True)])
        )
        bound = "> " * any(never for _, never, _ in found)
        rows.append(
            [name, *cells, f"{bound}{ratio:,.1f}", f"{np.median([f[2] for f in found]):.2f}"]
        )
    header = ["ms per success", *PAPER, "times ours", "cold call, s"]
    common.publish(f"success {common.jax_series()}", header, rows, options.write)
    if options.write and common.jax_series() == "oldest":
        chart(times)


def throughput(options):
    case, swarms, steps = PAPER["pressure_vessel"], 1024, 200
    method, theirs = (
        hsia.Classic(particles=32, max_tries=4),
        peers.evosax("PSO", case, steps, swarms),
    )

    def ours(seed):
        result = hsia.solve(
            case.problem, jax.random.key(seed), method=method, swarms=swarms, steps=steps
        )
        return case.vector(result.swarms.x)

    times = common.least_times(lambda: ours(0), lambda: theirs(0), repeats=12)
    rows = [
        [
            name,
            f"{1e9 * time / (swarms * steps * 32):.1f}",
            f"{times[1] / time:.2f}",
            f"{case.solved(run(0)).mean():.0%}",
        ]
        for name, time, run in zip(["`Classic`", "evosax PSO"], times, [ours, theirs], strict=True)
    ]
    header = ["solver", "ns a move", "relative speed", "swarms at the optimum"]
    common.publish(f"throughput {common.jax_series()}", header, rows, options.write)


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--seconds", type=float, default=1.5, help="to run each rung for")
    parser.add_argument("--jax-only", action="store_true", help="skip pymoo, pygmo and Numba")
    parser.add_argument("--throughput-only", action="store_true")
    options = parser.parse_args()
    with np.errstate(all="ignore"):
        throughput(options)
        if not options.throughput_only:
            time_per_success(options)


if __name__ == "__main__":
    main()
