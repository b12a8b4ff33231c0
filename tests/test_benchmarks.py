"""Every benchmark script runs at its smallest size, and some page cites it."""

import importlib.metadata
import re

import pytest

from .helpers import ROOT, python

SOURCES = {path.stem: path.read_text() for path in sorted((ROOT / "benchmarks").glob("*.py"))}
SCRIPTS = [name for name, text in SOURCES.items() if "__main__" in text]
PEERS = {
    "cutest": ["sif2jax"],
    "few_evaluations": ["optuna"],
    "fronts": ["pymoo"],
    "gpu": ["jax-cuda13-plugin"],
    "held_out": ["pymoo", "coco-experiment"],
    "speed": ["evosax"],
}


def test_every_script_is_cited_and_every_cited_one_exists():
    pages = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    assert set(re.findall(r"-m benchmarks\.(\w+)", pages)) == set(SCRIPTS)


@pytest.mark.slow
@pytest.mark.parametrize("name", SCRIPTS)
def test_it_prints_a_table(name):
    """At this size `--write` only checks that the page has a place for the table."""
    for package in PEERS.get(name, ()):
        if not list(importlib.metadata.distributions(name=package)):
            pytest.skip(f"it needs {package}")
    options = ["--write"] * ("writes=False" not in SOURCES[name])
    assert "| --- |" in python("-m", f"benchmarks.{name}", *options, BENCH_SMALLEST="1").stdout
