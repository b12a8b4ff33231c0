"""Variables that a design switches off."""

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import hsia_jax as hsia
from hsia_jax import Binary, Choice, Integer, Permutation, Problem, Real, plot

from .helpers import KEY, instance

PUMPS = {"small": {"price": 1.0, "flow": 2.0}, "large": {"price": 1.8, "flow": 5.0}}


def station(x, demand):
    """Up to three pumps. The speed of each costs nothing at one half."""
    fitted = np.arange(3) < x["pumps"]
    cost = fitted @ (x["pump"]["price"] + (x["speed"] - 0.5) ** 2)
    return hsia.Evaluation(cost, {"flow": demand - fitted @ x["pump"]["flow"]})


STATION = Problem(
    {"pump": Choice(PUMPS, shape=3), "pumps": Integer(1, 3), "speed": Real(0, 1, shape=3)}, station
)
DEMANDS = np.array([1, 1.2, 1.4, 1.6, 3, 3.5, 4, 4.5, 8, 8.5, 9, 9.5, 14])


@pytest.fixture(scope="module")
def sweep():
    keys = jax.random.split(KEY, len(DEMANDS))
    return jax.vmap(lambda key, demand: hsia.solve(STATION, key, demand, swarms=8))(keys, DEMANDS)


def test_the_parts_of_an_absent_pump_are_unused(sweep):
    absent = np.arange(3) >= np.ceil(DEMANDS / 5)[:, None]
    assert jax.tree.structure(sweep.unused) == jax.tree.structure(sweep.x)
    assert not sweep.unused["pumps"].any()
    for flags in (sweep.unused["speed"], *sweep.unused["pump"].values()):
        assert np.array_equal(flags, absent)


def test_the_report_marks_them(sweep):
    marked = [line.split()[0] for line in str(instance(sweep, 8)).splitlines() if "unused" in line]
    assert marked == ["pump[2]", "speed[2]"] and "unused" not in str(instance(sweep, 12))
    assert instance(sweep, 8).to_dict()["unused"]["speed"] == [False, False, True]


def test_they_make_no_design_distinct_and_no_switch(sweep):
    first = instance(sweep, 0)
    assert np.ptp(first.swarms.x["speed"][:, 2]) > 0.1 and len(first.distinct(8)) == 1
    ax = plot.sweep(DEMANDS, sweep, Figure().add_subplot())
    assert len(ax.texts) == 4 and "pump[2]" not in "".join(t.get_text() for t in ax.texts[:3])


def test_what_counts_as_an_effect():
    def model(x, _):
        cost = x["cost"] + 9 * (x["rarely"] == 17) + x["order"][0] + x["fixed"]
        limits = [x["slack"] - 20, x["limit"] - 5]
        return hsia.Evaluation(cost, limits, outputs=x["shown"] > 8)

    variables = dict.fromkeys(["cost", "limit", "shown", "slack"], Integer(0, 9))
    variables |= {"rarely": Integer(0, 20), "order": Permutation(2), "fixed": Integer(3, 3)}
    unused = hsia.solve(Problem(variables, model), KEY).unused
    assert [name for name, flags in unused.items() if flags.any()] == ["slack"]


def test_swarms_agree_at_an_objective_of_zero_whatever_is_unused():
    def misfit(x, _):
        return (x["gain"] ** 2 - 2) ** 2 + x["filter"] * (1 + x["corner"])

    problem = Problem({"corner": Real(0, 1), "filter": Binary(), "gain": Real(0, 3)}, misfit)
    result = hsia.solve(problem, KEY)
    assert result.unused["corner"] and not result.unused["gain"]
    assert "12 of 12 swarms agree" in str(result) and result.evaluations < 20_000
