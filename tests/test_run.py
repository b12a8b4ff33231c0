"""`run`, its checkpoints, and experiments."""

import io
import json
import os
import shutil
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import pandas as pd
import pytest

import hsia_jax as hsia
from hsia_jax import Status

from .checkpointed import ARGS, KEY, OPTIONS, PROBLEM
from .helpers import ROOT, assert_same_bits, environment, instance

OPTIMISED = True  # the claims of equal bits are about the code that users run


def run(problem=PROBLEM, key=KEY, args=ARGS, **options):
    return hsia.run(problem, key, args, **OPTIONS | options)


@pytest.fixture(scope="module")
def solved():
    return hsia.solve(PROBLEM, KEY, ARGS, **OPTIONS)


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "run.npz"
    run(checkpoint=path, callback=lambda progress: progress.step == 20)
    return path


def test_run_equals_solve_and_is_silent_in_a_pipe(solved, capfd, tmp_path):
    assert_same_bits(run(), solved)
    assert_same_bits(run(checkpoint=tmp_path / "new" / "file", checkpoint_every=7), solved)
    assert capfd.readouterr() == ("", "")


def test_a_terminal_gets_a_bar(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    run()
    shown = terminal.getvalue()
    assert all(text in shown for text in ("200/200", "best 1", "feasible", "<00:00"))
    assert 0 <= shown.index("compiling") < shown.index("searching") < shown.index("polishing")


def interrupt(progress):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"target": 11.001}, Status.TARGET_REACHED),
        ({"stagnation": 20}, Status.STAGNATED),
        ({"time_limit": 0}, Status.TIME_LIMIT),
        ({"callback": lambda progress: progress.step >= 30}, Status.STOPPED_BY_CALLBACK),
        ({"callback": interrupt}, Status.INTERRUPTED),
    ],
)
def test_stops_early_and_resumes(options, status, solved, tmp_path):
    result = run(checkpoint=tmp_path / "run.npz", **options)
    taken = len(result.history.best)
    assert result.status == status and result.feasible and 0 < taken < 200
    assert np.array_equal(result.history.best, solved.history.best[:taken])
    assert np.load(tmp_path / "run.npz")["step"] == taken
    assert_same_bits(run(checkpoint=tmp_path / "run.npz"), solved)


@pytest.mark.slow
def test_a_killed_process_resumes_to_the_same_bits(solved, tmp_path):
    path, steps = tmp_path / "run.npz", [0]
    command = [sys.executable, "-m", "tests.checkpointed", path]
    variables = environment(
        JAX_COMPILATION_CACHE_DIR=str(tmp_path), JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0"
    )
    for delay in (0.0, 0.013, 0.031):
        with subprocess.Popen(command, cwd=ROOT, env=variables, stdout=subprocess.PIPE) as process:
            reached = int(process.stdout.readline())  # it is about to save this step
            time.sleep(delay)
            process.kill()
        assert process.returncode == -signal.SIGKILL
        steps.append(int(np.load(path)["step"]))
        assert max(steps[-2], reached - 1) <= steps[-1] < 200
    assert_same_bits(run(checkpoint=path), solved)


def rewrite(path, **changes):
    with np.load(path) as archive:
        arrays = dict(archive)
    arrays["header"] = json.dumps(json.loads(str(arrays["header"])) | changes)
    np.savez(path, **arrays)


def flip_a_byte(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def other(**changes):
    fields = {
        "variables": PROBLEM.variables,
        "objective": PROBLEM.objective,
        "inequalities": PROBLEM.inequalities,
    }
    return {"problem": hsia.Problem(**fields | changes)}


@pytest.mark.parametrize(
    ("damage", "changes", "words"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-40]), {}, "truncated"),
        (lambda path: path.write_bytes(b""), {}, "truncated"),
        (flip_a_byte, {}, "damaged"),
        (lambda path: path.write_text("my notes"), {}, "not a checkpoint"),
        (lambda path: np.savez(path, data=np.ones(3)), {}, "not a hsia_jax checkpoint"),
        (lambda path: rewrite(path, version=5), {}, "version 5.*Upgrade"),
        (lambda path: rewrite(path, kind="AskTell"), {}, "written by AskTell"),
        (None, {"key": jax.random.key(1)}, "other key"),
        (None, {"args": {"area": 31.0}}, "other args: `area` was 30.0 and is now 31.0"),
        (None, {"steps": 300}, "other settings: `steps`"),
        (None, {"method": hsia.Adaptive(8, inertia=0.1)}, "other settings: `inertia`"),
        (
            None,
            other(variables=PROBLEM.variables | {"rows": hsia.Integer(1, 9)}),
            "other variables",
        ),
        (None, other(objective=lambda x, args: x["rows"]), "another objective"),
    ],
)
def test_a_wrong_checkpoint_is_refused_and_left_alone(saved, damage, changes, words):
    if damage:
        damage(saved)
    before = saved.read_bytes()
    with pytest.raises(ValueError, match=f"run.npz.*{words}"):
        run(checkpoint=saved, **changes)
    assert saved.read_bytes() == before


def test_a_failed_write_leaves_the_last_checkpoint_whole(saved, monkeypatch):
    def disk_full(descriptor):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        run(checkpoint=saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_saving_keeps_a_link_and_the_mode_and_syncs_the_folder(saved, monkeypatch):
    link = saved.with_name("link.npz")
    link.symlink_to(saved.name)
    saved.chmod(0o640)
    synced = set()
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.add(os.fstat(descriptor).st_ino))
    run(checkpoint=link)
    assert link.is_symlink() and np.load(saved)["step"] == 200
    assert saved.stat().st_mode & 0o777 == 0o640 and saved.parent.stat().st_ino in synced


def test_a_version_1_file_opens(tmp_path):
    path = shutil.copy(ROOT / "tests/data/run_v1.npz", tmp_path)
    with np.load(path) as archive:
        stored = archive["history.best"][:, :50]
    steps = []
    result = run(checkpoint=path, callback=lambda progress: steps.append(progress.step))
    assert steps[0] == 60 and np.array_equal(result.history.swarm_best[:, :50], stored)
    assert result.objective == pytest.approx(11, rel=1e-5)


@pytest.mark.slow
def test_experiment_statistics():
    options = {"method": hsia.Classic(5), "swarms": 1, "steps": 12}
    study = hsia.experiment(PROBLEM, KEY, ARGS, runs=40, target=11.0, rtol=0.02, **options)
    frame, summary = pd.DataFrame(study.to_columns()), study.summary()
    values, wins = frame.objective[frame.feasible], int(frame.success.sum())
    assert len(frame) == 40 and 0 < wins < 40 and wins == (values <= 11.22).sum()
    expected = [values.min(), values.median(), values.mean(), values.max(), values.std()]
    assert [summary[name] for name in ("best", "median", "mean", "worst", "std")] == pytest.approx(
        expected, 1e-4
    )
    z = 1.959964  # Wilson's interval solves (rate - p)^2 = z^2 p (1 - p) / n
    roots = np.sort(np.roots([1 + z**2 / 40, -wins / 20 - z**2 / 40, (wins / 40) ** 2]))
    assert [summary["success_low"], summary["success_high"]] == pytest.approx(roots)

    i = int(frame.success.argmax())
    again = hsia.solve(PROBLEM, study.keys[i], ARGS, history=True, **options)
    assert again.objective == instance(study.results, i).objective
    assert (
        frame.evaluations_to_target[i]
        == again.history.evaluations[np.argmax(again.history.best <= 11.22)]
    )
    assert frame.evaluations_to_target.isna().equals(~frame.success)
    record = json.loads(json.dumps(study.record))
    assert record["settings"]["particles"] == 5 and record["versions"]["jax"] == jax.__version__
    assert "success_rate" in str(study)
