"""No flag is certain and wrong. Each input here stands for a kind of fault."""

import argparse
import collections
import functools
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import hsia_jax as hsia
from benchmarks import random_models
from hsia_jax import Binary, Discrete, Integer, Problem, Real, Status

from .helpers import KEY, instance

BRIEF = {"swarms": 2, "steps": 30}


def solve(*definition, args=None, **options):
    return hsia.solve(Problem(*definition), KEY, args, **options)


@pytest.fixture
def no_collection():
    gc.disable()
    yield
    gc.enable()


@pytest.mark.parametrize(
    "hold",
    [
        lambda a: functools.partial(getattr, argparse.Namespace(a=a), "a"),
        lambda a: functools.cache(lambda: a),
        lambda a: functools.partial(collections.deque([a]).__getitem__, 0),
    ],
)
@pytest.mark.parametrize("through", [lambda f: f, jax.jit, jax.checkpoint])
def test_an_array_is_read_as_it_is_now_however_it_is_reached(no_collection, hold, through):
    read = hold(np.array([3.0, 0]))
    miss = through(lambda x: (x - read())[0])
    for value in (3, 7, 5):
        read()[0] = value
        assert solve(Integer(0, 9), lambda x, _: miss(x) ** 2).x == value
    read()[0] = 9
    assert jax.jit(miss)(9.0) == 0


def test_an_object_in_args_is_read_in_each_call():
    elsewhere = {}

    class Settings:
        centre = property(lambda self: elsewhere["centre"])

    problem, settings = Problem(Integer(0, 9), lambda n, own: (n - own.centre) ** 2), Settings()
    for elsewhere["centre"] in (3.0, 7.0, 5.0):
        assert hsia.solve(problem, KEY, settings).x == elsewhere["centre"]


def test_an_enumeration_over_a_wide_catalogue():
    """The equality is 7 n = 3 m, whatever the part."""
    for seed in range(5):
        parts = np.geomspace(0.01, np.random.default_rng(seed).uniform(5e4, 1e5), 200)
        result = solve(
            [Discrete(parts), Integer(1, 30), Integer(1, 70)],
            lambda x, _: x[1] + x[2],
            lambda x, need: need - x[0] * x[1],
            lambda x, _: x[0] * 0.7 * x[1] - x[0] * 0.3 * x[2],
            args=float(parts[-1] * (2.9 + 3 * seed)),
        )
        assert result.exhaustive and result.objective == 10 * (seed + 1)


@pytest.mark.parametrize(
    "cost",
    [
        lambda n, xp: (xp.log(1 + xp.exp(n / 4)) - 150) ** 2,
        lambda n, xp: xp.where(n * 0.1 > 70.1, 1.0, 2.0) * n + 3e3 * (n < 650),
        lambda n, xp: 2.0**30 + (n - 777) ** 2 / 1e3,
    ],
    ids=["overflow", "tier", "offset"],
)
def test_an_enumeration_is_right_in_float64(cost):
    result = solve(Integer(0, 2000), lambda n, _: cost(n, jnp))
    assert result.exhaustive and result.x == np.argmin(cost(np.arange(2001.0), np))


@pytest.mark.parametrize("budget", [{}, {"swarms": 2, "steps": 60}])
def test_a_target_is_reached_only_by_a_judged_design(budget):
    """In float32 the limit seems to be met a little below 10,000."""
    problem = Problem(
        Integer(0, 20_000), lambda n, _: n, lambda n, _: (2**28 + 10_000.0) - (2**28 + n)
    )
    result = hsia.run(problem, KEY, target=9999.0, **budget)
    assert result.status == (Status.SUCCESS if result.objective >= 10_000 else Status.INFEASIBLE)


def slopes(problem, values):
    def design(a):
        result = hsia.solve(problem, KEY, a, **BRIEF)
        return result.x, result.differentiable

    return jax.vmap(jax.jacfwd(design, has_aux=True))(jnp.asarray(values))


@pytest.mark.parametrize(
    "worst",
    [
        lambda v: jax.ops.segment_max(v, jnp.array([0, 0]), 1)[0],
        lambda v: lax.scan(lambda top, e: (jnp.maximum(top, e), None), -9.0, v)[0],
        pytest.param(lambda v: lax.cummax(v)[1], marks=pytest.mark.slow),
        pytest.param(lambda v: v[jnp.argmax(v)], marks=pytest.mark.slow),
        pytest.param(lambda v: jnp.sqrt(v @ v + 1e-30), marks=pytest.mark.slow),
    ],
)
def test_a_kink_that_is_not_followed_is_flagged(worst):
    """The optimum is on the kink, at `a`, unless `a` is far out."""
    problem = Problem(Real(-5, 5), lambda x, a: x**2 / 2 + worst(jnp.stack([x - a, a - x])))
    slope, flag = slopes(problem, [*np.linspace(0.05, 0.95, 10), 3])
    assert np.allclose(slope[:-1][flag[:-1]], 1, 1e-2) and flag[-1] and abs(slope[-1]) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    "worst",
    [
        lambda costs: jnp.sort(costs)[-5:],
        pytest.param(lambda costs: lax.top_k(costs, 5)[0], marks=pytest.mark.slow),
    ],
)
def test_the_slope_of_a_mean_of_the_worst(worst):
    """The optimum is in proportion to the demand, so its slope at one is its value."""

    def risk(sizes, data):
        return worst(3 * sizes.sum() + 8 * jnp.maximum(data[0] - data[1] @ sizes, 0)).mean()

    def cost(scale, demand, yields):
        result = hsia.solve(problem, KEY, (scale * demand, yields), **BRIEF)
        return result.objective, result.differentiable

    problem, rng = Problem(Real(0, 50, shape=2), risk), np.random.default_rng(0)
    data = rng.uniform(5, 10, (16, 20)), rng.uniform(0.5, 1.5, (16, 20, 2))
    (value, flag), slope = jax.vmap(jax.value_and_grad(cost, has_aux=True), (None, 0, 0))(
        1.0, *data
    )
    assert np.allclose(slope, value, 1e-3) and flag.all()


@pytest.mark.slow
def test_the_slope_where_two_kinks_coincide():
    def cost(x, a):
        return 3 * jnp.maximum(x - a, 0) + jnp.maximum(a - x, 0) + 0.1 * x**2

    slope, flag = slopes(Problem(Real(-5, 5), cost), [0.5, 1.5, -2.0, 0.3, 4.1, -0.7])
    assert np.allclose(slope, 1, 1e-2) and flag.all()


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["jax_custom_jvp3", "jax_remat3", "jax_scan3"])
def test_a_slope_under_the_next_defaults_of_jax(flag):
    if flag not in jax.config.values:
        pytest.skip("this version of JAX lacks it")
    before = jax.config.values[flag]
    jax.config.update(flag, True)
    try:
        problem = Problem(
            Real(-5, 5), jax.checkpoint(lambda x, a: 3 * jax.nn.relu(x - a) - x + x**2 / 99)
        )
        assert jax.grad(lambda a: hsia.solve(problem, KEY, a).x)(1.5) == pytest.approx(1, 1e-3)
    finally:
        jax.config.update(flag, before)


def test_a_mutable_array_is_refused_with_a_remedy():
    def cost(x, centre):
        miss = jax.new_ref(x)
        miss[...] -= centre
        return miss[...] ** 2

    with pytest.raises(TypeError, match=r"new_ref.*\.at"):
        solve(Integer(0, 9), cost, args=3.2)


@pytest.mark.parametrize("broken", [np.nan, np.inf])
def test_limits_that_are_undefined_in_places_still_conflict(broken):
    def limits(n, _):
        return {"a": jnp.where(n < 5, broken, -1.0), "b": jnp.where(n > 3, broken, -1.0), "c": -n}

    found = hsia.conflicts(Problem(Integer(0, 9), lambda n, _: n, limits), KEY)
    assert found.minimal == ("a", "b") and set(found.relaxation.values()) == {np.inf}


@pytest.mark.parametrize("wide", [Real(0, np.inf), Real(1e-3, 1e12, log=True), Real(-1e9, 1e9)])
def test_a_wide_range_does_not_hide_another_model_from_a_checkpoint(tmp_path, wide):
    def run(centre):
        problem = Problem([Integer(0, 50), wide], lambda x, _: (x[0] - centre) ** 2 + x[1])
        options = {"method": hsia.Classic(), "swarms": 1, "steps": 2}
        hsia.run(problem, KEY, checkpoint=tmp_path / "run.npz", **options)

    run(3.0)
    with pytest.raises(ValueError, match="another objective"):
        run(40.0)


@pytest.mark.parametrize("options", [{}, pytest.param(BRIEF, marks=pytest.mark.slow)])
def test_a_logarithmic_variable_can_run_away(options):
    result = solve(Real(1, np.inf, log=True), lambda x, _: -x, **options)
    assert result.status == Status.UNBOUNDED and result.bound == -np.inf


def test_runners_up_and_spare_rows_claim_no_more_than_is_true():
    rows = hsia.alternatives(Problem(Binary(), lambda x, _: 1 + x), KEY, count=3)
    assert rows.status.tolist() == [Status.SUCCESS, Status.SUCCESS, Status.INFEASIBLE]
    assert rows.bound.tolist() == [1, 1, 1] and rows.gap.tolist() == [0, 0.5, np.inf]
    words = [instance(rows, place).message for place in range(3)]
    assert ["certain" in x for x in words] == [True, False, False] and "spare" in words[2]


def test_the_limit_on_the_jacobian_is_named():
    rows = np.random.default_rng(0).normal(size=(60, 2000))
    definition = (Real(-5, 5, shape=2000), lambda x, _: x @ x, None, lambda x, _: rows @ x - 1)
    result = solve(*definition, swarms=1, steps=1)
    assert not result.feasible and "100,000" in result.message


def test_the_shares_of_a_history_are_shares():
    options = {"method": hsia.Classic(41), "swarms": 7, "steps": 3, "history": True}
    history = solve(Integer(0, 9), lambda n, _: n, **options).history
    assert np.all((history.discarded_share >= 0) & (history.feasible_share <= 1))


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 3))])
def test_no_flag_lies_on_random_models(seed):
    found, claims = random_models.faults(seed, 40)
    assert found == {} and claims[0] > 0
