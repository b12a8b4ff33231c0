"""Discrete problems of nine variables whose relaxations say little about their optima."""

import jax.numpy as jnp
import numpy as np

import hsia_jax as hsia
from hsia_jax import Discrete, Integer

MODULES = [1.75, 2.0, 2.25, 2.5, 2.75, 3.0]


def _planetary(x, _):
    """An automatic transmission of two planetary sets, whose three ratios should meet targets."""
    sun, inner, outer, sun_2, planet_2, ring = x["teeth"]
    planets, (module, module_2) = x["planets"], x["modules"]
    ratios = [
        ring / sun_2 - 3.11,
        ring * (sun * outer + inner * sun_2) / (sun * outer * (ring - sun_2)) - 1.84,
        3.11 - inner * ring / (sun * outer),
    ]
    far, near, pitch = ring - outer, sun_2 + planet_2, jnp.sin(np.pi / planets)
    cosine = (far**2 + near**2 - (outer + planet_2) ** 2) / (2 * far * near)
    angle = 2 * np.pi / planets - jnp.arccos(jnp.clip(cosine, -1, 1))
    limits = [
        module_2 * (ring + 2.5) - 220,
        module * (sun + 2 * inner + 2) - 220,
        module_2 * (near + planet_2 + 2) - 220,
        jnp.abs(module * (sun + inner) - module_2 * far) - module - module_2,
        inner + 2.5 - (sun + inner) * pitch,
        outer + 2.5 - far * pitch,
        planet_2 + 2.5 - near * pitch,
        (outer + planet_2 + 2.5) ** 2 - far**2 - near**2 + 2 * far * near * jnp.cos(angle),
        2 * outer + sun_2 + 5 - ring,
        sun_2 + 2 * planet_2 + 5 - ring,
        jnp.abs(cosine) - 1,
    ]
    return jnp.max(jnp.abs(jnp.stack(ratios))), jnp.stack(limits), (ring - sun_2) % planets


def _nine_gears(x, _):
    """Four stages and a planetary set, nearest to a ratio, with a limit on all their teeth."""
    ratio = jnp.prod(x[:4]) / jnp.prod(x[4:8]) * (1 + 1 / x[8])
    return jnp.abs(ratio / 37.3717 - 1), x.sum() - 230, None


WEIGHTS = np.array([1213, 2423, 3637, 4871, 6089, 7309, 8527, 9743, 10949.0])
WORTH = WEIGHTS + np.array([90, 10, 240, 130, 400, 310, 520, 700, 610])


def _exact_load(x, _):
    """Crates that fill a hold exactly, at the least cost."""
    return WORTH @ x, None, WEIGHTS @ x - 294_543


def _problem(variables, model, *roles):
    """With separate functions, which every release takes."""
    places = {"objective": 0, "inequalities": 1, "equalities": 2}
    parts = {role: lambda x, a, i=places[role]: model(x, a)[i] for role in ("objective", *roles)}
    return hsia.Problem(variables, **parts)


RUGGED = {
    "planetary": _problem(
        {
            "teeth": Integer([17, 14, 14, 17, 14, 48], [96, 54, 51, 46, 51, 124]),
            "planets": Integer(3, 5),
            "modules": Discrete(MODULES, shape=2),
        },
        _planetary,
        "inequalities",
        "equalities",
    ),
    "nine_gears": _problem(Integer(12, 60, shape=9), _nine_gears, "inequalities"),
    "exact_load": _problem(Integer(0, 15, shape=9), _exact_load, "equalities"),
}


# What counts as solved: the best that any search has found, a ratio within 1e-6, and by `milp`.
TARGETS = {"planetary": 0.52326, "nine_gears": 1e-6, "exact_load": 306_113}
