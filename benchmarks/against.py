"""This checkout beside another commit: processor time, and whether the results are the same bits.

Both run at once on one core, so that a slow spell hits them alike.
"""

import contextlib
import hashlib
import importlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import geometric_mean

from .common import parser, publish, sized, some, use_cores

ROOT = Path(__file__).parents[1]
RELEASE = "e9ba38e"
PAPER = ("gear_train", "pressure_vessel", "coil_spring", "pressure_vessel_thin")


def _calls(problem, count, **options):
    """The first call's seconds, the mean of the later ones, and a digest of all their results."""
    import jax
    import numpy as np

    import hsia_jax as hsia

    keys = [jax.random.key(seed) for seed in range(sized(count, 2))]
    digest, seconds = hashlib.sha256(), []
    for key in keys:
        began = time.process_time()
        result = jax.block_until_ready(hsia.solve(problem, key, **options))
        seconds.append(time.process_time() - began)
        for leaf in jax.tree.leaves((result.x, result.evaluations, result.swarms.x)):
            digest.update(np.asarray(leaf).tobytes())
    return seconds[0], np.mean(seconds[1:]), digest.hexdigest()


def default_call(name):
    from hsia_jax import problems

    return _calls(getattr(problems, name), 20)


def throughput(method):
    import hsia_jax as hsia
    from hsia_jax.problems import pressure_vessel

    methods = {"Classic": hsia.Classic(32, max_tries=4), "Adaptive": hsia.Adaptive()}
    return _calls(pressure_vessel, 30, method=methods[method], swarms=1024, steps=200)


def time_per_success(name):
    """With each swarm as a run, at the best of a ladder of budgets. It stands for the warm call."""
    import jax

    import hsia_jax as hsia

    from .cases import PAPER as CASES

    case, rungs = CASES[name], []
    for steps in (300, 1000) if name == "gear_train" else (100,):
        first, warm, digest = _calls(case.problem, 12, swarms=512, steps=steps)
        swarms = hsia.solve(case.problem, jax.random.key(0), swarms=512, steps=steps).swarms
        rungs.append((first, warm / case.solved(case.vector(swarms.x)).sum(), digest))
    return min(rungs, key=lambda rung: rung[1])


def open_case(name):
    import jax

    from .cases import OPEN

    jax.config.update("jax_enable_x64", True)
    return _calls(OPEN[name].problem, 6)


def rugged(name):
    """How many of 20 keys solve it stands in place of the digest."""
    import jax

    import hsia_jax as hsia

    from .cases.rugged import RUGGED, TARGETS

    jax.config.update("jax_enable_x64", True)
    seconds, solved = [], 0
    for seed in range(20):
        began = time.process_time()
        result = hsia.solve(RUGGED[name], jax.random.key(seed))
        solved += bool(result.feasible & (result.objective <= TARGETS[name]))
        seconds.append(time.process_time() - began)
    return seconds[0], sum(seconds[1:]) / 19, solved


def example(name):
    module = importlib.import_module(f"examples.{name}")
    return _calls(module.problem, 2, args=module.args)


def _side_by_side(folder, measure, argument):
    command = [
        sys.executable,
        "-P",
        "-m",
        "benchmarks.against",
        "--only",
        measure.__name__,
        argument,
    ]
    workers = [
        subprocess.Popen(command, env=os.environ | {"PYTHONPATH": path}, stdout=subprocess.PIPE)
        for path in (str(ROOT), f"{folder}{os.pathsep}{ROOT}")
    ]
    ours, theirs = (json.loads(worker.communicate()[0]) for worker in workers)
    times = [f"{a:.3g} / {b:.3g} = {a / b:.3f}" for a, b in zip(ours[:2], theirs[:2], strict=True)]
    same = "yes" if ours[2] == theirs[2] else "no"
    outcome = f"{ours[2]} / {theirs[2]}" if measure is rugged else same
    return [f"{measure.__name__}: {argument}", *times, outcome]


@contextlib.contextmanager
def checked_out(commit):
    """A folder that holds the package as it was at that commit."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "hsia_jax"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield folder


def main():
    options = parser(__doc__, writes=False)
    options.add_argument("--commit", default=RELEASE)
    options.add_argument("--suites", nargs="+", default=["paper", "throughput"])
    options.add_argument("--only", nargs=2, help="run one measure in this process")
    options = options.parse_args()
    use_cores(1)
    if options.only:
        print(json.dumps(globals()[options.only[0]](options.only[1])))
        return
    from .cases import OPEN

    suites = {
        "paper": (default_call, PAPER),
        "throughput": (throughput, ("Classic", "Adaptive")),
        "examples": (example, ("reactor", "tower")),
        "success": (time_per_success, PAPER),
        "open": (open_case, OPEN),
        "rugged": (rugged, ("planetary", "nine_gears", "exact_load")),
    }
    with checked_out(options.commit) as folder:
        for suite in some(options.suites):
            measure, arguments = suites[suite]
            rows = [_side_by_side(folder, measure, argument) for argument in some(arguments)]
            means = (geometric_mean(float(row[i].split()[-1]) for row in rows) for i in (1, 2))
            rows.append(["**geometric mean**", *(f"**{mean:.2f}**" for mean in means), ""])
            last = "keys of 20 that solve it" if measure is rugged else "same bits"
            header = [f"seconds, here / {options.commit}", "first call", "warm call", last]
            publish(suite, header, rows, write=False)


if __name__ == "__main__":
    main()
