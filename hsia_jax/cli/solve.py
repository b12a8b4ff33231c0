"""`hsia solve`: one bundled problem, or one from the user's file."""

import argparse
import contextlib
import importlib.util
import json
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import (
    Adaptive,
    Classic,
    Front,
    Problem,
    Result,
    Status,
    alternatives,
    conflicts,
    pareto,
    problems,
    run,
)
from ..model.tracing import SeveralObjectivesError
from ..runs.progress import Bar

METHODS = {"adaptive": Adaptive, "classic": Classic}
_MODULE = "hsia_user_problem"


def load(name: str) -> tuple[Problem, Any]:
    """A problem, and the `args` that its file defines, if any."""
    if name in problems.__all__:
        return getattr(problems, name), None
    file, _, attribute = (f"{name}:problem" if name.endswith(".py") else name).rpartition(":")
    if not file.endswith(".py"):
        raise ValueError(
            f"There is no problem {name!r}. Use FILE.py:name, or one of: "
            f"{', '.join(problems.__all__)}."
        )
    path = Path(file).resolve()
    spec = importlib.util.spec_from_file_location(_MODULE, path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise ValueError(f"There is no file {file}. Check the path.")
    module = sys.modules[_MODULE] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(path.parent))  # as Python does for a script
    spec.loader.exec_module(module)
    found = {key: value for key, value in vars(module).items() if isinstance(value, Problem)}
    if attribute not in found:
        raise ValueError(
            f"{file} has no Problem named {attribute!r}. "
            + (f"Use one of: {', '.join(found)}." if found else "Define one with hsia.Problem.")
        )
    return found[attribute], getattr(module, "args", None)


def where(error: BaseException) -> Iterator[str]:
    """The lines of the user's file that led to an error."""
    file = getattr(sys.modules.get(_MODULE), "__file__", None)
    for frame in traceback.extract_tb((error.__cause__ or error).__traceback__):
        if frame.filename == file:
            yield f"  {frame.filename}, line {frame.lineno}: {frame.line}"


def _value(text: str, default: Any) -> Any:
    if isinstance(default, str):
        return text
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    with contextlib.suppress(ValueError):
        return int(text) if type(default) is int else float(text)
    with contextlib.suppress(ValueError):
        value = json.loads(text)
        return np.array(value, float) if isinstance(value, list) else value
    if default is not None:
        raise ValueError(f"--arg got {text!r} in place of {default!r}. Give a number, or JSON.")
    return text


def arguments(defaults: Any, settings: list[str]) -> Any:
    if not settings:
        return defaults
    if not isinstance(defaults, dict | None):
        raise ValueError("--arg sets entries of a dict. Make the file's `args` a dict.")
    args = dict(defaults or {})
    for setting in settings:
        name, equals, text = map(str.strip, setting.partition("="))
        if not (name and equals and text):
            raise ValueError(f"--arg {setting} is not of the form NAME=VALUE.")
        if defaults is not None and name not in defaults:
            raise ValueError(
                f"The file's `args` has no {name!r}. Use one of: {', '.join(defaults)}."
            )
        args[name] = _value(text, args.get(name))
    return args


def _budget(options: argparse.Namespace) -> dict[str, Any]:
    return {"method": METHODS[options.method](), "swarms": options.swarms, "steps": options.steps}


def _search(problem: Problem, args: Any, options: argparse.Namespace) -> Result | Front:
    key = jax.random.key(options.seed)
    budget = _budget(options) | {"effort": options.effort, "gap": options.gap}
    stops = {"checkpoint": options.checkpoint, "time_limit": options.time_limit}
    if options.points is None and options.alternatives is None:
        with contextlib.suppress(SeveralObjectivesError):
            return run(problem, key, args, **budget, **stops, history=options.plot is not None)
    if any(value is not None for value in stops.values()):
        raise ValueError("That search is one call. Leave out --checkpoint and --time-limit.")
    if options.alternatives is not None and (options.plot or options.points):
        raise ValueError("--alternatives gives a table. Leave out --plot and --points.")
    with Bar(None):
        if options.alternatives is not None:
            return jax.block_until_ready(
                alternatives(problem, key, args, count=options.alternatives, **budget)
            )
        size = {} if options.points is None else {"points": options.points}
        return jax.block_until_ready(pareto(problem, key, args, **budget, **size))


def main(options: argparse.Namespace) -> int:
    if options.plot:
        from . import picture  # it fails here, before the search, if matplotlib is missing

        picture.check_path(options.plot)
    # Standard output is for the result alone, whatever the user's file prints.
    with contextlib.redirect_stdout(sys.stderr):
        problem, defaults = load(options.problem)
        args = arguments(defaults, options.arg)
        result = _search(problem, args, options)
        data, text = result.to_dict(), str(result)
        if options.conflicts and not np.any(result.feasible):
            found = conflicts(problem, jax.random.key(options.seed), args, **_budget(options))
            amounts = {name: x if x < np.inf else None for name, x in found.relaxation.items()}
            data["conflicts"] = {"minimal": found.minimal, "relaxation": amounts}
            text += f"\n\n{found}"
    print(json.dumps(data, indent=2, default=str) if options.json else text, flush=True)
    if options.plot:
        picture.save(result, options.plot)
    return 0 if np.any(result.feasible & (result.status != Status.UNBOUNDED.value)) else 1
