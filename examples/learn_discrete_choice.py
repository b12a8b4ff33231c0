"""Learn through a purely discrete choice, whose exact derivative is zero.

We see which items an expert packs, and learn values that make the solver pack the same.
`optax.perturbations` averages the packing over noisy values, which makes it smooth.
"""

import jax
import jax.numpy as jnp
import optax

import hsia_jax as hsia

SIZES = jnp.array([4.0, 3.0, 2.0, 5.0, 3.0, 1.0])
EXPERT = jnp.array([0.0, 1.0, 1.0, 0.0, 1.0, 1.0])

knapsack = hsia.Problem(
    hsia.Binary(shape=6),
    objective=lambda packed, values: packed @ values,
    inequalities=lambda packed, values: packed @ SIZES - 9,
    maximize=True,
)


def pack(values):
    return hsia.solve(knapsack, jax.random.key(0), values, swarms=1, steps=20).x


def main(samples=256, epochs=40):
    smooth_pack = optax.perturbations.make_perturbed_fun(pack, num_samples=samples, sigma=0.5)

    @jax.jit
    @jax.value_and_grad
    def loss(values, key):
        return jnp.sum((smooth_pack(key, values) - EXPERT) ** 2)

    values, optimiser = jnp.array([2.0, 0.5, 0.5, 2.0, 0.5, 0.5]), optax.adam(0.1)
    state, before = optimiser.init(values), pack(values)
    for epoch in range(epochs):
        value, gradient = loss(values, jax.random.key(epoch))
        updates, state = optimiser.update(gradient, state)
        values = optax.apply_updates(values, updates)
        if epoch % 10 == 0:
            print(f"epoch {epoch:3}  loss {value:.3f}")
    print("packed before", before, "and after", pack(values))
    return before, pack(values)


if __name__ == "__main__":
    main()
