"""What a CPU is given to compile computes what was traced, and does no work twice."""

import shutil

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
from jax import lax

from hsia_jax.xla.jaxprs import primitives
from hsia_jax.xla.legacy.simplify import simplified
from hsia_jax.xla.stages import as_kernels, end_stage
from hsia_jax.xla.staging import when

from .helpers import ROOT, python

pytestmark = pytest.mark.skipif(jaxlib.__version__ != "0.10.2", reason="it is for that version")
OPTIMISED = True  # a wrong kernel aborts the process, and only in the optimising compiler
X = np.random.default_rng(0).uniform(0.5, 2, (5, 3))
TABLE = np.random.default_rng(1).normal(size=700)


def nested_loops(x):
    def outer(total, row):
        def inner(i, held):
            return (
                held * 0.9 + jnp.exp(x[0]) * row[i] + jnp.broadcast_to(x.sum(), 3) + x.T @ x[:, 0]
            )

        total = lax.fori_loop(0, 3, inner, total)
        return total, total.sum()

    return lax.scan(outer, jnp.zeros(3), x)


def loop_that_nothing_changes(x):
    def root(a):
        return lax.while_loop(lambda r: jnp.abs(r * r - a) > 1e-5, lambda r: (r + a / r) / 2, 1.0)

    return lax.fori_loop(0, 4, lambda i, held: held + root(x[0, 0]) * x[i], x[0])


def long_chain_of_constants(x):
    def step(_, held):
        constant = jnp.float64(1)
        for _ in range(1200):
            constant = jnp.sin(constant) + constant / 2
        return held * constant + jnp.cos(jnp.arange(3.0))

    return lax.fori_loop(0, 3, step, x)


def opaque_parts(x):
    def step(held, row):
        held = lax.cond(row[0] > 1, lambda: held.at[1].add(x[2, 2]), lambda: jnp.sort(held))
        return held + jnp.linalg.solve(x[:3] + 3 * jnp.eye(3), row), None

    return lax.scan(step, lax.scan(step, x[0], x)[0], x, reverse=True)[0]


def empty_and_unread_operands(x):
    nothing = jnp.sort(x[:0], 0)
    unread = jnp.sort(x, 0)
    held = lax.fori_loop(0, 9, lambda i, c: (c[0] + 1, c[1] * 1.1 + nothing.sum()), (nothing, x))[1]
    for _ in range(12):
        held = jnp.tanh(held) + jnp.where(np.zeros((5, 3), bool), unread, x)
    return held


def stages_and_tables(x):
    def block(row):
        first = end_stage(jnp.asarray(TABLE)[(100 * row).astype(int)] + jnp.sum(TABLE * x[0, 0]))
        return lax.fori_loop(0, 5, lambda i, held: jnp.sin(held) + row, first)

    return lax.map(block, x)


def keys_and_references(x):
    def step(i, held):
        cell = jax.new_ref(held)
        cell[0] += jax.random.uniform(jax.random.fold_in(jax.random.key(0), i), (3,))
        return cell[...] + jax.random.normal(jax.random.key(1), (3,))

    return lax.fori_loop(0, 3, step, x)


@pytest.mark.parametrize(
    "function",
    [
        nested_loops,
        loop_that_nothing_changes,
        long_chain_of_constants,
        opaque_parts,
        empty_and_unread_operands,
        stages_and_tables,
        keys_and_references,
    ],
)
def test_kernels_compute_what_jax_does(float64, function):
    found = jax.jit(lambda x: as_kernels(function, x))(X)
    expected = jax.jit(function)(X)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)


def test_kernels_run_outside_jit(float64):
    np.testing.assert_allclose(as_kernels(nested_loops, X)[1], nested_loops(jnp.asarray(X))[1])


def outside_loops(function):
    jaxpr = simplified(jax.make_jaxpr(function)(X)).jaxpr
    return [equation.primitive.name for equation in jaxpr.eqns], primitives(jaxpr)


def test_what_a_loop_leaves_alone_is_computed_once_before_it():
    def twice(x):
        return jnp.exp(x) + lax.fori_loop(0, 3, lambda _, held: held * jnp.exp(x), x)

    assert outside_loops(twice)[0].count("exp") == 1
    assert outside_loops(loop_that_nothing_changes)[0].count("while") == 2


def test_a_branch_keeps_its_work():
    outside, everywhere = outside_loops(lambda x: when(x[0, 0] > 1, lambda y: y + jnp.exp(x), x))
    assert "exp" in everywhere and "exp" not in outside


@pytest.mark.slow
def test_the_library_works_without_these_passes(tmp_path):
    shutil.copytree(
        ROOT / "hsia_jax", tmp_path / "hsia_jax", ignore=shutil.ignore_patterns("legacy")
    )
    program = (
        "import jax, hsia_jax as hsia; from hsia_jax.problems import pressure_vessel as vessel;"
        "print(hsia.__file__, hsia.solve(vessel, jax.random.key(0), swarms=4, steps=50).objective)"
    )
    path, cost = python("-c", program, cwd=tmp_path).stdout.rsplit(maxsplit=1)
    assert path.startswith(str(tmp_path)) and float(cost) == pytest.approx(7198.0054, 1e-5)
