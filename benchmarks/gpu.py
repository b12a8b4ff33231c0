"""Count what a GPU would launch, hold in memory and wait for. Nothing is timed.

It compiles for an A100 that need not be there, with JAX's CUDA plugin and `ptxas`. `make bench-gpu`
sets that up.
"""

import functools
import os
import re

os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}

import jax
import numpy as np
from jax.experimental import topologies

import hsia_jax as hsia
from hsia_jax.problems import pressure_vessel

from .cases import OPEN
from .cases.batches import FAMILIES
from .common import parser, progress, publish, some
from .gpu_forms import bytes_held, counted, estimated

SWARMS, STEPS = 65_536, 137  # an unusual number of steps, by which their loop is recognised
INSTANCES = 256
_A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 2_039_000_000_000,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 79_050_250_240,
}


def absent_card():
    limits = " ".join(f"{name}: {value}" for name, value in _A100.items())
    config = (
        f"gpu_device_info {{ {limits} cuda_compute_capability {{ major: 8 }} }} "
        'platform_name: "CUDA" dnn_version_info { major: 9 minor: 10 } '
        'device_description_str: "A100"'
    )
    return topologies.get_topology_desc(
        "a100", "cuda", target_config=config, topology="1x1x1"
    ).devices[0]


def count(computations, name):
    """In one pass of a computation: the kernels launched, and the conditions the host reads."""
    launches = reads = 0
    for line in computations[name].splitlines():
        if " while(" in line:
            repeated, nested = count(computations, re.search(r"body=%([\w.\-]+)", line)[1])
            trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            times = int(trips[1]) if trips else 1
            launches += times * repeated
            reads += times * nested + (not trips)
        elif re.search(r" (fusion|custom-call|copy|sort)\(", line):
            launches += 1
        elif called := re.search(r" call\(.*to_apply=%([\w.\-]+)", line):
            more = count(computations, called[1])
            launches, reads = launches + more[0], reads + more[1]
    return launches, reads


def compiled_for(card, function, *batch):
    """A function of keys."""
    sharding = jax.sharding.make_single_device_sharding(card)
    keys = jax.ShapeDtypeStruct((*batch, 2), "uint32", sharding=sharding)
    return jax.jit(function).lower(keys).compile()


def one_step(method, card):
    options = {"method": method, "swarms": SWARMS, "steps": STEPS}
    compiled = compiled_for(card, functools.partial(hsia.solve, pressure_vessel, **options))
    text = compiled.as_text()
    computations = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.S | re.M))
    (loop,) = [line for line in text.splitlines() if f'"known_trip_count":{{"n":"{STEPS}"' in line]
    launches, reads = count(computations, re.search(r"body=%([\w.\-]+)", loop)[1])
    return [launches, reads, f"{bytes_held(compiled) // SWARMS:,}"]


def whole_solve(problem, args, card):
    """Each instance has data of its own, since an exact search ignores its key."""

    def solve(key):
        own = jax.tree.map(lambda x: x + 0 * key[0].astype(float), args)
        return hsia.solve(problem, key, own)

    with estimated(on_cpu=False) as sizes:
        held = bytes_held(compiled_for(card, jax.vmap(solve), INSTANCES))
    with jax.enable_x64(True):
        (feasible,), counts = counted(lambda key: solve(key).feasible, jax.random.PRNGKey(0))
    assert feasible
    return [f"{counts.reads:,}", f"{held // INSTANCES:,}", f"{max(sizes) / held:.2f}"]


def problems():
    """One for each search, and one with equalities."""
    for name in ("crew", "suppliers"):
        yield name, FAMILIES[name].problem, FAMILIES[name].draw(np.random.default_rng(0))
    yield "pressure_vessel", pressure_vessel, None
    yield "five_unit_synthesis", OPEN["five_unit_synthesis"].problem, None


def main():
    options, card = parser(__doc__).parse_args(), absent_card()
    methods = {"`Classic(32, max_tries=4)`": hsia.Classic(32, 4), "`Adaptive()`": hsia.Adaptive()}
    rows = [[name, *one_step(method, card)] for name, method in some(methods).items()]
    header = ["one step", "launches", "reads", "bytes a swarm"]
    publish("gpu step", header, rows, options.write, "compiler.md")
    rows = []
    for name, problem, args in some(list(problems())):
        rows.append([name, hsia.explain(problem, args).search, *whole_solve(problem, args, card)])
        progress(*rows[-1])
    publish(
        "gpu solve",
        ["default solve", "search", "reads", "bytes", "estimate / held"],
        rows,
        options.write,
        "compiler.md",
    )


if __name__ == "__main__":
    main()
