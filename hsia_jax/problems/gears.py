"""Example 1: choose four gears whose overall ratio is as near as possible to a target."""

from jax import Array

from .. import Integer, Problem
from .constants import Values, with_defaults

CONSTANTS = {"reduction": 6.931}


def ratio(teeth: Values) -> Array:
    return teeth["d"] * teeth["b"] / (teeth["a"] * teeth["f"])


def squared_error(teeth: Values, args: Values | None) -> Array:
    return (1 / with_defaults(args, CONSTANTS)["reduction"] - ratio(teeth)) ** 2


gear_train = Problem({gear: Integer(12, 60) for gear in "dbaf"}, squared_error)
