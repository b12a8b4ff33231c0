"""Imports point only downward, with no circle, and the compiler's needs stay in one package."""

import ast
import collections
import graphlib
import importlib.util
import inspect
import re

import hsia_jax

from .helpers import ROOT

FLOORS = [
    {"xla"},
    {"variables"},
    {"model"},
    {"nlp", "execution", "results", "checkpoints"},
    {"swarm", "enumeration", "milp", "local", "sensitivity"},
    {"plan"},
    {"solver"},
    {"runs", "blackbox", "studies"},
    {"__init__", "scipy", "plot", "problems", "cli", "__main__"},
]
PARTS_OF = {"pytree": "xla", "version": "xla", "tables": "variables"}
LEVEL = {folder: level for level, folders in enumerate(FLOORS) for folder in folders}
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "hsia_jax").rglob("*.py")
}
INTERNALS = re.compile(
    r"jax\.(core|extend|interpreters|experimental|custom_batching)\b|import jaxlib"
    r"|optimization_barrier|platform_dependent|__version_info__"
)
HINTS = re.compile(r"\b(pin|pack|ordered_after|overwrite|unfolded|end_stage)\(")


def folder(module):
    name = [*module.split("."), "__init__"][1]
    return PARTS_OF.get(name, name)


def imports(module):
    """The library's own modules that one imports, wherever in the file it does."""
    path = FILES[module]
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names = (f"{source}.{alias.name}" for alias in node.names)
            yield from FILES.keys() & {name if name in FILES else source for name in names}
        elif isinstance(node, ast.Import):
            yield from FILES.keys() & {alias.name for alias in node.names}


def test_imports_follow_the_layers():
    """Only the front ends, on the top floor, may use one another."""
    for module in FILES:
        for other in imports(module):
            if folder(other) != folder(module) and folder(module) not in FLOORS[-1]:
                assert LEVEL[folder(other)] < LEVEL[folder(module)], f"{module} imports {other}"


def test_there_is_no_import_circle():
    graph = {module: set(imports(module)) for module in FILES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(FILES)


def test_only_one_package_knows_the_compiler():
    sources = {module: path.read_text() for module, path in FILES.items()}
    assert [module for module, text in sources.items() if "jax._src" in text] == []
    outside = {module: text for module, text in sources.items() if folder(module) != "xla"}
    assert [module for module, text in outside.items() if INTERNALS.search(text)] == []
    seams = {m for m, text in outside.items() if folder(m) != "execution" and HINTS.search(text)}
    assert seams == {"hsia_jax.swarm.storage", "hsia_jax.swarm.state", "hsia_jax.model.batch"}


def test_no_folder_has_more_than_fourteen_modules():
    counts = collections.Counter(p.parent for p in FILES.values() if p.name != "__init__.py")
    assert [folder for folder, count in counts.items() if count > 14] == []


def test_nothing_imports_the_passes_for_an_old_compiler():
    outside = (module for module in FILES if ".legacy" not in module)
    assert [m for m in outside if any(".legacy" in other for other in imports(m))] == []


def test_every_dataclass_has_a_signature():
    """Early releases of Python 3.11 fail at the import of one that has none."""
    modules = [importlib.import_module(name) for name in FILES if folder(name) != "__main__"]
    classes = {c for m in modules for c in vars(m).values() if hasattr(c, "__dataclass_fields__")}
    signatures = [inspect.signature(c) for c in classes if isinstance(c, type)]
    assert len(signatures) > 10


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs/api.md").read_text()
    assert [name for name in hsia_jax.__all__ if f"`{name}" not in reference] == []


def test_the_swarms_code_uses_loops_that_are_always_staged():
    staged = {m: p for m, p in FILES.items() if 0 < LEVEL[folder(m)] < LEVEL["solver"]}
    plain_loop = re.compile(r"lax\.(scan|map|fori_loop|while_loop)\(")
    assert [module for module, path in staged.items() if plain_loop.search(path.read_text())] == []
