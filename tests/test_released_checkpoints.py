"""Checkpoints that a release stored open, whole, in every later version."""

import json
import shutil

import numpy as np
import pytest

from hsia_jax import Status

from .helpers import ROOT
from .released import checkpoints_0_1 as released


def read(path):
    with np.load(path) as archive:
        return dict(archive)


def assert_has_the_released_arrays(written, stored):
    assert set(stored) <= set(written)
    for name, array in stored.items():
        first_axis = 1 if name.startswith("told.") else 0  # these gain a row for each design
        assert written[name].shape[first_axis:] == array.shape[first_axis:], name


@pytest.mark.parametrize(
    ("name", "run", "sign", "optimum"),
    [
        (released.CLASSIC_FILE, released.run_classic, -1, released.FIELD_OPTIMUM),
        (released.ADAPTIVE_FILE, released.run_adaptive, 1, released.PANEL_OPTIMUM),
    ],
    ids=["classic", "adaptive"],
)
def test_run_resumes(name, run, sign, optimum, tmp_path):
    path = shutil.copy(ROOT / "tests/data" / name, tmp_path)
    stored = read(path)
    taken = int(stored["step"])
    budget = json.loads(str(stored["header"]))["notes"]
    assert 0 < taken < budget["steps"]

    seen = []
    result = run(path, seen.append)
    written = read(path)

    assert seen[0].step > taken
    assert seen[0].steps == budget["steps"]
    assert len(result.swarms) == budget["swarms"]
    assert written["step"] > taken
    assert_has_the_released_arrays(written, stored)

    for field in ("best", "feasible_share", "discarded_share", "evaluations"):
        records = f"history.{field}"
        np.testing.assert_array_equal(written[records][:, :taken], stored[records][:, :taken])
    np.testing.assert_array_equal(
        result.history.swarm_best[:, :taken], stored["history.best"][:, :taken]
    )

    spent = stored["swarm.evaluations"].sum()
    assert result.history.evaluations[taken - 1] == spent
    assert spent < result.history.evaluations[taken] <= result.evaluations
    assert np.all(written["swarm.evaluations"] >= stored["swarm.evaluations"])

    best_so_far = stored["swarm.best.rows"][:, 0, -2]  # minimised, and feasible in every swarm
    assert np.all(sign * result.history.swarm_best[:, taken] <= best_so_far)
    assert np.all(written["swarm.best.rows"][:, 0, -2] <= best_so_far)

    assert result.status == Status.SUCCESS
    assert result.objective == pytest.approx(optimum, rel=1e-3)


def test_ask_tell_resumes(tmp_path):
    path = shutil.copy(ROOT / "tests/data" / released.ASK_TELL_FILE, tmp_path)
    stored = read(path)
    told = [
        {"fins": fins, "metal": released.METALS[metal], "rows": rows}
        for fins, metal, rows in stored["told.positions"].astype(int).tolist()
    ]
    objectives, masses, parts = stored["told.values"].T
    assert np.isnan(objectives).any()
    assert released.SINK_OPTIMUM not in told

    search = released.open_ask_tell(path)
    opened = search.result()
    columns = opened.swarms.to_columns()
    assert search.evaluations == len(told)
    for name in ("fins", "metal", "rows"):
        assert list(columns[name]) == [design[name] for design in told]
    np.testing.assert_array_equal(opened.swarms.objective, objectives)
    feasible = (masses <= 0) & (parts == 0)
    np.testing.assert_array_equal(opened.swarms.feasible, feasible)
    assert opened.objective == objectives[feasible].min()
    assert {"mass", "width"} <= set(opened.inequalities)
    assert opened.equalities["parts"] == 0

    asked = []
    while designs := search.ask():
        released.tell(search, designs)
        if not asked:
            assert read(path)["step"] == stored["step"] + 1
        asked += designs
    assert not any(design in told for design in asked)
    assert search.evaluations == len(told) + len(asked)
    assert search.result().objective <= opened.objective
    assert search.result().to_dict()["x"] == released.SINK_OPTIMUM

    written = read(path)
    assert_has_the_released_arrays(written, stored)
    for name in ("told.positions", "told.values"):
        np.testing.assert_array_equal(written[name][: len(told)], stored[name])
