"""Ask/tell."""

import copy
import itertools
import json
import math
import pickle
import shutil

import jax
import numpy as np
import pytest

import hsia_jax as hsia
from hsia_jax.problems import coil_spring, pressure_vessel

from .checkpointed import KEY, VARIABLES
from .helpers import ROOT


def answer(search, batches=math.inf):
    """Tell the checkpointed problem's values, and return all that was asked."""
    asked = []
    while batches and (designs := search.ask()):
        limits = [{"area": 30 - x["rows"] * x["pitch"]} for x in designs]
        search.tell([x["rows"] + x["pitch"] for x in designs], limits)
        asked, batches = asked + designs, batches - 1
    return asked


def test_a_wrong_tell_leaves_the_state_whole():
    search, twin = (hsia.AskTell(VARIABLES, KEY, steps=5) for _ in range(2))
    with pytest.raises(ValueError, match="`ask`"):
        search.tell([1.0])
    answer(search, 1)
    ones = [1.0] * len(search.ask())
    for told, words in [
        (
            (ones[1:], {"area": ones}),
            f"{len(ones) - 1} values for `objective`.*{len(ones)} designs",
        ),
        ((ones, {"area": [*ones, 1.0]}), "values for `inequalities`"),
        ((3.0,), "no sequence"),
        ((ones, {"other": ones}), "earlier designs had"),
        ((ones,), "earlier designs had"),
        ((ones, {"area": [True] * len(ones)}), "not `g <= 0`"),
        (([*ones[1:], "3"], {"area": ones}), "one number"),
    ]:
        with pytest.raises((ValueError, TypeError), match=words):
            search.tell(*told)
    answer(twin, 1)
    assert answer(search) == answer(twin)


def test_a_first_batch_that_fails_entirely():
    search = hsia.AskTell(VARIABLES, KEY, steps=40)
    search.tell([math.nan] * len(search.ask()))
    assert search.result().status == hsia.Status.UNDEFINED
    answer(search)
    assert search.result().objective == pytest.approx(11, rel=0.01)


def test_resuming_asks_what_an_unbroken_search_would(tmp_path):
    def search(**options):
        return hsia.AskTell(
            VARIABLES, KEY, checkpoint=tmp_path / "search.npz", **{"steps": 12} | options
        )

    before = answer(search(), 4)
    assert before + answer(search()) == answer(hsia.AskTell(VARIABLES, KEY, steps=12))
    assert answer(search(steps=20))  # a finished search can be extended
    with pytest.raises(ValueError, match="other settings: `maximize`"):
        search(maximize=True)


def test_a_version_1_file_opens(tmp_path):
    path = shutil.copy(ROOT / "tests/data/ask_tell_v1.npz", tmp_path)
    with np.load(path) as archive:
        told = len(archive["told.values"])
    search = hsia.AskTell(VARIABLES, KEY, steps=40, checkpoint=path)
    assert search.evaluations == told > 60
    answer(search)
    assert search.result().objective == pytest.approx(11, rel=0.01)


CAN = {"radius": hsia.Real(0.1, 5), "height": hsia.Real(0.1, 5), "gauge": hsia.Integer(1, 9)}


def can(x):
    """With a volume of 2 pi, and no wider than the cheap limit, the least area is at radius 0.9."""
    area = x["radius"] ** 2 + x["radius"] * x["height"]
    return hsia.Evaluation(
        area + abs(x["gauge"] - 4),
        equalities={"volume": x["radius"] ** 2 * x["height"] - 2},
        outputs={"area": area},
    )


def can_search(**options):
    options = {"cheap_inequalities": lambda x: x["radius"] ** 2 - 0.81, "steps": 30} | options
    return hsia.AskTell(CAN, KEY, **options)


def tell_all(search):
    batches = []
    while designs := search.ask():
        search.tell([can(x) for x in designs])
        batches.append(designs)
    return batches


@pytest.mark.parametrize("steps", [30, 300])  # the second can afford to repair its moves
def test_equalities_are_met_and_polished_within_the_budget(steps):
    search = can_search(steps=steps)
    batches = tell_all(search)
    result = search.result()
    assert result.feasible and result.objective == pytest.approx(0.81 + 2 / 0.9, rel=1e-4)
    assert result.outputs["area"] == result.objective
    assert max(map(len, batches)) <= 32 and search.evaluations <= 32 * (steps + 1)
    assert max(x["radius"] ** 2 for batch in batches for x in batch) <= 0.81 + 1e-6


@pytest.mark.slow
def test_parts_of_a_batch_in_any_order_and_across_restarts(tmp_path):
    whole = can_search(steps=8)
    batches = tell_all(whole)
    random = np.random.default_rng(0)
    search = can_search(steps=8, checkpoint=tmp_path / "can.npz")
    for batch in batches:
        assert search.ask() == batch
        first, *rest = json.loads(json.dumps([batch[i] for i in random.permutation(len(batch))]))
        search.tell([can(first)], designs=[first])
        search.tell([can(first)], designs=[first])  # the same again changes nothing
        with pytest.raises(ValueError, match="told before, with other values"):
            search.tell([can(first)._replace(objective=-1)], designs=[first])
        search = can_search(steps=8, checkpoint=tmp_path / "can.npz")
        if rest:
            assert search.ask() == [x for x in batch if x != first]
            search.tell([can(x) for x in rest], designs=rest)
    assert not search.ask() and search.result().to_dict() == whole.result().to_dict()


def test_tables_labels_and_small_units():
    parts = {"a": {"c": 1e-9, "by": "X", "m": None}, "b": {"c": 9e-9, "by": "Y", "m": 1}}
    variables = {"part": hsia.Choice(parts), "pins": hsia.Choice([8, 14])}
    search = hsia.AskTell(variables, KEY, maximize=True, steps=3)
    while designs := search.ask():
        with pytest.raises(ValueError, match="'m' has a gap in row 'a'"):
            designs[0]["part"]["m"]
        values = [x["pins"] + (x["part"]["by"] == "Y") for x in designs]
        search.tell(hsia.Evaluation(values, [x["part"]["c"] - 4.7e-9 for x in designs]))
    assert search.result().to_dict()["x"] == {"part": "a", "pins": 14}


def test_the_search_goes_on_after_an_error_in_the_cheap_constraints():
    calls = itertools.count()

    def cheap(x):
        if next(calls) == 150:
            raise KeyboardInterrupt
        return x["radius"] ** 2 - 0.81

    search, unbroken = can_search(steps=8, cheap_inequalities=cheap), can_search(steps=8)
    with pytest.raises(KeyboardInterrupt):
        tell_all(search)
    assert tell_all(search)[-1] == tell_all(unbroken)[-1]


def test_a_result_does_not_screen_every_told_design_again():
    screened = []
    search = can_search(steps=3, cheap_inequalities=lambda x: screened.append(x) or -1.0)
    tell_all(search)
    screened.clear()
    best = search.result().to_dict()["x"]
    assert screened and all(design == best for design in screened)


def needle(x):
    """A narrow well that a small swarm would not find, in a bowl that leads away from it."""
    return x["a"] + x["b"] - 9 * math.exp(-((x["a"] - 0.8) ** 2 + (x["b"] - 0.9) ** 2) / 1e-4)


def square(**options):
    return hsia.AskTell({"a": hsia.Real(0, 1), "b": hsia.Real(0, 1)}, KEY, budget=200, **options)


def rest_of(search):
    asked = []
    while designs := search.ask():
        search.tell(list(map(needle, designs)))
        asked += designs
    return asked


@pytest.mark.parametrize("batches", [0, 3])
def test_an_earlier_run_is_never_asked_for_and_leads_the_search(batches, tmp_path):
    search, earlier = (
        square(checkpoint=tmp_path / "c"),
        [{"a": 0.803, "b": 0.896}, {"a": 1, "b": 0}],
    )
    for _ in range(batches):
        search.tell(list(map(needle, search.ask())))
    search.tell(list(map(needle, earlier)), designs=earlier)
    assert search.result().to_dict()["x"] == earlier[0]
    resumed = square(checkpoint=tmp_path / "c")
    asked = rest_of(search)
    assert asked == rest_of(resumed) and not any(x in asked for x in earlier)
    assert search.result().objective < -7.299 and search.evaluations <= 202


@pytest.mark.parametrize("method", [hsia.Adaptive(8, polish=False), hsia.Classic(8)])
def test_a_method_without_polish_spends_the_budget_on_steps(method):
    search = square(method=method)
    while designs := search.ask():  # on a corner, the swarm would repeat one design for free
        search.tell([(x["a"] - 0.4) ** 2 + (x["b"] - 0.6) ** 2 for x in designs])
    assert 160 <= search.evaluations <= 200


@pytest.mark.parametrize("budget", [1, 7, 40])
def test_a_tiny_budget_is_kept(budget):
    search = hsia.AskTell({"a": hsia.Real(0, 1), "b": hsia.Real(0, 1)}, KEY, budget=budget)
    assert budget / 2 <= len(rest_of(search)) <= budget


def test_an_illegal_design_or_a_contradiction_records_nothing():
    search = can_search()
    good = {"radius": 0.5, "height": 8 / 3, "gauge": 2}
    for bad, words in [
        (good | {"radius": 7}, "'radius' the value 7"),
        (good | {"gauge": 2.5}, "'gauge' the value 2.5"),
        (good | {"height": math.nan}, "'height' the value nan"),
        ({"radius": 1}, "a value for each of"),
        (good, "with other values"),
    ]:
        with pytest.raises(ValueError, match=f"(?s){words}.*Nothing was recorded"):
            search.tell([1.0, 2.0], designs=[good, bad])
    assert not search.evaluations
    search.tell([1.0, 0.0], designs=[good, good | {"radius": 2}])  # it breaks the cheap limit
    assert search.result().to_dict()["x"] == good


def test_designs_rounded_by_a_spreadsheet_change_nothing():
    search, asked = square(), []
    while designs := search.ask():
        back = [{name: float(f"{v:.15g}") for name, v in x.items()} for x in designs[::-1]]
        search.tell(list(map(needle, designs[::-1])), designs=back)
        asked += designs
    assert asked == rest_of(square()) and search.evaluations == len(asked)


@pytest.mark.parametrize("trip", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_within_any_batch_goes_on_alike(trip):
    search, asked = square(), []
    while designs := search.ask():
        search.tell([needle(designs[0])], designs=designs[:1])
        search = trip(search)
        if designs[1:]:
            search.tell(list(map(needle, designs[1:])))
        asked += designs
    assert asked == rest_of(square())


@pytest.mark.parametrize(
    ("problem", "optimum", "gap"),
    [(pressure_vessel, 7198.0054, 0.01), (coil_spring, 2.658559, 0.1)],
)
def test_a_budget_of_300(problem, optimum, gap):
    found = []
    for seed in range(9):
        search = hsia.AskTell(problem.variables, jax.random.key(seed), budget=300)
        while designs := search.ask():
            limits = [problem.inequalities(x, None) for x in designs]
            search.tell([problem.objective(x, None) for x in designs], limits)
        found.append(search.result().objective if search.result().feasible else np.inf)
        assert search.evaluations <= 300
    assert np.median(found) <= optimum * (1 + gap)


@pytest.mark.parametrize("limits", [[{"area": None}], {"area": [None]}, [None], [[1.0, None]]])
def test_a_limit_that_is_none_is_not_dropped(limits):
    search = hsia.AskTell(VARIABLES, KEY, steps=5)
    with pytest.raises(TypeError, match=r"is None.*NaN"):
        search.tell([1.0], limits, designs=search.ask()[:1])
    assert search.evaluations == 0


def test_values_are_recorded_only_for_designs_that_were_handed_out():
    search = hsia.AskTell(VARIABLES, KEY, steps=5)
    designs = search.ask()
    values = [x["pitch"] for x in designs]
    search.tell(values)
    search.tell(values, designs=designs)
    for copied in (search, copy.deepcopy(search)):
        with pytest.raises(ValueError, match="`ask`"):
            copied.tell(values)
    assert search.evaluations == len(designs)


@pytest.mark.parametrize("failure", [(math.nan, 0.0), (1.0, math.nan)])
def test_a_failed_design_may_be_told_again(failure):
    search = hsia.AskTell(VARIABLES, KEY, steps=5)
    first = search.ask()[:1]
    search.tell([failure[0]], [failure[1]], designs=first)
    search.tell([2.0], [-1.0], designs=first)
    assert (search.result().objective, search.result().feasible, search.evaluations) == (2, True, 1)
    with pytest.raises(ValueError, match="told before"):
        search.tell([3.0], [-1.0], designs=first)


@pytest.mark.parametrize("seed", range(4))
def test_a_separable_integer_is_found_beside_a_region_that_fails(seed):
    def cost(x, y, n):
        return np.nan if x + y > 3 else (x - 2) ** 2 + (y - 2) ** 2 + 0.1 * (n - 7) ** 2

    variables = {"x": hsia.Real(-5, 5), "y": hsia.Real(-5, 5), "n": hsia.Integer(0, 20)}
    search = hsia.AskTell(variables, jax.random.key(seed), budget=100)
    while designs := search.ask():
        search.tell([cost(**design) for design in designs])
    assert search.result().x["n"] == 7
