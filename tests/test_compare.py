"""Comparing methods at equal cost."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import hsia_jax as hsia
from hsia_jax import Problem, Real, plot
from hsia_jax.problems import coil_spring

from .helpers import KEY
from .test_rule import blind, near_best

HILL = Problem(
    Real(-4, 4, shape=2), lambda x, _: -jnp.sum(x**2), lambda x, _: 2 - x.sum(), maximize=True
)
METHODS = {
    name: hsia.Rule(near_best, 10, memory=x) for name, x in {"near": 0.2, "far": 5.0}.items()
}
OPTIONS = {"methods": METHODS, "runs": 16, "evaluations": 600, "target": -2.0, "rtol": 0.01}


@pytest.fixture(scope="module")
def study():
    return hsia.compare(HILL, KEY, **OPTIONS)


def test_every_run_spends_nearly_all_and_no_more(study):
    for runs in study.results.values():
        assert np.all((runs.evaluations <= 600) & (runs.evaluations > 560))
        np.testing.assert_allclose(runs.objective, runs.history.best[:, -1], 1e-5)
        spent = np.diff(runs.history.evaluations)
        assert spent.max() > 10 and not np.diff(runs.history.best)[spent == 0].any()


def test_the_statistics_against_scipy(study):
    table = pd.DataFrame(study.to_columns()).set_index("method")
    near, far = (np.float64(runs.objective) for runs in study.results.values())
    for name, values in {"near": near, "far": far}.items():
        row, count = table.loc[name], int(np.sum(values >= -2.02))
        interval = stats.binomtest(count, 16).proportion_ci(method="wilson")
        assert (row.success_rate, row.success_low, row.success_high) == (count / 16, *interval)
        quartiles = stats.scoreatpercentile(values, [25, 50, 75])
        np.testing.assert_allclose(row[["lower_quartile", "median", "upper_quartile"]], quartiles)
    assert table.p_value["far"] == stats.mannwhitneyu(near, far).pvalue < 0.01
    assert np.isnan(table.p_value["near"]) and "16 runs of at most 600" in str(study)


def test_a_run_that_is_not_feasible_ranks_last(study):
    runs = study.results["near"]
    failed = dataclasses.replace(runs, feasible=np.arange(16) < 6, objective=runs.objective + 1)
    table = dataclasses.replace(study, results={"a": runs, "b": failed}).to_columns()
    assert table["median"][1] == -np.inf < table["upper_quartile"][1]
    assert table["success_rate"][1] == table["feasible_share"][1] == 6 / 16


def test_methods_that_always_tie_do_not_differ(study):
    runs = dataclasses.replace(study.results["near"], feasible=np.zeros(16, bool))
    assert (
        dataclasses.replace(study, results={"a": runs, "b": runs}).to_columns()["p_value"][1] == 1
    )


def test_the_picture(study):
    ax = plot.convergence(study, Figure().add_subplot())
    ax.figure.draw_without_rendering()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["near", "far", "target"]
    assert len({line.get_color() for line in ax.lines}) == 3 and len(ax.collections) == 2
    ends = [line.get_xydata()[-1] for line in ax.lines[:2]]
    np.testing.assert_allclose(ends, [[600, median] for median in study.to_columns()["median"]])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"methods": [hsia.Classic()]}, "dict by name"),
        ({"methods": {"a": hsia.Classic(), "b": "pso"}}, "hsia_jax.Rule"),
        ({"evaluations": 20}, "evaluations=40 or more"),
        ({"evaluations": 1e9}, "float64"),
        ({"target": None}, "counts as a success"),
        ({"rtol": -1}, "not negative"),
    ],
)
def test_refusals(change, words):
    with pytest.raises((TypeError, ValueError), match=words):
        hsia.compare(HILL, KEY, **OPTIONS | change)


@pytest.mark.slow
def test_polish_is_paid_for():
    methods = {"blind": hsia.Rule(blind), "polished": hsia.Rule(blind, polish=True)}
    study = hsia.compare(coil_spring, KEY, methods=methods, runs=8, evaluations=3000, target=2.6586)
    assert all(np.max(runs.evaluations) <= 3000 for runs in study.results.values())
    assert np.diff(study.to_columns()["median"]) < 0
