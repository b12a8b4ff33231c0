"""Checkpoints that a release stored open, whole, in every later version."""

import json
import pickle
import shutil

import numpy as np
import pytest

from hsia_jax import Status

from .helpers import ROOT
from .released import checkpoints_0_1, checkpoints_0_2, checkpoints_0_3


def read(path):
    with np.load(path) as archive:
        return dict(archive)


def assert_has_the_released_arrays(written, stored):
    assert set(stored) <= set(written)
    for name, array in stored.items():
        # These gain a row for each design, and for each restart.
        first_axis = 1 if name.startswith(("told.", "engine.leaders")) else 0
        shape = array.shape[first_axis:]
        if name == "kept.rows":  # version 3 adds what float32 rounds off the objective
            shape = (*shape[:-1], shape[-1] + 1)
        assert written[name].shape[first_axis:] == shape, name


@pytest.mark.parametrize(
    ("name", "run", "sign", "optimum"),
    [
        (
            checkpoints_0_1.CLASSIC_FILE,
            checkpoints_0_1.run_classic,
            -1,
            checkpoints_0_1.FIELD_OPTIMUM,
        ),
        (
            checkpoints_0_1.ADAPTIVE_FILE,
            checkpoints_0_1.run_adaptive,
            1,
            checkpoints_0_1.PANEL_OPTIMUM,
        ),
    ],
    ids=["classic", "adaptive"],
)
def test_a_run_of_0_1_resumes(name, run, sign, optimum, tmp_path):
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


def test_an_ask_tell_of_0_1_resumes(tmp_path):
    path = shutil.copy(ROOT / "tests/data" / checkpoints_0_1.ASK_TELL_FILE, tmp_path)
    stored = read(path)
    told = [
        {"fins": fins, "metal": checkpoints_0_1.METALS[metal], "rows": rows}
        for fins, metal, rows in stored["told.positions"].astype(int).tolist()
    ]
    objectives, masses, parts = stored["told.values"].T
    assert np.isnan(objectives).any()
    assert checkpoints_0_1.SINK_OPTIMUM not in told

    search = checkpoints_0_1.open_ask_tell(path)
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
        checkpoints_0_1.tell(search, designs)
        if not asked:
            assert read(path)["step"] == stored["step"] + 1
        asked += designs
    assert not any(design in told for design in asked)
    assert search.evaluations == len(told) + len(asked)
    assert search.result().objective <= opened.objective
    assert search.result().to_dict()["x"] == checkpoints_0_1.SINK_OPTIMUM

    written = read(path)
    assert_has_the_released_arrays(written, stored)
    for name in ("told.positions", "told.values"):
        np.testing.assert_array_equal(written[name][: len(told)], stored[name])


@pytest.mark.parametrize(
    ("name", "run", "optimum"),
    [
        (
            checkpoints_0_2.DISCRETE_FILE,
            checkpoints_0_2.run_discrete,
            checkpoints_0_2.PACKING_OPTIMUM,
        ),
        (
            checkpoints_0_2.PERMUTATION_FILE,
            checkpoints_0_2.run_permutation,
            checkpoints_0_2.QUEUE_OPTIMUM,
        ),
        (checkpoints_0_2.MIXED_FILE, checkpoints_0_2.run_mixed, checkpoints_0_2.BARS_OPTIMUM),
    ],
    ids=["discrete", "permutation", "mixed"],
)
def test_a_run_of_0_2_resumes(name, run, optimum, tmp_path):
    path = shutil.copy(ROOT / "tests/data" / name, tmp_path)
    stored = read(path)
    taken = int(stored["step"])
    budget = json.loads(str(stored["header"]))["notes"]
    ends = [first + steps for first, steps, *_ in budget["rounds"]] or [budget["steps"]]
    assert 0 < taken < ends[0]

    # A stop at the first look shows the stored swarms a few steps on, before a round replaces them.
    seen = []
    stopped = run(path, lambda progress: seen.append(progress) or True)
    early = read(path)
    spent = stored["swarm.evaluations"].sum()
    best_so_far = stored["swarm.best.rows"][:, 0, -2]  # feasible in every swarm
    assert stopped.status == Status.STOPPED_BY_CALLBACK
    assert taken < seen[0].step == early["step"] < ends[0]
    assert seen[0].steps == budget["steps"]
    assert seen[0].evaluations > spent
    assert seen[0].best <= best_so_far.min()
    assert np.all(early["swarm.evaluations"] > stored["swarm.evaluations"])
    assert np.all(early["swarm.best.rows"][:, 0, -2] <= best_so_far)
    for fixed in ("swarm.words", "swarm.weights", "swarm.tolerance"):
        np.testing.assert_array_equal(early[fixed], stored[fixed])

    result = run(path, seen.append)
    written = read(path)
    notes = json.loads(str(written["header"]))["notes"]
    assert {entry: notes[entry] for entry in budget} == budget
    assert seen[1].step > seen[0].step
    assert seen[-1].step == written["step"]
    assert seen[-1].step in ends
    assert len(result.swarms) == budget["swarms"]
    assert np.all(result.swarms.objective <= best_so_far * (1 + 1e-5))
    assert result.evaluations > spent
    assert_has_the_released_arrays(written, stored)

    if "history.best" in stored:
        for field in ("best", "feasible_share", "discarded_share", "evaluations"):
            records = f"history.{field}"
            np.testing.assert_array_equal(written[records][:, :taken], stored[records][:, :taken])
        assert result.history.swarm_best.shape == (budget["swarms"], budget["steps"])
        np.testing.assert_array_equal(
            result.history.swarm_best[:, :taken], stored["history.best"][:, :taken]
        )
        assert result.history.evaluations[taken - 1] == spent

    assert result.status == Status.SUCCESS
    assert result.objective == pytest.approx(optimum, rel=1e-4)


def test_an_ask_tell_of_0_2_resumes_within_its_batch(tmp_path):
    def designs_of(pairs):
        return [{"fins": fins, "rows": rows} for fins, rows in pairs]

    path = shutil.copy(ROOT / "tests/data" / checkpoints_0_2.ASK_TELL_FILE, tmp_path)
    stored = read(path)
    told = designs_of(stored["told.positions"].astype(int).tolist())
    objectives, parts, masses = stored["told.values"].T
    batch = designs_of(checkpoints_0_2.BATCH)
    assert [design for design in batch if design in told] == batch[::3]
    assert np.isnan(objectives).any()
    assert checkpoints_0_2.SINK_OPTIMUM not in told

    search = checkpoints_0_2.open_ask_tell(path)
    opened = search.result()
    columns = opened.swarms.to_columns()
    best = np.argmax(np.where(parts <= 0, objectives, -np.inf))
    assert search.evaluations == len(told)
    assert designs_of(zip(columns["fins"], columns["rows"], strict=True)) == told
    np.testing.assert_array_equal(opened.swarms.objective, objectives)
    np.testing.assert_array_equal(opened.swarms.feasible, parts <= 0)
    assert opened.to_dict()["x"] == told[best]
    assert opened.outputs["mass"] == masses[best]

    assert search.ask() == [design for design in batch if design not in told]
    asked = []
    while designs := search.ask():
        checkpoints_0_2.tell(search, designs)
        if not asked:
            assert read(path)["step"] == stored["step"] + 1
        asked += designs
    assert not any(design in told for design in asked)
    assert search.evaluations == len(told) + len(asked) <= 12 * (60 + 1)
    assert search.result().to_dict()["x"] == checkpoints_0_2.SINK_OPTIMUM
    assert search.result().outputs["mass"] == 120

    # A batch is stored in the order in which it was asked for, so the rest falls between its rows.
    written = read(path)
    assert_has_the_released_arrays(written, stored)
    positions = written["told.positions"].tolist()
    rows = [positions.index(position) for position in stored["told.positions"].tolist()]
    np.testing.assert_array_equal(written["told.values"][rows], stored["told.values"])


@pytest.mark.parametrize(
    ("name", "run", "optimum"),
    [
        (
            checkpoints_0_3.EVERY_DESIGN_FILE,
            checkpoints_0_3.run_every_design,
            checkpoints_0_3.TEETH_OPTIMUM,
        ),
        (checkpoints_0_3.MIXED_FILE, checkpoints_0_3.run_mixed, checkpoints_0_2.BARS_OPTIMUM),
        (checkpoints_0_3.LINEAR_FILE, checkpoints_0_3.run_linear, checkpoints_0_3.PLANTS_OPTIMUM),
    ],
    ids=["every design", "mixed", "linear"],
)
def test_a_run_of_0_3_resumes_with_the_search_that_wrote_it(name, run, optimum, tmp_path):
    path = shutil.copy(ROOT / "tests/data" / name, tmp_path)
    stored = read(path)
    budget = json.loads(str(stored["header"]))["notes"]
    counter = "scan.evaluations" if budget["scan_lanes"] else "swarm.evaluations"

    seen = []
    result = run(path, seen.append)
    written = read(path)

    assert seen[0].step == stored["step"] + 10 and seen[0].steps == budget["steps"]
    assert seen[0].evaluations > stored[counter].sum()
    assert {name: written[name].shape for name in stored} == {n: x.shape for n, x in stored.items()}
    assert result.exhaustive == bool(budget["scan_lanes"])
    assert result.status == Status.SUCCESS
    assert result.objective == pytest.approx(optimum, rel=1e-4)
    assert run(path, None).objective == result.objective  # from the file as it is written now


def test_an_ask_tell_of_0_3_keeps_its_budget_and_what_it_was_offered(tmp_path):
    path = shutil.copy(ROOT / "tests/data" / checkpoints_0_3.ASK_TELL_FILE, tmp_path)
    stored = read(path)
    told = [{"fins": fins, "rows": rows} for fins, rows in stored["told.positions"].tolist()]
    assert checkpoints_0_3.UNASKED in told

    search = checkpoints_0_3.open_ask_tell(path)
    np.testing.assert_array_equal(search.result().swarms.objective, stored["told.values"][:, 0])
    while designs := search.ask():
        assert not any(design in told for design in designs)
        checkpoints_0_3.tell(search, designs)
    assert len(told) < search.evaluations <= 300 + 1
    assert search.result().to_dict()["x"] == checkpoints_0_3.SINK_OPTIMUM


def test_a_pickled_ask_tell_of_0_3_goes_on():
    """It has a variable of each kind, and had been told two batches of 8."""
    search = pickle.loads((ROOT / "tests/data/ask_tell_0_3.pickle").read_bytes())
    assert search.evaluations == 16
    assert search.result().objective == pytest.approx(130.902988)
    while designs := search.ask():
        search.tell([x["motor"]["price"] + x["n"] + abs(x["gain"] - 1) for x in designs])
    assert 16 < search.evaluations <= 200 and search.result().objective < 130
