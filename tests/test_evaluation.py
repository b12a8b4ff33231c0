"""`Evaluation`, its outputs, and what a model is called and traced for."""

import dataclasses
import functools
import json

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import hsia_jax as hsia
from hsia_jax import Evaluation, Integer, Problem, Real
from hsia_jax.model.snapshot import snapshot
from hsia_jax.problems import pressure_vessel as vessel

from .helpers import KEY, SMALL, assert_same_bits, instance


def test_outputs_in_reports_columns_json_and_gradients():
    def rod(x, load):
        stress = load / x["area"]
        outputs = {"stress": stress, "profile": jnp.arange(9) * x["area"], "thick": x["area"] > 5}
        outputs |= {"wave": 1j * load, "plain": jnp.int32(7)}
        return Evaluation(x["area"] + x["n"], {"stress": stress - 250}, outputs=outputs)

    def last_of_profile(load):
        result = hsia.solve(problem, KEY, load, **SMALL)
        return result.outputs["profile"][-1] + result.outputs["wave"].imag, result

    variables = {"area": Real(1, 9), "n": Integer(0, 5)}
    problem = Problem(variables, rod, lambda x, _: {"count": 2 - x["n"]})
    loads = jnp.array([1000.0, 1500.0, 9000.0])
    slopes, results = jax.vmap(jax.grad(last_of_profile, has_aux=True))(loads)
    np.testing.assert_allclose(slopes, [1 + 8 / 250, 1 + 8 / 250, 0], 1e-4)

    frame = pd.DataFrame(results.to_columns())
    assert frame["outputs.stress"].tolist() == pytest.approx([250, 250, 1000], 1e-5)
    assert frame["outputs.thick"].tolist() == [False, True, True] and frame["n"][0] == 2
    assert frame["outputs.profile[2]"][0] == pytest.approx(8, 1e-5)
    first = instance(results, 0)
    data = json.loads(json.dumps(first.to_dict(), allow_nan=False))
    assert data["outputs"]["wave"] == {"real": 0, "imag": 1000} and data["outputs"]["plain"] == 7
    assert set(data["inequalities"]) == {"count", "stress"}
    assert "profile (9)  0 to 32" in str(first) and "thick" in str(first)


def test_classic_takes_the_same_steps_in_either_form():
    def whole(x, args):
        return Evaluation(vessel.objective(x, args), vessel.inequalities(x, args))

    def after_three_steps(problem):
        state = hsia.init(problem, KEY, method=hsia.Classic(10, 3), swarms=2)
        for _ in range(3):
            state, info = hsia.step(problem, state)
        return state.position, info

    found, expected = map(after_three_steps, (Problem(vessel.variables, whole), vessel))
    chex.assert_trees_all_close(found, expected, rtol=1e-5)
    assert found[1].discarded_share.min() > 0


@pytest.mark.parametrize("method", [hsia.Adaptive(8), hsia.Classic(8, 3)])
@pytest.mark.slow
def test_a_callback_is_called_once_for_each_counted_evaluation(method):
    calls = []

    def simulate(x, least):
        calls.append(x)
        return Evaluation(x @ x, least - x[0], x[0] - x[1], outputs=3 * x[0])

    def model(x, least):
        like = Evaluation(*[jax.ShapeDtypeStruct((), x.dtype)] * 4)
        return jax.pure_callback(simulate, like, x, least, vmap_method="sequential")

    problem = Problem(Real(0, 2, shape=2), model, equality_tolerance=0.3)
    result = hsia.solve(problem, KEY, 0.7, method=method, swarms=2, steps=6)
    assert result.evaluations == len(calls)
    assert result.feasible and result.outputs == 3 * result.x[0]


@pytest.mark.slow
def test_moves_are_redrawn_only_before_a_costly_objective():
    def costly(x, _):
        return jax.lax.fori_loop(0, 200, lambda _, y: jnp.sin(y) + x.sum(), 0.0)

    def draws(objective, **options):
        problem = Problem(Real(0, 1, shape=2), objective, lambda x, _: 1 - x.sum())
        state = hsia.init(problem, KEY, swarms=4, **options)
        return hsia.step(problem, state)[1].evaluations.sum() - 4 * 32

    assert draws(costly) > 4 * 32
    assert draws(costly, method=hsia.Adaptive(max_tries=1)) == 4 * 32
    assert draws(lambda x, _: x.sum()) == 4 * 32


@pytest.mark.parametrize(
    ("returned", "words"),
    [
        (lambda x: Evaluation(x, {"a": x}), "'a' comes both from the `inequalities`.*Rename"),
        (lambda x: Evaluation(x, outputs={"name": "tin"}), "'tin' for the output 'name'.*index"),
        (lambda x: Evaluation(x, x <= 0), "booleans"),
        (lambda x: (x, {"b": x}), "scalar.*Evaluation"),
    ],
)
def test_a_wrong_evaluation_is_refused(returned, words):
    problem = Problem(Real(0, 1), lambda x, _: returned(x), lambda x, _: {"a": x})
    with pytest.raises((TypeError, ValueError), match=words):
        hsia.solve(problem, KEY)


class Fit:
    target = 2.0

    def __init__(self):
        self.shift = np.zeros(1)
        self.traces = 0

    def loss(self, x, _):
        self.traces += 1
        return (x - self.target - self.shift[0]) ** 2

    __call__ = loss


@pytest.mark.parametrize(
    "function",
    [lambda fit: fit.loss, lambda fit: fit, lambda fit: functools.partial(Fit.loss, fit)],
)
def test_an_object_is_traced_again_only_after_an_edit(function):
    fit = Fit()
    problem = Problem(Integer(0, 10), function(fit))

    def best():
        state = hsia.init(problem, KEY, method=hsia.Classic(), swarms=4)
        return hsia.finish(problem, state).x

    assert best() == 2
    fit.target = 7.0
    assert best() == 7
    fit.shift[0] = 1
    assert best() == 8
    hsia.init(problem, KEY, swarms=4)
    traces = fit.traces
    hsia.init(problem, KEY, swarms=4)
    assert fit.traces == traces


@dataclasses.dataclass(frozen=True)
class Site:
    loads: object
    rule: object = np.sum


def test_equal_args_are_traced_once():
    @chex.assert_max_traces(1)
    def cost(x, site):
        return (x - site.rule(site.loads)) ** 2

    problem = Problem(Integer(0, 9), cost)
    first, second = (hsia.init(problem, KEY, Site(np.array([1.0, 2.0])), swarms=1) for _ in "ab")
    assert_same_bits(first, second)


def test_snapshots_see_into_objects_that_cannot_be_pickled(tmp_path):
    with (tmp_path / "log").open("w") as log:
        site = Site(
            {"log": log, "table": pd.DataFrame({"a": [1.0]}), "j": jnp.ones(2)}, lambda x: x
        )
        before = snapshot(site)
        assert snapshot(site) == before
        site.loads["table"].loc[0, "a"] = 2.0
        assert snapshot(site) != before
