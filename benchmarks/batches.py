"""Default solves of whole families in one `vmap`, beside brute force, `milp` and SciPy's DE."""

from . import common

common.use_cores(1)

import functools  # noqa: E402
import itertools  # noqa: E402
import math  # noqa: E402
from statistics import geometric_mean  # noqa: E402

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
from scipy import optimize  # noqa: E402

import hsia_jax as hsia  # noqa: E402
from hsia_jax.variables.numbering import Numbering  # noqa: E402

from .cases.batches import FAMILIES, instances  # noqa: E402
from .gpu_forms import counted  # noqa: E402

_BLOCK = 4096  # designs that brute force evaluates at once
_FOR_PEERS, _FOR_DE, _ON_A_GPU = common.sized((48, 5, 16), (2, 1, 2))  # instances
_GENERATIONS = common.sized(200, 2)


def ours(family, args, optima):
    """Seconds an instance, and the share that is optimal."""
    solve = jax.vmap(functools.partial(hsia.solve, family.problem))
    keys = jax.random.split(jax.random.key(0), len(args))
    common.timed(solve, keys, args)
    seconds, results = common.timed(solve, keys, args)
    x = jax.device_get(results.x)
    designs = ({name: values[i] for name, values in x.items()} for i in range(len(args)))
    return seconds / len(args), np.mean(list(map(family.is_optimal, designs, args, optima)))


def brute_force(family, args):
    """The model under `vmap` on a stored list of every design, a block at a time."""
    designs = family.designs()
    blocks = np.resize(designs, (math.ceil(len(designs) / _BLOCK), _BLOCK, designs.shape[1]))

    def cost(design, args):
        objective, limits, *_ = family.model(dict.fromkeys(family.variables, design), args)
        return objective if limits is None else jnp.where(limits.max() <= 1e-6, objective, jnp.inf)

    @jax.jit
    def least(blocks, args):
        def of_one(args):
            return jax.lax.map(lambda block: jax.vmap(cost, (0, None))(block, args).min(), blocks)

        return jax.lax.map(of_one, args).min(1)

    return common.least_times(functools.partial(least, jnp.asarray(blocks), args))[0] / len(args)


def _as_vector(variables):
    """Bounds, integrality and a decoder. An order or a subset is read from a random key an item."""
    bounds, whole, decoders = [], [], {}
    for name, variable in variables.items():
        count = math.prod(variable.shape)
        is_keyed = isinstance(variable, hsia.Permutation | hsia.Subset)
        ends = (np.broadcast_to(end, count) for end in variable.bounds())
        own = [(0, 1)] * len(variable.labels) if is_keyed else list(zip(*ends, strict=True))
        decoders[name] = (variable, is_keyed, slice(len(bounds), len(bounds) + len(own)))
        bounds += own
        whole += [variable.discrete and not is_keyed] * len(own)

    def value(variable, is_keyed, part, vector):
        if is_keyed:
            return np.argsort(vector[part])[: variable.shape[0]]
        found = vector[part].reshape(variable.shape)
        if isinstance(variable, hsia.Discrete):
            return variable.values[found.astype(int)]
        return found.astype(int) if isinstance(variable, hsia.Choice) else found

    return bounds, whole, lambda vector: {n: value(*d, vector) for n, d in decoders.items()}


def differential_evolution(family, args, optimum):
    """The seconds that it takes, and whether it ends at the optimum."""
    bounds, whole, decode = _as_vector(family.variables)

    def part(index):
        return lambda vector: np.ravel(family.model(decode(vector), args)[index])

    sample = family.model(decode(np.array(bounds)[:, 0]), args)
    limits = [(1, -np.inf, 0), (2, -1e-4, 1e-4)]
    seconds, found = common.timed(
        optimize.differential_evolution,
        lambda vector: part(0)(vector)[0],
        bounds,
        constraints=[
            optimize.NonlinearConstraint(part(i), *ends)
            for i, *ends in limits
            if sample[i] is not None
        ],
        integrality=whole,
        maxiter=_GENERATIONS,
        tol=1e-6,
        polish=False,
        rng=0,
    )
    return seconds, family.is_optimal(decode(found.x), args, optimum)


def speed(options):
    rows, times, ratios, shares = [], [], [], []
    for name, family in common.some(FAMILIES).items():
        args, optima = instances(family, options.instances)
        seconds, share = ours(family, args, optima)
        few = args[:_FOR_PEERS]
        brute = family.designs and brute_force(family, few)
        milp = family.is_linear and common.timed(list, map(family.optimum, few))[0] / len(few)
        each = functools.partial(differential_evolution, family)
        theirs, solved = np.mean(list(itertools.islice(map(each, args, optima), _FOR_DE)), 0)
        peers = (f"{1e3 * time:.2f}" if time else "" for time in (brute, milp))
        size = f"{Numbering.of(family.variables).size:,}"
        rows.append([name, size, f"{1e3 * seconds:.2f}", f"{share:.1%}", *peers])
        rows[-1].append(f"{1e3 * theirs:,.0f} ({solved:.0%})")
        times, ratios, shares = [*times, seconds], [*ratios, theirs], [*shares, share]
        common.progress(*rows[-1])
        jax.clear_caches()
    means = [f"**{1e3 * geometric_mean(times):.2f}**", f"**{min(shares):.1%}**"]
    rows.append(
        [
            "**geometric mean, or least**",
            "",
            *means,
            "",
            "",
            f"**{1e3 * geometric_mean(ratios):.0f}**",
        ]
    )
    header = ["family", "discrete designs", "ms", "optimal", "brute force, ms", "`milp`, ms"]
    common.publish("batches", [*header, "SciPy's DE, ms (optimal)"], rows, options.write)


def reads(options):
    """What the form for a GPU costs, counted on the CPU."""
    counts, ratios = [], []
    for name, family in common.some(FAMILIES).items():
        args, _ = instances(family, _ON_A_GPU)
        solve = functools.partial(hsia.solve, family.problem, jax.random.PRNGKey(0))
        solve_all = jax.vmap(lambda a, solve=solve: solve(a).feasible)
        with jax.enable_x64(True):
            feasible, on_gpu = counted(solve_all, args)
            on_cpu = counted(solve_all, args, on_cpu=True)[1]
        assert np.all(feasible)
        counts, ratios = [*counts, on_gpu.reads], [*ratios, on_gpu.evaluations / on_cpu.evaluations]
        common.progress(name, counts[-1], ratios[-1])
    rows = [
        ["reads", *(f"{count:,.0f}" for count in (*counts, geometric_mean(counts)))],
        ["evaluations, over the CPU's", *(f"{x:.2f}" for x in (*ratios, geometric_mean(ratios)))],
    ]
    header = ["", *FAMILIES, "geometric mean"]
    common.publish("gpu batches", header, rows, options.write, "compiler.md")


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--instances", type=int, default=common.sized(1000, 2))
    measures = {"speed": speed, "reads": reads}
    common.run_measures(parser, measures)


if __name__ == "__main__":
    main()
