"""Cost against weight for a cantilever tube: minimise the cost under each of many weight limits."""

import jax
import jax.numpy as jnp

import hsia_jax as hsia
from hsia_jax import plot

METALS = {  # kg/m3, Pa, price a kg
    "steel": {"density": 7850, "strength": 250e6, "price": 1.0},
    "aluminium": {"density": 2700, "strength": 160e6, "price": 4.5},
    "titanium": {"density": 4430, "strength": 800e6, "price": 30.0},
}
LENGTH, LOAD = 2.0, 4000.0  # m, N


def weight(x):
    return x["metal"]["density"] * LENGTH * 2e-3 * jnp.pi * x["radius"] * x["wall_mm"]


def cost(x, most_weight):
    painting = 60 * 2 * jnp.pi * x["radius"] * LENGTH
    return x["metal"]["price"] * weight(x) + painting


def limits(x, most_weight):
    stress = LOAD * LENGTH / (1e-3 * jnp.pi * x["radius"] ** 2 * x["wall_mm"])
    return {
        "stress": stress / x["metal"]["strength"] - 1,
        "buckling": x["radius"] / x["wall_mm"] / 0.05 - 1,
        "weight": weight(x) - most_weight,
    }


tube = hsia.Problem(
    {
        "metal": hsia.Choice(METALS),
        "radius": hsia.Real(0.01, 0.2),
        "wall_mm": hsia.Discrete([1.5, 2, 3, 4, 5, 6]),
    },
    cost,
    limits,
)


def main(points=200, picture="trade_off.png"):
    most = jnp.linspace(3.0, 24.0, points)
    results = jax.vmap(lambda limit: hsia.solve(tube, jax.random.key(0), limit, swarms=8))(most)
    print(results)
    ax = plot.sweep(most, results, name="weight limit, kg")
    ax.set_ylabel("least cost")
    ax.figure.savefig(picture, dpi=150)
    return results


if __name__ == "__main__":
    main()
