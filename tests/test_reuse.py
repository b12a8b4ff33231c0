"""An edit of numbers compiles nothing, and two different models never share an answer."""

import contextlib
import dataclasses
import functools
import gc
import operator
import types
import weakref

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import hsia_jax as hsia
from hsia_jax import Choice, Discrete, Integer, Problem, Real
from hsia_jax.model.instance import Instance
from hsia_jax.model.model import Model
from hsia_jax.xla.reuse.programs import KEPT, BoundedJit

from .helpers import KEY, SMALL, assert_same_bits


@contextlib.contextmanager
def no_compiling():
    events = []

    def listen(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not [event for event in events if event.endswith("backend_compile_duration")]


def read(function, args=None):
    """The structure of a model of two real variables, and its value at one point."""
    instance = Instance.of(Problem(Real(0, 1, shape=2), function), args)
    return instance.structure, float(Model.of(instance).values(jnp.array([0.5, 0.25]))[0])


def in_while(c, x):
    return lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] * c), (0, x[0]))[1]


def in_scan(c, x):
    total, rows = lax.scan(lambda s, t: (s + c * t * x[1], s), x[0], jnp.arange(3.0), reverse=True)
    return total + rows[0]


FORMS = {
    "literal": lambda c, x: c * x[0] + 1.0,
    "array": lambda c, x: np.array([c, 2.0]) @ x,
    "jax array": lambda c, x: jnp.array([c, 2.0]) @ x,
    "int": lambda c, x: jnp.where(x[0] > 0, int(c), 7) * x[1],
    "exponent": lambda c, x: x[0] ** (c + 0.1),
    "relu": lambda c, x: jax.nn.relu(c - x[0]),
    "solve": lambda c, x: jnp.linalg.solve(jnp.diag(x) + c, x)[0],
    "while": in_while,
    "scan": in_scan,
    "cond": lambda c, x: lax.cond(x[0] > 0, lambda: c * x[1], lambda: x[0] - c),
    "jit": lambda c, x: jax.jit(lambda y: jax.checkpoint(lambda z: c * z)(y))(x[0]),
    "python loop": lambda c, x: sum(w * x[0] for w in (c, 1.0, 1.0, 3.0)),
}


@pytest.mark.parametrize("name", FORMS)
def test_numbers_are_not_part_of_the_structure(name):
    structures = set()
    for c in (3.0, 1.0, 0.0, 250.0):
        structure, value = read(lambda x, _, c=c: FORMS[name](c, x))
        assert value == pytest.approx(float(FORMS[name](c, jnp.array([0.5, 0.25]))), 1e-5)
        structures.add(structure)
    assert len(structures) == 1


def test_much_repeated_work_stays_visible():
    times = np.linspace(0, 1, 500)

    def decay(x):
        return jnp.exp(-0.3 * x[0] * times).sum()

    instance = Instance.of(Problem(Real(0, 1, shape=2), lambda x, _: decay(x) * decay(x)), None)
    assert sum(np.sum(numbers == np.float32(-0.3)) for numbers in instance.captured) == 1


def with_slope(slope, kind):
    function = kind(jnp.sin)
    if kind is jax.custom_jvp:
        function.defjvps(lambda tangent, _, x: slope * tangent)
    else:
        function.defvjp(lambda x: (jnp.sin(x), None), lambda _, pull: (slope * pull,))
    return lambda x, _: function(x[0])


@pytest.mark.parametrize("kind", [jax.custom_jvp, jax.custom_vjp])
def test_a_custom_rule_is_part_of_the_structure(kind):
    first, again, other = (read(with_slope(slope, kind))[0] for slope in (2.0, 2.0, 3.0))
    assert first == again != other


def guarded(slope):
    """Equinox's rules, which Diffrax uses, refuse a tangent in all but their first argument."""
    function = equinox.filter_custom_vjp(lambda x, y: jnp.sin(x) * y)
    function.def_fwd(lambda _, x, y: (jnp.sin(x) * y, None))
    function.def_bwd(lambda _, pull, perturbed, x, y: slope * pull)
    return lambda x, _: function(x[0], lax.stop_gradient(x[1]))


def test_a_rule_that_guards_an_operand_is_compared_in_the_others():
    first, again, other = (read(guarded(slope))[0] for slope in (2.0, 2.0, 3.0))
    assert first == again != other


def test_a_rule_that_cannot_be_compared_or_hashed_is_never_shared():
    def refusing(slope):
        def forward(name, x, y):
            assert not y.perturbed
            return x.value * y.value, None

        function = jax.custom_vjp(lambda name, x, y: x * y, nondiff_argnums=(0,))
        function.defvjp(forward, lambda name, _, pull: (slope * pull, None), symbolic_zeros=True)
        return lambda x, _: function(["a list"], x[0], lax.stop_gradient(x[1]))

    (first, value), (other, _) = read(refusing(2.0)), read(refusing(3.0))
    assert first != other and value == read(lambda x, _: x[0] * x[1])[1]


def test_a_callback_is_part_of_the_structure():
    def calling(factor):
        scaled = lambda v: np.float32(factor * v)  # noqa: E731
        return lambda x, _: jax.pure_callback(scaled, x[0], x[0])

    double = calling(2)
    found = [read(function) for function in (double, double, calling(3))]
    assert [value for _, value in found] == [1, 1, 1.5]
    assert found[0][0] == found[1][0] != found[2][0]


def test_built_in_functions_in_args_are_told_apart():
    problem = Problem(Integer(1, 5), lambda x, combine: combine(x, 10.0))
    found = [hsia.solve(problem, KEY, f).objective for f in (operator.add, operator.sub)]
    assert found == [11, -9]


RATE, LOADS = 2.0, np.array([1.0, 2.0])


def grow(_, value):
    return value * RATE


@jax.jit
def loaded(x):
    return x @ LOADS


def test_a_new_problem_reads_what_jax_has_cached(monkeypatch):
    def model(x, _):
        return lax.fori_loop(0, 2, grow, loaded(x))

    monkeypatch.setitem(globals(), "LOADS", LOADS.copy())
    assert model(jnp.array([0.5, 0.25]), None) == read(model)[1] == 4
    monkeypatch.setitem(globals(), "RATE", 3.0)
    LOADS[0] = 3.0
    assert read(model)[1] == 18


def beam(load, widest, prices, sizes):
    variables = {
        "metal": Choice({name: {"price": p} for name, p in zip("ab", prices, strict=True)}),
        "ribs": Discrete(sizes),
        "width": Real(1.0, widest),
    }

    def cost(scale, x, _):
        return scale * x["metal"]["price"] * x["ribs"] * x["width"]

    return Problem(
        variables,
        jax.tree_util.Partial(cost, jnp.float32(widest)),
        lambda x, extra: load + extra - x["ribs"] * x["width"] ** 2,
    )


OLD, NEW = (100.0, 9.0, (2, 3), [2, 3, 4]), (64, 8.5, (7.5, 4), [1, 2.5, 7])


def test_an_edit_compiles_nothing_and_owes_nothing_to_what_came_before():
    def solve(*numbers):
        return jax.value_and_grad(lambda extra: hsia.solve(beam(*numbers), KEY, extra).objective)(
            0.0
        )

    solve(*OLD)
    with no_compiling():
        edited = solve(*NEW)
    assert edited == pytest.approx((8.5 * 4 * 8, 8.5 * 4 / 16), 1e-4)
    jax.clear_caches()
    assert_same_bits(edited, solve(*NEW))


@pytest.mark.slow
def test_run_and_pareto_compile_nothing_after_an_edit():
    def both(centre):
        one = Problem(Integer(0, 9), lambda n, _: (n - centre) ** 2)
        two = Problem(Integer(0, 9), lambda n, _: [n, (n - centre) ** 2])
        return float(hsia.run(one, KEY).x), len(hsia.pareto(two, KEY, points=8))

    both(3)
    with no_compiling():
        assert both(5.0) == (5, 6)


def test_a_problem_is_traced_once_and_keeps_its_own_numbers():
    calls, target = [], np.array([3.0])

    def cost(x, _):
        calls.append(1)
        return ((x - target) ** 2).sum()

    problem = Problem(Integer(0, 9), cost)
    assert hsia.solve(problem, KEY).x == 3
    target[0], count = 6.0, len(calls)
    assert hsia.solve(problem, KEY).x == 3 and len(calls) == count
    assert hsia.solve(dataclasses.replace(problem), KEY).x == 6


def test_a_dropped_problem_frees_its_data():
    def solve(size):
        data = jnp.full(50, size)
        hsia.solve(Problem(Integer(0, 9), lambda x, _: jnp.sum((x - data) ** 2)), KEY)
        return weakref.ref(data)

    references = [solve(float(size)) for size in range(4)]
    gc.collect()
    assert [reference() for reference in references[1:]] == [None] * 3


def test_only_the_latest_structures_keep_their_programs():
    double = BoundedJit(lambda tree: jax.tree.map(lambda x: 2 * x, tree))
    client = jax.devices()[0].client
    gc.collect()
    before = len(client.live_executables())
    assert [double({n: 1.0})[n] for n in range(KEPT + 10)] == [2] * (KEPT + 10)
    gc.collect()
    assert len(client.live_executables()) - before <= KEPT + 2


OFFSET = np.array([1e7 + 0.25])  # float32 drops the fraction
data = types.ModuleType("data")
data.offset = OFFSET


class Site:
    shared = OFFSET

    def __init__(self):
        self.own = {"offset": [OFFSET]}

    def of_instance(self, x):
        return x - self.own["offset"][0]

    def of_class(self, x):
        return x - self.shared

    def through_method(self, x):
        return self.of_global(x)

    def of_global(self, x):
        return x - OFFSET


@pytest.mark.parametrize(
    "gap",
    [
        jax.jit(lambda x: x - OFFSET),
        lambda x, offset=OFFSET: x - offset,
        lambda x: x - data.offset,
        lambda x: -lax.scan(lambda s, _: (s - x, None), OFFSET, length=1)[0],
        functools.partial(lambda offset, x: x - offset, OFFSET),
        Site().of_instance,
        Site().of_class,
        Site().through_method,
    ],
)
def test_an_array_keeps_its_digits_wherever_it_is_held(gap):
    own = jax.jit(lambda x: x * OFFSET)
    own(1.0)  # JAX now holds a float32 copy
    problem = Problem(Integer(0, 9), lambda x, _: x, lambda x, _: -gap(x + 1e7))
    model = Model.of(Instance.of(problem, None))
    with jax.enable_x64(True):
        assert model.precise().values(jnp.zeros(1))[1] == 0.25
    assert jax.jit(lambda x: x + OFFSET)(1.0).dtype == np.float32


def test_new_keys_args_and_settings_compile_nothing():
    def solve(key, centre, high, inertia):
        problem = Problem(Real(0, high), lambda x, args: (x - args["centre"]) ** 2)
        method = hsia.Classic(inertia_start=inertia)
        return float(hsia.solve(problem, key, {"centre": centre}, method=method, **SMALL).x)

    assert solve(KEY, 1.0, 5, 0.9) == pytest.approx(1, abs=1e-3)
    with no_compiling():
        assert solve(KEY + 1, 7.0, 3.5, 1) == 3.5
