"""Every Python block of the README and the docs runs, and so does every docstring example.

A page's blocks share one namespace. A `text` block right after one is its output, in which
numbers may differ a little between machines, and counts of evaluations a lot.
"""

import doctest
import importlib
import pkgutil
import re

import pytest
from matplotlib import pyplot

import hsia_jax

from .helpers import ROOT, case

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW = {
    "batches.md",
    "black-box.md",
    "effort.md",
    "experiments.md",
    "gradients.md",
    "modelling.md",
    "pareto.md",
    "results.md",
    "runs.md",
}
BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.S)
NUMBER = re.compile(r"-?\d[\d.]*(?:e[-+]?\d+)?")


def words_and_numbers(text):
    text = re.sub(r"[\d,]+ evaluations", "evaluations", text)
    return NUMBER.sub("#", text).split(), [float(number) for number in NUMBER.findall(text)]


@pytest.mark.parametrize("page", [case(page, page.name, SLOW) for page in PAGES])
def test_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(), {}
    for code, shown in BLOCK.findall(text):
        exec(compile(code, page.name, "exec"), namespace)
        (words, numbers), expected = (
            words_and_numbers(capsys.readouterr().out),
            words_and_numbers(shown),
        )
        assert words == expected[0] and numbers == pytest.approx(expected[1], rel=1e-3, abs=1e-3)
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in {re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in titles}, anchor


@pytest.mark.slow
def test_docstrings():
    names = [found.name for found in pkgutil.walk_packages(hsia_jax.__path__, "hsia_jax.")]
    outcomes = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(o.failed for o in outcomes) == 0 < sum(o.attempted for o in outcomes)
