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
    with pytest.raises(ValueError, match="one instance"):
        plot.convergence(batch, ax)


def test_slack(batch, ax):
    assert plot.slack(instance(batch, 4), ax) is ax
    assert ax.patches[0].get_width() == -320 and ax.get_yticklabels()[0].get_text() == "area"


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
    assert [line.get_xdata()[0] for line in ax.lines[1:]] == [16, 25.5, 500]
    assert ax.texts[0].get_text() == "rows 5"
