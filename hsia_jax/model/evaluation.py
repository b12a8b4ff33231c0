"""The objective, constraints and outputs from one call of a model."""

from typing import Any, NamedTuple

from ..pytree import PyTree


class Evaluation(NamedTuple):
    """What the objective function may return in place of a number, so that a simulation runs once.

    Args:
        objective: a scalar.
        inequalities, equalities: as the functions of those names return them. If the problem has
            such a function too, its dict is merged with the one here.
        outputs: any pytree of arrays to report, as `Result.outputs`.

    >>> import jax
    >>> import hsia_jax as hsia
    >>> def rod(area, load):
    ...     stress = load / area
    ...     return hsia.Evaluation(area, {"stress": stress - 250}, outputs={"stress": stress})
    >>> result = hsia.solve(hsia.Problem(hsia.Discrete([2, 5, 8]), rod), jax.random.key(0), 1000.0)
    >>> float(result.x), float(result.outputs["stress"])
    (5.0, 200.0)
    """

    objective: Any
    inequalities: PyTree = None
    equalities: PyTree = None
    outputs: PyTree = None


def merged(role: str, separate: PyTree, simulated: PyTree) -> PyTree:
    """The constraints of one kind, from their own function and from an `Evaluation`."""
    if separate is None or simulated is None:
        return simulated if separate is None else separate
    if not (isinstance(separate, dict) and isinstance(simulated, dict)):
        return separate, simulated
    if shared := separate.keys() & simulated.keys():
        raise ValueError(
            f"The constraint {min(shared)!r} comes both from the `{role}` function and from the "
            "objective's `Evaluation`. Rename one of them, or leave one out."
        )
    return separate | simulated
