"""Reading a linear form. At any design, the form must allow the model's own value and no other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import optimize

import hsia_jax as hsia
from hsia_jax import Binary, Choice, Discrete, Integer, Permutation, Problem, Real, Subset
from hsia_jax.model.instance import Instance
from hsia_jax.model.linear.form import shape_of
from hsia_jax.model.model import Model
from hsia_jax.scipy import to_milp
from hsia_jax.variables.numbering import levels_of

pytestmark = pytest.mark.usefixtures("float64")
A, B = np.random.default_rng(0).normal(size=(2, 4, 4))
VARIABLES = {
    "r": Real(-2, 3, shape=4),
    "b": Binary(shape=4),
    "n": Integer(-1, 3, shape=4),
    "w": Integer(-40, 40, shape=4),
    "d": Discrete([0.5, 1, 2.5], shape=4),
    "t": Discrete([2, 7], shape=4),
    "c": Choice(
        {"low": {"p": 1.0, "q": -2.0}, "mid": {"p": 4.0, "q": 0.0}, "top": {"p": 5.0, "q": 9.0}},
        shape=4,
    ),
    "p": Permutation(4),
    "s": Subset(4, 2),
}
WHERE = np.array([2, 0, 0, 3])


def tank(level, flow):
    return (jnp.clip(0.9 * level + flow, 0, 2.5),) * 2


LINEAR = {
    "sums": lambda r, n, a: [A @ r + n @ B, (r * a).mean(), jnp.cumsum(r[::-1]) / a, -jnp.diff(n)],
    "moves": lambda r, n: [
        jnp.roll(r, 1),
        jnp.pad(n, 1),
        jnp.tile(r, 2)[1::3],
        r[WHERE],
        jnp.outer(r, B[0]).T,
    ],
    "updates": lambda r, n: [
        r.at[WHERE].add(n),
        r.at[1].set(n[0]),
        jax.ops.segment_sum(r, WHERE, 4),
        jnp.diag(r),
    ],
    "data as indices": lambda r, d, a: [
        r[jnp.argsort(a)],
        (d[jnp.argsort(a)]) ** 2,
        jnp.where(a > 0.5, r, d),
    ],
    "linear algebra": lambda r: [
        jnp.linalg.solve(A, r),
        jnp.convolve(r, B[0, :2]),
        jnp.einsum("ij,j,k->ik", A, r, B[0]),
    ],
    "kinks": lambda r, n: [
        jnp.abs(r - n),
        jnp.maximum(r, A @ r),
        jnp.minimum(r, 1),
        jax.nn.relu(r - 1),
    ],
    "clips": lambda r, a: [
        jnp.clip(r, -1, a),
        jnp.clip(r, 0, np.inf),
        jnp.maximum(r, -np.inf),
        lax.clamp(0.0, r, 1.0),
    ],
    "extremes": lambda r, w: [
        (A * r).max(1),
        r[:3].min(),
        lax.cummax(r),
        jnp.abs(w).max(),
        jnp.linalg.norm(r, 1),
    ],
    "comparisons": lambda r, n: [r > 1, r <= n, jnp.where(r >= 0.3, 2 * r, 5 - r), jnp.sign(r)],
    "whole comparisons": lambda n, w: [n[0] == n[1:], n < w, w >= 2.5, n != n[::-1], n.sum() > 4],
    "logic": lambda r, b: [
        (r > 0) & (b > 0),
        (r > 1) | (b == 1),
        ~(r > 2),
        jnp.any(r > 2.5),
        jnp.all(b > 0),
        (r > 0) ^ (r > 1),
    ],
    "factors": lambda r, b, t: [
        b * r,
        b @ (A @ r),
        (1 - b) * r,
        b * b[::-1],
        t * r,
        b @ A @ b,
        jnp.where(b, r, 1.0),
    ],
    "twin kinks": lambda r: [
        jnp.maximum(r, 1),
        jnp.abs(2 - 2 * r),
        jnp.minimum(r, 1.1),
        jnp.where(r < 1, 3 * r, 5),
    ],
    "twin factors": lambda r, b: [
        b * r,
        b * (2 - 3 * r),
        (1 - b) * (r + 1),
        jnp.where(r > 1, -r, 0),
        (r <= 1) * r,
    ],
    "tables": lambda d, n, t: [
        d**4.87,
        jnp.sin(n),
        jnp.exp(-t),
        n * n,
        n % 2,
        jnp.asarray(A)[0, n.astype(int)],
        1 / (d + d**2),
    ],
    "choices": lambda c, b, r: [c["p"] * c["q"], c["p"] ** 0.5 @ A, b * c["q"], (c["q"] > 0) * r],
    "orders": lambda p, s: [
        jnp.asarray(A)[np.arange(4), p],
        jnp.asarray(B)[s],
        p[:, None] == np.arange(4),
        jax.nn.one_hot(s, 4),
    ],
    "indices": lambda p, n: [
        jnp.zeros(4).at[p].add(B[0]),
        jnp.bincount(n.astype(int) + 1, A[0], length=5),
    ],
    "scans": lambda r, b, d: [
        lax.scan(tank, 1.0, r * b)[1],
        lax.scan(lambda s, x: (s / 2 + x**2, s), r[0], d, reverse=True),
    ],
    "loops": lambda r, a: [
        lax.fori_loop(0, 3, lambda i, x: A @ x + i, r),
        lax.scan(lambda s, x: (s * x, s), r[0], a),
    ],
    "calls": lambda r, b: [
        jax.jit(jnp.abs)(r),
        jax.checkpoint(lambda r: 2 * r)(r),
        lax.cond(b[0] > 0, jnp.sum, lambda r: r[0], r),
        jax.vmap(jnp.maximum)(r, b),
    ],
}


def problem_of(function):
    """Its objective is a random mixture of all that a function returns."""
    names = function.__code__.co_varnames[: function.__code__.co_argcount]

    def objective(x, a):
        parts = jax.tree.leaves(function(*((x | {"a": a})[name] for name in names)))
        values = jnp.concatenate([jnp.ravel(part) * 1.0 for part in parts])
        return values @ np.random.default_rng(1).normal(size=len(values))

    return Problem({name: VARIABLES[name] for name in names if name != "a"}, objective)


@pytest.mark.parametrize("name", LINEAR)
def test_the_form_has_the_models_value_at_random_designs(name):
    problem, rng = problem_of(LINEAR[name]), np.random.default_rng(2)
    args = rng.uniform(0.2, 1.5, 4)
    form, model = to_milp(problem, args), Model.of(Instance.of(problem, args))
    space, shape = model.space, shape_of(model, levels_of(problem.variables, exactly=True))
    cost, bounds = form.arguments["c"], form.arguments["bounds"]
    evaluate = jax.jit(lambda x: problem.objective(space.decode(x), args))
    positions = space.legal(rng.uniform(space.low - 0.4, space.high + 0.4, (6, space.size)))
    for position in np.where(space.discrete, positions, 0.9 * positions + 0.01):
        low, high = bounds.lb.copy(), bounds.ub.copy()
        for part, columns in shape.columns_of(space):
            own = np.asarray(position - space.low * space.discrete)[part, None]
            low[columns] = high[columns] = (
                own == np.arange(columns.shape[1]) if columns.shape[1] > 1 else own
            )
        right = evaluate(position)
        for sign in (1, -1):
            held = {
                "c": sign * cost,
                "bounds": optimize.Bounds(low, high),
                "options": {"mip_rel_gap": 0},
            }
            found = optimize.milp(**form.arguments | held)
            assert sign * found.fun == pytest.approx(float(right), abs=1e-4)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda r: jnp.tanh(r), "`tanh`"),
        (lambda r: r * r[::-1], "product of two variables"),
        (lambda r, d: r * d, "product of two variables"),
        (lambda r: 1 / (r + 5), "`div`"),
        (lambda r: r**2, "pow"),
        (lambda r: jnp.floor(r), "`floor`"),
        (lambda r: r.astype(int), "`convert_element_type`"),
        (lambda r: jnp.sort(r), "`sort`"),
        (lambda r, n: [jnp.sqrt(n[0] + n[1] + 2), r], "`sqrt`"),
        (lambda r, p: [p.sum() // 2, r], "`div`"),
        (lambda r, p: [jnp.asarray(A)[p[1:], p[:-1]], r], "`gather`"),
        (lambda r: lax.while_loop(lambda x: x < 9, lambda x: x + 1, r[0]), "`while`"),
        (lambda r: r + jnp.where(r > 2.9999, r**3, 0), "pow"),  # which no sample would notice
    ],
)
def test_what_is_not_linear_is_named_with_its_line(function, words):
    plan = hsia.explain(problem := problem_of(function))
    assert plan.search == "swarms" and words in plan.reason
    assert f"test_linear_form.py, line {function.__code__.co_firstlineno}" in plan.reason
    with pytest.raises(ValueError, match=words):
        to_milp(problem)


def test_equal_models_are_each_told_their_own_line():
    first = Problem(Real(0, 1), lambda x, _: jnp.tanh(x))
    second = Problem(Real(0, 1), lambda x, _: jnp.tanh(x))
    for problem in (first, second):
        assert f"line {problem.objective.__code__.co_firstlineno}." in hsia.explain(problem).reason


def test_a_switch_needs_bounds_and_a_form_has_a_largest_size():
    fee = Problem(Real(0, np.inf), lambda x, _: jnp.where(x > 0, 5, 0) - jnp.minimum(x, 9))
    assert "no bounds" in hsia.explain(fee).reason

    def plan(size):
        return hsia.explain(
            Problem(Binary(shape=size), lambda x, _: x.sum(), lambda x, _: 1 - x - jnp.roll(x, 1))
        )

    assert plan(1000).search == "branch and bound"
    assert plan(1500).search == "swarms" and "1,500 columns" in plan(1500).reason


def test_highs_solves_a_form_of_any_size():
    """Every other link of a ring is needed."""
    problem = Problem(
        Binary(shape=1500),
        lambda x, _: 3 - x.sum(),
        lambda x, _: 1 - x - jnp.roll(x, 1),
        maximize=True,
    )
    form = to_milp(problem)
    found = optimize.milp(**form.arguments)
    assert form.design(found.x).sum() == 750 and found.fun == pytest.approx(747)
    with pytest.raises(ValueError, match="found no design"):
        form.design(None)
    with pytest.raises(ValueError, match="NaN"):
        to_milp(Problem(Real(0, 1), lambda x, a: a * x), np.nan)
