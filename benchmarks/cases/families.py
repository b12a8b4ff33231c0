"""Seeded problems of any size, with optima from `scipy.optimize.milp` or from enumeration.

Each family maps a size to its problem, and to a function from a seed to `args` and the optimum.
"""

import itertools

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import hsia_jax as hsia

_EXACT = {"mip_rel_gap": 0}
HELD = 3  # assets in a portfolio, at most


def knapsack(items):
    """Two capacities, and values that follow the weights closely."""
    problem = hsia.Problem(
        hsia.Binary(shape=items),
        lambda x, a: -a["value"] @ x,
        lambda x, a: a["weight"] @ x - a["capacity"],
    )

    def instance(seed):
        random = np.random.default_rng(seed)
        weight = random.integers(10, 100, (2, items)) * 1.0
        value = weight.mean(0).round() + random.integers(1, 30, items)
        capacity = weight.sum(1) // 2
        limits = optimize.LinearConstraint(weight, ub=capacity)
        exact = optimize.milp(
            -value, constraints=limits, integrality=1, bounds=(0, 1), options=_EXACT
        )
        return {"value": value, "weight": weight, "capacity": capacity}, exact.fun

    return problem, instance


def facility_location(sites, customers):
    """Open some sites of limited capacity, and share each customer's demand between them."""
    problem = hsia.Problem(
        {"open": hsia.Binary(shape=sites), "share": hsia.Real(0, 1, shape=(sites, customers))},
        lambda x, a: a["rent"] @ x["open"] + jnp.sum(a["haul"] * x["share"]),
        lambda x, a: x["share"] @ a["demand"] - a["capacity"] * x["open"],
        lambda x, a: x["share"].sum(0) - 1,
    )

    def instance(seed):
        random = np.random.default_rng(seed)
        demand = random.integers(5, 35, customers) * 1.0
        capacity = (random.uniform(1.5, 3.5, sites) * demand.sum() / sites).round()
        distance = np.linalg.norm(
            random.uniform(size=(sites, 1, 2)) - random.uniform(size=(customers, 2)), axis=2
        )
        args = {
            "demand": demand,
            "capacity": capacity,
            "haul": 10 * distance * demand,
            "rent": random.uniform(10, 20, sites) * capacity**0.5,
        }
        loads = np.hstack([-np.diag(capacity), np.kron(np.eye(sites), demand)])
        served = np.hstack([np.zeros((customers, sites)), np.tile(np.eye(customers), sites)])
        exact = optimize.milp(
            np.append(args["rent"], args["haul"]),
            constraints=[
                optimize.LinearConstraint(loads, ub=0),
                optimize.LinearConstraint(served, 1, 1),
            ],
            integrality=np.arange(loads.shape[1]) < sites,
            bounds=(0, 1),
            options=_EXACT,
        )
        return args, exact.fun

    return problem, instance


def portfolio(assets):
    """The least variance, with no short sales and a limit on the number of assets held."""
    problem = hsia.Problem(
        {"held": hsia.Binary(shape=assets), "weight": hsia.Real(0, 1, shape=assets)},
        lambda x, covariance: x["weight"] @ covariance @ x["weight"],
        lambda x, _: {"link": x["weight"] - x["held"], "count": x["held"].sum() - HELD},
        lambda x, _: x["weight"].sum() - 1,
    )

    def least_variance(covariance, size):
        chosen = np.array(list(itertools.combinations(range(assets), size)))
        blocks = covariance[chosen[:, :, None], chosen[:, None]]
        weights = np.linalg.solve(blocks, np.ones(size))
        return np.min(1 / weights.sum(1)[np.all(weights > 0, 1)], initial=np.inf)

    def instance(seed):
        random = np.random.default_rng(seed)
        loadings = random.normal(0.3, 0.5, (assets, 3))
        covariance = loadings @ loadings.T + np.diag(random.uniform(0.2, 1, assets))
        return covariance, min(least_variance(covariance, size) for size in range(1, HELD + 1))

    return problem, instance


FAMILIES = {
    knapsack: [(13,), (50,), (130,)],
    facility_location: [(3, 4), (5, 9), (10, 14)],
    portfolio: [(6,), (25,), (60,)],
}
