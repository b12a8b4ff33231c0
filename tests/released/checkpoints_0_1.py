"""The searches behind the files `data/*_0_1.npz`. Neither they nor the files may change.

Release 0.1 wrote the files, with `python -m tests.released.checkpoints_0_1 tests/data`.
"""

import math
import sys
from pathlib import Path

import jax

import hsia_jax as hsia

CLASSIC_FILE = "run_classic_0_1.npz"
ADAPTIVE_FILE = "run_adaptive_0_1.npz"
ASK_TELL_FILE = "ask_tell_0_1.npz"

# The product is greatest with five rows at a pitch of 2.5, and the lid adds one.
FIELD = hsia.Problem(
    {"lid": hsia.Binary(), "pitch": hsia.Real(0.1, 10.0, log=True), "rows": hsia.Integer(1, 9)},
    lambda x, args: x["rows"] * x["pitch"] + x["lid"],
    lambda x, args: {"fence": x["rows"] + 2 * x["pitch"] - 10},
    maximize=True,
)
FIELD_OPTIMUM = 13.5


def run_classic(checkpoint, callback):
    """In float64, from a known design."""
    with jax.enable_x64(True):
        result = hsia.run(
            FIELD,
            jax.random.key(1),
            method=hsia.Classic(10),
            swarms=3,
            steps=120,
            start={"lid": 0, "pitch": 1.0, "rows": 2},
            history=True,
            checkpoint=checkpoint,
            callback=callback,
        )
    return jax.device_get(result)


# A panel of a given area is cheapest when it is square, 2 by 2. Oak needs a thickness of 2, which
# costs 6, where pine needs 5 and costs 10.
WOODS = {"pine": {"price": 2.0, "strength": 2.0}, "oak": {"price": 3.0, "strength": 5.0}}
PANEL = hsia.Problem(
    {
        "depth": hsia.Real(0.5, 8.0),
        "thickness": hsia.Discrete([1.0, 1.5, 2.0, 3.0, 5.0]),
        "width": hsia.Real(0.5, 8.0),
        "wood": hsia.Choice(WOODS),
    },
    lambda x, args: x["thickness"] * x["wood"]["price"] + x["width"] + x["depth"],
    lambda x, args: {"load": args["load"] - x["thickness"] * x["wood"]["strength"]},
    lambda x, args: {"area": x["width"] * x["depth"] - args["area"]},
)
PANEL_OPTIMUM = 10.0


def run_adaptive(checkpoint, callback):
    """With the default method and budget."""
    args = {"area": 4.0, "load": 9.0}
    result = hsia.run(
        PANEL, jax.random.key(2), args, history=True, checkpoint=checkpoint, callback=callback
    )
    return jax.device_get(result)


# With fins + rows = 24, the product is greatest at 12 by 12, but the width allows ten fins. That
# much copper is too heavy, and the most that is not, 5 by 19, cools less than aluminium.
METALS = ["aluminium", "copper", "steel"]
CONDUCTIVITY = {"aluminium": 3.0, "copper": 4.0, "steel": 1.0}
DENSITY = {"aluminium": 1.0, "copper": 3.0, "steel": 2.0}
SINK_OPTIMUM = {"fins": 10, "metal": "aluminium", "rows": 14}


def open_ask_tell(checkpoint):
    return hsia.AskTell(
        {"fins": hsia.Integer(1, 20), "metal": hsia.Choice(METALS), "rows": hsia.Integer(1, 20)},
        jax.random.key(3),
        cheap_inequalities=lambda x: {"width": x["fins"] - 10},
        checkpoint=checkpoint,
    )


def resistance(x):
    """The simulation fails for two rows or fewer."""
    if x["rows"] <= 2:
        return math.nan
    return 1000 / (x["fins"] * x["rows"] * CONDUCTIVITY[x["metal"]])


def tell(search, designs):
    search.tell(
        [resistance(x) for x in designs],
        inequalities=[{"mass": x["fins"] * x["rows"] * DENSITY[x["metal"]] - 300} for x in designs],
        equalities=[{"parts": x["fins"] + x["rows"] - 24} for x in designs],
    )


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    if any((folder / name).exists() for name in (CLASSIC_FILE, ADAPTIVE_FILE, ASK_TELL_FILE)):
        sys.exit(f"{folder} has the files already, and they must not be written again.")
    run_classic(folder / CLASSIC_FILE, lambda progress: progress.step >= 20)
    run_adaptive(folder / ADAPTIVE_FILE, lambda progress: progress.step >= 10)
    search = open_ask_tell(folder / ASK_TELL_FILE)
    for _ in range(3):
        tell(search, search.ask())
