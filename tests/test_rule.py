"""A swarm method with the user's own move."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import hsia_jax as hsia
from benchmarks.gpu_forms import as_on_a_gpu
from examples.own_rule import paper_rule
from hsia_jax import Choice, Discrete, Integer, Permutation, Problem, Real, Rule, Subset
from hsia_jax.problems import coil_spring, gear_train
from hsia_jax.variables.random import as_key

from .helpers import KEY, assert_same_bits

FLOOR = Problem(
    [Real(0, 10), Integer(-5, 5)], lambda x, a: x[0] ** 2 + x[1] ** 2, lambda x, a: a - x[0]
)


def near_best(swarm, spread, key):
    return swarm.best + spread * jax.random.normal(key, swarm.position.shape)


def blind(swarm, _, key):
    return jax.random.uniform(key, swarm.position.shape, minval=swarm.low, maxval=swarm.high)


def test_a_step_against_numpy():
    def move(swarm, memory, key):
        drift = memory["drift"] * swarm.rank[:, None] + 0.1 * (swarm.best - swarm.personal_best)
        wanted = swarm.position + drift + 0.01 * (swarm.high - swarm.low)
        return wanted.at[0].set(jnp.nan).at[1].set(jnp.inf)

    def learn(swarm, memory, improved):
        return memory | {"wins": memory["wins"] + improved, "seen": swarm.position}

    memory = {"drift": np.array([-1.5, 0.2]), "wins": np.zeros(8, int), "seen": np.zeros((8, 2))}
    rule = Rule(move, 8, memory=memory, learn=learn, max_tries=3)
    before = hsia.init(FLOOR, KEY, 3.0, method=rule, swarms=2, steps=5)
    after, info = hsia.step(FLOOR, before, 3.0)
    for i, x in enumerate(np.float64(before.position)):
        scores = np.maximum(3 - x[:, 0], 0), np.sum(x**2, 1)
        order = np.lexsort(scores[::-1])
        moved = x + memory["drift"] * np.argsort(order)[:, None] + 0.1 * (x[order[0]] - x) + 0.1
        moved[0], moved[1] = x[0], np.inf
        moved = np.clip([moved[:, 0], np.round(moved[:, 1])], [[0], [-5]], [[10], [5]]).T
        is_refused = (moved[:, 0] < 3) & (x[:, 0] >= 3)
        expected = np.where(is_refused[:, None], x, moved)
        np.testing.assert_allclose(after.position[i], expected, 1e-5, 1e-5)
        assert info.evaluations[i] == 16 + 2 * is_refused.sum()
        learnt = jax.tree.map(lambda leaf, i=i: leaf[i].T, after._swarm.memory)
        np.testing.assert_array_equal(learnt["seen"], after.position[i])
        np.testing.assert_array_equal(learnt["wins"], np.any(after.personal_best[i] != x, 1))
    assert np.max(info.evaluations) > 16


def test_the_keys_give_independent_uniform_numbers(precision):
    def draws(words):
        key = as_key(words)
        keys = [key, *jax.random.split(key), jax.random.fold_in(key, 0), jax.random.fold_in(key, 1)]
        return jnp.concatenate([jax.random.uniform(key, (4,)) for key in keys])

    words = np.random.default_rng(0).integers(2**32, size=(20_000, 2), dtype=np.uint32)
    numbers = np.asarray(jax.jit(jax.vmap(draws))(words))
    assert stats.kstest(numbers.ravel(), "uniform").pvalue > 1e-3
    assert np.abs(np.corrcoef(numbers.T) - np.eye(20)).max() < 0.03


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Rule(3), "must be functions"),
        (lambda: Rule(blind, memory={"name": "a"}), "only numbers"),
        (lambda: Rule(blind, memory=jax.random.key(0)), "only numbers"),
        (lambda: Rule(blind, particles=0), "particles=1 or more"),
        (lambda: Rule(lambda swarm, *_: swarm.best), r"shape \(2,\).*\(30, 2\)"),
        (lambda: Rule(lambda *_: None), "returned NoneType"),
        (lambda: Rule(lambda swarm, *_: np.sin(swarm.position)), "`move` cannot be traced"),
        (lambda: Rule(lambda swarm: swarm.position), r"move\(swarm, memory, key\)"),
        (lambda: Rule(blind, memory=1, learn=lambda _, m, __: m / 2), "such as 1.0 for 1"),
        (lambda: Rule(blind, memory=1.0, learn=lambda _, m, won: m * won), r"float\[30\]"),
        (lambda: Rule(blind, memory=1.0, learn=lambda *_: None), "`learn` returned None"),
        (lambda: blind, r"hsia_jax.Rule\(move\)"),
    ],
)
def test_refusals(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        hsia.solve(FLOOR, KEY, 3.0, method=make())


def test_a_method_that_was_asked_for_is_never_replaced_by_an_exact_search():
    for method in (Rule(blind, polish=True), hsia.Classic(polish=True)):
        assert hsia.explain(gear_train, method=method).search == "swarms"


@pytest.mark.slow
def test_the_papers_rule_matches_classic_in_distribution():
    ours, theirs = (
        hsia.solve(coil_spring, KEY, method=method, swarms=1024, steps=60, history=True)
        for method in (paper_rule(60), hsia.Classic())
    )
    for step in (4, 20, 59):
        bests = (np.round(result.history.swarm_best[:, step], 4) for result in (ours, theirs))
        assert stats.ks_2samp(*bests, method="asymp").pvalue > 1e-3
    assert ours.evaluations == pytest.approx(float(theirs.evaluations), 0.02)


@pytest.mark.slow
def test_every_kind_of_variable():
    variables = {
        "order": Permutation(4),
        "some": Subset(5, 2),
        "kind": Choice({"a": {"cost": 3.0}, "b": {"cost": 1.0}, "c": {"cost": 2.0}}),
        "size": Discrete([0.5, 2.0, 7.0]),
        "rate": Real(1e-6, 1e3, log=True),
    }

    def cost(x, _):
        misplaced = jnp.sum(x["order"] != jnp.array([2, 0, 3, 1]))
        misplaced += jnp.sum(x["some"] != jnp.array([1, 4]))
        total = (
            misplaced + x["kind"]["cost"] + (x["size"] - 2) ** 2 + jnp.log10(x["rate"] / 1e-4) ** 2
        )
        return hsia.Evaluation(total, 1e-3 - x["rate"])

    result = hsia.solve(Problem(variables, cost), KEY, method=Rule(near_best, memory=1.0), swarms=8)
    assert result.objective == pytest.approx(2, 1e-2) and result.feasible
    assert np.all(np.sort(result.swarms.x["order"]) == np.arange(4))
    assert np.all(np.diff(result.swarms.x["some"]) > 0)


@pytest.mark.slow
def test_sweeps_and_edits_share_one_compilation(caplog):
    def solve(spread, drift):
        def move(swarm, memory, key):
            return near_best(swarm, memory, key) + drift

        return hsia.solve(FLOOR, KEY, 3.0, method=Rule(move, memory=spread), swarms=2, steps=4)

    spreads, drifts = np.float32([[0.1, 1], [2, 0.5]]), np.float32([0, 0.25])
    batch = jax.vmap(solve)(spreads, drifts).swarms.objective
    first = solve(spreads[0], drifts[0]).swarms.objective
    spread, drift = spreads[1], drifts[1]
    with jax.log_compiles():
        second = solve(spread, drift).swarms.objective
    assert "Compiling" not in caplog.text and np.all(first != second)
    np.testing.assert_allclose(batch, [first, second], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", [Rule(blind, polish=True), hsia.Classic(polish=True)])
def test_polish_and_gradients(method):
    def best(floor):
        return hsia.solve(FLOOR, KEY, floor, method=method, swarms=2, steps=3).objective

    assert jax.value_and_grad(best)(3.0) == pytest.approx((9, 6), 1e-5)


@pytest.mark.slow
def test_a_checkpoint_resumes_and_notices_another_rule(tmp_path):
    def run(move=near_best, memory=2.0, rate=0.9, **more):
        rule = Rule(move, memory=memory, learn=lambda _, spread, __: rate * spread)
        return hsia.run(FLOOR, KEY, 3.0, method=rule, swarms=2, steps=30, **more)

    path = tmp_path / "rule.npz"
    assert run(checkpoint=path, callback=lambda now: now.step >= 10).status != hsia.Status.SUCCESS
    assert_same_bits(run(checkpoint=path), run())
    for edit in ({"move": blind}, {"memory": 1.0}, {"rate": 0.8}):
        with pytest.raises(ValueError, match=r"`(move|memory|learn)` was"):
            run(checkpoint=path, **edit)


@pytest.mark.slow
def test_ask_and_tell():
    search = hsia.AskTell(Integer(-50, 50), KEY, method=Rule(near_best, 6, memory=4.0), steps=30)
    while designs := search.ask():
        search.tell([(x - 7) ** 2 for x in designs])
        search = pickle.loads(pickle.dumps(search)) if search.evaluations <= 6 else search
    assert search.result().x == 7


@pytest.mark.slow
def test_the_form_for_a_gpu(float64):
    def found():
        return hsia.solve(FLOOR, KEY, 3.0, method=paper_rule(5), swarms=3, steps=5).swarms.objective

    expected = found()
    with as_on_a_gpu():
        np.testing.assert_allclose(found(), expected, 1e-9)
