"""`init` and `step`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import hsia_jax as hsia
from hsia_jax import Binary, Choice, Discrete, Integer, Problem, Real
from hsia_jax.variables.random import Noise, Purpose, tick

from .helpers import KEY, assert_same_bits

BOWL = Problem(
    [Real(-5, 5), Integer(-20, 20), Real(0, 3)],
    lambda x, args: x[0] ** 2 + (x[1] - 3) ** 2 + x[2],
    lambda x, args: 1 - x[0] - x[2],
)


def walk(problem, state, steps):
    """The states after each step."""

    def one(state, _):
        state, _ = hsia.step(problem, state)
        return state, state

    return jax.lax.scan(one, state, length=steps)[1]


def test_classic_step_is_the_papers_equations(float64):
    particles, tries, steps = 30, 3, 10
    method = hsia.Classic(particles, tries)
    states = walk(BOWL, hsia.init(BOWL, KEY, method=method, swarms=1, steps=steps), 4)
    x, v, best = (
        np.asarray(a[2, 0]) for a in (states.position, states.velocity, states.personal_best)
    )

    def cost(p):
        return p[:, 0] ** 2 + (p[:, 1] - 3) ** 2 + p[:, 2]

    def feasible(p):
        return 1 - p[:, 0] - p[:, 2] <= 1e-6

    leader = best[np.argmin(np.where(feasible(best), cost(best), np.inf))]
    inertia = 0.9 - (0.9 - 0.4) / steps * 3  # Eq. 3
    expected, waiting, redrawn = x.copy(), np.ones(particles, bool), 0
    for attempt in range(tries):
        noise = Noise(states._swarm.words[0].T, tick(3))
        r1, r2 = (
            np.asarray(r[..., 0]).T for r in noise.fractions(Purpose.PULL, 3, particles, 2, attempt)
        )
        moved = x + inertia * v + 1.496 * r1 * (best - x) + 1.496 * r2 * (leader - x)  # Eq. 2, 4
        moved[:, 1] = np.round(moved[:, 1])
        moved = np.clip(moved, [-5, -20, 0], [5, 20, 3])
        usable = waiting & (feasible(moved) | ~feasible(x))
        expected[usable] = moved[usable]
        waiting &= ~usable
        redrawn += waiting.sum()

    assert redrawn > 0
    np.testing.assert_allclose(states.position[3, 0], expected, atol=1e-12)
    np.testing.assert_allclose(states.velocity[3, 0], expected - x, atol=1e-12)
    wins = feasible(expected) & feasible(best) & (cost(expected) < cost(best))
    np.testing.assert_allclose(states.personal_best[3, 0][wins], expected[wins], atol=1e-12)


@pytest.mark.parametrize("method", [hsia.Classic(8, 2), hsia.Adaptive(8, max_tries=3, patience=99)])
def test_a_feasible_particle_stays_feasible(method):
    states = walk(BOWL, hsia.init(BOWL, KEY, method=method, swarms=8, steps=50), 50)
    feasible, x = np.asarray(states.feasible), np.asarray(states.position)
    assert not feasible[0].all() and feasible[-1].mean() > 0.8
    assert np.all(feasible[1:] >= feasible[:-1])
    assert np.all((1 - x[..., 0] - x[..., 2])[feasible] <= 2e-6)


def test_steps_then_finish_equal_solve():
    state = hsia.init(BOWL, KEY, swarms=3, steps=12)
    for _ in range(12):
        state, info = hsia.step(BOWL, state)
    solved = hsia.solve(BOWL, KEY, swarms=3, steps=12)
    assert_same_bits(hsia.finish(BOWL, state), solved)
    assert info.best.shape == (3,) and info.best.min() >= solved.objective - 1e-5

    # Under the caller's vmap, swarms may be at different steps.
    fresh = hsia.init(BOWL, KEY, swarms=3, steps=12)
    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), fresh, state)
    moved, _ = jax.vmap(lambda state: hsia.step(BOWL, state))(both)
    for i, single in enumerate([fresh, state]):
        np.testing.assert_allclose(
            moved.position[i], hsia.step(BOWL, single)[0].position, atol=1e-5
        )


def test_every_allowed_value_is_equally_likely(precision):
    variables = [
        Integer(-1.5, 3),
        Binary(),
        Discrete([100, 0.1, 0.2, 7, 7]),
        Choice(list("abc")),
        Real(2, 4),
        Real(1e-3, 1e3, log=True),
        Integer(0, 2**24),
        Real(5, 5),
    ]
    state = hsia.init(Problem(variables, lambda x, args: sum(map(jnp.sum, x))), KEY, swarms=512)
    *counted, real, logarithmic, wide, fixed = np.asarray(state.position).reshape(-1, 8).T
    for column, values in zip(counted, [range(-1, 4), range(2), range(4), range(3)], strict=True):
        found, counts = np.unique(column, return_counts=True)
        assert list(found) == list(values) and stats.chisquare(counts).pvalue > 1e-3
    for fraction in [(real - 2) / 2, np.log10(logarithmic) / 6 + 0.5, wide / 2**24]:
        assert stats.kstest(fraction, "uniform").pvalue > 1e-3
    assert stats.chisquare(np.bincount(wide.astype(int) % 16)).pvalue > 1e-3
    assert np.all(fixed == 5) and state.position.dtype == precision


@pytest.mark.parametrize("method", [hsia.Classic(), hsia.Adaptive()])
def test_choice_moves_know_no_order(method):
    """Between the two good options lie bad ones, which are no likelier than those outside."""
    costs = np.where(np.isin(np.arange(12), [3, 8]), 0.0, 1.0)
    problem = Problem(Choice(range(12), shape=4), lambda x, args: jnp.sum(jnp.asarray(costs)[x]))
    states = walk(problem, hsia.init(problem, KEY, method=method, swarms=256, steps=20), 10)
    counts = np.bincount(np.asarray(states.position, int).ravel())
    np.testing.assert_allclose(counts[costs > 0], counts[costs > 0].mean(), rtol=0.12)
    assert counts[3] > 2 * counts[5]
