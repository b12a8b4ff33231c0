"""Mechanical and structural design. The truss's optimum is the best known; the rest are proven."""

import math

import numpy as np

from hsia_jax import Discrete, Integer, Problem, Real

from .case import Case, columns, namespace


def _reducer_weight(x, _):
    teeth, shaft = x["teeth"], x["shaft"]
    wheels = 0.7854 * x["module"] ** 2 * ((3.3333 * teeth + 14.9334) * teeth - 43.0934)
    shafts = shaft**2 * (7.477 * shaft + 0.7854 * x["length"] - 1.508 * x["face"][..., None])
    return x["face"] * wheels + shafts.sum(-1)


def _reducer_limits(x, _):
    face, module, shaft, length = x["face"], x["module"], x["shaft"], x["length"]
    diameter = module * x["teeth"]
    moment = ((745 * length / diameter[..., None]) ** 2 + np.array([16.91e6, 157.5e6])) ** 0.5
    return {
        "bending": 27 - face * module * diameter,
        "contact": 397.5 - face * diameter**2,
        "deflection": 1.93 - diameter[..., None] * shaft**4 / length**3,
        "stress": 10 * moment / shaft**3 - np.array([1100, 850]),
        "size": diameter - 40,
        "narrow": 5 - face / module,
        "wide": face / module - 12,
        "bearing": np.array([1.5, 1.1]) * shaft + 1.9 - length,
    }


# CEC 2020, RC15, with a whole number of teeth.
speed_reducer = Problem(
    {
        "face": Real(2.6, 3.6),
        "module": Real(0.7, 0.8),
        "teeth": Integer(17, 28),
        "length": Real(7.3, 8.3, shape=2),
        "shaft": Real([2.9, 5.0], [3.9, 5.5]),
    },
    _reducer_weight,
    _reducer_limits,
)

_RPM = np.array([750, 450, 250, 150])
_RATIOS = _RPM / 350


def _pulley_limits(x, _):
    xp, diameter = namespace(x["diameter"]), x["diameter"]
    grip = xp.exp(0.35 * (np.pi - 2 * xp.arcsin((_RATIOS - 1) * diameter / 6000)))
    watts = 14 * x["width"][..., None] * (1 - 1 / grip) * np.pi * diameter * _RPM / 60_000
    return {"grip": 2 - grip, "power": 0.75 * 745.6998 - watts}


def _same_belt(x, _):
    metres = x["diameter"] / 1000
    belt = np.pi / 2 * metres * (1 + _RATIOS) + (metres * (_RATIOS - 1)) ** 2 / 12
    return {"belt": belt[..., :1] - belt[..., 1:]}


# CEC 2020, RC23.
step_cone_pulley = Problem(
    {"diameter": Real(0, [60, 60, 90, 90]), "width": Real(0, 90)},
    lambda x, _: 1.8e-6 * np.pi * x["width"] * (x["diameter"] ** 2 * (1 + _RATIOS**2)).sum(-1),
    _pulley_limits,
    _same_belt,
)


def _bar_length(x):
    return (x["height"] ** 2 + 900) ** 0.5


# MINLPLib, nvs01.
two_bar_frame = Problem(
    {"height": Integer(0, 200), "diameter": Integer(0, 200), "stress": Real(0, 100)},
    lambda x, _: 0.04712385 * x["diameter"] * _bar_length(x),
    lambda x, _: {
        "yield": x["stress"] - 100,
        "buckling": x["stress"]
        - 296087.631843 * (x["diameter"] ** 2 / 16 + 0.01) / (x["height"] ** 2 + 7200),
    },
    lambda x, _: {
        "force": 420.169404664517 * _bar_length(x) - x["stress"] * x["height"] * x["diameter"]
    },
)

concrete_beam = Problem(
    {
        "steel": Discrete([6, 6.16, 6.32, 6.6, 7, 7.11, 7.2, 7.8, 7.9, 8, 8.4]),
        "depth": Integer(28, 40),
        "width": Real(5, 10),
    },
    lambda x, _: 0.6 * x["width"] * x["depth"] + 29.4 * x["steel"],
    lambda x, _: {
        "slenderness": x["depth"] / x["width"] - 4,
        "moment": 180 - x["steel"] * (x["depth"] - 7.375 * x["steel"] / x["width"]),
    },
)

# Fitted crash responses as (limit, polynomial). In a term, a to g are the panels, p and q the
# materials, h the barrier's height and s its position.
_RESPONSES = {
    "abdomen": (1, "1.16 -0.3717bd -0.484cq 0.01343fh -0.00931bh"),
    "upper_chest": (0.32, "0.261 -0.0159ab -0.188ap -0.019bg 0.0144ce 0.0008757eh 0.08045fq "
                          "0.00139ps 0.00001575hs"),
    "mid_chest": (0.32, "0.214 0.00817e -0.00364ef -0.131ap -0.0704aq 0.03099bf -0.018bg -0.02bb "
                        "0.0208cp 0.121cq 0.00121ps 0.0007715eh -0.0005354fh 0.00184qh"),
    "lower_chest": (0.32, "0.74 0.227bb -0.61b -0.166gq 0.001232ch -0.163cp"),
    "upper_rib": (32, "28.98 3.818c -4.2ab 6.63fq -7.7gp 0.0207eh 0.32qh"),
    "mid_rib": (32, "33.86 2.95c -5.057ab 0.1792h -0.0215eh 22pq -11bp -9.98gp"),
    "lower_rib": (32, "46.36 -9.9b -12.9ap 0.1107ch"),
    "pelvis": (4, "4.72 -0.5d -0.19bc 0.000191ss 0.009325fh -0.0122dh"),
    "pillar": (9.9, "10.58 -0.674ab -1.95bp 0.02054ch -0.0198dh 0.028fh"),
    "door": (15.7, "16.45 -0.489cg -0.843ef -0.000786ss 0.0432qh -0.0556qs"),
}  # fmt: skip
_TERMS = {
    name: [(float(t.rstrip("abcdefgpqhs")), t.lstrip("-.0123456789")) for t in text.split()]
    for name, (_, text) in _RESPONSES.items()
}


def _crash_limits(x, _):
    values = columns(x["panel"]) + columns(x["material"]) + columns(x["barrier"])
    symbol = dict(zip("abcdefgpqhs", values, strict=True))
    return {
        name: sum(math.prod(map(symbol.get, letters), start=size) for size, letters in _TERMS[name])
        - limit
        for name, (limit, _) in _RESPONSES.items()
    }


car_side_impact = Problem(
    {
        "panel": Real(0.5, 1.5, shape=7),
        "material": Discrete([0.192, 0.345], shape=2),
        "barrier": Real(-30, 30, shape=2),
    },
    lambda x, _: 1.98 + (np.array([4.9, 6.67, 6.98, 4.01, 1.78, 0, 2.73]) * x["panel"]).sum(-1),
    _crash_limits,
)

_AREAS = [
    1.62, 1.8, 1.99, 2.13, 2.38, 2.62, 2.63, 2.88, 2.93, 3.09, 3.13, 3.38, 3.47, 3.55, 3.63, 3.84,
    3.87, 3.88, 4.18, 4.22, 4.49, 4.59, 4.8, 4.97, 5.12, 5.74, 7.22, 7.97, 11.5, 13.5, 13.9, 14.2,
    15.5, 16, 16.9, 18.8, 19.9, 22, 22.9, 26.5, 30, 33.5,
]  # fmt: skip
_NODES = 360 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])  # the last two are fixed
_FROM, _TO = [2, 0, 3, 1, 2, 0, 3, 2, 1, 0], [4, 2, 5, 3, 3, 1, 4, 5, 2, 3]
_SPANS = _NODES[_TO] - _NODES[_FROM]
_LENGTHS = np.hypot(*_SPANS.T)
_ENDS = np.eye(6)[_TO, :4] - np.eye(6)[_FROM, :4]
_STRAIN = (_ENDS[..., None] * (_SPANS / _LENGTHS[:, None] ** 2)[:, None]).reshape(10, 8)
_LOAD = -100.0 * np.isin(np.arange(8), [3, 7])


def _truss_limits(x, _):
    stiffness = (_STRAIN.T * (1e4 * _LENGTHS * x["area"])[..., None, :]) @ _STRAIN
    moves = namespace(stiffness).linalg.solve(stiffness, _LOAD[:, None])[..., 0]
    return {"stress": abs(1e4 * moves @ _STRAIN.T) / 25 - 1, "displacement": abs(moves) / 2 - 1}


ten_bar_truss = Problem(
    {"area": Discrete(_AREAS, shape=10)},
    lambda x, _: (0.1 * _LENGTHS * x["area"]).sum(-1),
    _truss_limits,
)

CASES = {
    "speed_reducer": Case(speed_reducer, 2994.42446576),
    "step_cone_pulley": Case(step_cone_pulley, 16.0902734933),
    "two_bar_frame": Case(two_bar_frame, 12.4696688216),
    "concrete_beam": Case(concrete_beam, 359.208),
    "car_side_impact": Case(car_side_impact, 22.8429691993),
    "ten_bar_truss": Case(ten_bar_truss, 5490.73789249),
}
