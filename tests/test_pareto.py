"""Pareto fronts."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import hsia_jax as hsia
from hsia_jax import Integer, Problem, Real, Status, plot

from .helpers import KEY, instance


def arcs(x, least):
    """Two concave arcs, in very different units. Each kind is the better for half of the front."""
    radius = 1 + x["slack"] + jnp.where((x["angle"] < np.pi / 4) == (x["kind"] == 0), 0, 0.3)
    objective = {
        "cost": 1e6 * radius * jnp.cos(x["angle"]),
        "gain": -1e-6 * radius * jnp.sin(x["angle"]),
    }
    return hsia.Evaluation(objective, {"angle": least - x["angle"]}, outputs={"radius": radius})


ARCS = Problem(
    {"angle": Real(0, np.pi / 2), "kind": hsia.Choice(["low", "high"]), "slack": Real(0, 1)},
    arcs,
    maximize={"gain": True},
)


@pytest.fixture(scope="module")
def fronts():
    return jax.jit(jax.vmap(lambda least: hsia.pareto(ARCS, KEY, least, points=24)))(
        jnp.array([0.0, 2.0])
    )


def test_a_concave_front_is_exact_and_even(fronts):
    front = instance(fronts, 0)
    assert len(front) == 24 and np.all(front.status == Status.SUCCESS)
    np.testing.assert_allclose(front.outputs["radius"], 1, atol=1e-4)
    cost, gain = front.objective["cost"] / 1e6, front.objective["gain"] / 1e-6
    np.testing.assert_allclose([cost[[0, -1]], gain[[0, -1]]], [[0, 1], [-1, 0]], atol=1e-3)
    steps = np.diff(cost) + np.diff(gain)
    assert steps.min() > 0.5 * steps.max()


def test_an_impossible_problem_has_an_empty_front_and_a_status(fronts):
    front = instance(fronts, 1)
    assert len(front) == 0 and front.status[0] == Status.INFEASIBLE and "conflicts" in str(front)
    assert front.x["angle"][0] == pytest.approx(np.pi / 2) and not list(front)
    assert pd.DataFrame(front.to_columns()).empty and "2 fronts, of 0 to 24" in str(fronts)


def test_the_table_the_data_and_the_picture(fronts):
    front = instance(fronts, 0)
    assert len(str(front).splitlines()) < 20 and "high" in str(front) and "low" in str(front)
    frame = pd.DataFrame(front.to_columns())
    assert frame["cost"].tolist() == pytest.approx([design.objective["cost"] for design in front])
    assert {"kind", "inequalities.angle", "outputs.radius"} < set(frame)
    assert json.loads(json.dumps(front.to_dict()))["points"][0]["x"]["kind"] == "high"
    ax = plot.front(front, Figure().add_subplot())
    assert {text.get_text() for text in ax.get_legend().get_texts()} == {"kind high", "kind low"}


def test_slices_and_masks_are_fronts(fronts):
    front = instance(fronts, 0)
    cost = front.objective["cost"]
    for index in (slice(2, 5), slice(None, None, -3), cost < 4e5, [5, 1], cost < -1):
        picked = front[index]
        assert isinstance(picked, hsia.Front) and len(picked) == len(cost[index])
        assert picked.to_columns()["cost"].tolist() == pytest.approx(cost[index].tolist())
        assert f"success: a front of {len(picked)} " in str(picked)
    assert front[2:5][-1].to_dict() == front.to_dict()["points"][4]
    assert instance(fronts, 1)[:].to_dict()["status"] == "infeasible"
    short = dataclasses.replace(front, optimal=np.arange(24) < 10)
    assert len(short[cost > -1]) == len(short[np.ones(10, bool)]) == 10


def test_one_design_shows_its_limits(fronts):
    front = instance(fronts, 0)
    design = front[3]
    assert "constraint" in str(design) and "radius" in str(design) and "price" not in str(design)
    assert pd.DataFrame(design.to_columns()).equals(pd.DataFrame(front[3:4].to_columns()))
    ax = plot.slack(design, Figure().add_subplot())
    assert f"({design.x['angle']:.4g})" in ax.texts[0].get_text()
    with pytest.raises(ValueError, match=r"front\[0\]"):
        plot.slack(front, ax)


def test_a_saved_front_gives_the_same_picture(fronts, tmp_path):
    def picture(front):
        ax = plot.front(front, Figure().add_subplot())
        points = sorted(xy for dots in ax.collections for xy in dots.get_offsets().tolist())
        words = {text.get_text() for text in ax.get_legend().get_texts()}
        return (
            pytest.approx(np.ravel(points)),
            ax.get_xlabel(),
            ax.get_ylabel(),
            words,
        )

    front = instance(fronts, 0)
    pd.DataFrame(front.to_columns()).to_csv(tmp_path / "front.csv")
    saved = json.loads(json.dumps(front.to_dict())), pd.read_csv(tmp_path / "front.csv")
    points, *words = picture(front)
    for data in (*saved, front.to_columns(), pd.DataFrame(front.to_columns()).reset_index()):
        found, *said = picture(data)
        assert found.expected == points and said == words
    three = {"a": [0, 1, 1, 2], "b": [2, 1, 2, 0], "c": [1, 1, 0, 1], "n": [5, 6, 7, 8]}
    assert plot.front(three, Figure().add_subplot()).figure.axes[1].get_xlabel() == "c"
    with pytest.raises(ValueError, match="not the objectives of one front"):
        plot.front({"a": [0, 1, 2], "b": [0, 2, 1]})


def two(x, _):
    return jnp.array([x, 9 - x])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: hsia.solve(Problem(Integer(0, 9), two), KEY), "use hsia_jax.pareto"),
        (lambda: hsia.solve(ARCS, KEY, 0.0), "hsia_jax.pareto"),
        (lambda: hsia.pareto(Problem(Real(0, 1), lambda x, _: x), KEY), "use hsia_jax.solve"),
        (lambda: hsia.pareto(Problem(Real(0, 1, shape=5), lambda x, _: x), KEY), "two to four"),
        (lambda: hsia.pareto(Problem(Real(0, 1), two, maximize=[True] * 3), KEY), "one for each"),
        (lambda: hsia.pareto(Problem(Real(0, 1), lambda x: x), KEY), r"f\(x, args\)"),
        (lambda: hsia.pareto(Problem(Real(0, 1), two, lambda x: x), KEY), r"inequalities.*\(x\),"),
        (lambda: hsia.pareto(ARCS, KEY, 0.0, points=0), "points=1 or more"),
        (lambda: jax.grad(lambda a: hsia.pareto(ARCS, KEY, a).x["angle"][0])(0.0), "no derivative"),
    ],
)
def test_refusals(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
