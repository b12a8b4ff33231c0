"""SciPy's arguments, checked and put in this library's terms."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from ..model.problem import check_variables
from ..model.variables import Integer, Real, Variable

_EVOLUTION_DEFAULTS = {"strategy": "best1bin", "mutation": (0.5, 1), "recombination": 0.7}


def refuse_evolution_options(init: Any, updating: str, **options: Any) -> None:
    """SciPy's own defaults pass, as do the values that describe what the swarm does anyway."""
    for name, value in options.items():
        if not np.array_equal(value, _EVOLUTION_DEFAULTS[name]):  # type: ignore[arg-type]
            raise ValueError(
                f"`{name}` only makes sense for differential evolution. The swarm adapts its own "
                "moves, so leave it out."
            )
    if not isinstance(init, str) or init not in ("latinhypercube", "random"):
        raise ValueError(
            "`init` only makes sense for differential evolution. The swarm starts at random, so "
            "leave it out, and pass a known design as `x0`."
        )
    if updating not in ("immediate", "deferred"):
        raise ValueError(f"`updating` is {updating!r}. The swarm always defers, so leave it out.")


def variables_from(bounds: Any, integrality: Any) -> list[Variable]:
    pairs = np.column_stack([bounds.lb, bounds.ub]) if isinstance(bounds, Bounds) else bounds
    pairs = np.array(pairs, float)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError("`bounds` must be a Bounds, or a (min, max) pair for each variable.")
    if np.size(integrality) not in (1, len(pairs)):
        raise ValueError(f"`integrality` must have one value for each of {len(pairs)} variables.")
    whole = np.broadcast_to(np.asarray(integrality, bool), len(pairs))
    variables: list[Variable] = [
        (Integer if w else Real)(*p) for w, p in zip(whole, pairs, strict=True)
    ]
    check_variables(variables)
    return variables


def start_from(x0: Any, variables: list[Variable]) -> np.ndarray | None:
    if x0 is None:
        return None
    x0 = np.asarray(x0, float)
    if x0.shape != (len(variables),):
        raise ValueError(f"`x0` has shape {x0.shape}. Give one value for each variable.")
    whole = np.array([variable.whole for variable in variables])
    low, high = np.array([variable.bounds() for variable in variables]).T
    if not np.all((low - whole / 2 <= x0) & (x0 <= high + whole / 2)):
        raise ValueError("Some entries in `x0` lie outside the bounds. Move them, or the bounds.")
    return np.where(whole, np.rint(x0), x0)[None]


def key_from(rng: Any, seed: Any) -> jax.Array:
    if rng is not None and seed is not None:
        raise TypeError("Both `rng` and `seed` were given. They mean the same, so pass one.")
    source = seed if rng is None else rng
    if source is None or isinstance(source, np.random.RandomState):
        words = (source or np.random).randint(2**32, size=2, dtype=np.uint32)
    else:
        words = np.random.default_rng(source).integers(2**32, size=2, dtype=np.uint32)
    return jax.numpy.asarray(words)


def asks_to_stop(callback: Callable[..., Any], result: OptimizeResult) -> bool:
    """Call it by whichever of SciPy's two signatures it has."""
    try:
        if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
            return bool(callback(intermediate_result=result))
        return bool(callback(result.x.copy(), result.convergence))
    except StopIteration:
        return True
