"""What the caller typed, checked before anything is traced."""

import dataclasses
import math
from typing import Any

import numpy as np
from jax.sharding import Mesh

from ..execution.rounds import Allowance
from ..execution.threads import threads_for
from ..model.problem import Problem, check_problem
from ..model.tracing import SeveralObjectivesError
from ..pytree import PyTree, check_flag, check_size, register, static
from ..swarm.adaptive import Adaptive
from ..swarm.method import Method, Mover
from ..variables.base import named_variables
from ..variables.numbering import Numbering, levels_of
from ..variables.start import encode_start
from ..xla.tracers import is_traced
from .stages import MOST_SWARMS

GAP = 1e-5
_MOST_VARIABLES = 50_000
_USUAL_STEPS = 400


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Options:
    """The keywords of a call. None stands for one that is left to the planner."""

    method: Mover
    start: Any  # coordinates of shape (designs, variables), or None
    swarms: int | None = static()
    steps: int | None = static()
    history: bool = static()
    mesh: Mesh | None = static()
    # The sizes of the discrete ranges, where a plan may enumerate them. Their bounds are traced.
    numbering: Numbering | None = static()
    levels: tuple[int, ...] = static(default=())  # of each variable, if a linear form may be read
    alternatives: int | None = static(default=None)
    effort: float = static(default=1.0)
    gap: float = static(default=GAP)
    allowance: Allowance | None = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        method: Method | None = None,
        swarms: int | None = None,
        steps: int | None = None,
        start: PyTree = None,
        history: bool = False,
        mesh: Mesh | None = None,
        effort: float = 1.0,
        gap: float = GAP,
    ) -> "Options":
        check_problem(problem)
        if isinstance(problem.maximize, tuple | dict):
            raise SeveralObjectivesError(
                "`maximize` has a flag for each of several objectives. Use hsia_jax.pareto, or "
                "give one objective and one flag."
            )
        method = Adaptive() if method is None else method
        if not isinstance(method, Method):
            raise TypeError(
                f"`method` is {method!r}. Pass hsia_jax.Adaptive() or hsia_jax.Classic(), or "
                "hsia_jax.Rule(move) for a function of your own."
            )
        if mesh is not None and not isinstance(mesh, Mesh):
            raise TypeError(
                f"`mesh` is {mesh!r}. Pass a jax.sharding.Mesh, such as jax.make_mesh gives."
            )
        is_default = swarms is None and steps is None
        size = sum(math.prod(variable.shape) for _, variable in named_variables(problem.variables))
        if is_default:
            _check_default_size(size)
        method = method.for_size(size)
        is_open = is_default and method.is_open
        start = encode_start(problem.variables, start)
        steps = None if steps is None else check_size("steps", steps, least=0)
        if steps == 0 and start is None:
            raise ValueError("steps=0 only polishes a `start`. Give one, or pass steps=1 or more.")
        if check_amount("effort", effort) == 0:
            raise ValueError("`effort` is 0. Pass more, or for no search at all steps=0.")
        if effort != 1 and swarms and steps:
            raise ValueError("`swarms` and `steps` fix the budget. Leave out one, or `effort`.")
        return cls(
            method,
            start,
            None if swarms is None else check_size("swarms", swarms),
            steps,
            check_flag("history", history),
            mesh,
            Numbering.of(problem.variables) if is_open else None,
            levels_of(problem.variables, exactly=False) if is_open else (),
            effort=float(effort),
            gap=check_amount("gap", gap),
        )

    @property
    def departures(self) -> dict[str, float]:
        """`effort` and `gap`, unless they have the defaults, which a checkpoint leaves out."""
        defaults = {"effort": 1.0, "gap": GAP}
        return {
            name: getattr(self, name) for name, x in defaults.items() if getattr(self, name) != x
        }

    def threads(self, instances: int = 1) -> int:
        """How many threads to share that many instances between."""
        moves = self.method.particles * (self.steps or _USUAL_STEPS)
        return threads_for(instances * (self.swarms or MOST_SWARMS), moves, self.mesh)


def check_amount(name: str, value: Any) -> float:
    if is_traced(value) or np.ndim(value) or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(
            f"`{name}` must be known at once, so pass a plain number, not {value!r:.60}."
        )
    if not 0 <= value < math.inf:
        raise ValueError(f"`{name}` is {value}. Pass a finite number that is not negative.")
    return float(value)


def _check_default_size(size: int) -> None:
    if size > _MOST_VARIABLES:
        raise ValueError(
            f"The problem has {size:,} variables, and no default search is of use above "
            f"{_MOST_VARIABLES:,}. Pass a budget, such as swarms=1, steps=100, or for a smooth "
            "problem use a gradient method."
        )
