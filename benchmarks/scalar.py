"""The paper's loop as scalar code, compiled by Numba."""

import functools
import math

import numba
import numpy as np

from hsia_jax import problems
from hsia_jax.problems.spring import WIRE_SIZES

_WIRES = np.array(WIRE_SIZES)


# Each model takes a case's flat vector. It returns the objective, or infinity if infeasible.
def _gears(x):
    return (1 / 6.931 - x[1] * x[2] / (x[0] * x[3])) ** 2


def _vessel(first_shell, first_head):
    def cost(x):
        head, length, radius, shell = (
            (x[0] + first_head) / 16,
            x[1],
            x[2],
            (x[3] + first_shell) / 16,
        )
        if shell < 0.0193 * radius or head < 0.00954 * radius:
            return np.inf
        if math.pi * radius**2 * (length + 4 / 3 * radius) < 1_296_000:
            return np.inf
        rolled = shell * length * (0.6224 * radius + 3.1661 * shell)
        return rolled + radius * (1.7781 * head * radius + 19.84 * shell**2)

    return cost


def _spring(x):
    coils, diameter, wire = x[0], x[1], _WIRES[int(x[2])]
    index, compliance = diameter / wire, 8 * coils * diameter**3 / (11.5e6 * wire**4)
    if wire < 0.2 or index < 3 or not 1.25 / 700 <= compliance <= 6 / 300:
        return np.inf
    stress = (
        ((4 * index - 1) / (4 * index - 4) + 0.615 / index) * 8000 * index / (math.pi * wire**2)
    )
    if stress > 189_000 or 1000 * compliance + 1.05 * (coils + 2) * wire > 14:
        return np.inf
    return math.pi**2 / 4 * diameter * wire**2 * (coils + 2)


_MODELS = {
    problems.gear_train: _gears,
    problems.pressure_vessel: _vessel(18, 10),
    problems.pressure_vessel_thin: _vessel(1, 1),
    problems.coil_spring: _spring,
}


@numba.njit(fastmath={"contract", "arcp"})
def _swarm(model, low, high, whole, steps):
    size = len(low)
    x, velocity, costs, trial = (
        np.empty((30, size)),
        np.zeros((30, size)),
        np.empty(30),
        np.empty(size),
    )
    for i in range(30):
        costs[i] = np.inf
        while costs[i] == np.inf:
            for j in range(size):
                value = low[j] + np.random.random() * (high[j] - low[j] + whole[j])
                x[i, j] = math.floor(value) if whole[j] else value
            costs[i] = model(x[i])
    best, leader = x.copy(), np.argmin(costs)
    for step in range(steps):
        inertia = 0.9 - 0.5 * step / steps
        for i in range(30):
            for _ in range(4):
                for j in range(size):
                    pull = np.random.random() * (best[i, j] - x[i, j])
                    pull += np.random.random() * (best[leader, j] - x[i, j])
                    value = min(
                        max(x[i, j] + inertia * velocity[i, j] + 1.496 * pull, low[j]), high[j]
                    )
                    trial[j] = np.rint(value) if whole[j] else value
                cost = model(trial)
                if cost < np.inf:
                    break
            for j in range(size):
                velocity[i, j] = trial[j] - x[i, j] if cost < np.inf else 0
                x[i, j] = trial[j] if cost < np.inf else x[i, j]
            if cost < costs[i]:
                best[i], costs[i] = x[i], cost
                leader = i if cost < costs[leader] else leader
    return best[leader]


@numba.njit
def _seed(seed):
    np.random.seed(seed)


def compile_search(case):
    model = _compiled(_MODELS[case.problem])
    low, high = map(np.ascontiguousarray, case.bounds.T)

    def search(seed, steps, runs):
        _seed(seed)
        return np.array([_swarm(model, low, high, case.discrete, steps) for _ in range(runs)])

    return search


_compiled = functools.cache(numba.njit)
