"""A batch goes to the threads in parts, since Ctrl-C has to wait for those that are under way."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hsia_jax as hsia
from hsia_jax import Binary, Integer, Problem, Real
from hsia_jax.execution import threads

from .helpers import KEY, assert_same_bits

VALUES = np.sqrt(np.arange(1.0, 61))
LINEAR = Problem(Binary(shape=60), lambda x, _: -VALUES @ x, lambda x, room: x.sum() - room)
COSTLY = Problem(LINEAR.variables, lambda x, _: jnp.sin(VALUES @ x), LINEAR.inequalities)
SMALL = Problem([Integer(1, 9), Real(1, 9)], lambda x, load: (x[0] * x[1] ** 2 - load) ** 2)


@pytest.mark.parametrize(
    ("problem", "shape", "parts"),
    [(LINEAR, (4096,), 2048), (COSTLY, (4096,), 4096), (LINEAR, (512, 8), 512)],
)
def test_costly_instances_go_a_few_at_a_time(monkeypatch, problem, shape, parts):
    def interrupt(program, calls, count):
        raise KeyboardInterrupt(len(calls))

    monkeypatch.setattr(hsia.solver.threads, "call_at_once", interrupt)
    solve = functools.partial(hsia.solve, problem, KEY)
    for _ in shape:
        solve = jax.vmap(solve)
    with pytest.raises(KeyboardInterrupt) as raised:
        solve(jnp.linspace(5, 50, 4096).reshape(shape))
    assert raised.value.args == (parts,)


def test_instances_that_share_blocks_stay_together():
    assert threads.parts_for(130, 1e12, 1, share_blocks=True) == 4
    assert threads.parts_for(130, 1e12, 1, share_blocks=False) == 130


@pytest.mark.parametrize("axis", [0, 1])
def test_thousands_of_parts_are_joined_in_order(axis):
    rows = np.arange(3 * 8401).reshape(8401, 3)
    parts = [np.moveaxis(np.asarray(part), 0, axis) for part in threads.cut(rows, 4300)]
    assert len(parts) == 4201
    np.testing.assert_array_equal(threads.join(parts, 8401, axis), np.moveaxis(rows, 0, axis))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "count", "options"),
    [
        (SMALL, 130, {"swarms": 2, "steps": 5, "method": hsia.Classic()}),
        (LINEAR, 7, {}),
        (COSTLY, 5, {}),
    ],
)
def test_a_batch_in_parts_gives_the_same_bits(monkeypatch, problem, count, options):
    batch = jax.vmap(functools.partial(hsia.solve, problem, KEY, **options))
    args = jnp.linspace(5, 50, count)
    whole = jax.jit(batch)(args)
    for name, value in {"_LEAST_MOVES": 1, "_LEAST_SWARMS": 1, "_PART_WORK": 1}.items():
        monkeypatch.setattr(threads, name, value)
    assert_same_bits(whole, batch(args))
