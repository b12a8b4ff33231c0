"""The pictures show the result's numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import hsia_jax as hsia
from hsia_jax import plot

from .checkpointed import KEY, OPTIONS, PROBLEM
from .helpers import instance

AREAS = jnp.array([30.0, 10.0, 11.0, 21.0, 500.0])


@pytest.fixture(scope="module")
def batch():
    return jax.vmap(lambda area: hsia.solve(PROBLEM, KEY, {"area": area}, **OPTIONS))(AREAS)


@pytest.fixture
def ax():
    ax = Figure().add_subplot()
    yield ax
    ax.figure.draw_without_rendering()


def test_convergence(batch, ax):
    result = instance(batch, 0)
    assert plot.convergence(result, ax) is ax
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), result.history.best)
    assert "no swarm was feasible" in plot.convergence(instance(batch, 4), ax).texts[0].get_text()
    assert len({line.get_color() for line in ax.lines if line.get_label() == "median swarm"}) == 2
    with pytest.raises(ValueError, match="one instance"):
        plot.convergence(batch, ax)


def test_slack(batch, ax):
    assert plot.slack(instance(batch, 4), ax) is ax
    assert ax.texts[0].get_text() == "broken by 320" and ax.patches[0].get_width() == pytest.approx(
        -0.64
    )
    assert ax.get_yticklabels()[0].get_text() == "area"


def test_slack_is_a_share_of_the_limit(ax):
    def limits(n, _):
        return {"loose": 9 * n**6 - 100, "tight": 992 * n**9 / 1000 - 1, "broken": 4 - 3 / n}

    result = hsia.solve(hsia.Problem(hsia.Integer(1, 50), lambda n, _: n, limits), KEY)
    plot.slack(result, ax).figure.draw_without_rendering()
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], [-0.25, 0.008, 0.91], 1e-3)
    assert min(abs(bar.get_window_extent().width) for bar in ax.patches) > 20


def test_sweep_labels_twenty_segments(ax):
    floors = jnp.linspace(0.1, 19.9, 100)
    problem = hsia.Problem(hsia.Integer(0, 30), lambda n, _: n, lambda n, floor: floor - n)
    plot.sweep(floors, jax.vmap(lambda floor: hsia.solve(problem, KEY, floor))(floors), ax)
    assert [text.get_text() for text in ax.texts] == [f"x {n}" for n in range(1, 21)]


def test_region(batch, ax):
    result = instance(batch, 0)
    assert plot.region(PROBLEM, result, ("pitch", "rows"), {"area": 30.0}, ax) is ax
    expected = np.arange(1, 21)[:, None] * np.linspace(1, 9, 300) >= 30
    np.testing.assert_array_equal(ax.collections[0].get_array(), expected)
    np.testing.assert_allclose(
        ax.collections[-1].get_offsets(), [[result.x["pitch"], result.x["rows"]]]
    )
    with pytest.raises(ValueError, match="pitch, rows"):
        plot.region(PROBLEM, result, ("pitch", "row"), ax=ax)


def test_sweep_marks_the_switches(batch, ax):
    assert plot.sweep(AREAS, batch, ax, name="area") is ax
    assert [line.get_xdata()[0] for line in ax.lines if line.get_linestyle() == ":"] == [16, 25.5]
    assert [text.get_text() for text in ax.texts][:2] == ["rows 3", "rows 5"]


def test_odd_names_many_limits_and_other_slices(ax):
    odd = r"$\cost^^$"
    problem = hsia.Problem(
        {odd: hsia.Integer(0, 99), "b": hsia.Choice([odd, "plain"]), "c": hsia.Integer(0, 999)},
        lambda x, _: x[odd] + x["b"] + abs(x["c"] - 500),
        lambda x, _: {odd: 20.5 - x[odd], "far": 1e6 * (x["c"] - 2000 - jnp.arange(40))},
    )
    result = hsia.solve(problem, KEY, method=hsia.Classic(), swarms=8, steps=1)
    assert "11 more not shown" in plot.slack(result, ax).get_title()
    assert max(bar.get_width() for bar in ax.patches) < 2

    region = plot.region(problem, result, (odd, "b"), ax=ax.figure.add_subplot())
    assert region.get_title() == f"with c {int(result.x['c'])}"
    assert [text.get_text() for text in region.get_legend().get_texts()][:2] == ["feasible", odd]
    in_slice = np.sum(result.swarms.x["c"] == result.x["c"])
    assert len(region.collections[-2].get_offsets()) == in_slice < 8
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), result)
    assert odd in plot.sweep([1, 2], batch, ax.figure.add_subplot(), name=odd).texts[0].get_text()
