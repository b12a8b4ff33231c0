"""A wrong definition is refused before any search, with its name and a remedy."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hsia_jax as hsia
from hsia_jax import Binary, Choice, Discrete, Integer, Problem, Real

from .helpers import KEY

REFUSED = (ValueError, TypeError)
PLAIN = Problem({"width": Real(0, 1), "count": Integer(1, 5)}, lambda x, args: sum(x.values()))


@pytest.mark.parametrize(
    ("variable", "words"),
    [
        (Real(3, 1), "reversed.*Swap"),
        (Real([0, 3], [1, 2]), "reversed"),
        (Integer(0, math.inf), "finite"),
        (Real(math.nan, 1), "finite"),
        (Real(None, 1), "finite"),
        (Real("a", 1), "must be numbers"),
        (Real(0, 1, log=True), "log scale.*positive"),
        (Real(-1, 1, log=True), "log scale"),
        (Real(0, 1, shape=0), "shape"),
        (Real([0, 0], 1, shape=3), "do not fit"),
        (Real(0, 1e300), "float64"),
        (Integer(5, 2), "reversed"),
        (Integer(0.2, 0.8), "no integer.*Widen"),
        (Integer(0, 2**24 + 1), "cannot tell.*float64"),
        (Integer(0, 2**60), "cannot tell"),
        (Binary(shape=(2, -1)), "shape"),
        (Discrete([]), "empty"),
        (Discrete([1.0, math.nan]), "finite"),
        (Discrete(["a", "b"]), "use Choice"),
        (Discrete([1.0, 1.0 + 1e-10]), "cannot tell.*float64"),
        (Choice([]), "empty"),
        (Choice("abc"), "list of labels"),
        (Choice(["a", "a"]), "share a label"),
        (Choice([[1], [2]]), "hashable"),
        (Choice({"a": {"e": 1}, "b": {"f": 2}}), "same properties"),
        (Choice({"a": 1.0}), "same properties"),
        (hsia.Permutation(0), "empty"),
        (hsia.Permutation(2.5), "a count, or a list"),
        (hsia.Subset(3, 4), "from 1 to 3"),
        (hsia.Subset(["a", "a"], 1), "share a label"),
        (3.0, "Use Real"),
    ],
)
def test_variable(variable, words):
    with pytest.raises(REFUSED, match=f"'beam.width.*{words}"):
        hsia.solve(Problem({"beam": {"width": variable}}, lambda x, args: 0.0), KEY)


def test_float64_tells_apart_what_float32_cannot(float64):
    state = hsia.init(Problem(Integer(2**40, 2**40 + 1), lambda x, args: x), KEY, swarms=1)
    assert set(np.ravel(state.position)) == {2**40, 2**40 + 1}


@pytest.mark.parametrize(
    ("functions", "words"),
    [
        ({"objective": lambda x, args: jnp.ones(2) * x}, r"objective.*scalar.*shape \(2,\)"),
        ({"objective": lambda x, args: (x, x)}, "objective.*scalar"),
        ({"objective": lambda x, args: None}, "objective.*scalar"),
        ({"objective": lambda x, args: 1j * x}, "objective.*real"),
        ({"objective": lambda x: x}, r"objective.*f\(x, args\)"),
        ({"objective": 3.0}, "`objective`.*not a function"),
        ({"objective": lambda x, args: math.sin(x)}, "objective.*AskTell.*particle_swarm"),
        ({"objective": lambda x, args: np.sin(x)}, "objective.*jax.numpy"),
        ({"equalities": lambda x, args: x if x > 0 else -x}, "equalities.*jnp.where"),
        ({"equalities": lambda x, y, z: x}, r"equalities.*f\(x, args\)"),
        ({"inequalities": lambda x, args: {"gap": x <= 0}}, "booleans for 'gap'.*not `g <= 0`"),
        ({"inequalities": lambda x, args: None}, "inequalities.*None"),
        ({"inequalities": [lambda x, args: x]}, "one function"),
        ({"inequality_tolerance": -1}, "inequality_tolerance.*zero or more"),
        (
            {"inequalities": lambda x, args: {"a": x}, "inequality_tolerance": {"b": 1.0}},
            "inequality_tolerance.*does not match",
        ),
    ],
)
def test_function(functions, words):
    with pytest.raises(REFUSED, match=f"(?s){words}"):
        hsia.solve(Problem(Real(0, 1), **{"objective": lambda x, args: x} | functions), KEY)


def test_no_variables():
    with pytest.raises(ValueError, match="no variables"):
        Problem({}, lambda x, args: 0.0)


def test_an_error_in_the_model_says_where_it_came_from():
    with pytest.raises(TypeError) as caught:
        hsia.solve(Problem(Real(0, 1), lambda x, args: x * args["load"]), KEY)
    assert "No `args` were passed" in caught.value.__notes__[0]


@pytest.mark.parametrize("key", [0, None, jnp.int32(3), np.array([0, 1])])
def test_key(key):
    with pytest.raises(TypeError, match=r"jax.random.key\(seed\)"):
        hsia.solve(PLAIN, key)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: hsia.solve(PLAIN, jax.random.split(KEY)), "jax.vmap"),
        (lambda: hsia.solve(PLAIN, KEY, swarms=0), "swarms=1 or more"),
        (lambda: hsia.solve(PLAIN, KEY, steps=-3), "steps=0 or more"),
        (lambda: hsia.solve(PLAIN, KEY, steps=1e3), "plain integer"),
        (lambda: hsia.solve(PLAIN, KEY, method="classic"), r"Classic\(\)"),
        (lambda: hsia.solve(PLAIN, KEY, method=hsia.Classic), r"Classic\(\)"),
        (lambda: hsia.solve(PLAIN, KEY, mesh=2), "Mesh"),
        (lambda: hsia.Classic(particles=0), "particles=1 or more"),
        (lambda: hsia.Adaptive(max_tries=0), "max_tries=1 or more"),
        (lambda: hsia.Classic(social=math.nan), "social.*finite"),
        (lambda: hsia.Adaptive(inertia=[0.5, 0.6]), "inertia.*vmap"),
        (lambda: hsia.solve(PLAIN, KEY, start={"depth": 0.5}), "count, width"),
        (lambda: hsia.solve(PLAIN, KEY, start={"width": 2.0, "count": 1}), "'width' the value"),
        (lambda: hsia.solve(PLAIN, KEY, start={"width": 0.5, "count": 1.5}), "'count' the value"),
        (lambda: hsia.solve(PLAIN, KEY, start={"width": np.zeros((2, 2)), "count": 1}), "shape"),
        (lambda: hsia.solve(PLAIN, KEY, swarms=10**12), "GB of memory.*fewer swarms"),
        (lambda: hsia.solve(PLAIN, KEY, swarms=10**6, steps=10**6, history=True), "GB of memory"),
        (lambda: hsia.solve(PLAIN, KEY, method=hsia.Classic(10**11)), "GB of memory"),
        (lambda: hsia.run(PLAIN, KEY, checkpoint_every=0), "checkpoint_every"),
        (lambda: hsia.run(PLAIN, KEY, time_limit=-1), "time_limit"),
        (lambda: jax.jit(lambda key: hsia.run(PLAIN, key))(KEY), "use `solve`"),
        (lambda: hsia.step(PLAIN, KEY), "`init`"),
    ],
)
def test_option(call, words):
    with pytest.raises(REFUSED, match=words):
        call()


def test_memory_counts_the_callers_batch():
    def many(key):
        return hsia.solve(PLAIN, key, swarms=10**6, steps=1).objective

    with pytest.raises(MemoryError, match="100,000,000,000 swarms"):
        jax.vmap(many)(jax.random.split(KEY, 10**5))


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("polish", lambda: hsia.Adaptive(polish=abs)),
        ("polish", lambda: hsia.Adaptive(polish="none")),
        ("repair", lambda: hsia.Adaptive(repair="off")),
        ("log", lambda: hsia.Real(1, 2, log="no")),
        ("maximize", lambda: hsia.Problem(hsia.Binary(), max, maximize="min")),
        ("maximize", lambda: hsia.Problem(hsia.Binary(), max, maximize=["min", "max"])),
        ("history", lambda: hsia.solve(hsia.problems.gear_train, KEY, history="False")),
    ],
)
def test_a_word_is_not_taken_for_true(name, call):
    with pytest.raises(TypeError, match=f"`{name}`.*True or False"):
        call()
