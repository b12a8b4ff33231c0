"""Share the swarms of one solve between the devices of several machines.

Under Slurm or MPI, JAX finds the other processes itself:

    srun python examples/cluster.py

Elsewhere, start it once on each machine, with its own rank:

    python examples/cluster.py --coordinator FIRST_HOST:1234 --processes 2 --rank 0
"""

import argparse

import jax

import hsia_jax as hsia
from hsia_jax.problems import coil_spring


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--coordinator")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--rank", type=int)
    parser.add_argument("--loopback", action="store_true", help="listen on the given address only")
    parser.add_argument("--swarms", type=int, default=100_000)
    parser.add_argument("--steps", type=int, default=200)
    options = parser.parse_args()
    jax.distributed.initialize(
        options.coordinator,
        options.processes,
        options.rank,
        coordinator_bind_address=options.coordinator if options.loopback else None,
    )

    # Every process makes the same call, and every process gets the whole result.
    mesh = jax.make_mesh((jax.device_count(),), ("swarms",))
    result = hsia.solve(
        coil_spring, jax.random.key(0), swarms=options.swarms, steps=options.steps, mesh=mesh
    )
    result = jax.device_get(result)
    if jax.process_index() == 0:
        print(f"{mesh.size} devices", result, result.swarms, sep="\n\n")


if __name__ == "__main__":
    main()
