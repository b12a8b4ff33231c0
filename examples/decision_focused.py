"""Learn to predict the values of items so that the knapsack is packed well.

The values are a curved function of five features, and the predictor is a straight one. Least
squares spreads its error evenly. The other two losses spend it where it changes no packing.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import hsia_jax as hsia

ITEMS, FEATURES = 16, 5
_generator = np.random.default_rng(0)
SIZES, CAPACITY = _generator.integers(300, 800, (2, ITEMS)) / 100, 30.005
MIXING = _generator.integers(0, 2, (FEATURES, ITEMS))

knapsack = hsia.Problem(
    hsia.Binary(shape=ITEMS),
    objective=lambda packed, values: packed @ values,
    inequalities=lambda packed, values: SIZES @ packed - CAPACITY,
    maximize=True,
)
KEY = jax.random.key(0)
pack = jax.vmap(lambda values: hsia.solve(knapsack, KEY, values).x)
best_few = jax.vmap(lambda values: hsia.alternatives(knapsack, KEY, values, count=8))


def instances(count, seed):
    """Features, with a last column of ones, and the true values of the items."""
    generator = np.random.default_rng(seed)
    features = generator.normal(size=(count, FEATURES))
    values = ((features @ MIXING / FEATURES**0.5 + 3) / 3.5) ** 6 + 0.2
    values *= generator.uniform(0.9, 1.1, values.shape)
    return jnp.asarray(np.c_[features, np.ones(count)]), jnp.asarray(values)


def spo_plus(predicted, values, best, pack=pack):
    """The convex bound on regret of Elmachtoub and Grigas. Its gradient needs only a packing."""
    bold = 2 * predicted - values
    return jnp.sum(bold * (pack(jax.lax.stop_gradient(bold)) - best), 1).mean()


def softmax_regret(predicted, values, best, temperature=0.1):
    """The regret that is expected if one of the best few packings is drawn."""
    pool = best_few(predicted)
    chances = jax.nn.softmax(pool.objective / temperature, where=pool.feasible)
    expected = jnp.einsum("nk,nki->ni", chances, pool.x)
    return jnp.sum(values * (best - expected), 1).mean()


def least_squares(features, values):
    return jnp.linalg.lstsq(features, values)[0]


def train(loss, features, values, epochs):
    """Weights from least squares on, by Adam on the whole batch, and the median epoch's seconds."""
    weights, best, optimiser = least_squares(features, values), pack(values), optax.adam(0.02)
    state, seconds = optimiser.init(weights), []
    for _ in range(epochs):
        began = time.perf_counter()
        gradient = jax.grad(lambda weights: loss(features @ weights, values, best))(weights)
        updates, state = optimiser.update(gradient, state)
        weights = optax.apply_updates(weights, updates).block_until_ready()
        seconds.append(time.perf_counter() - began)
    return weights, np.median(seconds)


def regret(weights, features, values):
    """The share of the best possible value that is lost by trusting the predictions."""
    return float(1 - jnp.sum(values * pack(features @ weights)) / jnp.sum(values * pack(values)))


def main(epochs=100):
    seen, unseen = instances(200, seed=1), instances(200, seed=2)
    regrets = {"least squares": regret(least_squares(*seen), *unseen)}
    for name, loss in (("SPO+", spo_plus), ("softmax", softmax_regret)):
        regrets[name] = regret(train(loss, *seen, epochs)[0], *unseen)
    for name, share in regrets.items():
        print(f"{name:14} test regret {share:.2%}")
    return regrets


if __name__ == "__main__":
    main()
