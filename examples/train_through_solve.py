"""Train a model through a batch of solves, with a loss on the designs that come out.

A linear model predicts the volume that an order needs. The solver turns each prediction into a
vessel, and the loss compares its length with that of the vessel that was really built.
"""

import jax
import jax.numpy as jnp
import optax

import hsia_jax as hsia
from hsia_jax.problems import pressure_vessel


def length(weights, order):
    volume = 1.3e6 * (1 + order @ weights)
    result = hsia.solve(pressure_vessel, jax.random.key(0), {"volume": volume}, swarms=2, steps=100)
    return result.x["length"]


@jax.jit
@jax.value_and_grad
def loss(weights, orders, built):
    return jnp.mean((jax.vmap(length, (None, 0))(weights, orders) - built) ** 2)


def main(orders=64, epochs=60):
    features = jax.random.uniform(jax.random.key(1), (orders, 3), minval=-1)
    radius = 1.125 / 0.0193
    volumes = 1.3e6 * (1 + features @ jnp.array([0.1, -0.05, 0.08]))
    built = volumes / (jnp.pi * radius**2) - 4 / 3 * radius

    weights, optimiser, losses = jnp.zeros(3), optax.adam(0.01), []
    state = optimiser.init(weights)
    for epoch in range(epochs):
        value, gradient = loss(weights, features, built)
        updates, state = optimiser.update(gradient, state)
        weights = optax.apply_updates(weights, updates)
        losses.append(float(value))
        if epoch % 10 == 0:
            print(f"epoch {epoch:3}  loss {value:9.4f}")
    print("weights", weights)
    return losses


if __name__ == "__main__":
    main()
