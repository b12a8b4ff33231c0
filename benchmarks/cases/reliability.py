"""Reliability design. The bridge's optimum is the best known; the others are proven."""

import numpy as np

from hsia_jax import Binary, Integer, Problem, Real

from .case import Case, columns, namespace

_VERSIONS = {  # each module's versions: their chances of failing, and their prices
    "first": ([0.1, 0.2, 0.15], [3, 1, 2]),
    "second": ([0.05, 0.2, 0.15], [3, 2, 1]),
    "third": ([0.02, 0.06], [3, 2]),
}


def _shortfall(x, module):
    """The logarithm of a module's real chance of failing over the one claimed for it."""
    claimed = 1 - x["reliability"][..., list(_VERSIONS).index(module)]
    return (np.log(_VERSIONS[module][0]) * x[module]).sum(-1) - namespace(claimed).log(claimed)


def _module_limits(x, _):
    price = sum((np.array(prices) * x[module]).sum(-1) for module, (_, prices) in _VERSIONS.items())
    present = {f"has_{module}": 1 - x[module].sum(-1) for module in _VERSIONS}
    return {"third": _shortfall(x, "third"), "budget": price - 10, **present}


# MINLPLib, ex1224.
module_selection = Problem(
    {"reliability": Real(0, [0.997, 0.9985, 0.9988])}
    | {module: Binary(shape=len(prices)) for module, (_, prices) in _VERSIONS.items()},
    lambda x, _: -x["reliability"].prod(-1),
    _module_limits,
    lambda x, _: {module: _shortfall(x, module) for module in ("first", "second")},
)


def _either(a, b):
    return a + b - a * b


def _subsystem_failures(x):
    return columns((1 - x["reliability"]) ** x["copies"])


def _series_failure(x, _):
    a, b, c, d, e = _subsystem_failures(x)
    return _either(_either(_either(a, b), _either(c, d)), e)


def _bridge_failure(x, _):
    a, b, c, d, bridge = _subsystem_failures(x)
    return bridge * _either(a, b) * _either(c, d) + (1 - bridge) * _either(a * c, b * d)


def _resources(x, _):
    xp, copies = namespace(x["copies"]), x["copies"]
    overhead, life = xp.exp(copies / 4), -1000 / xp.log(x["reliability"])
    prices = np.array([2.33e-5, 1.45e-5, 0.541e-5, 8.05e-5, 1.95e-5]) * life**1.5
    return {
        "volume": (np.array([1, 2, 3, 4, 2]) * copies**2).sum(-1) - 110,
        "cost": (prices * (copies + overhead)).sum(-1) - 175,
        "weight": (np.array([7, 8, 8, 6, 9]) * copies * overhead).sum(-1) - 200,
    }


_SUBSYSTEMS = {"reliability": Real(0.5, 1 - 1e-6, shape=5), "copies": Integer(1, 10, shape=5)}

CASES = {
    "module_selection": Case(module_selection, -0.9434705),
    "series_redundancy": Case(Problem(_SUBSYSTEMS, _series_failure, _resources), 0.0683176120929),
    "bridge_redundancy": Case(Problem(_SUBSYSTEMS, _bridge_failure, _resources), 1.10362449769e-4),
}
