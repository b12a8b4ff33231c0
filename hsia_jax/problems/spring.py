"""Example 3: the helical compression spring that uses least wire. Units are inches and pounds."""

import math

from jax import Array

from .. import Discrete, Integer, Problem, Real
from .constants import Values, with_defaults

CONSTANTS = {
    "load": 1000.0,
    "preload": 300.0,
    "max_stress": 189_000.0,
    "shear_modulus": 11.5e6,
    "max_length": 14.0,
    "min_wire": 0.2,
    "max_diameter": 3.0,
    "max_preload_deflection": 6.0,
    "min_travel": 1.25,
}

WIRE_SIZES = (
    0.009, 0.0095, 0.0104, 0.0118, 0.0128, 0.0132, 0.014, 0.015, 0.0162, 0.0173, 0.018, 0.020,
    0.023, 0.025, 0.028, 0.032, 0.035, 0.041, 0.047, 0.054, 0.063, 0.072, 0.080, 0.092, 0.105,
    0.120, 0.135, 0.148, 0.162, 0.177, 0.192, 0.207, 0.225, 0.244, 0.263, 0.283, 0.307, 0.331,
    0.362, 0.394, 0.4375, 0.500,
)  # fmt: skip


def wire_volume(x: Values, args: Values | None) -> Array:
    return math.pi**2 / 4 * x["diameter"] * x["wire"] ** 2 * (x["coils"] + 2)


def limits(x: Values, args: Values | None) -> Values:
    args = with_defaults(args, CONSTANTS)
    coils, diameter, wire = x["coils"], x["diameter"], x["wire"]
    index = diameter / wire
    wahl_factor = (4 * index - 1) / (4 * index - 4) + 0.615 / index
    stress = 8 * wahl_factor * args["load"] * diameter / (math.pi * wire**3)
    compliance = 8 * coils * diameter**3 / (args["shear_modulus"] * wire**4)
    preload_deflection = args["preload"] * compliance
    travel = (args["load"] - args["preload"]) * compliance
    solid_length = 1.05 * (coils + 2) * wire
    free_length = args["load"] * compliance + solid_length
    return {
        "stress": stress - args["max_stress"],
        "free_length": free_length - args["max_length"],
        "wire": args["min_wire"] - wire,
        "diameter": diameter - args["max_diameter"],
        "index": 3 - index,
        "preload_deflection": preload_deflection - args["max_preload_deflection"],
        "clearance": preload_deflection + travel + solid_length - free_length,  # zero by algebra
        "travel": args["min_travel"] - travel,
    }


coil_spring = Problem(
    {"coils": Integer(1, 70), "diameter": Real(0.6, 3.0), "wire": Discrete(WIRE_SIZES)},
    objective=wire_volume,
    inequalities=limits,
)
