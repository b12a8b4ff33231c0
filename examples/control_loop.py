"""Model predictive control of a heat pump, with the whole closed loop in one `lax.scan`.

Each step plans 20 hours ahead and applies the first. The rest of the plan is the next start. The
pump is either off or above its least power, so every plan is a mixed problem.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import hsia_jax as hsia

HORIZON, LEAST, MOST = 20, 2.0, 6.0  # hours, and kW
LOSS, GAIN = 0.1, 0.6  # the share of its lead that the room loses in an hour; degrees for each kWh
STANDING, DISCOMFORT = 0.1, 1.0  # the cost of an hour's running, and of a degree outside the band
COLDEST, WARMEST = 20.0, 23.0


def linear(room, outside, price, running, power):
    """The room's next temperature, and the cost of the hour."""
    room += LOSS * (outside - room) + GAIN * running * power
    misses = jnp.maximum(COLDEST - room, 0) + jnp.maximum(room - WARMEST, 0)
    return room, running * (price * power + STANDING) + DISCOMFORT * misses


def nonlinear(room, outside, price, running, power):
    """The pump is less efficient at full power, and against a large difference in temperature."""
    efficiency = 1.5 * GAIN * jnp.exp(-(room - outside) / 60 - power / 25)
    room += LOSS * (outside - room) + efficiency * running * power
    return room, running * (price * power + STANDING) + 0.1 * DISCOMFORT * (room - 21.5) ** 2


def controller(plant):
    def cost(plan, args):
        room, forecast = args
        hours = (*forecast, plan["running"], plan["power"])
        return lax.scan(lambda room, hour: plant(room, *hour), room, hours)[1].sum()

    running, power = hsia.Binary(shape=HORIZON), hsia.Real(LEAST, MOST, shape=HORIZON)
    return hsia.Problem({"running": running, "power": power}, cost)


def forecasts(steps):
    """For each step, the temperatures outside and the prices over its horizon."""
    rng, days = np.random.default_rng(0), np.arange(steps + HORIZON) * np.pi / 12
    outside = 6 - 4 * np.cos(days) + rng.normal(0, 1, len(days))
    price = 0.25 - 0.1 * np.cos(2 * days) + rng.uniform(-0.05, 0.05, len(days))
    windows = np.arange(steps)[:, None] + np.arange(HORIZON)
    return np.float32([outside[windows], price[windows]]).swapaxes(0, 1)


def closed_loop(plant, forecasts, **budget):
    """The room's temperature and the cost, hour by hour."""
    problem = controller(plant)

    def step(state, now):
        (room, start), (key, forecast) = state, now
        plan = hsia.solve(problem, key, (room, forecast), start=start, **budget).x
        room, cost = plant(room, *forecast[:, 0], plan["running"][0], plan["power"][0])
        shifted = jax.tree.map(lambda x: jnp.append(x[1:], x[-1]), plan)
        return (room, shifted), (room, cost)

    first = {"running": jnp.ones(HORIZON), "power": jnp.full(HORIZON, LEAST, float)}
    keys = jax.random.split(jax.random.key(0), len(forecasts))
    return lax.scan(step, (jnp.array(21.0), first), (keys, forecasts))[1]


def main(steps=200, plant=linear, effort=0.01):
    rooms, costs = closed_loop(plant, forecasts(steps), effort=effort)
    print(f"cost {costs.sum():.2f}, with the room from {rooms.min():.1f} to {rooms.max():.1f}")
    return rooms, costs


if __name__ == "__main__":
    main()
