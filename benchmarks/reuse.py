"""What an edit of a number costs, and what a process keeps of the problems that it has solved."""

from pathlib import Path

from .common import parser, progress, publish, timed, use_cores


def _held():
    """This process's resident megabytes and memory mappings, on Linux."""
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    mappings = Path("/proc/self/maps").read_text().count("\n")
    return f"{pages * 4096 / 1e6:,.0f} MB in {mappings:,} mappings"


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
    for name in ("gear_train", "pressure_vessel", "coil_spring"):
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
        lambda i: hsia.solve(edited(problems.pressure_vessel, 1 + i / 9), key), (50, 500)
    )
    rows = [
        ["a call after an edit, against the first", "; ".join(shares)],
        ["memory, with problems of one structure", "; ".join(vessels)],
        ["memory, with a new structure each time", "; ".join(after(power, (KEPT, 3 * KEPT)))],
    ]
    publish("edits", ["measure", "result"], rows, write)


if __name__ == "__main__":
    main()
