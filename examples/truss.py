"""The lightest six-bar bracket whose sections come from a table of named tubes."""

import jax
import jax.numpy as jnp
import numpy as np

import hsia_jax as hsia


def tube(diameter, wall):
    bore = diameter - 2 * wall
    return {
        "area": np.pi / 4 * (diameter**2 - bore**2),
        "inertia": np.pi / 64 * (diameter**4 - bore**4),
    }


SIZES = [(33.7, 2.6), (42.4, 2.6), (48.3, 3.2), (60.3, 3.2), (76.1, 3.2), (60.3, 5.0), (88.9, 4.0)]
PROFILES = {f"CHS {diameter}x{wall}": tube(diameter, wall) for diameter, wall in SIZES}  # mm

NODES = np.array([[2000, 1500], [2000, 0], [4000, 0], [0, 1500], [0, 0]])  # the last two are fixed
BARS = np.array([[3, 0], [4, 1], [1, 2], [0, 2], [0, 1], [3, 1]])
SPANS = NODES[BARS[:, 1]] - NODES[BARS[:, 0]]
LENGTHS = np.hypot(*SPANS.T)
ENDS = np.eye(5)[BARS[:, 1], :3] - np.eye(5)[BARS[:, 0], :3]
STRETCH = (ENDS[:, :, None] * (SPANS / LENGTHS[:, None])[:, None]).reshape(6, 6)  # per displacement
MODULUS, STRENGTH, DENSITY = 210e3, 235.0, 7.85e-6  # MPa, MPa, kg/mm3


def mass(x, load):
    return DENSITY * x["bars"]["area"] @ LENGTHS


def limits(x, load):
    area, inertia = x["bars"]["area"], x["bars"]["inertia"]
    stiffness = MODULUS * area / LENGTHS
    moves = jnp.linalg.solve(STRETCH.T * stiffness @ STRETCH, -load * jnp.eye(6)[5])
    forces = stiffness * (STRETCH @ moves)
    return {
        "stress": jnp.abs(forces) / area / STRENGTH - 1,
        "buckling": -2 * forces * LENGTHS**2 / (np.pi**2 * MODULUS * inertia) - 1,
        "sag": -moves[5] / 16 - 1,
    }


bracket = hsia.Problem({"bars": hsia.Choice(PROFILES, shape=6)}, mass, limits)


def main(steps=300):
    result = hsia.solve(bracket, jax.random.key(0), 40e3, swarms=8, steps=steps)
    print(result)
    return result


if __name__ == "__main__":
    main()
