"""A default search goes in rounds, and each instance stops when its swarms agree."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hsia_jax as hsia
from hsia_jax import Status
from hsia_jax.execution.rounds import repeat_swarms
from hsia_jax.model.instance import Instance
from hsia_jax.plan.options import Options
from hsia_jax.solver.solve import prepare

from .checkpointed import KEY, ROUGH, rough
from .helpers import ROOT, assert_same_bits, instance

OPTIMISED = True  # the claims of equal bits are about the code that users run
EASY, HARD = np.float32(0), np.float32(1e4)


@pytest.fixture(scope="module", autouse=True)
def _no_scan():
    """The problem is small enough to check, and so would be scanned."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hsia_jax.plan.planner.scan_work", lambda model: np.inf)
        yield


@pytest.fixture(scope="module")
def alone():
    return [hsia.solve(ROUGH, KEY, roughness, history=True) for roughness in (EASY, HARD)]


def test_an_easy_instance_stops_long_before_a_hard_one(alone):
    easy, hard = alone
    assert easy.x.tolist() == [300, 300] and np.all(easy.swarms.objective == 0)
    assert easy.evaluations < hard.evaluations / 10
    grid = np.stack(np.meshgrid(np.arange(1000.0), np.arange(1000.0)))
    assert hard.objective <= np.sort(rough(grid, HARD), None)[2] + 1e-3


@pytest.mark.parametrize(
    ("variables", "least", "most"),
    [
        (hsia.Integer(0, 99, shape=9), 2 * 1800, 3 * 1800),
        (hsia.Binary(shape=100), 5000, 5000),
        (hsia.Permutation(25), 5000, 5000),
    ],
)
def test_only_a_small_discrete_problem_may_exceed_its_full_steps(variables, least, most):
    problem = hsia.Problem(variables, lambda x, _: jnp.sin(x * x[::-1] + x[0]).sum())
    assert least <= hsia.explain(problem).steps <= most


def test_the_history_ends_at_the_result(alone):
    for result in alone:
        history = result.history
        assert history.best[-1] == result.objective and np.all(np.diff(history.best) <= 0)
        assert np.all(np.diff(history.evaluations) >= 0)
        assert history.evaluations[-1] == pytest.approx(result.evaluations, abs=300)
        assert np.array_equal(history.swarm_best[:, -1], result.swarms.objective)


@pytest.mark.slow
def test_the_rest_of_the_batch_changes_nothing(alone):
    solve_all = jax.vmap(lambda roughness: hsia.solve(ROUGH, KEY, roughness))
    batch = solve_all(jnp.array([EASY, EASY, HARD, EASY, EASY]))
    for i, single in ((4, alone[0]), (2, alone[1])):
        assert_same_bits(instance(batch, i).swarms, single.swarms)
        assert batch.evaluations[i] == single.evaluations


def test_instances_that_are_done_cost_nothing():
    model, plan, _ = prepare(
        Instance.of(ROUGH, EASY), jax.random.key_data(KEY), Options.of(ROUGH, None, 64, 1)
    )
    swarms_run = []

    def count_down(batch, shared, own, index, turn):
        jax.debug.callback(lambda index: swarms_run.append(len(index)), index)
        return own - 1

    def take(turns):
        def is_done(model, own, turn):
            return own[0] == 0

        return repeat_swarms(count_down, is_done, plan.jobs(), model, (), turns)

    turns = np.repeat([[1], [1], [9], [1], [2], [1]], 64, 1)
    assert not jax.jit(jax.vmap(take))(turns).any()
    jax.effects_barrier()
    assert sum(swarms_run) == turns.sum()


@pytest.mark.slow
def test_run_equals_solve_wherever_it_is_stopped(alone, tmp_path):
    steps = []
    assert_same_bits(hsia.run(ROUGH, KEY, EASY, history=True, callback=steps.append), alone[0])
    assert steps[-1].step == steps[-1].steps < steps[0].steps

    options = {"history": True, "checkpoint": tmp_path / "run.npz"}
    for stop in (20, 70, 250):  # in the first round, in the second, and near its end
        result = hsia.run(ROUGH, KEY, HARD, callback=lambda p, s=stop: p.step >= s, **options)
        assert result.status == Status.STOPPED_BY_CALLBACK and len(result.history.best) == stop
    for _ in range(2):  # the second time, it is already finished
        assert_same_bits(hsia.run(ROUGH, KEY, HARD, **options), alone[1])


def test_a_version_2_file_opens_in_its_round(tmp_path):
    path = shutil.copy(ROOT / "tests/data/rounds_v2.npz", tmp_path)
    with np.load(path) as stored:
        assert stored["round"] == 1 and stored["step"] == 70
        kept = stored["kept.rows"][:, 2]
    steps = []
    result = hsia.run(ROUGH, KEY, HARD, history=True, checkpoint=path, callback=steps.append)
    assert steps[0].step == 80 and np.all(result.swarms.objective <= kept + 1e-2)
