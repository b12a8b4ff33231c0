"""The searches behind the files `data/*_0_3.npz`. Neither they nor the files may change.

Release 0.3 wrote the files, with `python -m tests.released.checkpoints_0_3 tests/data`. They were
then deflated, which left each member of an archive as it was.
"""

import itertools
import sys
from pathlib import Path

import jax
import numpy as np

import hsia_jax as hsia

from .checkpoints_0_2 import BARS, deflate

EVERY_DESIGN_FILE = "run_every_design_0_3.npz"
MIXED_FILE = "run_mixed_0_3.npz"
LINEAR_FILE = "run_linear_0_3.npz"
ASK_TELL_FILE = "ask_tell_0_3.npz"

# Three teeth counts whose product is nearest to a target, of 40 ** 3 designs.
TEETH = hsia.Problem(
    hsia.Integer(11, 50, shape=3),
    lambda x, target: abs(x.prod() - target) + x.sum() / 1000,
    lambda x, target: {"order": x[:-1] - x[1:]},
)
TEETH_OPTIMUM = min(
    abs(a * b * c - 20011) + (a + b + c) / 1000
    for a, b, c in itertools.combinations_with_replacement(range(11, 51), 3)
)


def run_every_design(checkpoint, callback):
    result = hsia.run(TEETH, jax.random.key(1), 20011.0, checkpoint=checkpoint, callback=callback)
    return jax.device_get(result)


def run_mixed(checkpoint, callback):
    """With so few discrete choices that each of them is solved."""
    result = hsia.run(BARS, jax.random.key(2), 40.0, checkpoint=checkpoint, callback=callback)
    return jax.device_get(result)


# Twenty plants of 10 units each, at prices 1 to 20 and a fee of 0.5. The cheapest four meet a need
# of 35, for 10 + 20 + 30 + 20 + 2.
PLANTS = hsia.Problem(
    {"open": hsia.Binary(shape=20), "made": hsia.Real(0.0, 10.0, shape=20)},
    lambda x, need: np.arange(1.0, 21) @ x["made"] + 0.5 * x["open"].sum(),
    lambda x, need: {"need": need - x["made"].sum(), "link": x["made"] - 10 * x["open"]},
)
PLANTS_OPTIMUM = 82.0


def run_linear(checkpoint, callback):
    """A linear model, which this release searched with swarms."""
    result = hsia.run(PLANTS, jax.random.key(3), 35.0, checkpoint=checkpoint, callback=callback)
    return jax.device_get(result)


UNASKED = {"fins": 20, "rows": 21}
SINK_OPTIMUM = {"fins": 30, "rows": 30}


def open_ask_tell(checkpoint):
    sizes = {"fins": hsia.Integer(1, 50), "rows": hsia.Integer(1, 50)}
    return hsia.AskTell(sizes, jax.random.key(4), maximize=True, checkpoint=checkpoint, budget=300)


def tell(search, designs):
    limits = [{"parts": x["fins"] + x["rows"] - 60} for x in designs]
    search.tell([x["fins"] * x["rows"] for x in designs], limits, designs=designs)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    runs = {EVERY_DESIGN_FILE: run_every_design, MIXED_FILE: run_mixed, LINEAR_FILE: run_linear}
    if any((folder / name).exists() for name in (*runs, ASK_TELL_FILE)):
        sys.exit(f"{folder} has the files already, and they must not be written again.")
    for name, run in runs.items():
        run(folder / name, lambda progress: progress.step >= 10)
        deflate(folder / name)
    search = open_ask_tell(folder / ASK_TELL_FILE)
    tell(search, search.ask())
    tell(search, [UNASKED])
    tell(search, search.ask())
