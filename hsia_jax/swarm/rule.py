"""A method whose move is the user's own function: its definition, and the checks on it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.tracing import NUMERIC, UNTRACEABLE
from ..pytree import PyTree, assign, check_flag, check_size, register, static
from ..variables.random import as_key
from ..xla.reuse.replay import Outlined
from .method import Method, Mover
from .traced_rule import SwarmView, TracedRule


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Rule(Method):
    """A swarm method with your own move.

    `move(swarm, memory, key)` is written for one swarm, and returns the next positions, of shape
    `(particles, variables)`. `swarm` has `position`, `velocity` and `personal_best` by particle;
    `rank`, of the personal bests, with 0 the best; and `best`, `low` and `high` by variable.

    Each position is rounded and clipped to a legal one, and a coordinate that is NaN stays where
    it was. A move that breaks a constraint is drawn again with a new key, `max_tries` times in all.
    After that the particle stays where it is and loses its velocity.

    Args:
        memory: any pytree of numbers, of which each swarm gets a copy. It may be traced.
        learn: `learn(swarm, memory, improved)` gives the next memory, after each step. `improved`
            tells which particles bettered their own best.

    >>> import jax
    >>> import hsia_jax as hsia
    >>> def move(swarm, spread, key):
    ...     return swarm.best + spread * jax.random.normal(key, swarm.position.shape)
    >>> problem = hsia.Problem(hsia.Integer(-50, 50), lambda x, _: (x - 7) ** 2)
    >>> float(hsia.solve(problem, jax.random.key(0), method=hsia.Rule(move, memory=3.0)).x)
    7.0
    """

    move: Callable[[SwarmView, Any, Array], Array] = static()
    particles: int = static(default=30)
    polish: bool = static(default=False)
    _: dataclasses.KW_ONLY
    memory: PyTree = None
    learn: Callable[[SwarmView, Any, Array], Any] | None = static(default=None)
    max_tries: int = static(default=20)

    def __post_init__(self) -> None:
        if not callable(self.move) or not (self.learn is None or callable(self.learn)):
            raise TypeError(
                "`move` and `learn` must be functions: move(swarm, memory, key) and "
                "learn(swarm, memory, improved)."
            )
        for leaf in jax.tree.leaves(self.memory):
            if not isinstance(leaf, NUMERIC) or jnp.issubdtype(
                jnp.result_type(leaf), jax.dtypes.prng_key
            ):
                raise TypeError(f"`memory` holds {leaf!r:.60}. Keep only numbers and arrays in it.")
        sizes = {name: check_size(name, getattr(self, name)) for name in ("particles", "max_tries")}
        assign(self, polish=check_flag("polish", self.polish), **sizes)

    def for_size(self, size: int) -> Mover:
        memory = jax.tree.map(jnp.asarray, self.memory)
        view = SwarmView.example(self.particles, size)
        move = Outlined.of(self._checked_move, view, memory, np.zeros(2, np.uint32))
        learn = Outlined.of(self._checked_learn, view, memory, view.rank < 0)
        first = Outlined.of(lambda: memory)
        return TracedRule(move, learn, first, self.particles, self.max_tries, self.polish, size)

    def _checked_move(self, swarm: SwarmView, memory: PyTree, words: Array) -> Array:
        found = _call("move", self.move, swarm, memory, as_key(words))
        shape = found.shape if isinstance(found, jax.Array | np.ndarray) else None
        if shape != swarm.position.shape or jnp.iscomplexobj(found):
            given = type(found).__name__ if shape is None else f"{found.dtype} of shape {shape}"
            raise ValueError(
                f"`move` returned {given}. Return a real position for each particle, as one array "
                f"of shape (particles, variables), which is {swarm.position.shape}."
            )
        return jnp.asarray(found, float)

    def _checked_learn(self, swarm: SwarmView, memory: PyTree, improved: Array) -> PyTree:
        found = _call("learn", self.learn, swarm, memory, improved) if self.learn else memory
        if jax.tree.flatten(_kinds(found)) != jax.tree.flatten(_kinds(memory)):
            raise ValueError(
                f"`learn` returned {_kinds(found)}, but `memory` is {_kinds(memory)}. Give "
                "`memory` the structure, shapes and types that it will keep, such as 1.0 for 1."
            )
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), found, memory)


def _kinds(memory: PyTree) -> PyTree:
    def kind(leaf: Any) -> str:
        return f"{jnp.result_type(leaf).name.rstrip('0123456789')}{list(np.shape(leaf))}"

    return jax.tree.map(lambda x: kind(x) if isinstance(x, NUMERIC) else repr(x), memory)


def _call(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except UNTRACEABLE as error:
        raise TypeError(
            f"`{name}` cannot be traced by JAX: {str(error).splitlines()[0]}\n"
            "Use jax.numpy in place of numpy and math, and jnp.where in place of `if`."
        ) from error
    except Exception as error:
        last = "key" if name == "move" else "improved"
        error.add_note(f"This came from calling {name}(swarm, memory, {last}) with JAX tracers.")
        raise
