"""The command line."""

import io
import json
import os
from unittest import mock

import jax
import pytest

from hsia_jax.cli import main as cli
from hsia_jax.cli.solve import arguments

from .helpers import python

MODEL = """
import hsia_jax as hsia
print("loading")
args = {"least": 3.0}
shelf = hsia.Problem(
    {"n": hsia.Integer(0, 9)}, lambda x, a: x["n"], lambda x, a: {"enough": a["least"] - x["n"]}
)
both = hsia.Problem(hsia.Integer(0, 9), lambda n, a: {"cost": n, "risk": (n - a["least"]) ** 2})
greek = hsia.Problem({"\\u03c3": hsia.Binary()}, lambda x, a: x["\\u03c3"])
untraceable = hsia.Problem(hsia.Real(0, 1), lambda x, a: float(x))
"""


@pytest.fixture
def hsia(capsys, monkeypatch, tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(cli, "_cache_compilation", lambda: None)
    yield lambda line: (cli.main(line.split()), *capsys.readouterr())
    jax.config.update("jax_enable_x64", False)


@pytest.mark.slow
def test_paper(hsia):
    code, text, _ = hsia("paper --keys 2")
    rows = [line.split() for line in text.splitlines()]
    assert code == 0 and all(f"Table {number}." in text for number in (2, 3, 4, 6))
    assert [row[-2:] for row in rows if row[:1] == ["objective"]] == [
        ["2.7e-12", "2.700857e-12"],
        ["7197.9", "7198.005"],
        ["2.659", "2.658559"],
    ]
    assert text.count("(16, 19, 49, 43)") == 2
    assert [(row[-8], row[-4]) for row in rows[-5:-2]] == [("2/2", "2/2")] * 3
    assert text.count("by trying every design") == 1 and "every design of gear_train" in text


@pytest.mark.slow
def test_module_with_a_cache_a_checkpoint_and_a_plot(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    line = "solve model.py:shelf --json --arg least=4.5 --method classic --swarms 2 --steps 9 "
    line += "--seed 3 --float64 --checkpoint c.npz --plot p.png --time-limit 300"
    done = python("-m", "hsia_jax", *line.split(), cwd=tmp_path, XDG_CACHE_HOME=str(tmp_path))
    assert json.loads(done.stdout)["x"] == {"n": 5}
    assert (tmp_path / "c.npz").exists() and (tmp_path / "p.png").read_bytes()[1:4] == b"PNG"
    assert any((tmp_path / "hsia_jax").iterdir())


@pytest.mark.slow
def test_several_objectives_give_a_front(hsia, tmp_path):
    code, text, _ = hsia("solve model.py:both --json --plot front.png")
    assert code == 0 and [point["x"] for point in json.loads(text)["points"]] == [0, 1, 2, 3]
    assert (tmp_path / "front.png").exists()


def test_arg_values_follow_the_defaults():
    defaults = {"flag": True, "grade": "316", "count": 2, "loads": None}
    args = arguments(defaults, ["flag=False", "grade=304", "count=2.5", "loads=[1, 2]"])
    assert list(args.pop("loads")) == [1, 2]
    assert args == {"flag": False, "grade": "304", "count": 2.5}


def test_nothing_feasible_exits_with_one(hsia):
    code, text, _ = hsia("solve model.py:shelf --arg least=20 --swarms 1 --steps 5")
    assert code == 1 and "Broken: enough" in " ".join(text.split())


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("solve spring", "coil_spring"),
        ("solve absent.py:problem", "no file absent.py"),
        ("solve model.py:shelve", "shelf"),
        ("solve model.py:untraceable", "model.py, line"),
        ("solve model.py:shelf --arg most=3", "least"),
        ("solve coil_spring --arg lode=3", "no constant 'lode'"),
        ("solve coil_spring --arg load=1,5", "Give a number"),
        ("solve coil_spring --arg load", "NAME=VALUE"),
        ("solve model.py:both --checkpoint c.npz", "Leave out --checkpoint"),
        ("solve coil_spring --swarms 0", "swarms=1 or more"),
        ("solve coil_spring --plot picture.doc", ".png"),
    ],
)
def test_bad_input_exits_with_two(hsia, line, words):
    code, text, error = hsia(line)
    assert (code, text) == (2, "") and words in error and "Traceback" not in error
    assert "untraceable" in line or "JAX" not in error


def test_every_flag_has_help():
    (commands,) = cli._parser()._subparsers._group_actions
    assert all(flag.help for command in commands.choices.values() for flag in command._actions)


@pytest.mark.parametrize("fault", [lambda *_, **__: [][0], lambda *_, **__: int("x")])
def test_an_internal_error_is_not_called_bad_input(hsia, monkeypatch, fault):
    monkeypatch.setattr(cli.solve, "run", fault)
    code, _, error = hsia("solve coil_spring")
    assert code == 70 and "Traceback" in error and "internal error" in error


def test_the_cache_keeps_the_programs_used_last(tmp_path, monkeypatch):
    monkeypatch.setattr(cli, "_CACHE_BYTES", 250)
    for age, name in enumerate(["a-cache", "b-cache", "c-cache", "notes"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    cli._trim(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a-cache", "b-cache", "notes"]


def test_alternatives_are_a_table(hsia):
    code, text, _ = hsia("solve model.py:shelf --arg least=7 --alternatives 2")
    assert code == 0 and [line.split()[-1] for line in text.splitlines()[-3:]] == ["n", "7", "8"]


def test_conflicts_follow_an_infeasible_result(hsia):
    code, text, _ = hsia("solve model.py:shelf --arg least=20 --conflicts --json")
    assert code == 1
    assert json.loads(text)["conflicts"] == {"minimal": ["enough"], "relaxation": {"enough": 11}}


def test_a_label_that_the_terminal_lacks_is_escaped(hsia, monkeypatch):
    monkeypatch.setattr("sys.stdout", terminal := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert hsia("solve model.py:greek")[0] == 0 and b"\\u03c3" in terminal.buffer.getvalue()


@pytest.mark.parametrize("flag", ["--steps", "--swarms"])
def test_a_huge_count_is_bad_input(hsia, flag):
    code, _, words = hsia(f"solve model.py:shelf {flag} {10**30}")
    assert code == 2 and flag[2:] in words


def test_a_huge_seed_is_bad_input(hsia, capsys):
    with pytest.raises(SystemExit, match="2"):
        hsia(f"solve model.py:shelf --seed {10**30}")
    assert "below 2**63" in capsys.readouterr().err


def test_a_picture_that_cannot_be_written_loses_no_result(hsia, monkeypatch, tmp_path):
    (tmp_path / "folder.png").mkdir()
    assert hsia("solve model.py:shelf --plot folder.png")[:2] == (2, "")
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", mock.Mock(side_effect=RuntimeError))
    code, text, words = hsia("solve model.py:shelf --plot shelf.pgf")
    assert code == 2 and "minimum 3" in text and "shelf.pgf was not written" in words
