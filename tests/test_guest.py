"""A solve leaves the process as it found it, and works under the caller's settings."""

import copy
import dataclasses
import pickle
import threading
import types
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hsia_jax as hsia
from hsia_jax import Discrete, Integer, Problem, Real
from hsia_jax.checkpoints.identity import in_order
from hsia_jax.execution import memory, threads
from hsia_jax.xla.devices import platforms

from .helpers import KEY, assert_same_bits, python

TINY = {"swarms": 2, "steps": 10}
WEIGHTS = np.array([0.1, 0.2])


def test_another_thread_sees_nothing_of_the_float64_trace():
    inside, done, seen = threading.Event(), threading.Event(), []

    def limit(x, _):
        total = (x * WEIGHTS).sum()
        if x.dtype == np.float64:
            warnings.warn("issued once already", stacklevel=1)
            inside.set()
            done.wait(60)
        return 1 - total

    filters = list(warnings.filters)
    with ThreadPoolExecutor(1) as pool:
        solving = pool.submit(hsia.solve, Problem(Integer(0, 9), lambda x, _: x, limit), KEY)
        try:
            assert inside.wait(60)
            seen.append(jax.jit(lambda x: x * WEIGHTS)(1.0).dtype)
            with pytest.raises(UserWarning):
                warnings.warn("the user's own", stacklevel=1)
        finally:
            done.set()
        assert solving.result().x == 4
    assert seen == [np.float32] and warnings.filters == filters


@pytest.mark.slow
def test_first_calls_from_several_threads():
    def solve(floor):
        problem = Problem(Real(0, 9), lambda x, _: x, lambda x, _: floor - x * WEIGHTS.sum())
        return hsia.solve(problem, KEY, **TINY).x

    filters, floors = list(warnings.filters), [0.3, 0.6, 0.9, 1.2]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(solve, floors))
    assert_same_bits(found, list(map(solve, floors)))
    assert found == pytest.approx([1, 2, 3, 4], 1e-4) and warnings.filters == filters


def size(x, _):
    return x


def at_least(x, _):
    return 4.5e-9 - x


@pytest.mark.parametrize(
    "trip", [lambda p: pickle.loads(pickle.dumps(p)), copy.deepcopy, jax.device_put]
)
def test_a_default_tolerance_stays_one(trip):
    parts = Discrete([1e-9, 2.2e-9, 4.7e-9, 1e-8])
    for given, best in (({}, 4.7e-9), ({"inequality_tolerance": 1e-6}, 1e-9)):
        problem = dataclasses.replace(trip(Problem(parts, size, at_least, **given)))
        assert hsia.solve(problem, KEY).x == pytest.approx(best, 1e-6)


@pytest.mark.slow
def test_strict_promotion():
    problem = Problem(
        {"n": Integer(1, 4), "x": Real(0, 10)},
        lambda x, _: hsia.Evaluation(x["n"] + x["x"] ** 2, outputs=x["x"]),
        lambda x, floor: floor - x["x"],
    )

    def best(floor):
        result = hsia.solve(problem, KEY, floor)
        return result.objective + result.outputs

    with jax.numpy_dtype_promotion("strict"):
        slopes = jax.vmap(jax.grad(jax.jit(best)))(jnp.array([2.0, 3.0]))
        assert hsia.run(Problem(Integer(0, 9), size), KEY).x == 0
        search = hsia.AskTell(Integer(0, 9), KEY, steps=3)
        search.tell(search.ask())
    np.testing.assert_allclose(slopes, [5, 7], 1e-3)


SHARDED = """
import jax, jax.numpy as jnp, numpy as np, hsia_jax as hsia
problem = hsia.Problem(hsia.Real(0, 10), lambda x, a: x**2, lambda x, a: a - x)
best = lambda a, **more: hsia.solve(problem, jax.random.key(0), a, swarms=2, steps=5, **more).x
for kind in (jax.sharding.AxisType.Explicit, jax.sharding.AxisType.Auto):
    mesh = jax.make_mesh((4,), ("d",), (kind,))
    floors = jax.device_put(jnp.arange(1.0, 5.0), jax.NamedSharding(mesh, jax.P("d")))
    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(best)))(floors)
    np.testing.assert_allclose([found, slopes], [[1, 2, 3, 4], [1] * 4], 1e-4)
    for count in (4, 2):  # the devices do not divide the second
        square = jax.make_mesh((2, 2), ("d", "e"), (kind, kind))
        part = jax.device_put(np.float32(floors)[:count], jax.NamedSharding(square, jax.P("d")))
        found = jax.vmap(lambda a: best(a, mesh=square))(part)
        np.testing.assert_allclose(found, np.float32(part), 1e-4)
    rows = jax.device_put(np.ones((4, 2), "f"), jax.NamedSharding(mesh, jax.P("d")))
    np.testing.assert_allclose(jax.vmap(jax.vmap(best))(rows), 1, 1e-4)
np.testing.assert_allclose(best(floors), 4, 1e-4)
"""


@pytest.mark.slow
def test_inputs_that_are_already_sharded():
    assert not python("-c", SHARDED, JAX_NUM_CPU_DEVICES="4").stdout


def test_the_default_device_decides_threads_and_memory(monkeypatch):
    card = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 1000})
    cpu = jax.devices("cpu")[0]
    monkeypatch.setattr(jax, "local_devices", lambda backend: [cpu if backend == "cpu" else card])
    monkeypatch.setattr(threads, "cores", lambda: 2)
    footprint = memory.Footprint(100, 100, 100)
    assert not threads.can_use_threads(None) and platforms.host_device() is cpu
    with pytest.raises(MemoryError):
        footprint.check(100)
    for choice in (cpu, "cpu"):
        with jax.default_device(choice):
            assert threads.can_use_threads(None)
            footprint.check(100)


def test_sets_are_described_in_one_order():
    def described(*order):
        return in_order({"a": [f"Site(banned=frozenset({{{', '.join(order)}}}), sizes=[2, 1])"]})

    items = ["('tin', 1)", "'}, {'", "('lead', 2)"]
    assert described(*items) == described(*items[::-1])
    assert described(*items) != described("('tin', 2)", "'}, {'", "('lead', 1)")
    assert "sizes=[2, 1]" in described(*items)["a"][0]


def test_a_set_in_args_resumes(tmp_path):
    problem = Problem(Integer(0, 9), lambda x, banned: (x - len(banned)) ** 2)
    orders = set(range(0, 24, 8)), set(range(16, -8, -8))
    assert repr(orders[0]) != repr(orders[1])
    assert [hsia.run(problem, KEY, s, checkpoint=tmp_path / "c").x for s in orders] == [3, 3]
