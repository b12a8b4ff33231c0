"""Check the library on a GPU: its answers against the CPU's, a repeat's bits, and its speed.

With no GPU, the form of the program that a GPU would get runs on the CPU.
"""

import contextlib
import functools
import importlib.util
import os
import sys
import threading
import time

import jax
import numpy as np

import hsia_jax as hsia
from hsia_jax.problems import pressure_vessel

from . import peers
from .cases import PAPER
from .cases.batches import FAMILIES
from .common import least_times, parser, progress, publish, sized, some, timed
from .gpu_forms import as_on_a_gpu

SECONDS, INSTANCES, STEPS = 570, sized(16, 2), 200
_REPEAT = "For the same bits, set XLA_FLAGS=--xla_gpu_deterministic_ops=true and check again."


def checks():
    """For each name, a function of one instance and a batch of its arguments."""
    key, random, found = np.zeros(2, np.uint32), np.random.default_rng(0), {}
    for family in (FAMILIES[name] for name in ("crew", "suppliers", "wall")):
        batch = np.float32([family.draw(random) for _ in range(INSTANCES)])

        def best(args, problem=family.problem):
            result = hsia.solve(problem, key, args)
            return jax.numpy.where(result.feasible, result.objective, np.inf)

        found[hsia.explain(family.problem, batch[0]).search] = best, batch
    slope = jax.grad(lambda volume: hsia.solve(pressure_vessel, key, {"volume": volume}).objective)
    return found | {"gradient": (slope, np.linspace(1e6, 2e6, INSTANCES, dtype=np.float32))}


def compared(function, batch, on_device):
    """Whether the answers agree and repeat, and the seconds of the first call and of the second."""
    with jax.default_device(jax.devices("cpu")[0]):
        expected = np.asarray(jax.vmap(function)(batch))
    with on_device():
        solve_all = jax.jit(jax.vmap(function))
        (first, found), (second, again) = timed(solve_all, batch), timed(solve_all, batch)
    agrees = np.allclose(found, expected, rtol=2e-4, atol=0) and np.isfinite(expected).any()
    return agrees, np.asarray(found).tobytes() == np.asarray(again).tobytes(), first, second


def growing_batch(sizes, deadline):
    """Nanoseconds a move on the pressure vessel, for each size that there is time for."""
    case, method = PAPER["pressure_vessel"], hsia.Classic(particles=32, max_tries=4)
    last = 0
    for swarms in sizes:
        if (began := time.monotonic()) + 4 * last > deadline:
            return
        options = {"method": method, "swarms": swarms, "steps": STEPS}
        runs = [functools.partial(hsia.solve, case.problem, jax.random.key(0), **options)]
        if importlib.util.find_spec("evosax"):
            runs.append(functools.partial(peers.evosax("PSO", case, STEPS, swarms), 0))
        times = [f"{1e9 * x / (swarms * STEPS * 32):.3g}" for x in least_times(*runs, repeats=2)]
        yield [f"{swarms:,}", *times, "not installed"][:3]
        last = time.monotonic() - began


def _give_up():
    print(f"Stopped after {SECONDS} s. The checks that are not listed did not end.", flush=True)
    os._exit(1)


def main():
    parser(__doc__, writes=False).parse_args()
    deadline, watchdog = time.monotonic() + SECONDS, threading.Timer(SECONDS, _give_up)
    watchdog.daemon = True
    watchdog.start()
    has_gpu = jax.default_backend() == "gpu"
    on_device = contextlib.nullcontext if has_gpu else as_on_a_gpu
    if not has_gpu:
        print("JAX sees no GPU. The GPU's form runs on the CPU, so no time here is a GPU's.\n")
    rows = []
    for name, (function, batch) in some(checks()).items():
        *verdicts, first, second = compared(function, batch, on_device)
        rows.append(
            [name, *("yes" if x else "NO" for x in verdicts), f"{first:.0f}", f"{second:.3g}"]
        )
        progress(*rows[-1])
    header = [f"{INSTANCES} instances", "as on the CPU", "same bits", "first call, s", "next, s"]
    publish("check", header, rows, write=False)
    with on_device():
        sizes = some((2**10, 2**14, 2**17) if has_gpu else (2**6, 2**10))
        times = list(growing_batch(sizes, deadline))
    publish("growth", ["swarms", "`Classic`, ns a move", "evosax PSO"], times, write=False)
    if any("NO" in row for row in rows):
        sys.exit(f"A check failed. {_REPEAT * any(row[2] == 'NO' for row in rows)}")


if __name__ == "__main__":
    main()
