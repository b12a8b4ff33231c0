"""Running on a CPU the forms that a GPU would be given, and counting what they would cost."""

import contextlib
import functools
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive, jaxprs_in_params
from jax.interpreters import ad, batching, mlir

from hsia_jax.execution import blocks, instances
from hsia_jax.model.functions import Form, Traced
from hsia_jax.xla.jaxprs import bind, interpret


@contextlib.contextmanager
def in_form(on_cpu):
    with mock.patch.object(instances, "by_platform", lambda form, *inputs: form(on_cpu, *inputs)):
        jax.clear_caches()
        yield
    jax.clear_caches()


as_on_a_gpu = functools.partial(in_form, on_cpu=False)


@contextlib.contextmanager
def estimated(on_cpu):
    """A list that collects the library's estimates of memory for the programs traced meanwhile."""
    sizes, check = [], blocks.check_memory

    def note(swarms, needed, is_cpu):
        sizes.extend([needed] * (is_cpu == on_cpu))
        check(swarms, needed, is_cpu)

    with mock.patch.object(blocks, "check_memory", note):
        yield sizes


def bytes_held(compiled):
    memory = compiled.memory_analysis()
    return memory.temp_size_in_bytes + memory.output_size_in_bytes


class Counts(NamedTuple):
    reads: int  # conditions of loops and branches. A loop of a fixed length has none
    evaluations: int  # of the model, in every lane, whether or not their results are wanted


# The identity on the first result of one of the model's functions.
_evaluated = Primitive("evaluated")
_evaluated.def_impl(lambda x, size: x)
_evaluated.def_abstract_eval(lambda x, size: x)
mlir.register_lowering(_evaluated, lambda _, x, size: [x])
batching.defvectorized(_evaluated)
ad.defjvp(_evaluated, lambda tangent, x, size: tangent)


def _marked(results):
    return [_evaluated.bind(x, size=x.size) for x in results[:1]] + results[1:]


def counted(function, *arguments, on_cpu=False):
    """The leaves of a float64 call's result, and its `Counts`."""

    def call(*inputs, form, call=Traced.__call__):
        return (list if form is Form.SWARM else _marked)(call(*inputs, form=form))

    def with_more(method):
        return lambda *inputs: (_marked((found := method(*inputs))[0]), found[1])

    others = {name: with_more(getattr(Traced, name)) for name in ("with_term_sizes", "on_branches")}
    with in_form(on_cpu), mock.patch.multiple(Traced, __call__=call, **others):
        traced = jax.make_jaxpr(function)(*arguments)
    results, counts = jax.jit(functools.partial(_call, traced))(*jax.tree.leaves(arguments))
    return results, Counts(*map(int, counts))


def _call(jaxpr, *inputs):
    total = jnp.zeros(2)

    def apply(equation, *inputs):
        nonlocal total
        if not _counts(equation):
            return bind(equation, *inputs)
        results, more = _RULES.get(equation.primitive.name, _inner)(inputs, **equation.params)
        total += more
        return results

    consts = getattr(jaxpr, "consts", [])
    return interpret(apply, getattr(jaxpr, "jaxpr", jaxpr), *consts, *inputs), total


def _counts(equation):
    inner = (e for jaxpr in jaxprs_in_params(equation.params) for e in jaxpr.eqns)
    return equation.primitive.name in ("while", "cond", "evaluated") or any(map(_counts, inner))


def _read():
    return jnp.array([1.0, 0.0])


def _evaluation(inputs, size):
    return inputs, jnp.array([0, inputs[0].size / size])


def _inner(inputs, call=None, call_jaxpr=None, jaxpr=None, **_):
    return _call(call or call_jaxpr or jaxpr, *inputs)


def _while(inputs, cond_jaxpr, body_jaxpr, cond_nconsts, body_nconsts):
    for_test, rest = inputs[:cond_nconsts], inputs[cond_nconsts:]

    def unfinished(carry):
        return _call(cond_jaxpr, *for_test, *carry)[0][0]

    def advance(state):
        carry, counts = state
        lanes = unfinished(carry)
        moved, more = _call(body_jaxpr, *rest[:body_nconsts], *carry)
        masks = (lanes.reshape(lanes.shape + (1,) * (x.ndim - lanes.ndim)) for x in carry)
        return list(map(jnp.where, masks, moved, carry)), counts + more + _read()

    first = (list(rest[body_nconsts:]), _read())
    return lax.while_loop(lambda state: unfinished(state[0]).any(), advance, first)


def _scan(inputs, jaxpr, length, reverse, **params):
    fixed, carried = _scan_sizes(params)

    def advance(state, rows):
        results, more = _call(jaxpr, *inputs[:fixed], *state[0], *rows)
        return (results[:carried], state[1] + more), results[carried:]

    first, rows = list(inputs[fixed : fixed + carried]), inputs[fixed + carried :]
    (last, counts), rows = lax.scan(advance, (first, jnp.zeros(2)), rows, length, reverse)
    return [*last, *rows], counts


def _scan_sizes(params):
    """How many inputs are constant, and how many carried."""
    if "ft_in" in params:  # from JAX 0.12
        return [len(part) for part in params["ft_in"].unpack()[:2]]
    return params["num_consts"], params["num_carry"]


def _cond(inputs, branches, branches_platforms=None, **_):
    calls = [functools.partial(_call, branch) for branch in branches]
    results, counts = lax.switch(inputs[0], calls, *inputs[1:])
    return results, counts + (0 if branches_platforms else _read())


_RULES = {"while": _while, "scan": _scan, "cond": _cond, "evaluated": _evaluation}
