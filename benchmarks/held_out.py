"""Default settings in float64, on two public suites."""

import importlib

import cocoex
import jax
import numpy as np
import pymoo.gradient

import hsia_jax as hsia

from .common import parser, progress, publish, sized, some

KEYS = sized(5, 1)


def g_problem(source):
    def evaluate(x, part):
        out = {}
        source._evaluate(x[None], out)
        return jax.numpy.ravel(jax.numpy.asarray(out[part]))

    return hsia.Problem(
        hsia.Real(source.xl, source.xu),
        lambda x, _: evaluate(x, "F")[0],
        (lambda x, _: evaluate(x, "G")) if source.n_ieq_constr else None,
        (lambda x, _: evaluate(x, "H")) if source.n_eq_constr else None,
    )


def g_suite():
    pymoo.gradient.activate("jax")
    module, outcomes = importlib.import_module("pymoo.problems.single.g"), {}
    for number in sized(range(1, 25), [6]):
        source = getattr(module, f"G{number}")()
        problem, best = g_problem(source), float(np.min(source.pareto_front()))
        results = [hsia.solve(problem, jax.random.key(k)) for k in range(KEYS)]
        goal = best + 1e-4 * max(abs(best), 1)
        outcomes[f"G{number}"] = sum(bool(r.feasible and r.objective <= goal) for r in results)
        progress(
            number,
            outcomes[f"G{number}"],
            best,
            [(bool(r.feasible), float(r.objective)) for r in results],
        )
        jax.clear_caches()
    return outcomes


def coco_suite(dimension):
    """The functions are compiled C, so they are called back and differenced."""
    suite = cocoex.Suite(
        "bbob-mixint", "instances: 1", f"dimensions: {dimension} function_indices: 1-{sized(24, 1)}"
    )
    current, problem, outcomes = [None], None, {}

    def on_host(points):
        return np.apply_along_axis(current[0], -1, np.asarray(points))

    def objective(x, _):
        shape = jax.ShapeDtypeStruct((), float)
        return jax.pure_callback(
            on_host, shape, jax.numpy.concatenate(x), vmap_method="expand_dims"
        )

    for source in suite:
        current[0], count = source, source.number_of_integer_variables
        low, high = source.lower_bounds, source.upper_bounds
        variables = [hsia.Integer(low[:count], high[:count]), hsia.Real(low[count:], high[count:])]
        problem = problem or hsia.Problem(variables, objective)
        jax.block_until_ready(hsia.solve(problem, jax.random.key(0)))
        outcomes[f"f{source.id_function}"] = bool(source.final_target_hit)
        progress(source.id, source.final_target_hit, source.evaluations)
    return outcomes


def _row(title, outcomes, needed):
    missed = [name for name, count in outcomes.items() if count < needed]
    return [title, f"{len(outcomes) - len(missed)} of {len(outcomes)}", ", ".join(missed)]


def main():
    write = parser(__doc__).parse_args().write
    jax.config.update("jax_enable_x64", True)
    title = "COCO's `bbob-mixint`, {} variables, one key, within 1e-8"
    coco = [_row(title.format(size), coco_suite(size), 1) for size in some((5, 10))]
    g = _row(f"pymoo's G problems, at least 4 of {KEYS} keys, within 1e-4", g_suite(), 4)
    publish("held out", ["suite", "solved", "missed"], [g, *coco], write)


if __name__ == "__main__":
    main()
