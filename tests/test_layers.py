"""Imports point only downward, and only to JAX's public modules."""

import ast
import importlib.util

import hsia_jax

from .helpers import ROOT

LEVELS = {"version": 0, "model": 0, "swarm": 1, "local": 1, "solver": 2, "host": 3}
FRONT_END = 4


def imports(path):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield importlib.util.resolve_name("." * node.level + (node.module or ""), package)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_follow_the_layers():
    for path in (ROOT / "hsia_jax").glob("*/*.py"):
        layer = path.parent.name
        for name in imports(path):
            top, other, *_ = [*name.split("."), ""]
            assert top != "jax" or other != "_src", path
            if top == "hsia_jax" and other != layer and layer in LEVELS:
                assert LEVELS.get(other, FRONT_END) < LEVELS[layer], f"{path} imports {name}"


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs/api.md").read_text()
    assert [name for name in hsia_jax.__all__ if f"`{name}" not in reference] == []
