"""Process synthesis and scheduling. The optima meet the equalities exactly, and are proven."""

import numpy as np

from hsia_jax import Binary, Integer, Problem, Real

from .case import Case, columns, namespace

# CEC 2020, RC09.
process_design = Problem(
    {"a": Real(0.5, 1.4), "b": Real(0.5, 1.4), "unit": Binary()},
    lambda x, _: 2 * x["a"] + x["b"] - x["unit"],
    lambda x, _: {"supply": x["unit"] + x["b"] - x["a"]},
    lambda x, _: {"balance": x["a"] - 2 * namespace(x["b"]).exp(-x["b"])},
)

# CEC 2020, RC10.
flowsheet = Problem(
    {"a": Real(0.2, 1), "b": Real(-2.22554, -1), "unit": Binary()},
    lambda x, _: 0.8 + 5 * (x["a"] - 0.5) ** 2 - 0.7 * x["unit"],
    lambda x, _: {
        "curve": -x["b"] - namespace(x["a"]).exp(x["a"] - 0.2),
        "b_limit": 1 + x["b"] + 1.1 * x["unit"],
        "a_limit": x["a"] - 0.2 - x["unit"],
    },
)


def _reactor_balances(x, _):
    conversion = 1 - namespace(x["volume"]).exp(-np.array([0.5, 0.4]) * x["volume"])
    product = np.array([0.9, 0.8]) * x["feed"] * conversion
    return {
        "one_reactor": x["built"].sum(-1) - 1,
        "product": product.sum(-1) - 10,
        "product_of_built": (x["built"] * product).sum(-1) - 10,
        "feed": x["feed"].sum(-1) - x["raw"],
    }


# CEC 2020, RC11.
two_reactors = Problem(
    {
        "feed": Real(0, 20, shape=2),
        "volume": Real(0, 10, shape=2),
        "built": Binary(shape=2),
        "raw": Real(0, 40),
    },
    lambda x, _: (
        (np.array([7.5, 5.5]) * x["built"] + np.array([7, 6]) * x["volume"]).sum(-1) + 5 * x["raw"]
    ),
    lambda x, _: {"volume": x["volume"] - 10 * x["built"], "feed": x["feed"] - 20 * x["built"]},
    _reactor_balances,
)


def _batch_limits(x, _):
    sizes, hours = np.array([[2, 3, 4], [4, 6, 3]]), np.array([[8, 20, 8], [16, 4, 4]])
    return {
        "horizon": (np.array([40_000, 20_000]) * x["cycle"] / x["batch"]).sum(-1) - 6000,
        "volume": (x["batch"][..., None] * sizes).sum(-2) - x["volume"],
        "cycle": hours - x["cycle"][..., None] * x["units"][..., None, :],
    }


# CEC 2020, RC14.
batch_plant = Problem(
    {
        "units": Integer(1, 3, shape=3),
        "volume": Real(250, 2500, shape=3),
        "cycle": Real([6, 4], [20, 16]),
        "batch": Real([40, 10], [700, 450]),
    },
    lambda x, _: 250 * (x["units"] * x["volume"] ** 0.6).sum(-1),
    _batch_limits,
)


def _synthesis_cost(x, _):
    xp, (f1, f2, _, f4, f5, _) = namespace(x["flow"]), columns(x["flow"])
    running = (np.array([-10, -15, -15, 15, 5, -20]) * x["flow"]).sum(-1)
    building = (np.array([5, 8, 6, 10, 6]) * x["built"]).sum(-1)
    return 140 + running + building + xp.exp(f1) + xp.exp(0.833333 * f2) - 60 * xp.log1p(f4 + f5)


def _synthesis_limits(x, _):
    xp, (f1, f2, f3, f4, f5, f6) = namespace(x["flow"]), columns(x["flow"])
    loads = [xp.expm1(f1), xp.expm1(0.833333 * f2), 1.25 * f3, f4 + f5, 2 * (f6 - f3)]
    excess = f4 + 2 * f6 - f1 - f2
    return {
        "yield": -xp.log1p(f4 + f5),
        "capacity": xp.stack(loads, -1) - 10 * x["built"],
        "mixer": xp.stack([excess - 2 * f3, excess - 0.75 * f3], -1),
        "recycle": xp.stack([f3 - f6, 2 * (f3 - f6) - f4], -1),
        "split": xp.stack([f5 - f4 / 2, -f5 - f4 / 5], -1),
        "exclusive": x["built"][..., 3:].sum(-1) - 1,
    }


# MINLPLib, synthes2.
five_unit_synthesis = Problem(
    {"flow": Real(0, [2, 2, 2, 10, 10, 3]), "built": Binary(shape=5)},
    _synthesis_cost,
    _synthesis_limits,
    lambda x, _: {"one_feed_unit": x["built"][..., :2].sum(-1) - 1},
)


def _fuel_balances(x, _):
    store = x["store"]
    earlier = namespace(store).concatenate([3000 + 0 * store[..., :1], store[..., :2]], -1)
    return {
        "store": store - (earlier + 500 - x["burnt"]),
        "burnt": x["burnt"] - (50 * x["on"] + x["oil"] * (1 + 0.005 * x["oil"])),
    }


# MINLPLib, fuel.
fuel_scheduling = Problem(
    {
        "on": Binary(shape=3),
        "oil": Real(0, 500, shape=3),
        "other": Real(50, 700, shape=3),
        "burnt": Real(0, 1800, shape=3),
        "store": Real([0, 0, 2000], 4000),
    },
    lambda x, _: (300 + x["other"] * (6 + 0.0025 * x["other"])).sum(-1),
    lambda x, _: {
        "least": 100 * x["on"] - x["oil"],
        "most": x["oil"] - 500 * x["on"],
        "demand": np.array([400, 900, 700]) - x["oil"] - x["other"],
    },
    _fuel_balances,
)

CASES = {
    "process_design": Case(process_design, 2.55781650604),
    "flowsheet": Case(flowsheet, 1.07654308333),
    "two_reactors": Case(two_reactors, 99.2396350976),
    "batch_plant": Case(batch_plant, 53638.942722),
    "five_unit_synthesis": Case(five_unit_synthesis, 73.0353125251),
    "fuel_scheduling": Case(fuel_scheduling, 8566.11896169),
}
