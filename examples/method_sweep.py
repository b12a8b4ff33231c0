"""How the paper's method depends on its own settings. They are traced, so this compiles once."""

import jax
import jax.numpy as jnp

import hsia_jax as hsia
from hsia_jax.problems import coil_spring

OPTIMUM = 2.658559


def main(swarms=256, steps=500):
    def success_rate(inertia, pull):
        method = hsia.Classic(max_tries=4, inertia_end=inertia, cognitive=pull, social=pull)
        found = hsia.solve(
            coil_spring, jax.random.key(0), method=method, swarms=swarms, steps=steps
        ).swarms
        return jnp.mean(found.feasible & (found.objective < 1.0001 * OPTIMUM))

    inertias, pulls = jnp.array([0.1, 0.4, 0.7]), jnp.array([0.5, 1.0, 1.496, 2.0])
    rates = jax.vmap(jax.vmap(success_rate, (None, 0)), (0, None))(inertias, pulls)
    print("final inertia", *(f"c={pull:<5.4g}" for pull in pulls))
    for inertia, row in zip(inertias, rates, strict=True):
        print(f"{inertia:<13.1f}", *(f"{rate:<7.0%}" for rate in row))
    return rates


if __name__ == "__main__":
    main()
