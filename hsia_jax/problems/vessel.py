"""Example 2: the cheapest cylindrical air tank with hemispherical heads. Lengths are in inches."""

import math

import numpy as np
from jax import Array

from .. import Discrete, Problem, Real
from .constants import Values, with_defaults

CONSTANTS = {
    "volume": 750.0 * 1728,  # 750 cubic feet
    "shell_per_radius": 0.0193,  # least thicknesses at 3,000 psi
    "head_per_radius": 0.00954,
    "max_length": 240.0,
}


def cost(x: Values, args: Values | None) -> Array:
    shell, head, radius, length = x["shell"], x["head"], x["radius"], x["length"]
    return (
        0.6224 * shell * radius * length
        + 1.7781 * head * radius**2
        + 3.1661 * shell**2 * length
        + 19.84 * shell**2 * radius
    )


def limits(x: Values, args: Values | None) -> Values:
    args = with_defaults(args, CONSTANTS)
    radius, length = x["radius"], x["length"]
    return {
        "shell_stress": args["shell_per_radius"] * radius - x["shell"],
        "head_stress": args["head_per_radius"] * radius - x["head"],
        "volume": args["volume"] - math.pi * radius**2 * (length + 4 / 3 * radius),
        "length": length - args["max_length"],
    }


def plates(thinnest: float) -> Discrete:
    """Plate thicknesses from `thinnest` up. Rolled steel comes in sixteenths of an inch."""
    return Discrete(np.arange(math.ceil(16 * thinnest), 100) / 16)


pressure_vessel = Problem(
    {"shell": plates(1.1), "head": plates(0.6), "radius": Real(10, 200), "length": Real(10, 240)},
    objective=cost,
    inequalities=limits,
)

# The variant that is common in the literature: any plate, and a length of at most 200.
pressure_vessel_thin = Problem(
    {
        "shell": plates(1 / 16),
        "head": plates(1 / 16),
        "radius": Real(10, 200),
        "length": Real(10, 200),
    },
    objective=cost,
    inequalities=limits,
)
