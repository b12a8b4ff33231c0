"""The examples, at a small size. `cluster.py` runs in `test_devices.py`."""

import itertools
import subprocess
import sys

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from scipy.optimize import milp

from examples import (
    control_loop,
    day_ahead,
    decision_focused,
    design_chart,
    laminate,
    learn_discrete_choice,
    method_sweep,
    own_rule,
    reactor,
    simulator,
    tower,
    trade_off,
    train_through_solve,
    truss,
)
from hsia_jax.scipy import to_milp

from .helpers import ROOT


@pytest.fixture
def picture(tmp_path):
    yield tmp_path / "picture.png"
    pyplot.close("all")
    assert (tmp_path / "picture.png").exists()


@pytest.mark.slow
def test_design_chart(picture):
    results = design_chart.main(cases=4, picture=picture)
    assert results.objective[1] == pytest.approx(2.658559, 1e-5)  # at the paper's load


@pytest.mark.slow
def test_trade_off_against_a_grid(picture):
    front = trade_off.main(picture).to_columns()
    metals = {
        name: np.array([m[name] for m in trade_off.METALS.values()])
        for name in ("density", "strength", "price")
    }
    x = {"metal": metals, "wall_mm": np.array([[1.5], [2], [3], [4], [5], [6]])}
    x["radius"] = np.linspace(0.01, 0.2, 20_000)[:, None, None]
    feasible = np.maximum(*trade_off.limits(x, None).values()) <= 0
    cost, weight = (values[feasible] for values in trade_off.objectives(x, None).values())
    least = [cost[weight <= limit * 1.001].min() for limit in front["weight"]]
    np.testing.assert_allclose(front["cost"], least, 2e-3)
    assert set(front["metal"]) == set(trade_off.METALS)


@pytest.mark.slow
def test_laminate_against_enumeration():
    stacks = np.array(list(set(itertools.permutations(laminate.PLIES))))
    orders = np.argsort(np.argsort(stacks, 1, stable=True), 1)
    orders = np.argsort(laminate.PLIES, stable=True)[orders]
    allowed = np.all(np.isin(np.abs(np.diff(stacks)), [0, 45, 135]), 1)
    loads = jax.vmap(laminate.buckling_load, (0, None))(orders[allowed], None)
    result = laminate.main()
    assert result.feasible and result.objective == pytest.approx(float(loads.max()), 1e-5)


@pytest.mark.slow
def test_truss_against_enumeration():
    """The bracket is statically determinate, so its forces do not depend on the sections."""
    forces = np.linalg.solve(truss.STRETCH.T, -40e3 * np.eye(6)[5])
    table = np.array([[row["area"], row["inertia"]] for row in truss.PROFILES.values()])
    area, inertia = np.moveaxis(table[list(itertools.product(range(7), repeat=6))], -1, 0)
    safe = (abs(forces) <= 235 * area) & (
        -2 * forces * truss.LENGTHS**2 <= np.pi**2 * 210e3 * inertia
    )
    sag = (forces**2 * truss.LENGTHS / (210e3 * area)).sum(1) / 40e3
    lightest = (7.85e-6 * area @ truss.LENGTHS)[safe.all(1) & (sag <= 16)].min()
    assert truss.main(steps=100).objective == pytest.approx(lightest, 1e-5)


@pytest.mark.slow
def test_tower_against_equilibrium():
    result = tower.main(swarms=2, steps=30)
    area, stress = np.float64(result.x["areas"])[tower.GROUP_OF_BAR], result.outputs["stress"]
    loads = tower.STRETCH.T @ (area[:, None] * np.float64(stress))
    np.testing.assert_allclose(loads, tower.LOADS.reshape(48, 2), atol=1e-4)
    assert result.feasible and np.abs(result.outputs["sway"]).max() <= 0.25
    assert 385.5 < result.objective < 420  # the best that is known is 385.54


@pytest.mark.slow
def test_reactor_against_its_closed_form():
    def costs(catalyst, temperature, hours):
        forming, spoiling = reactor.rates({"catalyst": catalyst, "temperature": temperature})
        left = np.exp(-forming * hours)
        product = forming * (np.exp(-spoiling * hours) - left) / (forming - spoiling)
        cost = (catalyst["price"] + hours * (3 + 0.05 * (temperature - 300))) / product
        return np.where((product >= 0.75) & (1 - left - product <= 0.12), cost, np.inf)

    grid = np.meshgrid(np.linspace(320, 390, 1500), np.linspace(0.2, 8, 1500))
    cheapest = min(costs(catalyst, *grid).min() for catalyst in reactor.CATALYSTS.values())
    result = reactor.main(swarms=2, steps=10)
    assert result.feasible and result.objective == pytest.approx(cheapest, 2e-3)
    assert sum(result.outputs.values()) == pytest.approx(1, 1e-5)


@pytest.mark.slow
def test_method_sweep():
    rates = method_sweep.main(swarms=16, steps=200)
    assert rates.shape == (3, 4) and rates.max() > rates.min() + 0.1


@pytest.mark.slow
def test_the_ablation(picture):
    table = own_rule.main(runs=20, evaluations=6000, picture=picture).to_columns()
    assert np.all(table["lower_quartile"] >= own_rule.OPTIMUM - 1e-5) and np.all(
        table["median"] < 3
    )


@pytest.mark.slow
def test_training_lowers_the_loss():
    losses = train_through_solve.main(orders=8, epochs=30)
    assert losses[-1] < losses[0] / 10


@pytest.mark.slow
def test_a_discrete_choice_is_learnt():
    before, after = learn_discrete_choice.main(samples=64, epochs=25)
    assert before.tolist() != after.tolist() == learn_discrete_choice.EXPERT.tolist()


@pytest.mark.slow
def test_simulator():
    result = simulator.main(steps=3)
    assert result.feasible and result.objective == simulator.simulate(result.to_dict()["x"])
    assert np.isnan(result.swarms.objective).any()


@pytest.mark.slow
def test_learning_for_decisions_lowers_regret():
    regrets = decision_focused.main(epochs=25)
    assert max(regrets["SPO+"], regrets["softmax"]) < 0.9 * regrets["least squares"]


@pytest.mark.slow
def test_day_ahead_against_highs_and_differences():
    def by_highs(capacity):
        forms = (to_milp(day_ahead.problem, (load, capacity)) for load in day_ahead.scenarios(3))
        exactly = {"mip_rel_gap": 1e-8}
        return np.mean([milp(**form.arguments, options=exactly).fun for form in forms])

    ((cost, slope),) = day_ahead.main(days=3, capacities=[10.0])
    assert cost == pytest.approx(by_highs(10.0), 2e-5)
    assert slope == pytest.approx((by_highs(10.01) - by_highs(9.99)) / 0.02, 1e-2)


@pytest.mark.slow
def test_the_control_loop_against_highs():
    script = "from benchmarks.control import by_highs; print(by_highs(12)[1])"
    right = float(subprocess.check_output([sys.executable, "-c", script], cwd=ROOT))
    assert control_loop.main(steps=12, effort=1)[1].sum() == pytest.approx(right, 1e-3)
