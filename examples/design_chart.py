"""A design chart: the best spring for each of 10,000 loads, from one `vmap`."""

import jax
import jax.numpy as jnp

import hsia_jax as hsia
from hsia_jax import plot
from hsia_jax.problems import coil_spring


def main(cases=10_000, picture="design_chart.png"):
    loads = jnp.linspace(800.0, 1400.0, cases)

    def design(load):
        return hsia.solve(coil_spring, jax.random.key(0), {"load": load})

    results = jax.vmap(design)(loads)
    print(results)
    plot.sweep(loads, results, name="load, lb").figure.savefig(picture, dpi=150)
    return results


if __name__ == "__main__":
    main()
