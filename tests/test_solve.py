"""Results that can be trusted."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import hsia_jax as hsia
from hsia_jax import Binary, Choice, Discrete, Integer, Problem, Real, Status, problems

from .helpers import KEY, SMALL, case, instance, spring_limits, vessel_limits

OPTIMA = {
    "pressure_vessel": (7198.00542, vessel_limits),
    "pressure_vessel_thin": (6059.714335, vessel_limits),
    "coil_spring": (2.658559166, spring_limits),
}


@pytest.mark.parametrize("name", [case(x, x, {"pressure_vessel_thin"}) for x in OPTIMA])
def test_paper_problems_with_default_settings(name, precision):
    problem, (optimum, limits) = getattr(problems, name), OPTIMA[name]
    for seed in range(5):
        result = hsia.solve(problem, jax.random.key(seed))
        assert result.status == Status.SUCCESS and result.violation == 0
        assert result.objective == pytest.approx(
            optimum, rel=1e-5 if precision == "float32" else 1e-8
        )
        assert result.swarms.feasible.all() and limits(result.swarms.x).max() <= 1e-6
    assert result.objective.dtype == precision and result.objective == result.swarms.objective.min()
    assert problem.objective(result.x, None) == pytest.approx(float(result.objective), rel=1e-6)
    for constraint, value in problem.inequalities(result.x, None).items():
        rounding = 0.5 if constraint in ("volume", "stress") else 1e-5
        assert value == pytest.approx(float(result.inequalities[constraint]), abs=rounding)


def test_gear_train_has_four_optima(precision):
    optima = hsia.solve(problems.gear_train, KEY).distinct(4)
    found = {tuple(int(design.x[gear]) for gear in "dbaf") for design in optima}
    assert found == {(16, 19, 43, 49), (19, 16, 43, 49), (16, 19, 49, 43), (19, 16, 49, 43)}


@pytest.mark.parametrize("name", ["pressure_vessel", "coil_spring"])
@pytest.mark.slow
def test_classic_float32_designs_are_feasible_in_float64(name):
    swarms = hsia.solve(
        getattr(problems, name), KEY, method=hsia.Classic(), swarms=128, steps=600
    ).swarms
    optimum, limits = OPTIMA[name]
    assert swarms.feasible.mean() > 0.95
    assert limits(swarms.x)[:, np.asarray(swarms.feasible)].max() <= 1e-6
    assert np.mean(swarms.objective < optimum * 1.0001) > 0.3


def test_rounding_of_large_constants_is_counted_but_exact_ties_stand():
    def limits(x, args):
        return [273.15 + 2 * x["t"] - 310.7, 7 * x["n"] - 7000, x["d"] - 12.7]

    variables = {"t": Real(0, 50), "n": Integer(0, 2000), "d": Discrete([10.3, 12.7, 15.9])}
    problem = Problem(variables, lambda x, args: sum(x.values()), limits, maximize=True)
    result = hsia.solve(problem, KEY, method=hsia.Classic(), swarms=16, steps=300)
    assert (
        result.swarms.feasible.all() and result.x["n"] == 1000 and result.x["d"] == np.float32(12.7)
    )
    assert np.all(273.15 + 2 * np.float64(result.swarms.x["t"]) - 310.7 <= 1e-6)
    assert result.x["t"] == pytest.approx(18.775, abs=1e-3)


def test_an_equality_below_float32s_resolution_says_so():
    problem = Problem(Real(1, 2), lambda x, args: x, equalities=lambda x, args: 1e7 * x**2 - 2e7)
    result = hsia.solve(problem, KEY, swarms=2, steps=5)
    assert result.status == Status.ROUNDING and not result.feasible and "float64" in result.message
    assert result.x == pytest.approx(2**0.5, rel=1e-6)


@dataclasses.dataclass
class Settings:
    """Not hashable, and not a pytree."""

    shift: float


def test_every_kind_of_variable_is_only_ever_legal():
    metals = pd.DataFrame({"price": [3.0, 1.0, 2.0], "strength": [9, 1, 5]}, ["ti", "pb", "al"])
    variables = {
        "beam": (Real(1e-4, 1e4, log=True), Real([0, 1], [1, 4])),
        "bolts": Integer(-3, 3, shape=(2, 2)),
        "fixed": Real(2.5, 2.5),
        "metal": Choice(metals),
        "on": Binary(shape=2),
        "paint": Choice(["red", 7, None]),
        "size": Discrete([0.3, 0.1, 0.7]),
    }
    seen = []

    def cost(x, args):
        jax.debug.callback(seen.append, x)
        assert args["name"] == "test" and x["paint"].dtype == jnp.int32
        squares = (
            jnp.sum((x["bolts"] - args["settings"].shift) ** 2) + jnp.log(x["beam"][0] / 0.01) ** 2
        )
        linear = jnp.sum(x["beam"][1]) + x["metal"]["price"] - jnp.sum(x["on"]) + x["size"]
        return squares + linear + x["fixed"] + jnp.array([2.0, 0.0, 1.0])[x["paint"]]

    problem = Problem(variables, cost, lambda x, args: 4 - x["metal"]["strength"])
    args = {"name": "test", "settings": Settings(2.0), "modulus": 210_000_000_000}
    result = hsia.solve(problem, KEY, args, method=hsia.Adaptive(8), swarms=2, steps=30)
    jax.effects_barrier()
    assert result.to_dict()["x"] == {
        "beam": [pytest.approx(0.01, rel=1e-3), [0, 1]],
        "bolts": [[2, 2], [2, 2]],
        "fixed": 2.5,
        "metal": "al",
        "on": [1, 1],
        "paint": 7,
        "size": 0.1,
    }
    x = jax.tree.map(lambda *values: np.array(values), *jax.device_get(seen))
    assert len(seen) > 480 and np.all(x["fixed"] == 2.5)
    assert np.isin(x["bolts"], range(-3, 4)).all() and np.isin(x["on"], [0, 1]).all()
    assert (
        np.isin(x["size"], np.float32([0.1, 0.3, 0.7])).all()
        and np.isin(x["paint"], range(3)).all()
    )
    assert np.all((x["beam"][0] >= np.float32(1e-4)) & (x["beam"][0] <= 1e4))
    assert np.all((x["beam"][1] >= [0, 1]) & (x["beam"][1] <= [1, 4]))


@pytest.mark.parametrize("method", [hsia.Classic(), hsia.Adaptive()])
def test_failure_is_a_status_and_nan_never_wins(method):
    def limits(x, args):
        return {"reach": args["need"] - x["a"], "root": -jnp.sqrt(x["b"] - args["edge"])}

    def solve(need, edge, high):
        variables = {"a": Real(0, high), "b": Real(-1, 1)}
        problem = Problem(variables, lambda x, args: jnp.sqrt(x["a"] - 0.5) + x["b"], limits)
        return hsia.solve(problem, KEY, {"need": need, "edge": edge}, method=method, **SMALL)

    cases = jnp.array([[0, 0.25, 1], [0.99999, 0.999, 1], [3, 0, 1], [0, 5, 1], [0, 0, -1]])
    batch = jax.vmap(solve)(*cases.T)
    expected = ["SUCCESS", "SUCCESS", "INFEASIBLE", "UNDEFINED", "INVALID_BOUNDS"]
    assert [Status(code).name for code in batch.status.tolist()] == expected
    assert batch.feasible.tolist() == [True, True, False, False, False]
    assert batch.objective[0] == pytest.approx(0.25, abs=0.1) and batch.x["b"][0] >= 0.25
    impossible = instance(batch, 2)
    assert impossible.x["a"] == pytest.approx(1) and impossible.violation == pytest.approx(2)
    assert "Broken: reach." in impossible.message and impossible.to_dict()["broken"] == ["reach"]


def test_start_is_never_lost():
    needle = {"x": 0.123046875, "n": 77777, "kind": "c"}

    def cost(x, args):
        return jnp.where(
            (x["x"] == 0.123046875) & (x["n"] == 77777) & (x["kind"] == 2), -1.0, x["x"]
        )

    variables = {"x": Real(1e-3, 1, log=True), "n": Integer(0, 10**6), "kind": Choice(list("abc"))}
    problem, options = (
        Problem(variables, cost),
        {"method": hsia.Adaptive(2), "swarms": 1, "steps": 3},
    )
    others = [{"x": 0.5, "n": n, "kind": "a"} for n in range(3)]
    result = hsia.solve(problem, KEY, start=[*others, needle], **options)
    assert result.objective == -1 and result.to_dict()["x"] == needle
    stacked = jax.tree.map(lambda value: jnp.stack([value] * 4), result.x)
    assert hsia.solve(problem, KEY, start=stacked, **options).swarms.objective[0] == -1


def test_args_mean_what_they_say():
    class Plain:
        shift = 0.0

    def cost(x, args):
        return jnp.abs(x[0] - args["span"] ** 3 / 1e9 - args["settings"].shift) + x[1]

    def limit(x, args):
        return jnp.array([0.0, 0.5])[args["row"]] - x[1]

    problem, settings = Problem(Integer(0, 20, shape=2), cost, limit), Plain()
    options = {"swarms": 1, "steps": 30, "start": [3, 4]}
    for shift in (0.0, 5.0):
        settings.shift = shift
        args = {"span": 2000, "row": 1, "settings": settings}
        assert hsia.solve(problem, KEY, args, **options).x.tolist() == [8 + shift, 1]


def test_history_records_each_step_and_changes_nothing():
    problem = Problem(
        Integer(0, 999, shape=3),
        lambda x, args: jnp.sum(x),
        lambda x, args: jnp.sum(x) - 2000,
        maximize=True,
    )
    options = {"method": hsia.Classic(10, 3), "swarms": 3, "steps": 40}
    result, plain = (hsia.solve(problem, KEY, history=on, **options) for on in (True, False))
    history = result.history
    assert plain.history is None and np.array_equal(plain.swarms.x, result.swarms.x)
    assert history.swarm_best.shape == (3, 40) and history.best[-1] == result.objective == 2000
    assert np.all(np.diff(history.best) >= 0) and history.feasible_share[-1] == 1
    assert 0 < history.discarded_share.mean() < 1
    # Each step draws every move once, and at most three times; judging adds one a swarm.
    assert np.all((np.diff(history.evaluations) >= 30) & (np.diff(history.evaluations) <= 90))
    # Each swarm's design is judged once. It and the result are then probed for unused variables.
    assert result.evaluations == history.evaluations[-1] + 3 + 4 * 4 > 30 * 41 + 19
