"""Families of small design problems, as users sweep them: one model, many instances.

Each instance has an exact optimum that owes nothing to the library. A model takes NumPy arrays as
well as JAX's, so that a design can be judged in float64.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

import hsia_jax as hsia
from hsia_jax import Binary, Choice, Discrete, Evaluation, Integer, Permutation, Real, Subset

from .case import RELATIVE_GAP, namespace

DATA = np.random.default_rng(23)


class Family(NamedTuple):
    variables: dict
    model: Callable  # (x, args) -> Evaluation, with one array of each kind of constraint
    draw: Callable  # a random generator -> args
    optimum: Callable | None = None  # args -> the least objective, unless `designs` give it
    designs: Callable | None = None  # () -> every design of a discrete family, as rows
    is_linear: bool = False  # then `optimum` is `scipy.optimize.milp`

    @property
    def problem(self):
        return hsia.Problem(self.variables, self.model)

    def judge(self, x, args):
        """The objective in float64, or infinity if the design is not feasible."""
        x = {name: v if v.dtype.kind == "i" else v.astype(float) for name, v in x.items()}
        objective, inequalities, equalities, _ = self.model(x, args)
        met = inequalities is None or np.all(inequalities <= 1.001e-6)
        met &= equalities is None or np.all(np.abs(equalities) <= 1.001e-4)
        return objective if met else np.inf

    def is_optimal(self, x, args, optimum):
        return self.judge(x, args) <= optimum + RELATIVE_GAP * abs(optimum)


def _milp(cost, rows, low, high, whole, most):
    limits = optimize.LinearConstraint(rows, low, high)
    options = {"mip_rel_gap": 0}
    found = optimize.milp(
        cost, constraints=limits, integrality=whole, bounds=(0, most), options=options
    )
    return found.fun if found.success else np.inf


# Six kinds of shift, each of which covers some parts of the day.
COVER = (DATA.uniform(size=(5, 6)) < 0.5) + np.eye(5, 6)


def _crew(x, args):
    wages, needs = args[:6], args[6:]
    return Evaluation(wages @ x["staff"], needs - COVER @ x["staff"])


CREW = Family(
    {"staff": Integer(0, 7, shape=6)},
    _crew,
    lambda random: np.r_[COVER.sum(0) * random.uniform(8, 12, 6), random.integers(3, 14, 5)],
    lambda args: _milp(args[:6], COVER, args[6:], np.inf, 1, 7),
    lambda: np.indices([8] * 6).reshape(6, -1).T * 1.0,
    is_linear=True,
)

HOURS = DATA.uniform(1, 9, 8)


def _lateness(x, due):
    """Eight jobs on one machine, in the order with the least squared lateness."""
    xp = namespace(due)
    ends = xp.cumsum(xp.asarray(HOURS)[x["order"]], -1)
    return Evaluation(1 + xp.sum(xp.maximum(ends - due[x["order"]], 0) ** 2, -1))


SEQUENCE = Family(
    {"order": Permutation(8)},
    _lateness,
    lambda random: random.uniform(5, 30, 8),
    designs=lambda: np.array(list(itertools.permutations(range(8)))),
)

ROUTES = np.linalg.norm(DATA.uniform(size=(24, 1, 2)) - DATA.uniform(size=(10, 2)), axis=2)


def _haulage(x, demand):
    """Five depots out of 24 sites. Each of ten towns is served by the nearest."""
    return Evaluation(namespace(demand).asarray(ROUTES)[x["sites"]].min(-2) @ demand)


DEPOTS = Family(
    {"sites": Subset(24, 5)},
    _haulage,
    lambda random: random.uniform(1, 9, 10),
    designs=lambda: np.array(list(itertools.combinations(range(24), 5))),
)

LOT, CAPACITY = np.sort(DATA.uniform([5, 30], [25, 90], (9, 2))).T
SETUP = DATA.uniform(20, 90, 9)


def _purchase(x, args):
    """Nine suppliers, each with a fixed charge, a least lot and a capacity."""
    used, amount, demand, prices = x["used"], x["amount"], args[0], args[1:]
    limits = namespace(args).stack([LOT * used - amount, amount - CAPACITY * used])
    return Evaluation(SETUP @ used + prices @ amount, limits, amount.sum() / demand - 1)


def _least_purchase(args):
    one = np.eye(9)
    rows = np.block([[LOT * one, -one], [-CAPACITY * one, one], [np.zeros(9), np.ones(9)]])
    low, high = np.r_[np.full(18, -np.inf), args[0]], np.r_[np.zeros(18), args[0]]
    whole = np.repeat([1, 0], 9)
    return _milp(np.r_[SETUP, args[1:]], rows, low, high, whole, np.r_[np.ones(9), CAPACITY])


SUPPLIERS = Family(
    {"amount": Real(0, CAPACITY), "used": Binary(shape=9)},
    _purchase,
    lambda random: np.r_[random.uniform(40, 400), random.uniform(2, 5, 9)],
    _least_purchase,
    is_linear=True,
)

# For four materials: the cost of a layer, and for each centimetre, the cost and the resistance.
LAYER, PRICE, RESISTANCE = np.array([[3, 5, 9, 20], [0.4, 0.9, 2.2, 7], [0.15, 0.28, 0.45, 1.1]])


def _wall(x, args):
    """One to four layers of insulation. The material and depth of an absent one are unused."""
    xp = namespace(args)
    layer, price, resistance = (xp.asarray(c)[x["material"]] for c in (LAYER, PRICE, RESISTANCE))
    present = np.arange(4) < x["layers"]
    depth = xp.where(present, x["depth"], 0)
    limits = xp.stack([args[0] - resistance @ depth, depth.sum() - args[1]])
    return Evaluation(xp.sum(present * layer) + price @ depth, limits)


def _least_wall(args):
    """In the number of layers of each material, and its whole depth."""
    one, none, ones = np.eye(4), np.zeros(4), np.ones(4)
    rows = np.block([[2 * one, -one], [-8 * one, one], [ones, none], [none, -RESISTANCE]])
    rows = np.vstack([rows, np.r_[none, ones]])
    high = np.r_[np.zeros(8), 4, -args[0], args[1]]
    return _milp(np.r_[LAYER, PRICE], rows, -np.inf, high, np.repeat([1, 0], 4), np.inf)


WALL = Family(
    {"depth": Real(2, 8, shape=4), "layers": Integer(1, 4), "material": Choice(range(4), shape=4)},
    _wall,
    lambda random: random.uniform([1, 12], [11, 30]),
    _least_wall,
    is_linear=True,
)

SPACINGS, GAUGES = np.arange(3, 41.0), np.geomspace(0.8, 12, 30).round(3)


def _deck(x, args):
    """A plate on ribs. Few ribs need a thick plate, and a rib must be deep and yet not buckle."""
    (load, headroom), ribs, gauge, depth = args, x["ribs"], x["gauge"], x["depth"]
    limits = [
        load / (ribs * gauge * depth**2) - 1,
        depth / (22 * gauge) - 1,
        0.02 * load**0.5 / (ribs * gauge) - 1,
        depth + gauge - headroom,
    ]
    return Evaluation(gauge * (900 + ribs * depth) + 55 * ribs, namespace(args).stack(limits))


def _least_deck(args):
    """The least depth that carries the load is the best."""
    ribs, gauge = np.meshgrid(SPACINGS, GAUGES)
    depth = np.maximum(np.sqrt(args[0] / (ribs * gauge)), 10)
    cost, limits, *_ = _deck({"ribs": ribs, "gauge": gauge, "depth": depth}, args)
    return np.min(cost, where=limits.max(0) <= 1e-12, initial=np.inf)


DECK = Family(
    {"depth": Real(10, 250), "gauge": Discrete(GAUGES), "ribs": Integer(3, 40)},
    _deck,
    lambda random: np.array([10 ** random.uniform(4.5, 6.3), random.uniform(90, 200)]),
    _least_deck,
)

FACTORS = DATA.normal(size=(10, 3))
COVARIANCE = FACTORS @ FACTORS.T + np.diag(DATA.uniform(0.3, 1.5, 10))


def _risk(x, returns):
    """Three assets out of ten, and the share of each."""
    held, share = x["held"], x["share"]
    variance = share @ namespace(returns).asarray(COVARIANCE)[held][:, held] @ share
    return Evaluation(5 + variance - returns[held] @ share, None, share.sum() - 1)


def _least_risk(returns):
    """The best shares are a stationary point among the assets whose share is not zero."""
    costs = []
    for count in (1, 2, 3):
        held = np.array(list(itertools.combinations(range(10), count)))
        covariance = COVARIANCE[held[:, :, None], held[:, None]]
        matrix = np.pad(2 * covariance, [(0, 0), (0, 1), (0, 1)], constant_values=1)
        matrix[:, -1, -1] = 0
        share = np.linalg.solve(matrix, np.c_[returns[held], np.ones(len(held))][..., None])
        share = share[:, :-1, 0]
        cost = np.einsum("ni,nij,nj->n", share, covariance, share) - (returns[held] * share).sum(1)
        costs.append(np.min(cost, where=share.min(1) >= 0, initial=np.inf))
    return 5 + min(costs)


ASSETS = Family(
    {"held": Subset(10, 3), "share": Real(0, 1, shape=3)},
    _risk,
    lambda random: random.uniform(0, 2, 10),
    _least_risk,
)

PERIODS = np.array([0.9, 1.3, 1.7, 2.3, 3.1])


def _echo(x, args):
    """A duct with a liner and some baffles, whose length has many resonances."""
    xp, length, baffles = namespace(args), x["length"], x["baffles"]
    period = xp.asarray(PERIODS)[x["liner"]]
    ripple = xp.cos(2 * np.pi * length / period + args[1] * baffles)
    return Evaluation(3 + ripple + 0.04 * (length - args[0]) ** 2 + 0.05 * baffles + 0.05 / period)


def _least_echo(args):
    liner, baffles, length = np.ix_(range(5), np.arange(1.0, 9), np.linspace(1, 12, 4001))
    return _echo({"liner": liner, "baffles": baffles, "length": length}, args).objective.min()


DUCT = Family(
    {"baffles": Integer(1, 8), "length": Real(1, 12), "liner": Choice(range(5))},
    _echo,
    lambda random: random.uniform([2, 0], [11, 6]),
    _least_echo,
)

FAMILIES = {
    "crew": CREW,
    "sequence": SEQUENCE,
    "depots": DEPOTS,
    "suppliers": SUPPLIERS,
    "wall": WALL,
    "deck": DECK,
    "assets": ASSETS,
    "duct": DUCT,
}


def instances(family, count):
    """Seeded `args` that float32 holds exactly, and their optima. All have a feasible design."""
    random, found = np.random.default_rng(0), []
    every = None if family.optimum else dict.fromkeys(family.variables, family.designs())
    while len(found) < count:
        args = family.draw(random).astype(np.float32).astype(float)
        best = family.optimum(args) if family.optimum else family.model(every, args).objective.min()
        if best < np.inf:
            found.append((args, best))
    return map(np.array, zip(*found, strict=True))
