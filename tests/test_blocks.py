"""The memory that a batch holds, and the blocks that its derivatives run in."""

import functools
import types
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hsia_jax as hsia
from benchmarks.cases.batches import FAMILIES
from benchmarks.gpu_forms import bytes_held, estimated
from hsia_jax.execution import memory
from hsia_jax.xla.devices.blocked import in_blocks

from .helpers import KEY

OPTIMISED = True  # what XLA stores depends on it
ROWS = np.random.default_rng(0).normal(size=(20, 40))
BOWL = hsia.Problem(
    hsia.Real(-2, 2, shape=40), lambda x, c: jnp.sum((x - c) ** 2 + x**4), lambda x, _: ROWS @ x - 1
)


def spread(x, scale):
    return jnp.sum(jnp.sin(scale * jnp.outer(x, x)) @ jnp.outer(x, x), 0)


@pytest.mark.parametrize(
    "transform",
    [lambda f: f, jax.jacfwd, lambda f: jax.jacrev(f, (0, 1)), jax.hessian],
    ids=["value", "jvp", "vjp", "second"],
)
def test_blocks_change_no_derivative(transform):
    rows = np.random.default_rng(0).normal(size=(7, 3))
    blocked, plain = (
        jax.jit(jax.vmap(transform(f), (0, None)))
        for f in (functools.partial(in_blocks, 300, spread), spread)
    )
    assert "scan" in str(blocked.trace(rows, 0.5).jaxpr)
    close = functools.partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-4)
    jax.tree.map(close, blocked(rows, 0.5), plain(rows, 0.5))


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["jvp", "vjp"])
def test_the_derivatives_of_a_large_batch_hold_little(mode):
    def total(centre):
        return hsia.solve(BOWL, KEY, centre, swarms=1, steps=5).x.sum()

    slope = jax.grad(total) if mode == "vjp" else lambda c: jax.jvp(total, (c,), (c,))[1]
    centres = jax.ShapeDtypeStruct((100_000, 40), "float32")
    assert bytes_held(jax.jit(jax.vmap(slope)).lower(centres).compile()) < 0.5e9


@pytest.mark.slow
@pytest.mark.parametrize("name", ["crew", "suppliers", "wall", "polish", "history"])
def test_the_estimate_is_never_under_and_at_most_twice_over(name):
    """The first three are an enumeration, branch and bound, and rounds of swarms."""
    problem, shape, options = BOWL, (40,), {"swarms": 2, "steps": 5}
    if name == "history":
        options = {"method": hsia.Classic(), "swarms": 2, "steps": 500, "history": True}
    elif family := FAMILIES.get(name):
        problem, shape, options = family.problem, family.draw(np.random.default_rng(0)).shape, {}
    solve_all = jax.jit(jax.vmap(functools.partial(hsia.solve, problem, KEY, **options)))
    with estimated(on_cpu=True) as sizes:
        lowered = solve_all.lower(jax.ShapeDtypeStruct((20_000, *shape), "float32"))
    assert 1 <= max(sizes) / bytes_held(lowered.compile()) <= 2


@pytest.mark.slow
def test_a_gpus_block_follows_its_memory():
    def most_needed(limit):
        card = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": limit})
        solve = functools.partial(hsia.solve, BOWL, KEY, swarms=2, steps=5)
        jax.clear_caches()
        with mock.patch.object(memory, "_card", lambda: card), estimated(on_cpu=False) as sizes:
            traced = jax.jit(jax.vmap(solve)).trace(jax.ShapeDtypeStruct((50_000, 40), "float32"))
            traced.lower(lowering_platforms=("cuda",))
        return max(sizes)

    assert most_needed(2e9) < 2e9 < 6e9 < most_needed(24e9) < 24e9
    with pytest.raises(MemoryError, match=r"may use 0\.1 GB"):
        most_needed(1e8)
