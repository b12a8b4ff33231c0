"""The swarm behind the call signature of `scipy.optimize.differential_evolution`."""

from .minimise import particle_swarm

__all__ = ["particle_swarm"]
