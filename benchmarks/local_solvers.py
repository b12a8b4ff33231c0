"""Why polish has its own solver: it beside `qpax` and `slsqp-jax`, for many designs at once."""

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import qpax
import slsqp_jax

from hsia_jax.execution.designs import map_designs
from hsia_jax.model.batch import Batch
from hsia_jax.model.instance import Instance
from hsia_jax.model.model import Model
from hsia_jax.nlp.qp import project
from hsia_jax.nlp.solve import solve_reals
from hsia_jax.nlp.sqp import Goal

from .cases import PAPER
from .common import least_times, parser, progress, publish, timed

COUNT = 32
VESSEL = PAPER["pressure_vessel"]


def ours(function):
    def run(*arrays):
        model = jax.tree.map(jnp.asarray, Model.of(Instance.of(VESSEL.problem, None)))
        return map_designs(Batch(model), function, *arrays)

    return run


def qpax_projection(point, rows):
    size, count = len(point), len(rows)
    return qpax.solve_qp(
        jnp.eye(size), -point, jnp.zeros((0, size)), jnp.zeros(0), rows, jnp.ones(count)
    )[0]


def our_projection(_, point, rows):
    return project(point, rows, jnp.full(len(rows), -jnp.inf), jnp.ones(len(rows))).point


def slsqp_polish(start):
    """The variables and constraints are scaled for it, as a caller would."""
    low, high = VESSEL.bounds[1:3].T

    def vector(unit):
        return start.at[1:3].set(low + unit * (high - low))

    solver = slsqp_jax.SLSQP(
        ineq_constraint_fn=lambda unit, _: (
            -VESSEL.inequalities(vector(unit)) / np.array([1, 1, 1e6, 100])
        ),
        n_ineq_constraints=4,
        bounds=np.array([[0.0, 1.0]] * 2),
    )
    found = optimistix.minimise(
        lambda unit, _: (VESSEL.objective(vector(unit)) / 1e4, None),
        solver,
        (start[1:3] - low) / (high - low),
        has_aux=True,
        max_steps=40,
        throw=False,
    )
    return vector(found.value)


def main():
    options = parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    generator = np.random.default_rng(0)
    points, rows = generator.normal(size=(COUNT, 8)) * 3, generator.normal(size=(COUNT, 20, 8))
    starts = generator.uniform([0, 60, 50, 0], [0, 200, 58, 0], (COUNT, 4))

    def inside(found):
        return np.einsum("nij,nj->ni", rows, found).max(1) <= 1 + 1e-6

    contenders = [
        (
            "QP, 8 variables and 20 limits",
            "`qpax`",
            jax.vmap(qpax_projection),
            (points, rows),
            inside,
        ),
        ("", "ours", ours(our_projection), (points, rows), inside),
        (
            "the vessel's real variables",
            "`slsqp-jax`",
            jax.vmap(slsqp_polish),
            (starts,),
            VESSEL.solved,
        ),
        (
            "",
            "ours",
            ours(lambda m, x: solve_reals(m, x, Goal())[0].position),
            (starts,),
            VESSEL.solved,
        ),
    ]
    table = []
    for task, name, function, inputs, judge in contenders:
        compiled = jax.jit(function)
        first, found = timed(compiled, *inputs)
        (warm,) = least_times(lambda f=compiled, a=inputs: f(*a))
        table.append(
            [
                task,
                name,
                f"{first - warm:.1f}",
                f"{1e6 * warm / COUNT:,.1f}",
                f"{judge(np.asarray(found)).mean():.0%}",
            ]
        )
        progress(*table[-1])
    header = ["task", "solver", "compiling, s", "µs each", "solved"]
    publish("local solvers", header, table, options.write, "method.md")


if __name__ == "__main__":
    main()
