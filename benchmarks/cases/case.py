"""A problem with a known optimum, and a judge of designs that does not trust the solver.

The cases' functions take NumPy as well as JAX arrays, with any leading batch axes, so every solver
is given the same model.
"""

import dataclasses
import functools
import math

import jax
import numpy as np

import hsia_jax as hsia

RELATIVE_GAP = 1e-4


def namespace(array):
    return np if isinstance(array, np.ndarray | np.generic | float) else jax.numpy


def columns(array):
    """The elements of a shaped variable, one by one."""
    return [array[..., i] for i in range(array.shape[-1])]


@dataclasses.dataclass(frozen=True)
class Case:
    problem: hsia.Problem
    best: float

    @functools.cached_property
    def _variables(self):
        return dict(sorted(self.problem.variables.items()))

    @functools.cached_property
    def bounds(self):
        """Of the flat vector that other solvers search, where a catalogue is an index."""
        pairs = [
            [np.broadcast_to(b, v.shape).ravel() for b in v.bounds()]
            for v in self._variables.values()
        ]
        return np.concatenate(pairs, 1).T

    @functools.cached_property
    def discrete(self):
        return np.concatenate([[v.discrete] * math.prod(v.shape) for v in self._variables.values()])

    def design(self, vector):
        xp, x, end = namespace(vector), {}, 0
        for name, variable in self._variables.items():
            begin, end = end, end + math.prod(variable.shape)
            value = vector[..., begin:end] if variable.shape else vector[..., begin]
            if isinstance(variable, hsia.Discrete):
                index, table = value.astype(int), xp.asarray(variable.values)
                even = variable.spacing is not None
                value = table[0] + variable.spacing * xp.floor(value) if even else table[index]
            x[name] = value
        return x

    def vector(self, x):
        """The inverse of `design`, in float64, for a design from the library."""
        parts = []
        for name, variable in self._variables.items():
            value = np.asarray(x[name], float)
            if isinstance(variable, hsia.Discrete):
                value = np.abs(value[..., None] - variable.values).argmin(-1)
            parts.append(value if variable.shape else value[..., None])
        return np.concatenate(parts, -1)

    def objective(self, vector):
        return self.problem.objective(self.design(vector), None)

    def _stack(self, function, vector):
        xp, batch = namespace(vector), vector.shape[:-1]
        values = function(self.design(vector), None).values() if function else []
        return xp.concatenate([vector[..., :0], *(xp.reshape(v, (*batch, -1)) for v in values)], -1)

    def inequalities(self, vector):
        return self._stack(self.problem.inequalities, vector)

    def equalities(self, vector):
        return self._stack(self.problem.equalities, vector)

    def feasible(self, vector):
        vector = np.asarray(vector, float)
        met = np.all(self.inequalities(vector) <= 1e-6, -1)
        return met & np.all(np.abs(self.equalities(vector)) <= 1e-4, -1)

    def solved(self, vector):
        objective = self.objective(np.asarray(vector, float))
        return self.feasible(vector) & (objective <= self.best + RELATIVE_GAP * abs(self.best))

    def scipy_call(self, vectorized):
        """The keyword arguments of `differential_evolution` that state this case."""
        from scipy.optimize import NonlinearConstraint

        def wrap(function):
            return (lambda x: function(x.T).T) if vectorized else function

        constraints = []
        if self.problem.inequalities:
            constraints.append(NonlinearConstraint(wrap(self.inequalities), -np.inf, 0))
        if self.problem.equalities:
            constraints.append(NonlinearConstraint(wrap(self.equalities), -1e-4, 1e-4))
        return {
            "func": wrap(self.objective),
            "bounds": self.bounds,
            "constraints": constraints,
            "integrality": self.discrete,
            "vectorized": vectorized,
            "updating": "deferred",
        }
