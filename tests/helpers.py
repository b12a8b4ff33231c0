"""Truth that does not come from the library, and small utilities."""

import math
import os
import subprocess
import sys
from pathlib import Path

import chex
import jax
import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
KEY = np.array([0, 1], np.uint32)
SMALL = {"swarms": 4, "steps": 60}


def assert_same_bits(a, b):
    chex.assert_trees_all_equal(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)


def instance(batch, i):
    return jax.tree.map(lambda leaf: leaf[i], jax.device_get(batch))


def environment(**more):
    return os.environ | {"PYTHONPATH": str(ROOT)} | more


def python(*arguments, cwd=ROOT, check=True, **variables):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        cwd=cwd,
        env=environment(**variables),
        timeout=400,
    )
    assert not check or done.returncode == 0, done.stderr
    return done


def vessel_limits(x):
    """The vessel's constraints in NumPy float64."""
    shell, head, radius, length = (np.float64(x[n]) for n in ("shell", "head", "radius", "length"))
    volume = math.pi * radius**2 * length + 4 / 3 * math.pi * radius**3
    return np.array([0.0193 * radius - shell, 0.00954 * radius - head, 1296000 - volume])


def spring_limits(x):
    """The spring's stress and travel constraints in NumPy float64, with the exact wire size."""
    n, big, d = np.float64(x["coils"]), np.float64(x["diameter"]), np.float64(x["wire"]).round(6)
    wahl = (4 * big / d - 1) / (4 * big / d - 4) + 0.615 * d / big
    stiffness = 11.5e6 * d**4 / (8 * n * big**3)
    return np.array([8000 * wahl * big / (math.pi * d**3) - 189000, 1.25 - 700 / stiffness])


def case(value, name, slow):
    """One case of a parametrised test, marked as slow if its name is among those."""
    return pytest.param(value, id=name, marks=[pytest.mark.slow] * (name in slow))
