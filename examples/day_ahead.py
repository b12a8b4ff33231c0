"""A day-ahead schedule for a generator and a battery, and what a larger battery would be worth.

The model is linear in pieces, so each schedule is a proven optimum. One `vmap` solves all the
scenarios, and `grad` gives the saving for each further kWh of storage.
"""

import jax
import jax.numpy as jnp
import numpy as np

import hsia_jax as hsia

HOURS = np.arange(24)
TARIFF = np.repeat([0.12, 0.28, 0.22, 0.30, 0.48, 0.16], 4)  # for each kWh that is bought
FUEL, START, EXPORT = 0.26, 1.5, 0.05  # for each kWh made, each start, and each kWh sold
EFFICIENCY = 0.9  # of charging


def model(x, args):
    load, capacity = args
    made, charge = x["running"] * x["power"], x["charge"]
    stored = jnp.cumsum(jnp.minimum(EFFICIENCY * charge, charge))
    bought = load + charge - made
    starts = jnp.maximum(jnp.diff(x["running"], prepend=0), 0)
    cost = jnp.maximum(TARIFF * bought, EXPORT * bought) + FUEL * made + START * starts
    return hsia.Evaluation(cost.sum(), {"empty": -stored, "full": stored - capacity})


problem = hsia.Problem(
    {
        "running": hsia.Binary(shape=24),
        "power": hsia.Real(3, 8, shape=24),
        "charge": hsia.Real(-5, 5, shape=24),
    },
    model,
)


def scenarios(count):
    """Each hour's demand, less what the sun gives."""
    rng = np.random.default_rng(0)
    demand = (5 + 3 * np.exp(-((HOURS - 18) ** 2) / 8)) * rng.uniform(0.7, 1.3, (count, 24))
    return demand - rng.uniform(0, 10, (count, 1)) * np.maximum(np.sin((HOURS - 6) * np.pi / 12), 0)


@jax.jit
@jax.value_and_grad
def mean_cost(capacity, loads):
    days = jax.vmap(lambda load: hsia.solve(problem, jax.random.key(0), (load, capacity)))(loads)
    return days.objective.mean()


def main(days=200, capacities=(5.0, 10.0, 20.0, 40.0)):
    loads = scenarios(days)
    figures = [mean_cost(capacity, loads) for capacity in capacities]
    for capacity, (cost, slope) in zip(capacities, figures, strict=True):
        print(f"{capacity:4.0f} kWh: {cost:.2f} a day, and one more kWh saves {-slope:.3f}")
    return np.array(figures)


if __name__ == "__main__":
    main()
