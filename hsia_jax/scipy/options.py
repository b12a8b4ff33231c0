"""SciPy's arguments, checked and put in this library's terms."""

import inspect
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..pytree import check_size
from .coordinates import Coordinates

_EVOLUTION_DEFAULTS = {"strategy": "best1bin", "mutation": (0.5, 1), "recombination": 0.7}
_STRATEGY = re.compile(r"(best[12]|rand[12]|(current|rand)tobest1)(bin|exp)")
_LEAST_PARTICLES = 5


def warn_of_evolution_options(updating: str, **options: Any) -> None:
    """Warn that differential evolution's options have no effect, unless left at their defaults."""
    strategy = options["strategy"]
    if not callable(strategy) and not _STRATEGY.fullmatch(str(strategy)):
        raise ValueError(f"`strategy` is {strategy!r}, which SciPy does not know. Leave it out.")
    given = [n for n, value in options.items() if not np.array_equal(value, _EVOLUTION_DEFAULTS[n])]  # type: ignore[arg-type]
    if given:
        warnings.warn(
            f"particle_swarm: {', '.join(f'`{name}`' for name in given)} will have no effect, "
            "since the swarm adapts its own moves.",
            stacklevel=3,
        )
    if updating not in ("immediate", "deferred"):
        raise ValueError(f"`updating` is {updating!r}. The swarm always defers, so leave it out.")


def first_fractions(
    scheme: str, popsize: int, coordinates: Coordinates, random: np.random.Generator
) -> np.ndarray:
    """Sample the initial population in the unit cube, by the scheme that `init` names."""
    free = int(np.sum(coordinates.low < coordinates.high))
    count = max(_LEAST_PARTICLES, check_size("popsize", popsize) * max(1, free))
    shape = (count, len(coordinates.low))
    if scheme == "random":
        return random.random(shape)
    if scheme == "latinhypercube":
        return (random.random(shape).argsort(0) + random.random(shape)) / count
    if scheme not in ("sobol", "halton"):
        raise ValueError(
            f"`init` is {scheme!r}. Use 'latinhypercube', 'sobol', 'halton', 'random' or an array."
        )
    from scipy.stats import qmc  # slow to import

    if scheme == "sobol":
        return qmc.Sobol(shape[1], seed=random).random_base2((count - 1).bit_length())
    return qmc.Halton(shape[1], seed=random).random(count)


def first_points(init: Any, coordinates: Coordinates) -> np.ndarray:
    points = np.array(init, float)
    size = len(coordinates.low)
    if points.shape[1:] != (size,) or len(points) < _LEAST_PARTICLES or np.isnan(points).any():
        raise ValueError(
            f"`init` has shape {points.shape}. Give {_LEAST_PARTICLES} or more rows of {size} "
            "numbers, or pass one design as `x0`."
        )
    return coordinates.legal(points)


def start_from(x0: Any, coordinates: Coordinates) -> np.ndarray:
    x0 = np.asarray(x0, float)
    if x0.shape != coordinates.low.shape:
        raise ValueError(f"`x0` has shape {x0.shape}. Give one value for each variable.")
    rim = coordinates.discrete / 2
    if not np.all((coordinates.low - rim <= x0) & (x0 <= coordinates.high + rim)):
        raise ValueError("Some entries in `x0` lie outside the bounds. Move them, or the bounds.")
    return coordinates.legal(x0)


def key_from(rng: Any, seed: Any) -> np.ndarray:
    if rng is not None and seed is not None:
        raise TypeError("Both `rng` and `seed` were given. They mean the same, so pass one.")
    source = seed if rng is None else rng
    if source is None or source is np.random or isinstance(source, np.random.RandomState):
        return (source or np.random).randint(2**32, size=2, dtype=np.uint32)
    return np.random.default_rng(source).integers(2**32, size=2, dtype=np.uint32)


def asks_to_stop(callback: Callable[..., Any], result: OptimizeResult) -> bool:
    """Call the callback by whichever SciPy signature it has, and return whether it says stop."""
    try:
        if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
            return bool(callback(intermediate_result=result))
        return bool(callback(result.x.copy(), result.convergence))
    except StopIteration:
        return True
