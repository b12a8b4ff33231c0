"""Many seeded runs, and the statistics that a paper reports of them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array
from jax.sharding import Mesh

from ..checkpoints.identity import describe_search, versions
from ..model.instance import Instance
from ..model.problem import Problem
from ..plan.options import GAP, Options
from ..plan.planner import budget_of
from ..pytree import PyTree, check_size
from ..results.export import beside
from ..results.report import table
from ..results.result import Result
from ..solver.solve import prepare, search_and_finish
from ..swarm.method import Method
from ..variables.random import check_key, key_words
from ..xla.devices.platforms import default_device
from ..xla.reuse.programs import BoundedJit


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Experiment:
    """The runs of `experiment`. Statistics of the objective are over the feasible runs.

    Attributes:
        results: the runs, as one batched `Result`.
        keys: each run's key, which repeats it through `solve`.
        success: for each run, whether it reached the target. None without a target.
        evaluations_to_target: for each run, what it had spent by then, or NaN.
        record: the variables, key, `args`, settings, versions and device, as plain data.
    """

    results: Result
    keys: Array
    success: np.ndarray | None
    evaluations_to_target: np.ndarray | None
    record: dict[str, Any]

    def summary(self) -> dict[str, float]:
        """The statistics by name. The interval on the success rate is Wilson's, at 95%."""
        feasible = np.asarray(self.results.feasible)
        values = np.sort(np.asarray(self.results.objective, float)[feasible])
        values = values if len(values) else np.array([np.nan])
        best, worst = values[[-1, 0] if self.record["settings"]["maximize"] else [0, -1]]
        summary = {
            "best": best,
            "median": np.median(values),
            "mean": np.mean(values),
            "worst": worst,
            "std": np.std(values, ddof=1) if len(values) > 1 else np.nan,
            "feasible_share": np.mean(feasible),
        }
        if self.success is not None and self.evaluations_to_target is not None:
            summary |= success_statistics(self.success, self.evaluations_to_target)
        return {"runs": len(feasible)} | {name: float(value) for name, value in summary.items()}

    def to_columns(self) -> dict[str, np.ndarray]:
        """Plain columns, a row a run, as `pandas.DataFrame` takes them."""
        columns = self.results.to_columns()
        if self.success is None or self.evaluations_to_target is None:
            return columns
        more = {"success": self.success, "evaluations_to_target": self.evaluations_to_target}
        return beside(columns.items(), more) | more

    def __repr__(self) -> str:
        return table(["statistic", "value"], list(self.summary().items()))


def experiment(
    problem: Problem,
    key: PRNGKey,
    args: PyTree = None,
    *,
    runs: int = 30,
    target: float | None = None,
    rtol: float = 1e-4,
    atol: float = 0.0,
    method: Method | None = None,
    swarms: int | None = None,
    steps: int | None = None,
    start: PyTree = None,
    mesh: Mesh | None = None,
    effort: float = 1.0,
    gap: float = GAP,
) -> Experiment:
    """Solve with each of `jax.random.split(key, runs)`, as one batch.

    A run succeeds if it is feasible, and worse than `target` by at most `atol + rtol * |target|`.
    The search never sees the target. The other options are those of `solve`.
    """
    options = Options.of(
        problem, method, swarms, steps, start, target is not None, mesh, effort, gap
    )
    keys = jax.random.split(check_key(key), check_size("runs", runs))
    results = solve_each(problem, keys, args, options)
    plan = prepare.eval_shape(Instance.of(problem, args), key_words(key), options).plan
    record = describe_search(problem, key, args, dataclasses.replace(options, history=False))
    budget = budget_of(plan)
    record["settings"] |= {name: budget[name] for name in budget.keys() & record["settings"].keys()}
    if len(plan.rounds) > 1:
        record["settings"]["rounds"] = [round_.steps for round_ in plan.rounds]
    record["settings"]["exhaustive"] = plan.search == "enumeration"
    record |= {"runs": runs, "target": target, "rtol": rtol, "atol": atol}
    record |= {"versions": versions(), "device": default_device().device_kind}
    if target is None:
        return Experiment(results, keys, None, None, record)
    success, spent = successes(results, target, rtol, atol)
    return Experiment(dataclasses.replace(results, history=None), keys, success, spent, record)


def solve_each(problem: Problem, keys: Array, args: PyTree, options: Options) -> Result:
    return jax.vmap(lambda key: search_and_finish(problem, key, args, options))(keys)


def successes(
    results: Result, target: float, rtol: float, atol: float
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each run reached the target, and what it had spent by then, or NaN."""
    sign = -1 if results._labels.maximize else 1
    threshold = sign * target + atol + rtol * abs(target)
    is_met = sign * np.asarray(results.objective, float) <= threshold
    success = np.asarray(results.feasible) & is_met
    return success, np.where(success, _spent_until(results, threshold), np.nan)


def success_statistics(success: np.ndarray, spent: np.ndarray) -> dict[str, float]:
    """The rate of success with Wilson's interval at 95%, and the median cost of a success."""
    from scipy.stats import binomtest  # slow to import

    interval = binomtest(int(success.sum()), len(success)).proportion_ci(method="wilson")
    return {
        "success_rate": float(np.mean(success)),
        "success_low": interval.low,
        "success_high": interval.high,
        "median_evaluations_to_target": np.median(spent[success]) if success.any() else np.nan,
    }


@BoundedJit
def _spent_until(results: Result, threshold: Array) -> Array:
    """Each run's evaluations until a step's minimised objective met `threshold`, or else in all."""
    assert results.history
    met = (-1 if results._labels.maximize else 1) * results.history.best <= threshold
    least = jnp.min(results.history.evaluations, 1, where=met, initial=jnp.inf)
    return jnp.minimum(least, results.evaluations)
