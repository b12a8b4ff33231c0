"""`particle_swarm`, beside SciPy's own answers."""

import functools
import inspect
import math

import numpy as np
import pytest
from scipy.optimize import (
    LinearConstraint,
    NonlinearConstraint,
    differential_evolution,
    minimize,
    rosen,
)

from hsia_jax.scipy import particle_swarm

SQUARE = [(-2, 2)] * 2


def test_takes_every_argument_in_scipys_order():
    theirs = [
        (p.name, p.default) for p in inspect.signature(differential_evolution).parameters.values()
    ]
    ours = [(p.name, p.default) for p in inspect.signature(particle_swarm).parameters.values()]
    assert ours[: len(theirs)] == theirs


def test_rosenbrock_converges_and_repeats():
    result = particle_swarm(rosen, SQUARE, seed=3)
    assert result.success and result.nit < 1000
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
    short = [
        particle_swarm(rosen, SQUARE, maxiter=3, polish=False, **seed)
        for seed in ({"rng": 3}, {"rng": np.random.default_rng(3)}, {"rng": 4})
    ]
    assert short[0].fun == short[1].fun != short[2].fun
    assert (short[0].nit, short[0].nfev, short[0].success) == (3, 4 * 30, False)


def test_equalities_are_met():
    circle = NonlinearConstraint(lambda x: [math.hypot(*x), 2 * math.hypot(*x)], [1, 2], [1, 2])
    result = particle_swarm(lambda x: 3 * x[0] + 4 * x[1], SQUARE, constraints=circle, rng=0)
    np.testing.assert_allclose(result.x, [-0.6, -0.8], atol=1e-6)
    assert result.success and result.maxcv < 1e-12


def test_an_impossible_problem_is_no_success():
    result = particle_swarm(
        rosen, SQUARE, constraints=LinearConstraint([1, 1], 5, 6), maxiter=30, rng=0
    )
    assert (
        not result.success and result.maxcv == pytest.approx(1, 1e-4) and "MAXCV" in result.message
    )


def test_callbacks_disp_x0_and_a_custom_polish(capsys):
    seen = []

    def modern(intermediate_result):
        seen.append(intermediate_result.fun)
        if len(seen) == 2:
            raise StopIteration

    result = particle_swarm(rosen, SQUARE, callback=modern, x0=[1, 1], disp=True, rng=0)
    assert (
        seen == [0, 0] and result.nit == 2 and not result.success and "callback" in result.message
    )
    assert "step 2: f(x)= 0.0" in capsys.readouterr().out
    result = particle_swarm(
        rosen, SQUARE, callback=lambda x, convergence: convergence < 1, polish=minimize, rng=0
    )
    assert result.nit == 1 and result.fun < 1e-6


def test_vectorized_and_workers_change_nothing():
    disc = NonlinearConstraint(lambda x: x[0] ** 2 + x[1] ** 2, 0, 1.5)
    call = {"constraints": disc, "maxiter": 4, "polish": False, "rng": 0}
    plain = particle_swarm(rosen, SQUARE, **call)
    for options in ({"workers": 2}, {"workers": map}, {"vectorized": True}):
        result = particle_swarm(rosen, SQUARE, **call | options)
        np.testing.assert_array_equal(result.population, plain.population)
    assert result.nfev == 5


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"strategy": "fastest"}, "`strategy` is 'fastest'"),
        ({"init": "grid"}, "'sobol'"),
        ({"init": np.zeros((9, 3))}, "5 or more rows of 2"),
        ({"bounds": [(0, np.inf)]}, "finite"),
        ({"bounds": [0, 1]}, "pair"),
        ({"x0": [5, 5]}, "outside"),
        ({"bounds": [(0.2, 0.8)], "integrality": True}, "no integer"),
        ({"constraints": {"type": "eq"}}, "NonlinearConstraint"),
        ({"rng": 1, "seed": 1}, "pass one"),
    ],
)
def test_refusals(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        particle_swarm(rosen, **{"bounds": SQUARE} | options)


def test_options_of_differential_evolution_bring_one_warning():
    call = {"maxiter": 2, "polish": False, "rng": 0}
    with pytest.warns(UserWarning, match="`strategy`, `mutation` will have no effect") as caught:
        result = particle_swarm(rosen, SQUARE, strategy="rand1exp", mutation=0.8, **call)
    assert len(caught) == 1 and result.fun == particle_swarm(rosen, SQUARE, **call).fun


def first_population(**options):
    seen = []
    particle_swarm(lambda x: seen.append(x) or 0.0, SQUARE, maxiter=0, polish=False, **options)
    return np.array(seen)


def test_init_takes_designs_and_named_schemes():
    designs = np.random.default_rng(0).uniform(-3, 3, (7, 2))
    assert np.array_equal(first_population(init=designs), designs.clip(-2, 2))
    for scheme, count in (("latinhypercube", 30), ("sobol", 32)):
        strata = (first_population(init=scheme, rng=0) + 2) / 4 * count // 1
        assert np.array_equal(np.sort(strata, 0).T, [np.arange(count)] * 2)


@pytest.mark.parametrize("rows", [2, 30])
def test_a_vectorized_constraint_with_swapped_axes_is_refused(rows):
    swapped = NonlinearConstraint(lambda x: np.stack([x[0]] * rows, -1), 1, 3)
    with pytest.raises(RuntimeError, match="returned shape"):
        particle_swarm(rosen, SQUARE, constraints=swapped, vectorized=True)


def test_constraints_from_a_generator_and_one_that_is_infinitely_met():
    limits = (NonlinearConstraint(f, 1.5, np.inf) for f in (lambda x: np.inf, lambda x: x[0]))
    result = particle_swarm(lambda x: x @ x, SQUARE, constraints=limits, rng=0)
    assert result.success and result.maxcv == 0 and result.fun == pytest.approx(2.25)


@pytest.mark.parametrize("top", [1e6, 1e12])
def test_a_bound_is_not_taken_for_the_optimum(top):
    result = particle_swarm(
        lambda x: np.sum((x - [1, 2, 3]) ** 2), [(0, top)] * 3, polish=False, rng=0
    )
    assert result.success and result.fun < 1e-9


def test_polish_leaves_a_vertex_that_is_only_a_local_optimum():
    def hill(x):
        return -np.sum((x - 0.4) ** 2)

    result = particle_swarm(hill, [(0, 1)] * 4, init=np.zeros((5, 4)), maxiter=1, rng=0)
    assert result.x.tolist() == [1, 1, 1, 1]


def test_a_callback_sees_no_success_while_nothing_is_feasible():
    seen, beyond = [], NonlinearConstraint(lambda x: x[0], 5, 6)

    def note(intermediate_result):
        seen.append(intermediate_result.success)

    particle_swarm(np.sum, [(0, 1)], constraints=beyond, maxiter=2, polish=False, callback=note)
    assert seen == [False, False]


@pytest.mark.parametrize("own", [{}, {"args": (0.3,)}])
def test_a_custom_polish_may_pass_the_args_or_not(own):
    def bowl(x, centre):
        return 1 + np.sum((x - centre) ** 2)

    polish = functools.partial(minimize, **own)
    result = particle_swarm(bowl, [(-2, 2)] * 2, (0.3,), maxiter=2, polish=polish, seed=np.random)
    assert result.x == pytest.approx([0.3, 0.3], abs=1e-5)


@pytest.mark.parametrize("setting", [{"integrality": [2]}, {"polish": "none"}, {"disp": "no"}])
def test_a_setting_that_would_be_misread_is_refused(setting):
    with pytest.raises((TypeError, ValueError), match=f"`{next(iter(setting))}`"):
        particle_swarm(np.sum, [(1, 4)], **setting)
