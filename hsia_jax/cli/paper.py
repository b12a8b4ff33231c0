"""`hsia paper`: the paper's tables, with our results computed beside the published ones."""

import argparse
import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import jax

from .. import Classic, Experiment, Result, experiment, problems
from ..problems import gears
from ..results.report import table
from ..runs.progress import terminal_bar
from . import published

_PROBLEMS = ("gear_train", "pressure_vessel", "coil_spring")
_SETTINGS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "Classic, one swarm": {"method": Classic(), "swarms": 1},
    "Adaptive, 64 swarms": {"swarms": 64},
}
_BAR = {"bar_format": "{desc:60}|{bar:10}| {n}/{total}", "leave": False}  # gone before each table


def _beside(title: str, printed: str, result: Result, **more: float) -> None:
    """Print a published table with our column added. A row named `-g` is the slack of `g`."""
    found = result.to_dict()
    slack = {f"-{name}": round(0 - g, 6) for name, g in (found["inequalities"] or {}).items()}
    ours = found["x"] | slack | more | {"objective": found["objective"]}
    header, *rows = (line.split() for line in printed.strip().splitlines())
    rows = [
        [f"{name[1:]} slack" if name[0] == "-" else name, *row, ours[name]] for name, *row in rows
    ]
    title += ", by trying every design" * bool(result.exhaustive)
    print(title, table([*header, "hsia_jax"], rows), "", sep="\n", flush=True)


def _gear_tables(result: Result) -> None:
    ratio = float(gears.ratio(result.x))
    error = round(100 * abs(ratio * gears.CONSTANTS["reduction"] - 1), 4)
    _beside(
        "Table 2. Gear train", published.GEAR_TRAIN, result, **{"ratio": ratio, "error_%": error}
    )
    columns = result.distinct(4).to_columns()
    ours = {
        tuple(int(columns[gear][i]) for gear in "dbaf"): f
        for i, f in enumerate(columns["objective"])
    }
    designs = [*published.GEAR_OPTIMA, *(d for d in ours if d not in published.GEAR_OPTIMA)]
    rows = [
        [i, d if d in published.GEAR_OPTIMA else "", d if d in ours else "", ours.get(d, "")]
        for i, d in enumerate(designs, 1)
    ]
    print("Table 3. The gear train's optima (d, b, a, f), from the same solve")
    print(table(["solution", "HSIA", "hsia_jax", "objective"], rows), end="\n\n", flush=True)


def _successes(summary: dict[str, Any]) -> str:
    low, high = summary["success_low"], summary["success_high"]
    runs = summary["runs"]
    return f"{round(summary['success_rate'] * runs)}/{runs} ({low:.0%} to {high:.0%})"


def _studies(options: argparse.Namespace) -> Iterator[Experiment]:
    """Study each problem in turn with the first of the settings, and then with the next."""
    jobs = list(itertools.product(_SETTINGS, _PROBLEMS))
    key = jax.random.key(options.seed)
    for done, (title, name) in enumerate(jobs):
        doing = f"compiling and solving {name}: {title}"
        bar = terminal_bar(None, desc=doing, initial=done, total=len(jobs), **_BAR)
        with contextlib.nullcontext() if bar is None else bar:
            target = published.PROVEN_OPTIMA[name]
            study = experiment(
                getattr(problems, name), key, runs=options.keys, target=target, **_SETTINGS[title]
            )
        yield study


def main(options: argparse.Namespace) -> int:
    studies = _studies(options)
    adaptive = []

    def next_run() -> Result:
        adaptive.append(next(studies))
        return jax.tree.map(lambda leaf: leaf[0], jax.device_get(adaptive[-1].results))

    print("Guo, Hu, Ye and Cao (2004), solved again in float64.\n", flush=True)
    _gear_tables(next_run())
    _beside("Table 4. Pressure vessel", published.PRESSURE_VESSEL, next_run())
    print(
        "The paper's 7197.9 is below the proven optimum of its printed cost, 7198.0054. Its other\n"
        "columns fit 3.1611 in place of the printed 3.1661, for which the optimum is 7197.7289.\n",
        flush=True,
    )
    _beside("Table 6. Coil spring", published.COIL_SPRING, next_run())

    classic, swarms = (list(itertools.islice(studies, len(_PROBLEMS))) for _ in range(2))
    rows = [
        [name, *(_successes(study.summary()) for study in each)]
        for name, *each in zip(_PROBLEMS, classic, swarms, adaptive, strict=True)
    ]
    print("Keys that reach the proven optimum within 0.01% (95% interval)")
    default, *others = _SETTINGS
    print(table(["problem", *others, default], rows))
    for name, study in zip(_PROBLEMS, adaptive, strict=True):
        if study.results.exhaustive.all():
            print(f"\nBy default, every design of {name} is evaluated, and no swarm flies.")
    return 0
