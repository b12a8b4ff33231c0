"""A program written against a release keeps working in every later version."""

import hashlib
from pathlib import Path

import jax
import pytest

from .released import program_0_1

SHA256 = "5c545368f95ff4293692d8c9c4ec8da5692f47989ca6a866e101b18d7e1bcba9"


def test_the_program_is_as_released():
    source = Path(program_0_1.__file__).read_bytes().replace(b"\r\n", b"\n")
    assert hashlib.sha256(source).hexdigest() == SHA256, (
        "program_0_1.py is frozen: it stands for the programs that users have already written. "
        "Undo the edit, and fix the library instead."
    )


@pytest.mark.parametrize("part", program_0_1.PARTS, ids=lambda part: part.__name__)
def test_the_program_works(part, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings = dict(jax.config.values)
    part()
    assert {name: jax.config.values[name] for name in settings} == settings
