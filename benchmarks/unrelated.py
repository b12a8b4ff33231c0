"""Whether a variable that has nothing to do with the rest of a problem costs any quality.

Each problem needs another stage of the search. It is solved as it is, and with one more variable
whose own least cost is zero. A cell is the mean excess over the best objective in its row.
"""

import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np

import hsia_jax as hsia
from hsia_jax import Binary, Choice, Evaluation, Integer, Permutation, Real

from .common import parser, progress, publish, sized, some

rng = np.random.default_rng(7)
LENGTH, WEIGHT = rng.uniform(1, 10, (2, 15))
OUTLAYS = rng.uniform(5, 60, (3, 40))
VALUES = OUTLAYS.mean(0) * rng.uniform(0.6, 1.4, 40)
FLOW, DISTANCE = rng.integers(0, 10, (2, 16, 16))
HOURS, PRICES = rng.uniform([[[5]], [[10]]], [[[25]], [[50]]], (2, 20, 5))
TIMES = np.linspace(0, 4, 20)


def schedule(start):
    """No two jobs overlap, which takes flips of either-or limits."""
    i, j = np.triu_indices(len(start), 1)
    end = start + LENGTH
    return jnp.sqrt(WEIGHT @ end), jnp.minimum(end[i] - start[j], end[j] - start[i])


def charges(points):
    """Unequal charges in a square have many local optima, which takes basin hopping."""
    i, j = np.array(list(itertools.combinations(range(12), 2))).T
    return (WEIGHT[i] * WEIGHT[j]) @ (((points[i] - points[j]) ** 2).sum(1) + 1e-6) ** -0.5, None


def decays(x):
    """Most of the range is a plateau, which takes restarts."""
    seen = 3 * np.exp(-0.7 * TIMES) - 2 * np.exp(-2.5 * TIMES)
    return 0.01 + (
        (x[0] * jnp.exp(x[1] * TIMES) + x[2] * jnp.exp(x[3] * TIMES) - seen) ** 2
    ).sum(), None


def projects(x):
    return 1e4 / (1 + VALUES @ x), OUTLAYS @ x / OUTLAYS.sum(1) - 0.4


def floor_plan(order):
    return jnp.sqrt((FLOW * jnp.asarray(DISTANCE)[order][:, order]).sum()), None


def machines(x):
    on = x[:, None] == np.arange(5)
    return jnp.sqrt((on * PRICES).sum()), (on * HOURS).sum(0) / HOURS.sum(0) - 0.16


def gears(teeth):
    return 1e-4 + jnp.abs(1 / 6.931 - teeth[0] * teeth[1] / (teeth[2] * teeth[3])), None


PROBLEMS = {
    schedule: Real(0, LENGTH.sum(), shape=15),
    charges: Real(0, 1, shape=(12, 2)),
    decays: Real(-np.inf, np.inf, shape=4),
    projects: Binary(shape=40),
    floor_plan: Permutation(16),
    machines: Choice(list("abcde"), shape=20),
    gears: Integer(12, 60, shape=4),
}
EXTRAS = {"`Binary`": Binary(), "`Choice`": Choice(list("abc")), "`Real`": Real(0, 1)}


def objectives(model, extra, keys):
    def cost(x, _):
        objective, limits = model(x[0])
        return Evaluation(objective + sum(x[1:]), limits)

    problem = hsia.Problem([PROBLEMS[model], *extra], cost)
    found, seconds = [], []
    for seed in range(keys):
        began = time.process_time()
        result = jax.device_get(hsia.solve(problem, jax.random.key(seed)))
        found.append(result.objective if result.feasible else np.inf)
        seconds.append(time.process_time() - began)
    progress(model.__name__, *(type(v).__name__ for v in extra), np.round(seconds, 2))
    return found


def main():
    options = parser(__doc__, writes=False)
    options.add_argument("--keys", type=int, default=sized(8, 1))
    options.add_argument(
        "names", nargs="*", default=sized([model.__name__ for model in PROBLEMS], ["gears"])
    )
    options = options.parse_args()
    rows = []
    for model in (model for model in PROBLEMS if model.__name__ in options.names):
        extras = [[], *([extra] for extra in some(EXTRAS).values())]
        found = np.array([objectives(model, extra, options.keys) for extra in extras])
        rows.append([model.__name__, *(f"{x:.2%}" for x in found.mean(1) / found.min() - 1)])
        progress(*rows[-1])
    header = ["mean excess", "as it is", *(f"with a {name}" for name in some(EXTRAS))]
    publish("unrelated", header, rows, write=False)


if __name__ == "__main__":
    main()
