"""The default call against SciPy, time per success against all peers, and raw throughput."""

from . import common

common.use_cores(1)

import contextlib  # noqa: E402
import dataclasses  # noqa: E402
import functools  # noqa: E402
import importlib.util  # noqa: E402
import math  # noqa: E402
from statistics import geometric_mean  # noqa: E402

import jax  # noqa: E402
import numpy as np  # noqa: E402

import hsia_jax as hsia  # noqa: E402
from examples.own_rule import paper_rule  # noqa: E402

from . import peers  # noqa: E402
from .cases import PAPER  # noqa: E402

_PACKAGES = {"pymoo": "pymoo", "pygmo": "pygmo", "Numba,": "numba"}
_BATCHES, _KEYS = common.sized((4, 256), (2, 2))


def measure(case, make, ladder, seconds):
    """The best rung's seconds per success, and the first call's seconds on the lowest rung.

    A rung runs for up to five times as long if it needs that for ten successes. A solver that never
    succeeds is credited with one success, which is a lower bound on its time.
    """
    rungs, cold = [], None
    for budget in common.some(ladder):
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


def _figures(seconds, bounds):
    """In milliseconds, a figure for each case."""
    return "; ".join(
        f"{'> ' * bool(is_bound)}{1e3 * time:,.{max(2 - int(math.log10(1e3 * time)), 0)}f}"
        for time, is_bound in zip(seconds, bounds, strict=True)
    )


def default_call(options):
    """`vmap(solve)` with no settings, taking turns with SciPy's best rung on each case."""
    rows, ratios, optimal = [], [], []
    for name, case in common.some(PAPER).items():
        # A scan ignores its key, so without data of their own the instances would share one.
        args = {"reduction": np.full(_KEYS, 6.931)} if name == "gear_train" else None
        solve_each = jax.vmap(functools.partial(hsia.solve, case.problem))
        solve_all = functools.partial(lambda solve, args, keys: solve(keys, args), solve_each, args)
        batches = jax.random.split(jax.random.key(0), (_BATCHES, _KEYS))
        common.timed(solve_all, batches[0])
        runs = [common.timed(solve_all, keys) for keys in batches[::2]]
        theirs, _, _ = measure(case, *peers.SOLVERS["SciPy DE"], options.seconds)
        runs += [common.timed(solve_all, keys) for keys in batches[1::2]]
        ours = np.mean([seconds for seconds, _ in runs]) / _KEYS
        optimal += [case.solved(case.vector(result.x)) for _, result in runs]
        ratios.append(theirs / ours)
        rows.append([name, f"{1e3 * ours:.2f} / {1e3 * theirs:.0f} = 1 / {ratios[-1]:.0f}"])
        jax.clear_caches()
    solved = f"{np.sum(optimal):,} of {np.size(optimal):,} runs optimal"
    rows.append(["**geometric mean**", f"**1 / {geometric_mean(ratios):.0f}**, with {solved}"])
    common.publish("default call", ["case", "ms, ours / SciPy"], rows, options.write)


def time_per_success(options):
    times = {}
    for name, (make, ladder) in peers.SOLVERS.items():
        package = _PACKAGES.get(name.split()[0])
        if package and (options.jax_only or not importlib.util.find_spec(package)):
            continue
        times[name] = [
            measure(case, make, ladder, options.seconds) for case in common.some(PAPER).values()
        ]
        common.progress(name, times[name])
        jax.clear_caches()
    rows = []
    ours = geometric_mean(time for time, _, _ in times["hsia_jax"])
    for name, found in times.items():
        seconds, never, cold = zip(*found, strict=True)
        ratio = f"{'> ' * any(never)}{geometric_mean(seconds) / ours:,.1f}"
        rows.append([name, _figures(seconds, never), ratio, f"{np.median(cold):.2f}"])
    header = ["solver", "ms per success", "times ours", "cold call, s"]
    common.publish("success", header, rows, options.write)
    if options.write and not common.SMALLEST:
        chart(times)


def throughput(options):
    case, swarms, steps = PAPER["pressure_vessel"], common.sized(1024, 2), 200

    def ours(method, seed):
        sizes = {"method": method, "swarms": swarms, "steps": steps}
        return case.vector(hsia.solve(case.problem, jax.random.key(seed), **sizes).swarms.x)

    rule = dataclasses.replace(paper_rule(steps), particles=32, max_tries=4)
    runs = {
        "`Classic`": functools.partial(ours, hsia.Classic(particles=32, max_tries=4)),
        "the same as a `Rule`": functools.partial(ours, rule),
        "evosax PSO": peers.evosax("PSO", case, steps, swarms),
    }
    times = common.least_times(*(functools.partial(run, 0) for run in runs.values()), repeats=12)
    rows = [
        [name, f"{1e9 * time / (swarms * steps * 32):.1f}", f"{case.solved(run(0)).mean():.0%}"]
        for (name, run), time in zip(runs.items(), times, strict=True)
    ]
    header = ["solver", "ns a move", "swarms at the optimum"]
    common.publish("throughput", header, rows, options.write)


def main():
    parser = common.parser(__doc__)
    parser.add_argument(
        "--seconds", type=float, default=common.sized(1.5, 0.01), help="to run each rung for"
    )
    parser.add_argument("--jax-only", action="store_true", help="skip pymoo, pygmo and Numba")
    measures = {"default": default_call, "throughput": throughput, "success": time_per_success}
    with np.errstate(all="ignore"):
        common.run_measures(parser, measures)


if __name__ == "__main__":
    main()
