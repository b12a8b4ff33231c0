"""Parsing the command line, and reporting what went wrong."""

import argparse
import contextlib
import io
import os
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path

import jax

from .. import __version__, problems
from ..plan.options import GAP
from . import paper, solve

_SEED = "the same seed gives the same result (default: 0)"
_BAD_INPUT, _INTERNAL_ERROR = 2, 70
_CACHE_BYTES = 256 * 2**20
_INTERRUPTED = 130


def _seed(text: str) -> int:
    with contextlib.suppress(ValueError):
        if -(2**63) <= int(text) < 2**63:
            return int(text)
    raise argparse.ArgumentTypeError(f"{text:.40} is no seed. Give a whole number below 2**63.")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="hsia", description="Mixed-variable design optimisation.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="command")

    tables = commands.add_parser("paper", help="solve the paper's problems and print its tables")
    tables.add_argument("--keys", type=int, default=100, help="runs behind each success rate")
    tables.add_argument("--seed", type=_seed, default=0, help=_SEED)
    tables.set_defaults(command=paper.main, float64=True)

    one = commands.add_parser(
        "solve",
        help="solve one problem",
        epilog="Exits with 0 for a feasible design, 1 if none was found or there is no optimum, "
        "2 for bad input and 70 for an internal error.",
    )
    one.add_argument("problem", help=f"FILE.py:name, or one of: {', '.join(problems.__all__)}")
    one.add_argument("--seed", type=_seed, default=0, help=_SEED)
    one.add_argument("--swarms", type=int, help="independent swarms; this fixes the budget")
    one.add_argument(
        "--steps",
        type=int,
        help="steps of each swarm; by default the search goes on until the swarms agree",
    )
    one.add_argument(
        "--method",
        type=str.lower,
        choices=list(solve.METHODS),
        default="adaptive",
        help="classic is the paper's method (default: adaptive)",
    )
    one.add_argument("--effort", type=float, default=1.0, help="a multiple of the most work (1)")
    one.add_argument(
        "--gap", type=float, default=GAP, help="at which branch and bound stops (1e-5)"
    )
    one.add_argument("--points", type=int, help="designs on a front of several objectives (64)")
    one.add_argument(
        "--alternatives",
        type=int,
        metavar="COUNT",
        help="list the best designs with different discrete choices",
    )
    one.add_argument(
        "--conflicts",
        action="store_true",
        help="if nothing is feasible, find which limits must give",
    )
    one.add_argument("--float64", action="store_true", help="compute in double precision")
    one.add_argument(
        "--arg",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="set an entry of `args`; VALUE is a number, JSON or text; may be repeated",
    )
    one.add_argument("--json", action="store_true", help="print the result as JSON")
    one.add_argument("--checkpoint", metavar="FILE", help="save progress here, and resume from it")
    one.add_argument(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="stop after about this long, with the best design so far",
    )
    one.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw convergence and slack, or a front"
    )
    one.set_defaults(command=solve.main)
    return parser


def _cache_compilation() -> None:
    """Keep compiled programs between runs, unless JAX has been told where to already."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    with contextlib.suppress(OSError, RuntimeError):  # the cache is only a convenience
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hsia_jax"
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
            _trim(folder)


def _trim(folder: Path) -> None:
    """Delete the programs that were used longest ago, down to the limit.

    JAX's own limit needs a lock file, and in JAX 0.10 fails on entries that were made without it.
    """
    entries = {path: path.stat() for path in folder.glob("*-cache")}
    total = 0
    for path in sorted(entries, key=lambda p: -max(entries[p].st_atime, entries[p].st_mtime)):
        total += entries[path].st_size
        if total > _CACHE_BYTES:
            path.unlink(missing_ok=True)


def _is_bad_input(error: Exception) -> bool:
    """Whether it came through the user's own code or from their files, or is one of our checks."""
    if any(solve.where(error)) or isinstance(error, OSError | SyntaxError):
        return True
    last = traceback.extract_tb(error.__traceback__)[-1]
    is_ours = Path(last.filename).is_relative_to(Path(__file__).parents[1])
    return is_ours and str(last.line).startswith("raise ")


def main(argv: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may lack a label's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    _cache_compilation()
    if options.float64:
        jax.config.update("jax_enable_x64", True)
    try:
        return options.command(options)
    except KeyboardInterrupt:
        return _INTERRUPTED
    except Exception as error:
        if not _is_bad_input(error):
            traceback.print_exc()
            print("hsia: internal error. Please report it, with the lines above.", file=sys.stderr)
            return _INTERNAL_ERROR
        kind = "" if isinstance(error, ValueError | TypeError) else f"{type(error).__name__}: "
        # The lines of the user's file say more than notes about tracing would.
        notes = [note for note in getattr(error, "__notes__", ()) if "JAX" not in note]
        lines = [f"hsia: {kind}{error}", *notes, *solve.where(error)]
        print(*lines, sep="\n", file=sys.stderr)
        return _BAD_INPUT
