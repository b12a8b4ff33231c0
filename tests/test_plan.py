"""The planner: what `explain` tells, and that stages of polish add up."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hsia_jax as hsia
from hsia_jax import Binary, Choice, Evaluation, Integer, Permutation, Problem, Real
from hsia_jax.local.dives.dive import Dives
from hsia_jax.local.flips import Flips
from hsia_jax.local.walks import Walk
from hsia_jax.model.instance import Instance
from hsia_jax.plan.options import Options
from hsia_jax.plan.planner import subproblem_plan
from hsia_jax.problems import coil_spring, gear_train
from hsia_jax.solver.driver import Task
from hsia_jax.variables.random import uniform
from hsia_jax.variables.sampling import fresh_starts
from hsia_jax.variables.space import Space

from .helpers import KEY

LENGTH, WEIGHT = np.random.default_rng(0).uniform(1, 10, (2, 10))
STARTS = Real(0, LENGTH.sum(), shape=10)


def schedule(x, _):
    """Jobs may not overlap. Any other variable costs nothing at zero."""
    start, *others = x
    i, j = np.triu_indices(10, 1)
    end = start + LENGTH
    apart = jnp.minimum(end[i] - start[j], end[j] - start[i])
    return Evaluation(jnp.sqrt(WEIGHT @ end) + sum(others), apart)


def stage_of(kind, plan):
    (stage,) = (stage for stage in plan.stages if type(stage) is kind)
    return stage


@pytest.mark.parametrize(
    ("problem", "options", "search", "words"),
    [
        (gear_train, {}, "enumeration", "every design"),
        (gear_train, {"method": hsia.Classic()}, "swarms", "no polish"),
        (gear_train, {"steps": 7}, "swarms", "fixed budget"),
        (coil_spring, {}, "swarms", "real variables"),
    ],
)
def test_explain_tells_the_search_and_why(problem, options, search, words):
    plan = hsia.explain(problem, **options)
    assert isinstance(plan, hsia.Plan) and plan.search == search and words in plan.reason
    assert plan == hsia.explain(problem, **options) and hash(plan)
    shares = [int(line.split()[-1][:-1]) for line in str(plan).splitlines() if line.endswith("%")]
    assert search in str(plan) and sum(shares) == pytest.approx(100, abs=2)


def test_explain_compiles_nothing(caplog):
    problem = Problem([STARTS, Integer(0, 3)], lambda x, a: schedule(x, a)._replace(outputs=a))
    with jax.log_compiles():
        assert "flips" in str(hsia.explain(problem, 1.6e9 + np.arange(3.0)))
    assert "Compiling" not in caplog.text and "tracing" in caplog.text


def test_the_report_names_the_search():
    problem = Problem(Integer(0, 9), lambda n, _: (n - 3) ** 2)
    assert "by enumeration" in str(hsia.solve(problem, KEY))
    assert "by swarms" in str(hsia.solve(problem, KEY, swarms=1, steps=5))


@pytest.mark.slow
def test_an_unrelated_switch_costs_no_quality():
    """Smith's rule gives the best order."""
    order = np.argsort(LENGTH / WEIGHT)
    least = np.sqrt(WEIGHT[order] @ np.cumsum(LENGTH[order]))
    result = hsia.solve(Problem([STARTS, Binary()], schedule), KEY)
    assert result.feasible and result.objective == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("extra", [Binary(), Choice(["a", "b"]), Integer(0, 10**6), Real(0, 1)])
def test_an_unrelated_variable_takes_no_stage_away(extra):
    def plans(variable, cost):
        return (hsia.explain(Problem([variable, *more], cost)) for more in ([], [extra]))

    def rugged(x, _):
        return jnp.sin(jnp.cumsum(9.0 * x[0])).sum() + sum(x[1:])

    alone, beside = (stage_of(Flips, plan) for plan in plans(STARTS, schedule))
    assert beside.patience >= alone.patience
    alone, beside = (stage_of(Dives, plan) for plan in plans(Real(0, 1, shape=20), rugged))
    assert beside.hops >= alone.hops > 0
    alone, beside = (stage_of(Walk, plan) for plan in plans(Permutation(20), rugged))
    assert beside.patience >= alone.patience


def test_the_subproblems_of_a_front_keep_their_flips():
    problem = Problem([STARTS], schedule)
    instance, options = Instance.of(problem, None), Options.of(problem)
    task = jax.eval_shape(
        lambda x: Task.of(x, jax.random.key_data(KEY), options, subproblem_plan), instance
    )
    assert stage_of(Flips, task.plan).patience > 0


def test_fresh_starts_respect_each_kind_of_range():
    space = Space.of([Real(1e-8, 1e8, log=True), Real(-np.inf, np.inf), Real(100, 200)])
    starts = jax.jit(fresh_starts, static_argnums=1)(space, lambda *a: uniform(KEY, *a))
    decades, unbounded, plain = np.asarray(starts).T
    assert 1e-3 < np.median(decades) < 1e3 and decades.min() < 1e-4 < 1e4 < decades.max()
    assert np.median(abs(unbounded)) < 10 < 1e4 < abs(unbounded).max()
    assert 100 <= plain.min() < 125 < 175 < plain.max() <= 200
