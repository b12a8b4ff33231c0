"""CEC 2020, RC26: a four-stage gearbox. Its optimum is proven by enumeration.

Two pitch limits of the original count the teeth of the wrong pinion. That is corrected here, and
does not touch the optimum.
"""

import numpy as np

from hsia_jax import Discrete, Integer, Problem

from .case import Case, namespace

WIDTHS = np.array([3.175, 5.715, 8.255, 12.7])
LEAST_PITCH, MOST_PITCH = np.array([0.945, 0.646, 0.504, 0]), np.array([1.812, 0.945, 0.646, 0.504])
SINE, COSINE = np.sin(np.pi / 9), np.cos(np.pi / 9)
DUTY = 55.9 * 1.5 * 1.6


def _squared_distances(x):
    """From the first pinion's shaft to each gear's."""
    return sum((x[axis][..., 1:] - x[axis][..., :1]) ** 2 for axis in ("across", "up"))


def volume(x, _):
    pinion, gear = x["pinion"], x["gear"]
    discs = _squared_distances(x) * (pinion**2 + gear**2) / (pinion + gear) ** 2
    return np.pi / 1000 * (x["width"] * discs).sum(-1)


def limits(x, _):
    xp, pinion, gear, width = namespace(x["gear"]), x["pinion"], x["gear"], x["width"]
    teeth, squared = pinion + gear, _squared_distances(x)
    distance, coaxial = xp.sqrt(squared), squared == 0
    speeds = [5000 + 0 * pinion[..., 0]]
    for stage in range(4):
        speeds.append(speeds[-1] * pinion[..., stage] / gear[..., stage])
    load = 366_000 / np.pi / xp.stack(speeds[:4], -1) + 2 * distance * pinion / teeth
    bending = load * teeth**2 / (4 * width * pinion * xp.where(coaxial, 1, squared))
    contact = bending * teeth / pinion / gear
    found = {
        "bending": xp.where(coaxial, 1e6, bending - 418 / 0.0167 / DUTY),
        "contact": xp.where(
            coaxial, 1e6, contact - (3290 / 464) ** 2 * SINE * COSINE / 0.0334 / DUTY
        ),
        "contact_ratio": 1.4 * np.pi * COSINE + teeth * SINE / 2,
        "too_slow": 245 - speeds[4],
        "too_fast": speeds[4] - 255,
    }
    for wheel, shafts in (("pinion", np.array([0, 2, 3, 4])), ("gear", np.array([1, 2, 3, 4]))):
        count = x[wheel]
        found["contact_ratio"] -= xp.sqrt((count * SINE / 2) ** 2 + count + 1)
        found[f"{wheel}_size"] = 25.4 - 2 * distance * count / teeth
        tip = distance * (count + 2) / teeth
        for axis in ("across", "up"):
            found[f"{wheel}_{axis}_near"] = tip - x[axis][..., shafts]
            found[f"{wheel}_{axis}_far"] = tip + x[axis][..., shafts] - 127
    for i, own in enumerate(WIDTHS):
        a, b, c = np.delete(WIDTHS, i)
        selector = (
            np.sign((own - a) * (own - b) * (own - c)) * (width - a) * (width - b) * (width - c)
        )
        found[f"coarse_pitch_{i}"] = selector * (LEAST_PITCH[i] * distance - teeth)
        found[f"fine_pitch_{i}"] = selector * (teeth - MOST_PITCH[i] * distance)
    return found


_SHAFTS = Discrete(np.arange(1, 10) * 12.7, shape=5)
_TEETH = Integer(7, 76, shape=4)
_VARIABLES = {
    "pinion": _TEETH,
    "gear": _TEETH,
    "width": Discrete(WIDTHS, shape=4),
    "across": _SHAFTS,
    "up": _SHAFTS,
}
CASES = {"four_stage_gearbox": Case(Problem(_VARIABLES, volume, limits), 35.3585046048)}
