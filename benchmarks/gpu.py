"""Compile for an A100 that need not be there, and count what one step launches. Nothing is timed.

It needs JAX's CUDA plugin and `ptxas`; `make bench-gpu` sets that up.
"""

import os
import re

os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}

import jax
from jax.experimental import topologies

import hsia_jax as hsia
from hsia_jax.problems import pressure_vessel

from .common import jax_series, parser, publish

SWARMS, STEPS = 65_536, 137  # an unusual number of steps, by which their loop is recognised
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
    """In one pass of a computation: distinct kernels, launches, and conditions the host reads."""
    kernels = launches = reads = 0
    for line in computations[name].splitlines():
        if " while(" in line:
            inner, repeated, nested = count(computations, re.search(r"body=%([\w.\-]+)", line)[1])
            trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            times = int(trips[1]) if trips else 1
            kernels, launches = kernels + inner, launches + times * repeated
            reads += times * nested + (not trips)
        elif re.search(r" (fusion|custom-call|copy|sort)\(", line):
            kernels, launches = kernels + 1, launches + 1
        elif called := re.search(r" call\(.*to_apply=%([\w.\-]+)", line):
            more = count(computations, called[1])
            kernels, launches, reads = kernels + more[0], launches + more[1], reads + more[2]
    return kernels, launches, reads


def measure(method, card):
    key = jax.ShapeDtypeStruct((2,), "uint32", sharding=jax.sharding.SingleDeviceSharding(card))
    solve = jax.jit(
        lambda key: hsia.solve(pressure_vessel, key, method=method, swarms=SWARMS, steps=STEPS)
    )
    compiled = solve.lower(key).compile()
    text, memory = compiled.as_text(), compiled.memory_analysis()
    computations = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.S | re.M))
    (loop,) = [line for line in text.splitlines() if f'"known_trip_count":{{"n":"{STEPS}"' in line]
    counts = count(computations, re.search(r"body=%([\w.\-]+)", loop)[1])
    return [*counts, f"{(memory.temp_size_in_bytes + memory.output_size_in_bytes) // SWARMS:,}"]


def main():
    options, card = parser(__doc__).parse_args(), absent_card()
    methods = {"`Classic(32, max_tries=4)`": hsia.Classic(32, 4), "`Adaptive()`": hsia.Adaptive()}
    header = [
        "method",
        "kernels in a step",
        "launches a step",
        "conditions read a step",
        "bytes a swarm",
    ]
    rows = [[name, *measure(method, card)] for name, method in methods.items()]
    publish(f"gpu {jax_series()}", header, rows, options.write)


if __name__ == "__main__":
    main()
