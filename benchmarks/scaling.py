"""How time and memory grow. Each measure runs in a fresh process, on one core unless it says so."""

import itertools
import json
import resource
import subprocess
import sys
import tempfile
from functools import partial

from .common import (
    least_of_rounds,
    least_times,
    parser,
    progress,
    publish,
    some,
    timed,
    use_cores,
)

_PAPER = some(("gear_train", "pressure_vessel", "coil_spring", "pressure_vessel_thin"))


def _solver(name="pressure_vessel", **options):
    import jax

    import hsia_jax as hsia
    from hsia_jax import problems

    def solve(key=None, args=None):
        key = jax.random.key(0) if key is None else key
        return hsia.solve(getattr(problems, name), key, args, **options)

    return solve


def _growth(*solvers):
    """The ratios of successive warm times, and the compile times."""
    firsts, warm = [timed(solver)[0] for solver in solvers], least_times(*solvers, repeats=4)
    ratios = " and ".join(f"{b / a:.1f}" for a, b in itertools.pairwise(warm))
    compiling = ", ".join(f"{f - w:.1f}" for f, w in zip(firsts, warm, strict=True))
    return f"{ratios} times the time; compiling {compiling} s"


def callers_vmap():
    import jax

    keys = jax.random.split(jax.random.key(0), 512)
    mapped = jax.jit(jax.vmap(_solver(swarms=1, steps=300)))
    theirs, ours = least_times(lambda: mapped(keys), _solver(swarms=512, steps=300), repeats=9)
    return f"{theirs / ours:.2f} times"


def gradient():
    import jax

    def cost(volume):
        return _solver()(args={"volume": volume}).objective

    both, value = jax.jit(jax.value_and_grad(cost)), jax.jit(cost)
    with_gradient, without = least_times(lambda: both(1.3e6), lambda: value(1.3e6), repeats=40)
    return f"{with_gradient / without:.2f} times"


def more_swarms():
    return _growth(*(_solver(swarms=swarms, steps=100) for swarms in (2048, 20_480)))


def more_steps():
    return _growth(*(_solver(swarms=256, steps=steps) for steps in (200, 2000)))


def more_variables():
    import jax
    import jax.numpy as jnp

    import hsia_jax as hsia

    def solver(size):
        problem = hsia.Problem(
            hsia.Real(-5, 5, shape=size),
            lambda x, _: jnp.sum((x - jnp.linspace(-1, 2, size)) ** 2),
            lambda x, _: jnp.sum(x),
        )
        return lambda: hsia.solve(problem, jax.random.key(0), swarms=64, steps=200)

    return _growth(*map(solver, (10, 100, 1000)))


def large_batch():
    return least_times(_solver(swarms=8192, steps=200), repeats=5)[0]


def large_vmap():
    import jax

    keys, mapped = jax.random.split(jax.random.key(0), 2048), jax.vmap(_solver(swarms=4, steps=200))
    return least_times(lambda: mapped(keys), repeats=5)[0]


def million_swarms():
    seconds, _ = timed(_solver("coil_spring", swarms=10**6, steps=50))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return f"{peak / 1e9:.2f} GB at the peak, {seconds:.0f} s"


def first_call(name, cache=None):
    import jax

    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return timed(_solver(name), jax.random.key(0))[0]


def _apart(measure, *arguments, cores=1):
    command = [sys.executable, "-m", "benchmarks.scaling", "--cores", str(cores), "--only"]
    command += [measure.__name__, *arguments]
    value = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    progress(measure.__name__, *arguments, cores, value)
    return value


def _gain_of_two_cores(measure):
    one, two = least_of_rounds([partial(_apart, measure, cores=n) for n in (1, 2)], 2)
    return f"{one / two:.2f} times as fast"


def _first_calls():
    """A row for each setting, with a figure for each paper case."""
    with tempfile.TemporaryDirectory() as cache:
        settings = {
            "one core": lambda name: _apart(first_call, name),
            "two cores": lambda name: _apart(first_call, name, cores=2),
            "one core, cached on disk": lambda name: _apart(first_call, name, cache),
        }
        calls = [partial(call, name) for call in settings.values() for name in _PAPER]
        seconds = iter(least_of_rounds(calls, 2))
    return [[setting, *(f"{next(seconds):.1f}" for _ in _PAPER)] for setting in settings]


def main():
    options = parser(__doc__)
    options.add_argument("--only", nargs="+", help="run one measure in this process")
    options.add_argument("--cores", type=int, default=1)
    options = options.parse_args()
    if options.only:
        use_cores(options.cores)
        print(json.dumps(globals()[options.only[0]](*options.only[1:])))
        return
    measures = {
        "`vmap(solve)` over 512 keys, against `swarms=512`": (_apart, callers_vmap),
        "`value_and_grad`, against the solve alone": (_apart, gradient),
        "2,048 to 20,480 swarms": (_apart, more_swarms),
        "200 to 2,000 steps": (_apart, more_steps),
        "10 to 100 to 1,000 variables": (_apart, more_variables),
        "two cores against one, 8,192 swarms": (_gain_of_two_cores, large_batch),
        "the same, as `vmap` over 2,048 keys with 4 swarms each": (_gain_of_two_cores, large_vmap),
        "1,000,000 swarms of the spring, 50 steps, two cores": (
            partial(_apart, cores=2),
            million_swarms,
        ),
    }
    rows = [[name, take(measure)] for name, (take, measure) in some(measures).items()]
    publish("scaling", ["measure", "result"], rows, options.write)
    publish("first call", ["seconds", *_PAPER], _first_calls(), options.write)


if __name__ == "__main__":
    main()
