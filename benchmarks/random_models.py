"""The flags of a result on small random models, judged by NumPy enumeration and differences.

A model has two discrete variables of any kinds, and may have a real one. Its objective and its two
limits each add up smooth, kinked, stepped or partly undefined functions of random sums, and have
a scale from 1e-6 to 1e6. The numbers are `args`, so that one compilation serves many instances.
"""

import collections
import itertools

import jax
import jax.numpy as jnp
import numpy as np

import hsia_jax as hsia

from .common import parser, progress, publish, sized

ROWS, TERMS, FEATURES = 3, 2, 3
# These are exact in float32, so that a design reads back as the model saw it.
SIZES, RATINGS = np.array([0.25, 0.5, 1.125, 2.375]), np.array([1.75, -0.375, 0.875])
PAIRS = np.array([1.0, -0.5])
# Each kind of variable, all its values, and the number that the model makes of one.
DISCRETE = {
    "integer": (hsia.Integer(-2, 6), np.arange(-2.0, 7), lambda x: x / 2),
    "binary": (hsia.Binary(shape=2), list(np.ndindex(2, 2)), lambda x: x @ PAIRS),
    "catalogue": (hsia.Discrete(SIZES), SIZES, lambda x: x),
    "table": (
        hsia.Choice({name: {"rating": x} for name, x in zip("abc", RATINGS, strict=True)}),
        [{"rating": x} for x in RATINGS],
        lambda x: x["rating"],
    ),
    "order": (
        hsia.Permutation(3),
        list(itertools.permutations(range(3))),
        lambda x: x @ RATINGS / 2,
    ),
    "subset": (
        hsia.Subset(4, 2),
        list(itertools.combinations(range(4), 2)),
        lambda x: x @ SIZES[:2],
    ),
}
LOW, HIGH = 0.1, 4.0
REALS = {"no real": [], "real": [hsia.Real(LOW, HIGH)], "log": [hsia.Real(LOW, HIGH, log=True)]}
PIECEWISE = {
    "line": lambda v, xp: v,
    "abs": lambda v, xp: xp.abs(v),
    "clip": lambda v, xp: xp.clip(v, -1, 0.5),
    "fee": lambda v, xp: xp.where(v > 0, 1 + v, 0),
    "cummax": lambda v, xp: xp.maximum.accumulate(xp.stack([v, -2 * v]))[1],
}
SHAPES = PIECEWISE | {
    "square": lambda v, xp: v**2,
    "sine": lambda v, xp: xp.sin(2 * v),
    "root": lambda v, xp: xp.sqrt(v + 1),
    "logarithm": lambda v, xp: -xp.log(v + 2) + v,
    "median": lambda v, xp: xp.sort(xp.stack([v, -v, v / 3 + 0.5]), axis=0)[1],
}
KINDS = ("false feasible", "false status", "false bound", "false certainty", "false slope")
_STEP = 1e-5  # of the differences


class RandomModel:
    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        self.kinds = [DISCRETE[name] for name in rng.choice(list(DISCRETE), 2)]
        self.reals = list(REALS.values())[seed % len(REALS)]
        self.shapes = rng.choice(list(SHAPES if seed % 2 else PIECEWISE), (ROWS, TERMS))
        variables = [*(variable for variable, *_ in self.kinds), *self.reals]
        self.problem = hsia.Problem(variables, self._model)

    def _features(self, x):
        return [number(value) for (*_, number), value in zip(self.kinds, x, strict=False)]

    def _values(self, features, args, xp):
        def term(row, place):
            *slopes, shift, weight = args["terms"][row, place]
            total = shift + sum(a * b for a, b in zip(slopes, features, strict=False))
            return weight * SHAPES[self.shapes[row, place]](total, xp)

        sums = (sum(term(row, place) for place in range(TERMS)) for row in range(ROWS))
        return [args["scales"][row] * (x - 0.5 * bool(row)) for row, x in enumerate(sums)]

    def _model(self, x, args):
        objective, *limits = self._values([*self._features(x), *x[2:]], args, jnp)
        return hsia.Evaluation(objective, limits)

    def draw(self, count):
        terms = self.rng.normal(size=(count, ROWS, TERMS, FEATURES + 2))
        scales = 10 ** self.rng.uniform(-6, 6, (count, ROWS))
        return {"terms": np.float32(terms), "scales": np.float32(scales)}

    def _scores(self, features, reals, args):
        """The objective at each of the reals, or infinity where a limit is broken at all."""
        objective, *limits = self._values([*features, *[reals] * len(self.reals)], args, np)
        is_met = np.all(np.array(limits) <= 0, 0) & np.isfinite(objective)
        return np.where(is_met, objective, np.inf)

    def best_on_a_grid(self, args):
        reals = np.linspace(LOW, HIGH, 2000)
        listed = [[x if type(x) is dict else np.array(x) for x in own] for _, own, _ in self.kinds]
        designs = itertools.product(*listed)
        return min(self._scores(self._features(x), reals, args).min() for x in designs)

    def _best_near(self, x, args):
        centre, reach = (x[2] if self.reals else 0), 1e-2
        for _ in range(6):
            reals = np.clip(centre + np.linspace(-reach, reach, 201), LOW, HIGH)
            scores = np.atleast_1d(self._scores(self._features(x), reals, args))
            centre, reach = reals[scores.argmin()], reach / 50
        return scores.min()

    def slopes(self, x, args, change):
        """The two one-sided slopes of the local optimum, with the discrete values held."""
        moved = (args | {"terms": args["terms"] + t * change} for t in (-_STEP, 0, _STEP))
        return np.diff([self._best_near(x, own) for own in moved]) / _STEP

    def lies(self, result, slope, args, change):
        """For each kind of fault, whether the result has it."""
        x = jax.tree.map(np.float64, result.x)
        objective, *limits = self._values([*self._features(x), *x[2:]], args, np)
        best, unit = self.best_on_a_grid(args), args["scales"][0]
        allowed = 1e-4 * (abs(best) if best < np.inf else 0) + 1e-5 * unit
        is_met = np.isfinite(objective) and np.all(np.array(limits) <= 1.001e-6)
        is_sure = result.exhaustive or result.gap <= 1e-5
        sides = self.slopes(x, args, change) if result.differentiable else slope
        flags = (
            result.feasible and not is_met,
            result.feasible != (result.status == hsia.Status.SUCCESS),
            result.bound > best + allowed,
            is_sure and best < (objective - allowed if result.feasible else np.inf),
            not np.allclose(sides, slope, 2e-2, 1e-3 * unit),
        )
        return dict(zip(KINDS, flags, strict=True))


def faults(seed, count):
    """The numbers of the instances that have each kind of fault, and how many made each claim."""
    model = RandomModel(seed)
    args = model.draw(count)
    change = model.rng.normal(size=args["terms"].shape[1:])

    def solved(along, args):
        args = args | {"terms": args["terms"] + along * change}
        result = hsia.solve(model.problem, jax.random.key(0), args)
        return result.objective, result

    batch = jax.vmap(jax.grad(solved, has_aux=True), (None, 0))
    slopes, results = jax.device_get(batch(0.0, args))
    found = collections.defaultdict(list)
    for number in range(count):
        result = jax.tree.map(lambda leaf, i=number: leaf[i], results)
        own = {name: np.float64(x[number]) for name, x in args.items()}
        with np.errstate(all="ignore"):
            lies = model.lies(result, slopes[number], own, change)
        for kind in filter(lies.get, lies):
            found[kind].append(number)
    claims = (results.feasible, results.feasible | True, results.bound > -np.inf)
    claims += (results.exhaustive | (results.gap <= 1e-5), results.differentiable)
    return dict(found), np.sum(claims, 1)


def main():
    options = parser(__doc__)
    options.add_argument("--formulas", type=int, default=sized(12, 1))
    options.add_argument("--instances", type=int, default=sized(100, 2))
    options = options.parse_args()
    wrong, claimed = collections.Counter(), 0
    for seed in range(options.formulas):
        found, claims = faults(seed, options.instances)
        wrong.update({kind: len(numbers) for kind, numbers in found.items()})
        claimed += claims
        progress(seed, claims, found)
        jax.clear_caches()
    rows = [["claims", *(f"{count:,}" for count in claimed)], ["wrong", *(wrong[k] for k in KINDS)]]
    header = ["", *(kind.removeprefix("false ") for kind in KINDS)]
    publish("random models", header, rows, options.write)


if __name__ == "__main__":
    main()
