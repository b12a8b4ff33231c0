"""Branch and bound on random linear models, each judged against HiGHS.

The models have switches with a big M, equalities and kinks. Ours are also rescaled by up to so many
decades in each row and real variable, while HiGHS gets them as they were drawn.
"""

import collections
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import hsia_jax as hsia

from .cases.linear import highs
from .common import parser, publish, sized, some

SWITCHES, COUNTS, REALS, LIMITS, EQUALITIES, KINKS = 6, 4, 6, 7, 2, 3
SIZE = SWITCHES + COUNTS + REALS
MOST = np.repeat([1, 7, 10], [SWITCHES, COUNTS, REALS])
REACH = 1e3  # of any kink's argument


@dataclasses.dataclass
class RandomModels:
    seed: int
    decades: float

    def __post_init__(self):
        self.rng = np.random.default_rng(self.seed)
        self.units = self._scales(REALS)
        variables = [
            hsia.Binary(shape=SWITCHES),
            hsia.Integer(0, 7, shape=COUNTS),
            hsia.Real(0, 10 * self.units),
        ]
        self.problem = hsia.Problem(variables, self._model)

    def _scales(self, *shape):
        return 10 ** self.rng.uniform(-self.decades, self.decades, shape)

    def _model(self, x, args):
        switches, reals = x[0], x[2] / self.units
        x = jnp.concatenate([switches, x[1], reals])
        values = args["rows"] @ x - args["sides"]
        limits, equalities, kinks = jnp.split(values, [LIMITS, LIMITS + EQUALITIES])
        cost = args["cost"] @ x + args["slopes"] @ jnp.maximum(kinks, 0)
        sizes = args["sizes"]
        links = reals - args["big"] * switches
        return hsia.Evaluation(
            sizes[0] * cost,
            [sizes[1:-EQUALITIES] * limits, links],
            sizes[-EQUALITIES:] * equalities,
        )

    def draw(self):
        """Half of them have whole numbers, and so many ties. Some have no feasible design."""
        rng, count = self.rng, LIMITS + EQUALITIES + KINKS
        digits = rng.choice([0, 6])
        rows = np.round(rng.normal(0, 3, (count, SIZE)), digits)
        rows *= rng.random(rows.shape) < rng.uniform(0.15, 1)
        design = rng.integers(0, MOST + 1)
        design[-REALS:] *= design[:SWITCHES]
        slack = np.round(rng.uniform(rng.choice([0, 0, -6]), 8, count), digits)
        slack[LIMITS:-KINKS] = 0
        return {
            "rows": rows,
            "sides": rows @ design + slack,
            "cost": np.round(rng.normal(0, 3, SIZE), digits),
            "slopes": np.round(rng.normal(0, 1, KINKS), digits),
            "big": 10 ** rng.uniform(1, 3 + self.decades, SWITCHES),
            "sizes": self._scales(1 + LIMITS + EQUALITIES),
        }

    def optimum(self, args):
        """Each kink is a positive and a negative part, with a switch between them."""
        same, none = np.eye(KINKS), np.zeros((KINKS, KINKS))
        parts = np.r_[np.zeros((LIMITS + EQUALITIES, 3 * KINKS)), np.c_[-same, same, none]]
        links = np.c_[-10 * np.eye(SWITCHES), np.zeros((SWITCHES, COUNTS)), np.eye(REALS)]
        sides = np.block([[same, none, -REACH * same], [none, same, REACH * same]])
        rows = np.r_[
            np.c_[args["rows"], parts],
            np.pad(links, ((0, 0), (0, 3 * KINKS))),
            np.pad(sides, ((0, 0), (SIZE, 0))),
        ]
        high = np.r_[args["sides"], np.zeros(SWITCHES + KINKS), np.full(KINKS, REACH)]
        place = np.arange(len(high))
        low = np.where((place >= LIMITS) & (place < len(parts)), high, -np.inf)
        cost = np.r_[args["cost"], args["slopes"], np.zeros(2 * KINKS)]
        most = np.r_[MOST, np.repeat([REACH, REACH, 1], KINKS)]
        whole = np.repeat([1, 0, 1], [SWITCHES + COUNTS, REALS + 2 * KINKS, KINKS])
        return highs(cost, rows, low, high, most, whole, gap=1e-8)


def faults(models, count):
    """The numbers of the instances that have each kind of fault."""
    draws = [models.draw() for _ in range(count)]
    args = jax.tree.map(lambda *leaves: np.array(leaves), *draws)
    results = jax.vmap(lambda args: hsia.solve(models.problem, jax.random.key(0), args))(args)
    found = collections.defaultdict(list)
    for number, draw in enumerate(draws):
        right, unit = models.optimum(draw), draw["sizes"][0]
        allowed = 2e-5 * abs(right) + 1e-4
        objective = results.objective[number] / unit if results.feasible[number] else np.inf
        kinds = {
            "false bound": results.bound[number] / unit > right + allowed,
            "not optimal": objective > right + allowed,
            "not settled": not results.settled[number],
        }
        for kind in filter(kinds.get, kinds):
            found[kind].append(number)
    return dict(found)


def main():
    options = parser(__doc__)
    options.add_argument("--instances", type=int, default=sized(500, 2))
    options = options.parse_args()
    jax.config.update("jax_enable_x64", True)
    kinds, rows = ("false bound", "not optimal", "not settled"), []
    for decades in some((0, 3, 6)):
        found = faults(RandomModels(100 + decades, decades), options.instances)
        rows.append(
            [decades, f"{options.instances:,}", *(len(found.get(kind, ())) for kind in kinds)]
        )
    publish("random linear", ["decades", "models", *kinds], rows, options.write)


if __name__ == "__main__":
    main()
