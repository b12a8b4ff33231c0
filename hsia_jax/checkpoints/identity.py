"""Descriptions of a search in plain data, to repeat it or to tell it from another."""

import hashlib
import re
from typing import Any

import jax
import numpy as np

from ..model.problem import Problem, plain_tolerances
from ..pytree import PyTree, float_type, path_name
from ..variables.base import named_variables
from ..version import __version__

_LONGEST_LISTED = 64  # larger arrays are described by a digest
_TOKEN = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|, |.""", re.S)  # in a `repr`


def versions() -> dict[str, str]:
    return {"hsia_jax": __version__, "jax": jax.__version__}


def describe_value(value: Any) -> Any:
    """A value as JSON data, in the search's precision, so that 3, 3.0 and float32(3) are equal."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    numeric = isinstance(value, jax.Array | np.ndarray | np.number | bool | int | float)
    if not numeric or np.asarray(value).dtype.kind not in "biuf":
        return re.sub(r" at 0x\w+", "", repr(value))
    array = np.asarray(value)
    if array.dtype.kind == "f":
        array = array.astype(float_type())
    if array.size <= _LONGEST_LISTED and np.isfinite(array).all():
        return array.tolist()
    digest = hashlib.sha256(array.astype("<f8").tobytes()).hexdigest()
    return f"array of shape {array.shape}, sha256 {digest}"


def in_order(description: Any) -> Any:
    """A description with the items of every set sorted. Each process prints them in its own way."""
    if isinstance(description, dict):
        return {name: in_order(value) for name, value in description.items()}
    if isinstance(description, list):
        return list(map(in_order, description))
    if not isinstance(description, str) or "{" not in description:
        return description
    levels = [[""]]  # the items so far, inside each bracket that is open
    for token in _TOKEN.findall(description):
        if token == ", " and len(levels) > 1:
            levels[-1].append("")
            continue
        if token in (")", "]", "}") and len(levels) > 1:
            items = levels.pop()
            token = ", ".join(sorted(items) if token == "}" else items) + token
        levels[-1][-1] += token
        if token in ("(", "[", "{"):
            levels.append([""])
    return "".join(", ".join(items) for items in levels)


def describe_tree(tree: PyTree, root: str) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {path_name(path, root): describe_value(leaf) for path, leaf in leaves}


def _given_labels(variable: Any) -> tuple[Any, ...]:
    return getattr(variable, "padded_labels", ()) or getattr(variable, "labels", ())


def describe_variables(variables: PyTree) -> dict[str, Any]:
    return {
        name: {
            "kind": type(variable).__name__,
            "shape": list(variable.shape),
            "log": getattr(variable, "log", False),
            "labels": list(map(describe_value, _given_labels(variable))),
            **describe_tree(variable, ""),
        }
        for name, variable in named_variables(variables)
    }


def describe_method(method: Any) -> dict[str, Any]:
    settings = method.settings().items()
    return {name: x if isinstance(x, str) else describe_value(x) for name, x in settings}


def describe_search(problem: Problem, key: Any, args: PyTree, options: Any) -> dict[str, Any]:
    """All that decides a result, except the problem's functions and the software: see `Options`."""
    return {
        "variables": describe_variables(problem.variables),
        "key": describe_value(key),
        "args": describe_tree(args, "args"),
        "settings": {
            "precision": float_type().name,
            **describe_method(options.method),
            "swarms": options.swarms or "default",
            "steps": "default" if options.steps is None else options.steps,
            **options.departures,
            "start": describe_value(options.start),
            "history": options.history,
            "maximize": bool(problem.maximize),
            "inequality_tolerance": describe_tree(
                plain_tolerances(problem.inequality_tolerance), "all"
            ),
            "equality_tolerance": describe_tree(
                plain_tolerances(problem.equality_tolerance), "all"
            ),
        },
    }
