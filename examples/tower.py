"""The 72-bar truss: a four-storey tower whose sections come from a catalogue.

One finite-element analysis gives the constraints and the stresses to report. Units are kips,
inches and pounds.
"""

import jax
import jax.numpy as jnp
import numpy as np

import hsia_jax as hsia

MODULUS, DENSITY = 1e4, 0.1
LIMITS = {"stress": 25.0, "sway": 0.25}
AREAS = np.arange(1, 33) / 10

CORNERS = [(0, 0), (120, 0), (120, 120), (0, 120)]
NODES = np.array([(x, y, 60 * level) for level in range(5) for x, y in CORNERS])  # 0 to 3 are fixed
# In each storey, nodes 0 to 3 are below and 4 to 7 above. The bars of a group share one section.
SIDES = [(i, (i + 1) % 4) for i in range(4)]
GROUPS = [
    [(i, i + 4) for i in range(4)],  # columns
    [bar for i, j in SIDES for bar in ((i, j + 4), (j, i + 4))],  # face braces
    [(i + 4, j + 4) for i, j in SIDES],  # beams
    [(4, 6), (5, 7)],  # floor braces
]
BARS = np.concatenate([np.array(group) + 4 * storey for storey in range(4) for group in GROUPS])
GROUP_OF_BAR = np.repeat(np.arange(16), [len(group) for group in GROUPS] * 4)

SPANS = NODES[BARS[:, 1]] - NODES[BARS[:, 0]]
LENGTHS = np.linalg.norm(SPANS, axis=1)
ENDS = np.eye(20)[BARS[:, 1], 4:] - np.eye(20)[BARS[:, 0], 4:]
STRETCH = (ENDS[:, :, None] * (SPANS / LENGTHS[:, None])[:, None]).reshape(72, 48)

LOADS = np.zeros((16, 3, 2))  # node, direction, load case
LOADS[12, :, 0] = 5, 5, -5
LOADS[12:, 2, 1] = -5


def analyse(x, limits):
    area = x["areas"][GROUP_OF_BAR]
    stiffness = STRETCH.T @ ((MODULUS * area / LENGTHS)[:, None] * STRETCH)
    moves = jnp.linalg.solve(stiffness, LOADS.reshape(48, 2))
    stress = MODULUS * (STRETCH @ moves) / LENGTHS[:, None]
    sway = moves.reshape(16, 3, 2)[12:, :2]
    return hsia.Evaluation(
        DENSITY * area @ LENGTHS,
        inequalities={
            "stress": jnp.abs(stress) - limits["stress"],
            "sway": jnp.abs(sway) - limits["sway"],
        },
        outputs={"stress": stress, "sway": sway},
    )


problem = hsia.Problem({"areas": hsia.Discrete(AREAS, shape=16)}, analyse)
args = LIMITS


def main(**budget):
    result = hsia.solve(problem, jax.random.key(0), args, **budget)
    print(result)
    return result


if __name__ == "__main__":
    main()
