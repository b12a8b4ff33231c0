"""A mixed controller in `lax.scan`, beside HiGHS at each step and beside another commit."""
# ruff: noqa: E402

from . import common

common.use_cores(1)

import functools
import json
import os
import subprocess
import sys

import jax
import numpy as np
from scipy import optimize

from examples import control_loop as loop

from .against import ROOT, checked_out

_BUDGETS = {
    "linear": [{}, {"effort": 0.01}],
    "nonlinear": [{}, {"effort": 0.01}, {"steps": 0, "effort": 0.01}],
}


def ours(plant, steps, budget):
    """The warm seconds for a step, and the cost of the closed loop."""
    forecasts = loop.forecasts(steps)
    whole = jax.jit(functools.partial(loop.closed_loop, getattr(loop, plant), **budget))
    seconds, (_, costs) = common.timed(whole.lower(forecasts).compile(), forecasts)
    return seconds / steps, float(costs.sum())


def _plan_by_highs(room, outside, price):
    """The first hour's switch and power. The columns are those, and the misses of the band."""
    count, same = loop.HORIZON, np.eye(loop.HORIZON)
    lags = np.subtract.outer(np.arange(count), np.arange(count))
    decay, none = np.tril((1 - loop.LOSS) ** np.maximum(lags, 0)), 0 * same
    idle = (1 - loop.LOSS) * room * decay[:, 0] + loop.LOSS * decay @ outside
    rows = [
        [loop.LEAST * same, -same, none],
        [-loop.MOST * same, same, none],
        [none, -loop.GAIN * decay, -same],
        [none, loop.GAIN * decay, -same],
    ]
    high = np.r_[np.zeros(2 * count), idle - loop.COLDEST, loop.WARMEST - idle]
    found = optimize.milp(
        np.r_[np.full(count, loop.STANDING), price, np.full(count, loop.DISCOMFORT)],
        constraints=optimize.LinearConstraint(np.block(rows), ub=high),
        integrality=np.repeat([1, 0, 0], count),
        bounds=optimize.Bounds(0, np.repeat([1, loop.MOST, np.inf], count)),
        options={"mip_rel_gap": 1e-5},
    )
    return found.x[0].round(), found.x[count]


def by_highs(steps):
    """As `ours`. Only the planning is timed."""
    room, total, seconds = 21.0, 0, 0
    for outside, price in np.float64(loop.forecasts(steps)):
        took, first = common.timed(_plan_by_highs, room, outside, price)
        room, cost = map(float, loop.linear(room, outside[0], price[0], *first))
        total, seconds = total + cost, seconds + took
    return seconds / steps, total


def by_commit(commit, steps):
    """As `ours` on the nonlinear plant, with that commit's defaults."""
    call = f"from benchmarks.control import ours; print(list(ours('nonlinear', {steps}, {{}})))"
    with checked_out(commit) as folder:
        paths = {"PYTHONPATH": f"{folder}{os.pathsep}{ROOT}"}
        command = [sys.executable, "-P", "-c", call]
        return json.loads(subprocess.check_output(command, env=os.environ | paths))


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--steps", type=int, default=common.sized(200, 2))
    parser.add_argument("--commit", default="e9ba38e", help="the peer on the nonlinear plant")
    options, rows = parser.parse_args(), []
    peers = {
        "linear": ("`scipy.optimize.milp`", by_highs),
        "nonlinear": (f"commit {options.commit}", functools.partial(by_commit, options.commit)),
    }
    for plant, (name, peer) in common.some(peers).items():
        found = {name: peer(options.steps)}
        for budget in common.some(_BUDGETS[plant]):
            words = ", ".join(f"`{key}={value}`" for key, value in budget.items())
            found[words or "default"] = ours(plant, options.steps, budget)
            common.progress(plant, words)
        for label, (seconds, cost) in found.items():
            ratio, excess = seconds / found[name][0], cost / found[name][1] - 1
            rows.append([plant, label, f"{1e3 * seconds:.1f}", f"{ratio:.3f}", f"{excess:+.2%}"])
    header = ["plant", "solver", "ms a step", "against the first", "closed-loop cost"]
    common.publish("control", header, rows, options.write)


if __name__ == "__main__":
    main()
