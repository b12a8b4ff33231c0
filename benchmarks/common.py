"""Timing, and writing a table into the docs.

With `BENCH_SMALLEST=1`, every script runs at its smallest size, to show that it works. Its figures
then mean nothing, and are never written.
"""

import argparse
import os
import platform
import re
import sys
import time
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
SMALLEST = bool(os.environ.get("BENCH_SMALLEST"))


def sized(usual, smallest):
    return smallest if SMALLEST else usual


def some(items):
    """All of a dict or a sequence, or at the smallest size only its first."""
    if isinstance(items, dict):
        return dict(some(list(items.items())))
    return items[: sized(None, 1)]


def parser(description, writes=True):
    parser = argparse.ArgumentParser(description=description)
    if writes:
        parser.add_argument("--write", action="store_true", help="put the tables into the docs")
    return parser


def run_measures(parser, measures):
    """Call each measure with the options, or those that `--only` names."""
    parser.add_argument("--only", nargs="+", choices=measures, default=list(measures))
    options = parser.parse_args()
    for name in options.only:
        measures[name](options)


def use_cores(count):
    """Keep this process on its first cores. Call it before JAX or NumPy start their threads."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])


def timed(function, *arguments, **options):
    import jax

    began = time.perf_counter()
    result = jax.block_until_ready(function(*arguments, **options))
    return time.perf_counter() - began, result


def least_of_rounds(measures, rounds):
    """The least value of each measure. They take turns, so that a slow spell hits them all."""
    values = [[measure() for measure in measures] for _ in range(sized(rounds, 1))]
    return [min(column) for column in zip(*values, strict=True)]


def least_times(*functions, repeats=5):
    """Warm times."""
    for function in functions:
        timed(function)
    return least_of_rounds([lambda f=f: timed(f)[0] for f in functions], repeats)


def _machine():
    import jax

    device, info = jax.devices()[0], Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    hardware = f"{(names or [platform.machine()])[0]}, {cores} core{'s' * (cores > 1)}"
    hardware += "" if device.platform == "cpu" else f", {device.device_kind}"
    return f"JAX {jax.__version__}, Python {platform.python_version()}, {hardware}"


def publish(name, header, rows, write, page="benchmarks.md"):
    """Print a table. With `write`, also put it between the page's two markers of that name."""
    lines = [
        "| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)
    ]
    text = "\n".join([*lines, "", f"*{_machine()}.*"])
    print(text, end="\n\n", flush=True)
    if write:
        marker, path = f"<!-- {name} -->\n", DOCS / page
        before, _, after = path.read_text().split(marker)
        if not SMALLEST:
            path.write_text(f"{before}{marker}{text}\n{marker}{after}")


def progress(*words):
    print(*words, file=sys.stderr, flush=True)
