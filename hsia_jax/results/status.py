"""How a solve ended."""

import enum

from ..model.model import LARGEST_JACOBIAN


class Status(enum.IntEnum):
    """The values of `Result.status`. Those from 5 to 9 say why `run` stopped early."""

    SUCCESS = 0
    INFEASIBLE = 1
    ROUNDING = 2
    UNDEFINED = 3
    INVALID_BOUNDS = 4
    TARGET_REACHED = 5
    STAGNATED = 6
    TIME_LIMIT = 7
    STOPPED_BY_CALLBACK = 8
    INTERRUPTED = 9
    UNBOUNDED = 10

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.SUCCESS: "A feasible design was found.",
    Status.INFEASIBLE: (
        "No feasible design was found; this one breaks the constraints least. Widen the bounds, "
        "or search longer. To see which limits of a `Problem` must give, call `conflicts`."
    ),
    Status.ROUNDING: (
        "The constraints are met up to rounding, but no numbers were found that meet them in "
        "full. Give those constraints a larger tolerance, or rescale them."
    ),
    Status.UNDEFINED: (
        "The objective or a constraint was NaN or infinite at every design tried. Check the model "
        "and its `args`, or narrow the bounds to where it is defined."
    ),
    Status.INVALID_BOUNDS: (
        "A traced bound is reversed or not finite. Check the values that the bounds come from."
    ),
    Status.UNBOUNDED: (
        "The objective improves without end, so there is no optimum. A limit may be missing."
    ),
    Status.TARGET_REACHED: "A feasible design reached the target.",
    Status.STAGNATED: "The best design stopped improving. Raise `stagnation` to search longer.",
    Status.TIME_LIMIT: "The time limit was reached. With a checkpoint, the same call continues.",
    Status.STOPPED_BY_CALLBACK: "The callback stopped the run.",
    Status.INTERRUPTED: "The run was interrupted. With a checkpoint, the same call continues.",
}


USE_FLOAT64 = "Or use float64, with jax.config.update('jax_enable_x64', True)."

NONE_FEASIBLE = (
    "It is proven that no design is feasible; this one comes near. To see which limits must give, "
    "call `conflicts`."
)

SPARE = "This row is spare, since no further feasible design was found."

TOO_LARGE = (
    f"There was no repair or polish, since real variables times constraints is over "
    f"{LARGEST_JACOBIAN:,}. Merge constraints, or use a gradient method."
)

# In place of those, where every design was evaluated.
CERTAIN = {
    Status.SUCCESS: "Every design was evaluated, so it is certain that none is better.",
    Status.INFEASIBLE: (
        "Every design was evaluated, so it is certain that none is feasible; this one breaks the "
        "constraints least. To see which limits must give, call `conflicts`."
    ),
}

# And where one design was given, so that this stands for the search.
EVALUATION = "evaluation"
EVALUATED = {
    Status.SUCCESS: "The design is feasible.",
    Status.INFEASIBLE: "The design is not feasible.",
    Status.ROUNDING: "The design misses its limits by no more than rounding.",
    Status.UNDEFINED: "The objective or a constraint is NaN or infinite at this design.",
}
