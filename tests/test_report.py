"""Results for people and for pandas."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import hsia_jax as hsia
from hsia_jax import Choice, Integer, Problem, Real

from .checkpointed import ROUGH
from .helpers import KEY, SMALL, instance

STEELS = {"S235 (mild)": {"price": 1.0, "grade": 2.0}, "S355": {"price": 1.2, "grade": 4.0}}
BEAM = Problem(
    {"steel": Choice(STEELS), "depth": Real(0, 10), "ribs": Integer(2, 4, shape=2)},
    lambda x, load: x["steel"]["price"] * x["depth"] + jnp.sum(x["ribs"]),
    lambda x, load: {"stress": load - x["steel"]["grade"] * x["depth"], "gap": x["ribs"] - 9},
)


@pytest.fixture(scope="module")
def batch():
    return jax.vmap(lambda load: hsia.solve(BEAM, KEY, load, **SMALL))(jnp.arange(8.0, 68.0))


def test_one_result(batch):
    lines = [line.split() for line in str(instance(batch, 0)).splitlines()]
    assert lines[0][:2] == ["success:", "minimum"] and float(lines[0][2]) == pytest.approx(6.4)
    assert ["steel", "S355"] in lines and ["gap[0]", "7"] in lines
    assert ["ribs[1]", "2", "at", "lower", "bound"] in lines
    assert next(line for line in lines if "stress" in line)[2:] == ["active", "0.3"]
    failed = str(instance(batch, -1))
    assert "infeasible" in failed and "BROKEN" in failed and "`conflicts`" in failed


def test_a_batch_stays_short(batch):
    text = str(batch)
    assert text.startswith("60 instances, 3") and "S355" in text and len(text.splitlines()) < 18
    with pytest.raises(ValueError, match="one instance"):
        batch.distinct(2)


def test_plain_data(batch):
    frame = pd.DataFrame(batch.to_columns())
    assert len(frame) == 60 and frame.loc[0, "steel"] == "S355" and frame["ribs[0]"].dtype == int
    assert frame.loc[59, "status"] == "infeasible" and frame.loc[59, "inequalities.stress"] == 27
    data = json.loads(json.dumps(instance(batch, 0).to_dict(), allow_nan=False))
    assert data["x"] == {"depth": pytest.approx(2), "ribs": [2, 2], "steel": "S355"}
    assert data["multipliers"]["inequalities"]["stress"] == pytest.approx(0.3)
    assert len(json.loads(json.dumps(batch.to_dict()))["x"]["steel"]) == 60


def test_distinct_merges_equal_designs_and_leaves_out_infeasible_ones(batch):
    assert len(instance(batch, 0).distinct(3)) == 1 and len(instance(batch, -1).distinct(3)) == 0
    assert "S355" in str(instance(batch, 0).distinct(3))


def test_a_result_can_be_pickled(batch):
    assert str(pickle.loads(pickle.dumps(batch))) == str(batch)


def test_the_report_says_how_many_swarms_agree(batch):
    result = instance(batch, 0)
    count = np.isclose(result.swarms.objective, result.objective, 1e-5).sum()
    assert f"{count} of 4 swarms agree" in str(result)
    alone = hsia.solve(ROUGH, KEY, 1e4, method=hsia.Classic(), swarms=4, steps=2)
    assert "Only 1 of 4" in str(alone) and "Raise `steps`" in " ".join(str(alone).split())


def test_of_many_constraints_the_tightest_come_first_whatever_their_units():
    def limits(n, _):
        return {
            "area": 1e-3 * (n - 500 - jnp.arange(300)),
            "clash": jnp.zeros(25) * n,
            "stress": 1e6 * (7.9 - n),
            "too_big": (n - 7) * 1e-12,
        }

    problem = Problem(Integer(0, 99), lambda n, _: n, limits, inequality_tolerance=0)
    result = hsia.solve(problem, KEY, method=hsia.Classic(), swarms=4, steps=20)
    rows = [line.split() for line in str(result).splitlines()]
    names = [row[0] for row in rows if row]
    assert len(rows) < 40 and "stress" in names and "too_big" in names
    assert ["area", "300"] in [row[:2] for row in rows]


def test_an_objective_without_end_names_its_variable(precision):
    variables = {name: hsia.Real(0, 1e20) for name in ("chairs", "spare", "tables")}

    def profit(x, a):
        return 3 * x["chairs"] + 2 * x["tables"] ** a[0]

    def limits(x, a):
        return [x["chairs"] - 40, 5 - x["spare"], a[1] * x["tables"] - 50]

    problem = hsia.Problem(variables, profit, limits, maximize=True)
    cases = jnp.array([[1.0, 0], [20.0, 0], [1.0, 1]])
    results = jax.vmap(lambda a: hsia.solve(problem, KEY, a, swarms=2, steps=200))(cases)
    assert results.status.tolist() == [hsia.Status.UNBOUNDED] * 2 + [hsia.Status.SUCCESS]
    assert all(instance(results, i).message.endswith("along: tables.") for i in (0, 1))
    assert "2 unbounded" in str(results) and "maximum" not in str(instance(results, 0))


def test_a_far_variable_excuses_no_miss(precision):
    problem = hsia.Problem(
        hsia.Real(0, 1e20, shape=2),
        lambda x, _: -x.sum(),
        lambda x, _: [31000 - (x[0] - x[1]), x[0] - x[1]],
    )
    result = hsia.solve(problem, KEY, swarms=2, steps=200)
    assert result.status == hsia.Status.INFEASIBLE and "float64" not in result.message


@pytest.mark.slow
def test_every_report_marks_the_variables_on_their_bounds():
    variables = {
        "n": hsia.Integer(1, 5),
        "on": hsia.Binary(),
        "w": hsia.Real(2, 9),
        "x": hsia.Real(0, 9),
    }

    def cost(x, _):
        return x["w"] - x["n"] + x["on"] + (x["x"] - 1) ** 2

    result = hsia.solve(hsia.Problem(variables, cost), KEY, swarms=2, steps=50)
    marks = {row.split()[0]: row.split()[2:] for row in str(result).splitlines()[-4:]}
    assert marks == {
        "n": "at upper bound".split(),
        "on": [],
        "w": "at lower bound".split(),
        "x": [],
    }
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), result)
    assert str(batch).endswith("at lower bound: w\nat upper bound: n")
    both = hsia.Problem(hsia.Integer(0, 9), lambda n, _: [n, (n - 3) ** 2])
    assert str(hsia.pareto(both, KEY, points=8)).endswith("at lower bound: x (in 1 of 4)")


def test_no_column_is_lost_when_names_collide():
    binary = hsia.Binary()
    problem = hsia.Problem(
        {"a": {"b": binary}, "a.b": binary, "gap": binary, "x.gap": binary},
        lambda x, _: x["a"]["b"] - x["a.b"] + x["gap"] - x["x.gap"],
        lambda x, _: {"c": {"d": x["gap"] - 2}, "c.d": x["gap"] - 3},
    )
    columns = {name: x[0] for name, x in hsia.solve(problem, KEY).to_columns().items()}
    names = ["a.b", "a.b (2)", "x.gap", "x.gap (2)", "inequalities.c.d", "inequalities.c.d (2)"]
    assert [columns[name] for name in names] == [0, 1, 0, 1, -2, -3]
