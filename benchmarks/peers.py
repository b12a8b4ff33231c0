"""Other solvers, each set up as its own users would.

Each maker takes a case and one rung of its ladder of budgets. It returns a function from a seed to
the best vectors of some independent runs.
"""

import atexit
import functools
import importlib
import multiprocessing

import jax
import jax.numpy as jnp
import numpy as np

import hsia_jax as hsia

from .common import sized

RUNS = sized(512, 2)
STEPS = (100, 300, 1000)
_PENALTY = 1e6


def hsia_jax(case, steps):
    def run(seed):
        return case.vector(
            hsia.solve(case.problem, jax.random.key(seed), swarms=RUNS, steps=steps).swarms.x
        )

    return run


def scipy_de(case, generations):
    from scipy.optimize import differential_evolution

    call = case.scipy_call(vectorized=True) | {"maxiter": generations, "tol": 1e-6, "polish": False}
    return lambda seed: differential_evolution(**call, rng=seed).x[None]


def evosax(name, case, steps, runs=RUNS):
    """Search the unit cube under `jit` and `vmap`, with a penalty on the scaled constraints."""
    from evosax import algorithms

    low, high = case.bounds.T + 0.499 * np.outer([-1, 1], case.discrete)
    samples = np.random.default_rng(0).uniform(*case.bounds.T, (4096, len(low)))
    samples = case.design(samples[case.feasible(samples)])
    limits = case.problem.inequalities or (lambda x, args: {})
    scales = {name: np.median(np.abs(g)) for name, g in limits(samples, None).items()}
    algorithm = getattr(algorithms, name)(32, jnp.zeros(len(low)))
    params = algorithm.default_params

    def decode(unit):
        vector = low + (high - low) * jnp.clip(unit, 0, 1)
        return jnp.where(case.discrete, jnp.round(vector), vector)

    @jax.vmap
    def fitness(member):
        x = case.design(decode(member))
        # Aiming a little inside keeps its float32 designs feasible for the float64 judge. A
        # constraint that is zero by algebra is left out, since it would only add noise.
        values = {name: g for name, g in limits(x, None).items() if scales[name] > 1e-9}
        excess = sum(jnp.maximum(g / float(scales[name]) + 2e-6, 0) for name, g in values.items())
        return case.problem.objective(x, None) + _PENALTY * excess

    def generation(state, key):
        population, state = algorithm.ask(key, state, params)
        return algorithm.tell(key, population, fitness(population), state, params)[0], None

    @jax.jit
    @jax.vmap
    def search(key):
        first, later = jax.random.split(key)
        population = jax.random.uniform(first, (32, len(low)))
        state = algorithm.init(first, population, fitness(population), params)
        return decode(
            jax.lax.scan(generation, state, jax.random.split(later, steps))[0].best_solution
        )

    return lambda seed: np.asarray(search(jax.random.split(jax.random.key(seed), runs)))


def pymoo_ga(case, generations):
    from pymoo.core.mixed import MixedVariableGA
    from pymoo.core.problem import Problem
    from pymoo.core.variable import Integer, Real
    from pymoo.optimize import minimize

    names = [f"x{i}" for i in range(len(case.bounds))]
    kinds = [
        Integer(bounds=tuple(map(int, b))) if w else Real(bounds=tuple(b))
        for b, w in zip(case.bounds, case.discrete, strict=True)
    ]

    def vectors(designs):
        return np.array([[design[name] for name in names] for design in designs], float)

    class Stated(Problem):
        def _evaluate(self, designs, out):
            out["F"] = case.objective(vectors(designs))
            if self.n_ieq_constr:
                out["G"] = case.inequalities(vectors(designs)) - 1e-6

    count = case.inequalities(case.bounds[:, 1]).size
    problem = Stated(vars=dict(zip(names, kinds, strict=True)), n_ieq_constr=count)

    def run(seed):
        options = {"seed": seed, "return_least_infeasible": True}
        return vectors([minimize(problem, MixedVariableGA(), ("n_gen", generations), **options).X])

    return run


def pygmo_gaco(case, generations):
    """It never returns from some seeds, so it runs in a process that can be stopped."""

    def run(seed):
        try:
            return _worker().apply_async(_gaco, (case, generations, seed)).get(3)
        except multiprocessing.TimeoutError:
            _worker().terminate()
            _worker.cache_clear()
            _worker()
            raise TimeoutError from None

    _worker()
    return run


@functools.cache
def _worker():
    pool = multiprocessing.get_context("spawn").Pool(1)
    pool.apply(_load_pygmo)
    atexit.register(pool.terminate)
    return pool


def _load_pygmo():
    importlib.import_module("pygmo")


def _gaco(case, generations, seed):
    import pygmo

    order = np.argsort(case.discrete, stable=True)  # pygmo wants the integers last
    back = np.argsort(order)

    class Stated:
        def batch_fitness(self, flat):
            vectors = flat.reshape(-1, len(order))[:, back]
            return np.column_stack([case.objective(vectors), case.inequalities(vectors)]).ravel()

        fitness = batch_fitness

        def get_bounds(self):
            return tuple(case.bounds[order].T)

        def get_nix(self):
            return int(case.discrete.sum())

        def get_nic(self):
            return case.inequalities(case.bounds[:, 1]).size

    problem = pygmo.problem(Stated())
    problem.c_tol = 1e-6
    # The best of eight settings on these cases. With its default oracle, zero, it stalls early.
    settings = {"oracle": 1e9, "ker": 30, "threshold": generations // 2}
    colony, batch = pygmo.gaco(generations, seed=seed, **settings), pygmo.bfe(pygmo.member_bfe())
    colony.set_bfe(batch)
    population = pygmo.population(problem, 100, b=batch, seed=seed)
    return pygmo.algorithm(colony).evolve(population).champion_x[back][None]


def numba_classic(case, steps):
    from .scalar import compile_search

    return functools.partial(compile_search(case), steps=steps, runs=RUNS)


SOLVERS = {
    "hsia_jax": (hsia_jax, STEPS),
    "SciPy DE": (scipy_de, (30, 100, 300)),
    "evosax PSO": (functools.partial(evosax, "PSO"), STEPS),
    "evosax DE": (functools.partial(evosax, "DifferentialEvolution"), STEPS),
    "pymoo GA": (pymoo_ga, (100, 300)),
    "pygmo gaco": (pygmo_gaco, STEPS),
    "Numba, paper's loop": (numba_classic, STEPS),
}
