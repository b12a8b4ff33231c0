"""The swarm behind SciPy's `differential_evolution` call, and linear models for its `milp`."""

from .milp import to_milp
from .minimise import particle_swarm

__all__ = ["particle_swarm", "to_milp"]
