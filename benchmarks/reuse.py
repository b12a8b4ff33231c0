"""What an edit of a number costs, and what a process keeps of the problems that it has solved."""

import functools
from pathlib import Path
from unittest import mock

from .common import least_times, parser, progress, publish, sized, some, timed, use_cores


def _held():
    """This process's resident megabytes and memory mappings, on Linux."""
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    mappings = Path("/proc/self/maps").read_text().count("\n")
    return f"{pages * 4096 / 1e6:,.0f} MB in {mappings:,} mappings"


def _written_out():
    """A polynomial of 100 scalar terms in ten variables, each with its own two numbers."""
    import numpy as np

    import hsia_jax as hsia

    numbers = np.random.default_rng(0).uniform(0.5, 1.5, (100, 2)).tolist()

    def objective(x, _):
        return sum(a * (x[i % 10] * x[i // 10] - b) ** 2 for i, (a, b) in enumerate(numbers))

    return hsia.Problem([hsia.Real(0.0, 2.0)] * 10, objective)


def _against_fixed_numbers(build):
    """The warm time of a batch, against that with its scalars folded into the code.

    `build` must make the problem from new functions, since ones that were seen are not read again.
    """
    import jax

    import hsia_jax as hsia
    from hsia_jax.xla.reuse import outline

    keys = jax.random.split(jax.random.key(0), sized(256, 2))

    def lowered():
        return jax.jit(jax.vmap(functools.partial(hsia.solve, build()))).lower(keys)

    editable = lowered()
    with mock.patch.object(outline, "_stays", lambda _, __, x: outline._is_literal(x)):
        fixed = lowered()
    assert fixed.as_text() != editable.as_text(), "no number was folded"
    warm = least_times(*(functools.partial(x.compile(), keys) for x in (editable, fixed)))
    return warm[0] / warm[1]


def main():
    write = parser(__doc__).parse_args().write
    use_cores(1)
    import jax

    import hsia_jax as hsia
    from hsia_jax import problems
    from hsia_jax.xla.reuse.programs import KEPT

    key = jax.random.key(0)

    def edited(problem, factor):
        return hsia.Problem(
            problem.variables,
            lambda x, args: factor * problem.objective(x, args),
            problem.inequalities,
        )

    shares = []
    for name in some(("gear_train", "pressure_vessel", "coil_spring")):
        problem = getattr(problems, name)
        first, *later = (timed(hsia.solve, edited(problem, 1.0 + i), key)[0] for i in range(6))
        again = sorted(later)[2]
        progress(name, f"{first:.1f} s, then {1e3 * again:.0f} ms")
        shares.append(f"1 / {first / again:.0f} ({name})")

    def power(exponent):
        problem = hsia.Problem(hsia.Integer(1, 99), lambda n, _: n**exponent)
        return hsia.solve(problem, key)

    def after(solve, counts):
        for i in range(1, counts[-1] + 1):
            jax.block_until_ready(solve(i))
            if i in counts:
                yield f"after {i}, {_held()}"

    vessels = after(
        lambda i: hsia.solve(edited(problems.pressure_vessel, 1 + i / 9), key),
        sized((50, 500), (1, 2)),
    )
    rows = [
        ["a call after an edit, against the first", "; ".join(shares)],
        ["memory, with problems of one structure", "; ".join(vessels)],
        [
            "memory, with a new structure each time",
            "; ".join(after(power, sized((KEPT, 3 * KEPT), (1, 2)))),
        ],
    ]
    builds = {
        "pressure_vessel": lambda: edited(problems.pressure_vessel, 1.0),
        "a sum of 100 scalar terms": _written_out,
    }
    costs = (f"{_against_fixed_numbers(x):.2f} times ({name})" for name, x in some(builds).items())
    rows.append(["a warm batch, against one with fixed numbers", "; ".join(costs)])
    publish("edits", ["measure", "result"], rows, write)


if __name__ == "__main__":
    main()
