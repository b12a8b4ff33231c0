"""The searches behind the files `data/*_0_2.npz`. Neither they nor the files may change.

Release 0.2 wrote the files, with `python -m tests.released.checkpoints_0_2 tests/data`. The largest
was then deflated, which left each member of the archive as it was.
"""

import math
import sys
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp

import hsia_jax as hsia

DISCRETE_FILE = "run_discrete_0_2.npz"
PERMUTATION_FILE = "run_permutation_0_2.npz"
MIXED_FILE = "run_mixed_0_2.npz"
ASK_TELL_FILE = "ask_tell_0_2.npz"

# The cheapest boxes and crates that hold the load, of 16 * 16 designs.
PACKING = hsia.Problem(
    {"boxes": hsia.Integer(0, 15), "crates": hsia.Integer(0, 15)},
    lambda x, load: 4 * x["boxes"] + 9 * x["crates"],
    lambda x, load: {"load": load - 3 * x["boxes"] - 7 * x["crates"]},
)
PACKING_OPTIMUM = min(
    4 * boxes + 9 * crates
    for boxes in range(16)
    for crates in range(16)
    if 3 * boxes + 7 * crates >= 62
)


def run_discrete(checkpoint, callback):
    """With the default budget, and few enough designs to try them all."""
    result = hsia.run(
        PACKING, jax.random.key(1), 62.0, history=True, checkpoint=checkpoint, callback=callback
    )
    return jax.device_get(result)


# The jobs wait least in all if the shortest go first.
HOURS = [7.0, 2.0, 11.0, 5.0, 1.0, 9.0, 4.0, 12.0, 3.0, 8.0, 6.0, 10.0]
QUEUE = hsia.Problem(
    hsia.Permutation(list("abcdefghijkl")),
    lambda order, args: jnp.array(HOURS)[order] @ jnp.arange(12.0, 0.0, -1.0),
)
QUEUE_OPTIMUM = sum(sum(sorted(HOURS)[:done]) for done in range(1, 13))


def run_permutation(checkpoint, callback):
    """With a fixed budget, and so few particles that the stored orders are not yet the best."""
    result = hsia.run(
        QUEUE,
        jax.random.key(2),
        method=hsia.Adaptive(8),
        swarms=3,
        steps=150,
        history=True,
        checkpoint=checkpoint,
        callback=callback,
    )
    return jax.device_get(result)


# Each of n bars needs an area of 40 / n, so they cost n * (1 + (40 / n) ** 2 / 100) = n + 16 / n.
BARS = hsia.Problem(
    {"area": hsia.Real(1.0, 50.0), "bars": hsia.Integer(1, 9)},
    lambda x, load: hsia.Evaluation(
        x["bars"] * (1 + x["area"] ** 2 / 100),
        {"load": load - x["bars"] * x["area"]},
        outputs={"stress": load / (x["bars"] * x["area"])},
    ),
)
BARS_OPTIMUM = 8.0


def run_mixed(checkpoint, callback):
    """With the default budget, and no history."""
    result = hsia.run(BARS, jax.random.key(3), 40.0, checkpoint=checkpoint, callback=callback)
    return jax.device_get(result)


# With fins + rows at most 60, the product is greatest at 30 by 30.
SINK_OPTIMUM = {"fins": 30, "rows": 30}
# The batch in which the search stopped, as (fins, rows). Every third of them had been told.
BATCH = [
    (1, 44),
    (4, 44),
    (5, 46),
    (9, 30),
    (13, 27),
    (17, 33),
    (28, 25),
    (30, 39),
    (38, 50),
    (43, 42),
    (44, 30),
]


def open_ask_tell(checkpoint):
    return hsia.AskTell(
        {"fins": hsia.Integer(1, 50), "rows": hsia.Integer(1, 50)},
        jax.random.key(4),
        maximize=True,
        method=hsia.Adaptive(12, max_tries=4),
        steps=60,
        checkpoint=checkpoint,
    )


def cooling(x):
    """The simulation fails for seven rows or fewer."""
    if x["rows"] <= 7:
        return math.nan
    parts = x["fins"] + x["rows"]
    return hsia.Evaluation(
        x["fins"] * x["rows"], {"parts": parts - 60}, outputs={"mass": 2 * parts}
    )


def tell(search, designs):
    search.tell([cooling(x) for x in designs], designs=designs)


def deflate(path):
    """The history of a default budget takes a megabyte, nearly all for steps not yet taken."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, contents in members.items():
            archive.writestr(name, contents)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    names = (DISCRETE_FILE, PERMUTATION_FILE, MIXED_FILE, ASK_TELL_FILE)
    if any((folder / name).exists() for name in names):
        sys.exit(f"{folder} has the files already, and they must not be written again.")
    run_discrete(folder / DISCRETE_FILE, lambda progress: progress.step >= 30)
    deflate(folder / DISCRETE_FILE)
    run_permutation(folder / PERMUTATION_FILE, lambda progress: progress.step >= 10)
    run_mixed(folder / MIXED_FILE, lambda progress: progress.step >= 10)
    search = open_ask_tell(folder / ASK_TELL_FILE)
    for _ in range(2):
        tell(search, search.ask())
    batch = search.ask()
    tell(search, batch[::3])
    print("BATCH =", [(x["fins"], x["rows"]) for x in batch])
