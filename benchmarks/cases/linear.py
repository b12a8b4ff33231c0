"""Families of linear models. Each is written as a user would, and again by hand for HiGHS."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import optimize

from hsia_jax import Binary, Choice, Evaluation, Integer, Permutation, Problem, Real


class Linear(NamedTuple):
    problem: Problem
    draw: Callable[[np.random.Generator], Any]  # one instance's args
    by_hand: Callable[[Any], float]  # its least objective, from HiGHS


def highs(cost, rows, low=-np.inf, high=np.inf, most=1, whole=1, gap=1e-5):
    found = optimize.milp(
        cost,
        constraints=optimize.LinearConstraint(rows, low, high),
        integrality=np.broadcast_to(whole, len(cost)),
        bounds=optimize.Bounds(0, most),
        options={"mip_rel_gap": gap, "time_limit": 60},
    )
    return np.inf if found.fun is None else found.fun


def knapsack(items=40):
    """Five budgets, and values that follow the outlays."""
    outlays = np.random.default_rng(0).integers(10, 100, (5, items)) * 1.0
    room = outlays.sum(1) / 2
    return Linear(
        Problem(Binary(shape=items), lambda x, v: -v @ x, lambda x, _: outlays @ x - room),
        lambda rng: outlays.mean(0) + rng.uniform(0, 30, items),
        lambda values: highs(-values, outlays, high=room),
    )


def lot_sizes(weeks=20):
    """An order of any size has a fee, and stock has a cost."""
    total, same = np.tri(weeks), np.eye(weeks)

    def model(order, use):
        stock = jnp.cumsum(order - use)
        return Evaluation(jnp.where(order > 0, 150.0, 0.0).sum() + stock.sum(), -stock)

    def by_hand(use):
        rows = np.block([[-total, 0 * same], [same, -200 * same]])
        cost = np.r_[total.sum(0), np.full(weeks, 150)]
        most, whole = np.repeat([[200, 1], [0, 1]], weeks, 1)
        return highs(cost, rows, -np.inf, np.r_[-total @ use, 0 * use], most, whole) - np.sum(
            total @ use
        )

    return Linear(
        Problem(Real(0, 200, shape=weeks), model), lambda rng: rng.uniform(10, 80, weeks), by_hand
    )


def depots(count=8):
    """Depots with a capacity and a rent serve twice as many towns."""
    towns, rng = 2 * count, np.random.default_rng(1)
    places, rent = rng.random((count + towns, 2)), rng.uniform(60, 120, count)
    haul = 10 * np.linalg.norm(places[:count, None] - places[count:], axis=2)

    def model(x, demand):
        is_open, flow = x
        return Evaluation(
            rent @ is_open + (haul * flow).sum(), flow.sum(1) - 50 * is_open, flow.sum(0) - demand
        )

    def by_hand(demand):
        rows = np.block([
            [-50 * np.eye(count), np.kron(np.eye(count), np.ones(towns))],
            [np.zeros((towns, count)), np.tile(np.eye(towns), count)],
        ])  # fmt: skip
        most, whole = np.repeat([[1, 20], [1, 0]], [count, count * towns], 1)
        low, high = np.r_[np.full(count, -np.inf), demand], np.r_[np.zeros(count), demand]
        return highs(np.r_[rent, haul.ravel()], rows, low, high, most, whole)

    variables = [Binary(shape=count), Real(0, 20, shape=(count, towns))]
    return Linear(Problem(variables, model), lambda rng: rng.uniform(5, 20, towns), by_hand)


def routes(sources=5):
    """Each route that is used has a fee, which is written with a careless big M."""
    sinks, rng = sources + 2, np.random.default_rng(2)
    unit, fee = rng.integers([[[2]], [[100]]], [[[12]], [[400]]], (2, sources, sinks))
    supply, size = np.full(sources, 95.0 * sinks / sources), sources * sinks

    def model(x, demand):
        used, flow = x
        limits = [flow - 1e6 * used, flow.sum(1) - supply, demand - flow.sum(0)]
        return Evaluation((unit * flow + fee * used).sum(), limits)

    def by_hand(demand):
        sums = np.r_[np.kron(np.eye(sources), np.ones(sinks)), -np.tile(np.eye(sinks), sources)]
        rows = np.block([[-120 * np.eye(size), np.eye(size)], [0 * sums, sums]])
        most, whole = np.repeat([[1, 120], [1, 0]], size, 1)
        high = np.r_[np.zeros(size), supply, -demand]
        return highs(np.r_[fee.ravel(), unit.ravel()], rows, -np.inf, high, most, whole)

    variables = [Binary(shape=unit.shape), Real(0, 120, shape=unit.shape)]
    return Linear(Problem(variables, model), lambda rng: rng.uniform(30, 120, sinks), by_hand)


def cover(sites=80):
    """Every district needs a station within reach."""
    reach = np.random.default_rng(3).random((sites, sites)) < 6 / sites
    reach = (reach | np.eye(sites, dtype=bool)) * 1.0
    return Linear(
        Problem(Binary(shape=sites), lambda x, cost: cost @ x, lambda x, _: 1 - reach @ x),
        lambda rng: rng.uniform(5, 10, sites),
        lambda cost: highs(cost, reach, low=1),
    )


def shifts(hours=24):
    """Whole numbers of staff start long or short shifts, to meet each hour's need."""
    since = (np.arange(hours)[:, None] - np.arange(hours)) % hours
    on_duty = np.hstack([(since < 9) & (since != 4), since < 4]) * 1.0
    wage = np.repeat([8, 4.7], hours) * np.tile(1 + 0.3 * (np.arange(hours) % 24 < 6), 2)
    return Linear(
        Problem(
            Integer(0, 20, shape=2 * hours),
            lambda x, _: wage @ x,
            lambda x, need: need - on_duty @ x,
        ),
        lambda rng: np.round(12 + 8 * np.sin(np.arange(hours) / 3.8) + rng.uniform(-3, 3, hours)),
        lambda need: highs(wage, on_duty, low=need, most=20),
    )


def makespan(jobs=15):
    """Jobs go to four unlike machines, and the last of those should finish early."""

    def model(machine, hours):
        return jnp.zeros(4).at[machine].add(hours[np.arange(jobs), machine]).max()

    def by_hand(hours):
        loads = np.c_[(np.eye(4)[:, None] * hours).reshape(4, -1), -np.ones(4)]
        once = np.c_[np.kron(np.eye(jobs), np.ones(4)), np.zeros(jobs)]
        low, high = np.repeat([[-np.inf, 1], [0, 1]], [4, jobs], 1)
        most, whole = np.repeat([[1, np.inf], [1, 0]], [4 * jobs, 1], 1)
        return highs(1 - whole, np.r_[loads, once], low, high, most, whole)

    variables = Choice(list("abcd"), shape=jobs)
    return Linear(Problem(variables, model), lambda rng: rng.uniform(5, 25, (jobs, 4)), by_hand)


def heating(hours=24):
    """A boiler with a least power keeps a leaking tank warm, and each start has a cost."""
    price = 1 + 0.5 * np.sin(0.5 * np.arange(hours))
    decay = np.tril(0.9 ** np.subtract.outer(np.arange(hours * 1.0), np.arange(hours)))

    def model(x, drawn):
        on, power = x[0], x[0] * x[1]
        heat = lax.scan(lambda heat, gain: (0.9 * heat + gain,) * 2, 3.0, power - drawn)[1]
        starts = jnp.maximum(jnp.diff(on, prepend=0), 0)
        return Evaluation(price @ power + 0.2 * on.sum() + 0.8 * starts.sum(), [1 - heat, heat - 6])

    def by_hand(drawn):
        same, none, free = (
            np.eye(hours),
            np.zeros((hours, hours)),
            2.7 * decay[:, 0] - decay @ drawn,
        )
        rows = np.block([
            [1.5 * same, -same, none],
            [-3 * same, same, none],
            [same - np.eye(hours, k=-1), none, -same],
            [none, decay, none],
        ])  # fmt: skip
        low, high = (
            np.r_[np.full(3 * hours, -np.inf), 1 - free],
            np.r_[np.zeros(3 * hours), 6 - free],
        )
        most, whole = np.repeat([[1, 3, 1], [1, 0, 0]], hours, 1)
        return highs(
            np.r_[np.full(hours, 0.2), price, np.full(hours, 0.8)], rows, low, high, most, whole
        )

    variables = [Binary(shape=hours), Real(1.5, 3, shape=hours)]
    return Linear(Problem(variables, model), lambda rng: rng.uniform(0.3, 1.3, hours), by_hand)


def matching(size=15):
    """Each task gets one worker, and the hours have a limit."""
    hours = np.random.default_rng(4).uniform(1, 9, (size, size))
    tasks = np.arange(size)

    def by_hand(cost):
        once = np.r_[np.kron(np.eye(size), np.ones(size)), np.tile(np.eye(size), size)]
        low, high = np.repeat([[1, 0], [1, 3 * size]], [2 * size, 1], 1)
        return highs(cost.ravel(), np.r_[once, hours.reshape(1, -1)], low, high)

    problem = Problem(
        Permutation(size),
        lambda worker, cost: cost[tasks, worker].sum(),
        lambda worker, _: jnp.asarray(hours)[tasks, worker].sum() - 3 * size,
    )
    return Linear(problem, lambda rng: rng.uniform(10, 50, (size, size)), by_hand)


def stand(jobs=7):
    """Jobs that arrive at their own times take turns on one stand."""
    length, weight = np.random.default_rng(5).uniform(2, 9, (2, jobs))
    i, j = np.triu_indices(jobs, 1)
    end = length.sum() + 20

    def model(start, arrival):
        apart = jnp.minimum(start[i] + length[i] - start[j], start[j] + length[j] - start[i])
        return Evaluation(weight @ start, [apart, arrival - start])

    def by_hand(arrival):
        gaps, pick = np.eye(jobs)[i] - np.eye(jobs)[j], (end + 9) * np.eye(len(i))
        rows = np.block([[gaps, -pick], [-gaps, pick], [-np.eye(jobs), 0 * gaps.T]])
        most, whole = np.repeat([[end, 1], [0, 1]], [jobs, len(i)], 1)
        high = np.r_[-length[i], end + 9 - length[j], -arrival]
        return highs(np.r_[weight, 0 * i], rows, -np.inf, high, most, whole)

    return Linear(
        Problem(Real(0, end, shape=jobs), model), lambda rng: rng.uniform(0, 20, jobs), by_hand
    )


LINEAR = (knapsack, lot_sizes, depots, routes, cover, shifts, makespan, heating, matching, stand)
