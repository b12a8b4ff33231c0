"""Meshes and processes. Devices are fixed at start-up, so these run in new processes."""

import socket
import subprocess
import sys

import jax
import pytest

import hsia_jax as hsia
from hsia_jax.problems import coil_spring

from .helpers import ROOT, environment, python

OPTIMISED = True  # the claims of equal bits are about the code that users run
MESH = """
import chex, jax, jax.numpy as jnp, numpy as np, hsia_jax as hsia
from tests.checkpointed import ROUGH
from hsia_jax.problems import coil_spring
jax.config.update("jax_num_cpu_devices", 4)

def solve(load, mesh):
    options = {"swarms": 7, "steps": 30, "mesh": mesh}
    result = hsia.solve(coil_spring, jax.random.key(0), {"load": load}, **options)
    return result.objective, result.swarms

loads, mesh = jnp.array([900.0, 1000.0, 1100.0]), jax.make_mesh((2, 2), ("a", "b"))
solve_all = jax.jit(jax.vmap(jax.grad(solve, has_aux=True), (0, None)), static_argnums=1)
shared = solve_all.lower(loads, mesh).compile()
(slopes, swarms), (own_slopes, own_swarms) = shared(loads), solve_all(loads, None)
chex.assert_trees_all_equal(swarms, own_swarms)
np.testing.assert_allclose(slopes, own_slopes, 1e-4)
lines = [line for line in shared.as_text().splitlines() if "channel_id=" in line]
assert lines and not any("while" in line for line in lines)

in_rounds = jax.vmap(lambda a, mesh: hsia.solve(ROUGH, jax.random.key(0), a, mesh=mesh), (0, None))
ours, alone = (in_rounds(jnp.array([0.0, 1e4, 0.0]), devices) for devices in (mesh, None))
chex.assert_trees_all_equal(ours, alone)
print(len(swarms.objective.sharding.device_set))
"""
LINEAR = """
import jax, numpy as np, hsia_jax as hsia
from benchmarks.cases.linear import lot_sizes
jax.config.update("jax_num_cpu_devices", 4)

problem, draw, by_hand = lot_sizes(8)
uses = np.float32([draw(np.random.default_rng(seed)) for seed in range(7)])
mesh = jax.make_mesh((4,), ("a",))
results = jax.vmap(lambda use: hsia.solve(problem, jax.random.key(0), use, mesh=mesh))(uses)
np.testing.assert_allclose(results.objective, list(map(by_hand, np.float64(uses))), 2e-5)
print(np.sum(results.settled))
"""
IN_PLACE = r"""
import contextlib, re, sys, jax, jax.numpy as jnp, numpy as np, hsia_jax as hsia
jax.config.update("jax_num_cpu_devices", 4)

problem = hsia.Problem(hsia.Real(0, 100), lambda x, a: x**2, lambda x, a: a - x)
best = lambda a: hsia.solve(problem, jax.random.key(0), a, swarms=3, steps=5).objective
mesh = jax.make_mesh((4,), ("d",), (getattr(jax.sharding.AxisType, sys.argv[1]),))
floors = jax.device_put(jnp.arange(1.0, 45.0), jax.NamedSharding(mesh, jax.P("d")))
for context in (contextlib.nullcontext, lambda: jax.set_mesh(mesh)):
    with context():
        compiled = jax.jit(jax.vmap(jax.value_and_grad(best))).lower(floors).compile()
        found, slopes = compiled(floors)
    np.testing.assert_allclose([found, slopes], [floors**2, 2 * floors], 1e-4)
    assert [part.data.shape for part in slopes.addressable_shards] == [(11,)] * 4
    text = compiled.as_text()
    assert not re.search("all-gather|all-reduce|all-to-all|collective-permute", text)
    sizes = set(",".join(re.findall(r"f\d\d\[([\d,]+)\]", text)).split(","))
    print("33" in sizes, sizes & {"44", "132"})
"""


@pytest.mark.slow
@pytest.mark.parametrize("axes", ["Auto", "Explicit"])
def test_each_device_keeps_its_quarter_of_a_sharded_batch(axes):
    """Of 44 instances and their 132 swarms, a device's program has arrays for a quarter only."""
    assert python("-c", IN_PLACE, axes).stdout.splitlines() == ["True set()"] * 2


@pytest.mark.slow
def test_branch_and_bound_over_a_mesh():
    assert python("-c", LINEAR).stdout.strip() == "7"


@pytest.mark.slow
def test_swarms_and_instances_over_a_mesh_that_does_not_divide_them():
    assert python("-c", MESH).stdout.strip() == "4"


@pytest.mark.slow
def test_the_cluster_example_in_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, ROOT / "examples/cluster.py", "--swarms", "7", "--steps", "20"]
    command += ["--coordinator", address, "--processes", "2", "--loopback", "--rank"]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    workers = [subprocess.Popen([*command, rank], env=environment(), **options) for rank in "01"]
    try:
        alone = hsia.solve(coil_spring, jax.random.key(0), swarms=7, steps=20)
        outputs = [worker.communicate(timeout=300) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0, 0], outputs
    assert "2 devices" in outputs[0][0] and str(alone.swarms) in outputs[0][0]
