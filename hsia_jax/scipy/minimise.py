"""`particle_swarm`: the loop, the stopping rules and the result, all with SciPy's meanings."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from ..blackbox.host_swarm import HostSwarm
from ..blackbox.on_host import rounded_up
from ..pytree import check_flag
from . import options
from .coordinates import Coordinates
from .functions import Callables, listed, mapper
from .search import Search, method_for

_EPSILON = np.finfo(float).eps
_SEARCH_SHARE = 0.8  # of the budget; the rest is kept for polish
_LEAST_REPAIRED_GENERATIONS = 8
_LEAST_POLISH = 5000  # points
_PLACES = 256  # swarms up to this size share one compilation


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
    options.warn_of_evolution_options(
        updating, strategy=strategy, mutation=mutation, recombination=recombination
    )
    coordinates = Coordinates(bounds, integrality)
    polish = polish if callable(polish) else check_flag("polish", polish)
    vectorized, disp = check_flag("vectorized", vectorized), check_flag("disp", disp)
    maxiter = 1000 if maxiter is None else int(maxiter)
    if vectorized and workers != 1:
        warnings.warn("particle_swarm: `workers` overrides `vectorized`.", stacklevel=2)
        vectorized = False
    if isinstance(constraints, Iterator):
        constraints = listed(constraints)

    key = options.key_from(rng, seed)
    host = _first_swarm(coordinates, init, popsize, key, bool(tol or atol), max(maxiter, 1))
    if x0 is not None:
        host.first[0] = coordinates.positions(options.start_from(x0, coordinates))
    budget = (maxiter + 1) * host.particles
    with mapper(func, () if args is None else tuple(args), workers) as evaluate:
        functions = Callables(evaluate, constraints, coordinates.points(host.first[0]), vectorized)
        search = Search(functions, coordinates, host, budget)
        result = _iterate(search, maxiter, tol, atol, callback, disp)
        if callable(polish):
            _polish_with(polish, func, search, result, constraints)
        elif polish:
            _polish(search, result)
    result.nfev = functions.calls
    if not search.add_violations(result):
        result.message = f"The solution does not satisfy the constraints, MAXCV = {result.maxcv}"
    return result


def _first_swarm(
    coordinates: Coordinates, init: Any, popsize: int, key: np.ndarray, converges: bool, steps: int
) -> HostSwarm:
    is_named = isinstance(init, str)
    if is_named:
        first = options.first_fractions(init, popsize, coordinates, np.random.default_rng(key))
    else:
        first = options.first_points(init, coordinates)
    method = method_for(len(first), converges)
    host = HostSwarm(coordinates.variables, method, steps, rounded_up(len(first), _PLACES))
    host.scatter(key, fractions=coordinates.positions(first) * is_named)
    if not is_named:
        host.first = coordinates.positions(first)
    return host


def _iterate(
    search: Search,
    maxiter: int,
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
            search.add_violations(so_far := search.result("in progress", True))
            so_far.convergence = tol / (deviation / (size + _EPSILON) + _EPSILON)
            if options.asks_to_stop(callback, so_far):
                return search.result("callback function requested stop early", False)
        if deviation <= atol + tol * size or (tol and search.has_gathered()):
            return search.result("Optimization terminated successfully.", True)
        # Repair evaluates the constraints many times a move, so it ends by the points used.
        spent = search.box.spent >= _SEARCH_SHARE * search.engine.budget
        if search.engine.repairs and spent and _LEAST_REPAIRED_GENERATIONS <= iteration < maxiter:
            return search.result("Maximum number of function evaluations has been exceeded.", False)
    return search.result("Maximum number of iterations has been exceeded.", False)


def _adopt(result: OptimizeResult, x: np.ndarray, fun: float, jac: Any) -> None:
    result.update(x=x, fun=fun, jac=jac)
    result.population[0] = x
    result.population_energies[0] = fun


def _polish(search: Search, result: OptimizeResult) -> None:
    found = search.polish(max(search.engine.budget, search.box.spent + _LEAST_POLISH))
    # Meeting an equality exactly may cost a little that the tolerance had let off.
    allowance = 1e-4 * search.strict.is_equality.any()
    if found and found[1] < result.fun + allowance * abs(found[1]):
        _adopt(result, *found)


def _polish_with(
    polish: Callable[..., Any],
    func: Callable[..., Any],
    search: Search,
    result: OptimizeResult,
    constraints: Any,
) -> None:
    def objective(x: np.ndarray, *args: Any) -> Any:
        """SciPy leaves it to `polish` to pass the `args`. If it does not, they are added."""
        if not args:
            return search.functions.objective(x[None])[0]
        search.functions.calls += 1
        return func(x, *args)

    space = search.coordinates
    if space.discrete.all():
        return
    low, high = (np.where(space.discrete, result.x, bound) for bound in (space.low, space.high))
    found = polish(objective, result.x.copy(), bounds=Bounds(low, high), constraints=constraints)
    if not isinstance(found, OptimizeResult):
        raise ValueError(
            "The result from a user defined polishing function must be an OptimizeResult."
        )
    inside = np.all((low <= found.x) & (found.x <= high))
    if found.success and found.fun < result.fun and inside and search.is_feasible(found.x):
        _adopt(result, found.x, found.fun, found.get("jac"))
