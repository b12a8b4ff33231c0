"""`particle_swarm`: the loop, the stopping rules and the result, all with SciPy's meanings."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from ..blackbox.host_swarm import HostSwarm
from ..model.pytree import check_size
from ..swarm.adaptive import Adaptive
from . import options
from .functions import Functions, mapper
from .population import Population

_EPSILON = np.finfo(float).eps
_SEARCH_SHARE = 0.8  # of the budget; the rest is kept for polish
_LEAST_REPAIRED_GENERATIONS = 10
_LEAST_POLISH = 5000  # points


def particle_swarm(
    func: Callable[..., Any],
    bounds: Any,
    args: tuple[Any, ...] = (),
    strategy: Any = "best1bin",
    maxiter: int | None = 1000,
    popsize: int = 15,
    tol: float = 0.01,
    mutation: Any = (0.5, 1),
    recombination: float = 0.7,
    rng: Any = None,
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    polish: bool | Callable[..., OptimizeResult] = True,
    init: Any = "latinhypercube",
    atol: float = 0,
    updating: str = "immediate",
    workers: Any = 1,
    constraints: Any = (),
    x0: Any = None,
    *,
    integrality: Any = None,
    vectorized: bool = False,
    seed: Any = None,
) -> OptimizeResult:
    """Minimise a plain Python function, called as `scipy.optimize.differential_evolution` is.

    The arguments and the result have SciPy's meanings; docs/black-box.md lists the differences.
    A constraint with equal limits is an equality, and is met.

    >>> from scipy.optimize import LinearConstraint
    >>> from hsia_jax.scipy import particle_swarm
    >>> result = particle_swarm(
    ...     lambda x: (x[0] - 2.4) ** 2 + x[1] ** 2,
    ...     bounds=[(0, 5), (-5, 5)],
    ...     constraints=LinearConstraint([1, 1], 2.5, 2.5),
    ...     integrality=[True, False],
    ...     rng=0,
    ... )
    >>> result.x.round(6).tolist()
    [2.0, 0.5]
    """
    options.refuse_evolution_options(
        init, updating, strategy=strategy, mutation=mutation, recombination=recombination
    )
    variables = options.variables_from(bounds, integrality)
    free = sum(bool(np.less(*variable.bounds())) for variable in variables)
    particles = max(5, check_size("popsize", popsize) * max(1, free))
    maxiter = 1000 if maxiter is None else int(maxiter)
    if vectorized and workers != 1:
        warnings.warn("particle_swarm: `workers` overrides `vectorized`.", stacklevel=2)
        vectorized = False

    # Relaxation ranks infeasible designs by their objective, which is not evaluated here.
    # A swarm that is to converge needs the time to, before it restarts.
    method = Adaptive(particles, relaxation=0, patience=200 if tol or atol else Adaptive.patience)
    start = options.start_from(x0, variables)
    key = options.key_from(rng, seed)
    host = HostSwarm(variables, key, method, max(maxiter, 1), start)
    budget = (maxiter + 1) * particles
    with mapper(func, () if args is None else tuple(args), workers) as evaluate:
        search = Population(Functions(evaluate, constraints, host.first[0], vectorized), host)
        result = _iterate(search, maxiter, budget, tol, atol, callback, disp)
        if callable(polish):
            _polish_with(polish, search, result, constraints)
        elif polish:
            _polish(search, result, budget)
    result.nfev = search.box.calls
    search.add_violations(result)
    if not search.is_feasible(result.x):
        result.success = False
        result.message = f"The solution does not satisfy the constraints, MAXCV = {result.maxcv}"
    return result


def _iterate(
    search: Population,
    maxiter: int,
    budget: int,
    tol: float,
    atol: float,
    callback: Any,
    disp: bool,
) -> OptimizeResult:
    search.generation()
    for iteration in range(1, maxiter + 1):
        search.generation()
        deviation, size = search.spread()
        if disp:
            print(f"particle_swarm step {iteration}: f(x)= {search.result('', True).fun}")
        if callback is not None:
            so_far = search.add_violations(search.result("in progress", True))
            so_far.convergence = tol / (deviation / (size + _EPSILON) + _EPSILON)
            if options.asks_to_stop(callback, so_far):
                return search.result("callback function requested stop early", False)
        if deviation <= atol + tol * size:
            return search.result("Optimization terminated successfully.", True)
        # Repair evaluates the constraints many times a move, so it ends by the points used.
        spent = search.box.points >= _SEARCH_SHARE * budget
        if search.repairs and spent and _LEAST_REPAIRED_GENERATIONS <= iteration < maxiter:
            return search.result("Maximum number of function evaluations has been exceeded.", False)
    return search.result("Maximum number of iterations has been exceeded.", False)


def _adopt(result: OptimizeResult, x: np.ndarray, fun: float, jac: Any) -> None:
    result.update(x=x, fun=fun, jac=jac)
    result.population[0] = x
    result.population_energies[0] = fun


def _polish(search: Population, result: OptimizeResult, budget: int) -> None:
    box = search.box
    local = search.local
    limit = max(budget, box.points + _LEAST_POLISH)
    best = local.polish(search.starts(), search.host.words[:, 0], limit)
    x = np.asarray(best.position)
    fun = float(best.values[0])
    # Meeting an equality exactly may cost a little that the tolerance had let off.
    allowance = 1e-4 * abs(fun) * search.repairs
    if best.violation == 0 and fun < result.fun + allowance:
        jac = np.zeros(len(x))
        if len(local.free):
            jac[local.free] = local.linearise(x)[1][0]
        _adopt(result, x, fun, jac)


def _polish_with(
    polish: Callable[..., Any], search: Population, result: OptimizeResult, constraints: Any
) -> None:
    space = search.host.space
    low, high = (np.where(space.whole, result.x, bound) for bound in (space.low, space.high))
    found = polish(
        lambda x: search.box.objective(x[None])[0],
        result.x.copy(),
        bounds=Bounds(low, high),
        constraints=constraints,
    )
    if not isinstance(found, OptimizeResult):
        raise ValueError("The `polish` function must return a scipy.optimize.OptimizeResult.")
    inside = np.all((low <= found.x) & (found.x <= high))
    if found.success and found.fun < result.fun and inside and search.is_feasible(found.x):
        _adopt(result, found.x, found.fun, found.get("jac"))
