"""CUTEst's constrained problems, from the sif2jax package, with default settings and no start.

The rule that chooses them: go through the package's constrained problems in the order of the
SHA-256 of their names, and keep the first 30 of up to 10 variables and the first 15 of 11 to 130
whose listed optimum SciPy confirms. That is, SLSQP reaches it from the listed start, with the
inequalities read in one sense or the other, since the package has both.
"""

import hashlib
import importlib
import importlib.util
import inspect
import sys
import time
import types
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.optimize import Bounds, minimize

import hsia_jax as hsia

from .common import parser, progress, publish, sized

GROUPS = sized({(1, 10): 30, (11, 130): 15}, {(1, 10): 1})
KEYS, STARTS = sized((3, 20), (1, 1))
PACKAGE = "sif2jax.cutest._constrained_minimisation"


def listed_problems():
    """Import them one by one, behind empty packages. The whole of sif2jax takes minutes."""
    root = Path(importlib.util.find_spec("sif2jax").origin).parent
    for name in ("sif2jax", "sif2jax.cutest", PACKAGE):
        sys.modules[name] = types.ModuleType(name)
        sys.modules[name].__path__ = [str(root.joinpath(*name.split(".")[1:]))]
    names = (path.stem for path in Path(*sys.modules[PACKAGE].__path__).glob("[!_]*.py"))
    for name in sorted(names, key=lambda name: hashlib.sha256(name.encode()).digest()):
        try:
            module = importlib.import_module(f"{PACKAGE}.{name}")
            kind = vars(module)[name.upper()]
            source = None if inspect.isabstract(kind) else kind()
            size, listed = source.num_variables(), float(source.expected_objective_value)
        except Exception:  # a helper module, an unfinished problem, or no optimum listed
            continue
        yield source, size, listed


class Case:
    def __init__(self, source, size, sign):
        self.source, self.sign = source, sign
        bounds = source.bounds or (-np.inf, np.inf)
        self.low, self.high = (np.broadcast_to(np.array(end, float), size) for end in bounds)
        self.parts = [jax.jit(lambda x, i=i: self.evaluate(x)[i]) for i in range(3)]
        self.slopes = [jax.jit(jax.jacfwd(part)) for part in self.parts]

    def evaluate(self, x, _=None):
        equalities, inequalities = (1.0 * ravel_pytree(c)[0] for c in self.source.constraint(x))
        objective = jnp.reshape(self.source.objective(x, self.source.args), ())
        return hsia.Evaluation(objective, -self.sign * inequalities, equalities)

    def value(self, x):
        """The objective, or infinity if the design is not feasible."""
        objective, inequalities, equalities = (np.array(part(x)) for part in self.parts)
        met = np.all(inequalities <= 1.001e-6) and np.all(abs(equalities) <= 1.001e-4)
        return float(objective) if met and np.isfinite(objective) else np.inf

    def slsqp(self, start):
        def negated(function):
            return lambda x: -np.array(function(x))

        limits = [
            {"type": kind, "fun": negated(part), "jac": negated(slope)}
            for kind, part, slope in zip(
                ("ineq", "eq"), self.parts[1:], self.slopes[1:], strict=True
            )
            if part(start).size
        ]
        found = minimize(
            lambda x: float(self.parts[0](x)),
            start,
            jac=lambda x: np.array(self.slopes[0](x)),
            method="SLSQP",
            bounds=Bounds(self.low, self.high),
            constraints=limits,
            options={"maxiter": 500, "ftol": 1e-10},
        )
        return self.value(found.x)

    def random_starts(self):
        """Even within the bounds, or where there is none within 10 of the point nearest zero."""
        centre = np.clip(0, self.low, self.high)
        low = np.where(np.isfinite(self.low), self.low, centre - 10)
        high = np.where(np.isfinite(self.high), self.high, centre + 10)
        return np.random.default_rng(0).uniform(low, high, (STARTS, len(low)))


def chosen():
    """Each case with its group and its optimum."""
    left = dict(GROUPS)
    for source, size, listed in listed_problems():
        group = next((g for g, count in left.items() if count and g[0] <= size <= g[1]), None)
        for sign in (1, -1) if group else ():
            case = Case(source, size, sign)
            try:
                found = case.slsqp(np.array(source.y0, float))
            except (TypeError, ValueError):  # it is not a function of one flat vector
                break
            if abs(found - listed) <= 1e-4 * max(abs(listed), 1):
                left[group] -= 1
                yield group, case, max(found, listed)
                break
        if not any(left.values()):
            return


def compare(case, optimum):
    """The keys that solve it, the seconds of the last, and the starts from which SLSQP does."""
    goal = optimum + 1e-4 * max(abs(optimum), 1)
    problem, values = hsia.Problem(hsia.Real(case.low, case.high), case.evaluate), []
    for seed in range(KEYS):
        began = time.process_time()
        values.append(case.value(hsia.solve(problem, jax.random.key(seed)).x))
    seconds = time.process_time() - began
    starts = sum(case.slsqp(start) <= goal for start in case.random_starts())
    progress(case.source.name, len(case.low), optimum, values, f"{seconds:.2f} s", starts)
    return sum(value <= goal for value in values), seconds, starts


def main():
    write = parser(__doc__).parse_args().write
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # SLSQP meets overflows, and some variables are unused
    outcomes = {group: {} for group in GROUPS}
    for group, case, optimum in chosen():
        outcomes[group][case.source.name] = compare(case, optimum)
    rows = []
    for (least, most), found in outcomes.items():
        keys, seconds, starts = np.array(list(found.values())).T
        missed = [f"not {name}" for name, count in zip(found, keys, strict=True) if count < KEYS]
        rows.append(
            [
                f"{least} to {most}",
                ", ".join([f"{len(found) - len(missed)} of {len(found)}", *missed]),
                f"{np.mean(starts) / STARTS:.0%}",
                f"{np.sum(starts > 0)} of {len(found)}",
                f"{np.median(seconds):.2f}",
            ]
        )
    header = ["variables", f"we solve with all {KEYS} keys", "SLSQP's starts that solve"]
    header += [f"its best of {STARTS} solves", "our warm call, s"]
    publish("cutest", header, rows, write)


if __name__ == "__main__":
    main()
