"""`AskTell(budget=...)` beside Optuna's constrained TPE, where each evaluation is precious."""

import warnings

import jax
import numpy as np

import hsia_jax as hsia

from .cases import OPEN, PAPER
from .common import parser, progress, publish, sized, some

BUDGETS = sized((100, 300, 1000), (40,))
SEEDS = sized(5, 1)
CASES = {name: PAPER[name] for name in ("pressure_vessel", "coil_spring")} | OPEN


def gap(case, vectors):
    """How far the best feasible design is above the optimum; infinite if none is feasible."""
    objective = np.where(case.feasible(vectors), case.objective(vectors), np.inf)
    return max(np.nanmin(objective) - case.best, 0) / abs(case.best)


def ours(case, budget, seed):
    search = hsia.AskTell(case.problem.variables, jax.random.key(seed), budget=budget)
    asked = []
    while designs := search.ask():
        vectors = np.array([case.vector(design) for design in designs])
        search.tell(case.objective(vectors), case.inequalities(vectors), case.equalities(vectors))
        asked.extend(vectors)
    if len(asked) > budget:
        raise AssertionError("the budget was exceeded")
    return gap(case, np.array(asked))


def tpe(case, seed):
    """The gap at each budget. TPE does not plan for one, so one study serves them all."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    asked = []

    def objective(trial):
        draws = [
            trial.suggest_int(f"x{i}", int(low), int(high))
            if whole
            else trial.suggest_float(f"x{i}", low, high)
            for i, (whole, (low, high)) in enumerate(zip(case.discrete, case.bounds, strict=True))
        ]
        asked.append(vector := np.array(draws, float))
        limits = np.append(case.inequalities(vector) - 1e-6, abs(case.equalities(vector)) - 1e-4)
        trial.set_user_attr("limits", np.nan_to_num(limits, nan=1e30).tolist())
        return np.nan_to_num(case.objective(vector), nan=1e30)

    sampler = optuna.samplers.TPESampler(
        seed=seed, constraints_func=lambda trial: trial.user_attrs["limits"]
    )
    optuna.create_study(sampler=sampler).optimize(objective, max(BUDGETS))
    return [gap(case, np.array(asked[:budget])) for budget in BUDGETS]


def _shown(gap):
    return f"{gap:.1%}" if np.isfinite(gap) else "none"


def main():
    write = parser(__doc__).parse_args().write
    warnings.simplefilter("ignore")  # some designs divide by zero
    rows, gaps = [], []
    for name, case in some(CASES).items():
        mine = [np.median([ours(case, budget, s) for s in range(SEEDS)]) for budget in BUDGETS]
        theirs = np.median([tpe(case, seed) for seed in range(SEEDS)], 0)
        gaps.append([mine, theirs])
        rows.append(
            [name, *(f"{_shown(a)} / {_shown(b)}" for a, b in zip(mine, theirs, strict=True))]
        )
        progress(*rows[-1])
    mine, theirs = np.swapaxes(gaps, 0, 1)
    ahead = zip(np.sum(mine + 1e-3 < theirs, 0), np.sum(theirs + 1e-3 < mine, 0), strict=True)
    header = ["`AskTell` / TPE", *(f"{budget:,} evaluations" for budget in BUDGETS)]
    publish("each case", header, rows, write=False)
    found = zip(np.sum(mine < np.inf, 0), np.sum(theirs < np.inf, 0), strict=True)
    counts = {"cases ahead by over 0.1%": ahead, "cases with a feasible design": found}
    rows = [[name, *(f"{a} / {b}" for a, b in pairs)] for name, pairs in counts.items()]
    publish("few evaluations", header, rows, write)


if __name__ == "__main__":
    main()
