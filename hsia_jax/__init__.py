"""Constrained design optimisation over real, integer, binary and catalogue variables, in JAX."""

import importlib
from types import ModuleType

from .blackbox.ask_tell import AskTell
from .model.evaluation import Evaluation
from .model.problem import Problem
from .plan.plan import Plan
from .results.front import Front
from .results.result import Result
from .results.status import Status
from .runs.compare import Comparison, compare
from .runs.experiment import Experiment, experiment
from .runs.run import run
from .solver.evaluate import evaluate
from .solver.solve import explain, solve
from .solver.state import State, finish, init, step
from .studies.alternatives import alternatives
from .studies.conflicts import Conflicts, conflicts
from .studies.pareto import pareto
from .swarm.adaptive import Adaptive
from .swarm.classic import Classic
from .swarm.rule import Rule
from .variables.arrangements import Permutation, Subset
from .variables.catalogues import Choice, Discrete
from .variables.ranges import Binary, Integer, Real
from .version import __version__

__all__ = [
    "Adaptive",
    "AskTell",
    "Binary",
    "Choice",
    "Classic",
    "Comparison",
    "Conflicts",
    "Discrete",
    "Evaluation",
    "Experiment",
    "Front",
    "Integer",
    "Permutation",
    "Plan",
    "Problem",
    "Real",
    "Result",
    "Rule",
    "State",
    "Status",
    "Subset",
    "__version__",
    "alternatives",
    "compare",
    "conflicts",
    "evaluate",
    "experiment",
    "explain",
    "finish",
    "init",
    "pareto",
    "run",
    "solve",
    "step",
]


def __getattr__(name: str) -> ModuleType:
    """The front ends are imported on first use, because SciPy and matplotlib are slow to load."""
    if name in ("plot", "problems", "scipy"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
