"""`hsia paper`: the paper's tables, with our results computed beside the published ones."""

import argparse
from typing import Any

import jax

from .. import Adaptive, Classic, Result, experiment, problems
from ..problems import gears
from ..results.report import table
from . import published


def _beside(title: str, printed: str, result: Result, **more: float) -> None:
    """A name that starts with a minus is a constraint's slack."""
    found = result.to_dict()
    slack = {f"-{name}": round(0 - g, 6) for name, g in (found["inequalities"] or {}).items()}
    ours = found["x"] | slack | more | {"objective": found["objective"]}
    header, *rows = (line.split() for line in printed.strip().splitlines())
    rows = [
        [f"{name[1:]} slack" if name[0] == "-" else name, *row, ours[name]] for name, *row in rows
    ]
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


def main(options: argparse.Namespace) -> int:
    def study(name: str, **settings: Any) -> Any:
        problem = getattr(problems, name)
        target = published.PROVEN_OPTIMA[name]
        key = jax.random.key(options.seed)
        return experiment(problem, key, runs=options.keys, target=target, **settings)

    adaptive = {}

    def first_run(name: str) -> Result:
        adaptive[name] = study(name, method=Adaptive())
        return jax.tree.map(lambda leaf: leaf[0], jax.device_get(adaptive[name].results))

    print(
        "Guo, Hu, Ye and Cao (2004), solved again in float64. Compiling takes a moment.\n",
        flush=True,
    )
    _gear_tables(first_run("gear_train"))
    _beside("Table 4. Pressure vessel", published.PRESSURE_VESSEL, first_run("pressure_vessel"))
    print(
        "The paper's 7197.9 is below the proven optimum of its printed cost, 7198.0054. Its other\n"
        "columns fit 3.1611 in place of the printed 3.1661, for which the optimum is 7197.7289.\n"
    )
    _beside("Table 6. Coil spring", published.COIL_SPRING, first_run("coil_spring"))

    rows = [
        [
            name,
            _successes(study(name, method=Classic(), swarms=1).summary()),
            _successes(ours.summary()),
        ]
        for name, ours in adaptive.items()
    ]
    print("Keys that reach the proven optimum within 0.01% (95% interval)")
    print(table(["problem", "Classic, one swarm", "Adaptive, defaults"], rows))
    return 0
