"""A program written against a release keeps working in every later version."""

import hashlib
from pathlib import Path

import jax
import pytest

from .helpers import case
from .released import program_0_1, program_0_2, program_0_3

SHA256 = {
    program_0_1: "5c545368f95ff4293692d8c9c4ec8da5692f47989ca6a866e101b18d7e1bcba9",
    program_0_2: "bbc1e11e426501477de4d3e3158897f33d318305c7184997b295d724a5a8a49f",
    program_0_3: "e170de7c613a5378b597d97e0529ba431bb3d4112a5970b6e7b659055c298dc1",
}
SLOW = {
    "program_0_1-print_the_paper",
    "program_0_1-solve_from_the_command_line",
    "program_0_1-solve_the_bundled_problems",
    "program_0_2-find_a_front_from_the_command_line",
    "program_0_3-ask_from_the_command_line",
}


def name_of(program):
    return Path(program.__file__).stem


@pytest.mark.parametrize("program", SHA256, ids=name_of)
def test_the_program_is_as_released(program):
    source = Path(program.__file__).read_bytes().replace(b"\r\n", b"\n")
    assert hashlib.sha256(source).hexdigest() == SHA256[program], (
        f"{name_of(program)}.py is frozen: it stands for the programs that users have already "
        "written. Undo the edit, and fix the library instead."
    )


@pytest.mark.parametrize(
    "part",
    [
        case(part, f"{name_of(program)}-{part.__name__}", SLOW)
        for program in SHA256
        for part in program.PARTS
    ],
)
def test_the_program_works(part, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings = dict(jax.config.values)
    part()
    assert {name: jax.config.values[name] for name in settings} == settings
