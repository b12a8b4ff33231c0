"""Several methods at equal cost, and the table that a paper reports of them."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from chex import PRNGKey
from jax import Array

from ..execution.rounds import Allowance
from ..model.problem import Problem
from ..plan.options import Options, check_amount
from ..pytree import PyTree, check_size, float_type
from ..results.report import table
from ..results.result import Result
from ..swarm.method import Method
from ..variables.random import check_key
from .experiment import solve_each, success_statistics, successes

_LESS_POLISH, _LEAST_POLISH = 1 / 4, 1e-6
_MARGIN = 1.05  # on the evaluations kept for polish, which vary with where the swarm ends


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The runs of `compare`.

    Attributes:
        results: for each method's name, its runs as one batched `Result`, with their history.
        evaluations, target, rtol, atol: as they were given.
    """

    results: dict[str, Result]
    evaluations: int
    target: float
    rtol: float
    atol: float
    _polish: dict[str, float]  # the share of its usual work that each method's polish got

    def to_columns(self) -> dict[str, np.ndarray]:
        """Plain columns, a row a method, as `pandas.DataFrame` takes them.

        The interval on the success rate is Wilson's, at 95%. In the quartiles and in `p_value`, a
        run that is not feasible has the worst infinity. `p_value` is that of a two-sided
        Mann-Whitney U test against the first method, with no correction for making several.
        """
        rows: list[dict[str, Any]] = []
        first = final_objectives(next(iter(self.results.values())))
        for name, runs in self.results.items():
            values = final_objectives(runs)
            row = {"method": name, "feasible_share": np.mean(np.asarray(runs.feasible))}
            row |= success_statistics(*successes(runs, self.target, self.rtol, self.atol))
            row |= zip(
                ("lower_quartile", "median", "upper_quartile"), quartiles(values), strict=True
            )
            rows.append(row | {"p_value": _p_value(values, first) if rows else np.nan})
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def __repr__(self) -> str:
        columns = self.to_columns()
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        runs = len(next(iter(self.results.values())).objective)
        heading = (
            f"{runs} runs of at most {self.evaluations:,} evaluations, target {self.target:.7g}"
        )
        header = ["method", "success (95% interval)", "feasible", "median", "quartiles", "p_value"]
        notes = [
            f"To fit, the polish of {name} was cut to {100 * share:.2g}% of its usual work."
            for name, share in self._polish.items()
            if share < 1
        ]
        return "\n\n".join([heading, table(header, list(map(_cells, rows))), *notes])


def _p_value(values: np.ndarray, others: np.ndarray) -> float:
    from scipy.stats import mannwhitneyu  # slow to import

    all_tie = len(np.unique([values, others])) == 1
    return 1.0 if all_tie else mannwhitneyu(values, others).pvalue


def _cells(row: dict[str, Any]) -> list[Any]:
    return [
        row["method"],
        "{success_rate:.0%} ({success_low:.0%} to {success_high:.0%})".format(**row),
        f"{row['feasible_share']:.0%}",
        row["median"],
        "{lower_quartile:.7g} to {upper_quartile:.7g}".format(**row),
        "" if np.isnan(row["p_value"]) else f"{row['p_value']:.2g}",
    ]


def final_objectives(runs: Result) -> np.ndarray:
    """Each run's objective, or the worst infinity if it is not feasible."""
    worst = -np.inf if runs._labels.maximize else np.inf
    return np.where(runs.feasible, np.asarray(runs.objective, float), worst)


def quartiles(values: np.ndarray) -> np.ndarray:
    """The three quartiles along the first axis. One that rests on an infinity is infinite."""
    places = (len(values) - 1) * np.array([0.25, 0.5, 0.75])
    ordered = np.sort(values, 0)
    below, above = ordered[np.floor(places).astype(int)], ordered[np.ceil(places).astype(int)]
    with np.errstate(invalid="ignore"):
        between = np.quantile(values, [0.25, 0.5, 0.75], 0)
        return np.where(np.isfinite(between), between, below / 2 + above / 2)


def compare(
    problem: Problem,
    key: PRNGKey,
    args: PyTree = None,
    *,
    methods: Mapping[str, Method],
    runs: int = 30,
    evaluations: int,
    target: float,
    rtol: float = 1e-4,
    atol: float = 0.0,
) -> Comparison:
    """Run one swarm of each method for each of `jax.random.split(key, runs)`, at equal cost.

    No run takes more than `evaluations`, with its redraws and its polish. A method's swarms stop
    early enough to leave room for the costliest polish of its runs, which is cut to half of the
    whole if need be. Success is as in `experiment`, and the search never sees the target.
    """
    if not isinstance(methods, Mapping) or not methods:
        raise TypeError(
            f"`methods` is {methods!r:.60}. Pass a dict by name, such as "
            '{"paper": hsia_jax.Classic(), "mine": hsia_jax.Rule(move)}.'
        )
    if isinstance(evaluations, float) and evaluations % 1 == 0:  # as in 1e5
        evaluations = int(evaluations)
    if check_size("evaluations", evaluations) > 2 ** (np.finfo(float_type()).nmant + 1):
        raise ValueError(
            f"{float_type()} cannot count {evaluations:,} evaluations. Pass fewer, or use float64."
        )
    if not isinstance(target, int | float | np.number | jax.Array) or not np.isfinite(target):
        raise TypeError(f"`target` is {target!r}. Pass the objective that counts as a success.")
    tolerances = check_amount("rtol", rtol), check_amount("atol", atol)
    keys = jax.random.split(check_key(key), check_size("runs", runs))
    settings = {
        name: _options(problem, name, method, evaluations) for name, method in methods.items()
    }
    results, polish = {}, {}
    for name, options in settings.items():
        results[name], polish[name] = _within(evaluations, name, problem, keys, args, options)
    return Comparison(results, evaluations, float(target), *tolerances, polish)


def _options(problem: Problem, name: str, method: Method, evaluations: int) -> Options:
    """Enough steps to spend them all, even if no move is drawn twice."""
    options = Options.of(problem, method, swarms=1, steps=1, history=True)
    if evaluations < (least := 4 * options.method.particles):
        raise ValueError(
            f"{evaluations} evaluations are too few for the {options.method.particles} particles "
            f"of {name!r}. Pass evaluations={least} or more, or use fewer particles."
        )
    return dataclasses.replace(options, steps=evaluations // options.method.particles)


def _within(
    evaluations: int, name: str, problem: Problem, keys: Array, args: PyTree, options: Options
) -> tuple[Result, float]:
    """Solve again with less for the swarms, or a smaller share of polish, until every run fits."""
    kept, polish = 0, 1.0
    while polish >= _LEAST_POLISH:
        allowance = Allowance(float(evaluations - kept), polish)
        runs = solve_each(problem, keys, args, dataclasses.replace(options, allowance=allowance))
        if np.max(runs.evaluations) <= evaluations:
            return runs, polish
        needed = math.ceil(np.max(runs.evaluations) - allowance.evaluations)
        if needed <= evaluations // 2:
            kept = min(math.ceil(_MARGIN * needed), evaluations // 2)
        elif options.method.polish:
            polish *= _LESS_POLISH
        else:
            break
    remedy = f"evaluations={2 * needed} or more" + ", or polish=False" * options.method.polish
    raise ValueError(
        f"{name!r} takes {needed:,} evaluations after its swarm has ended, to polish and judge its "
        f"design. Pass {remedy}."
    )
