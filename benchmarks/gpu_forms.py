"""Running on a CPU the forms that a GPU would be given, and counting what its host would read."""

import contextlib
import functools
import itertools
from unittest import mock

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxprs_in_params

from hsia_jax.execution import blocks
from hsia_jax.xla.jaxprs import bind, interpret, primitives


@contextlib.contextmanager
def as_on_a_gpu():
    with mock.patch.object(blocks, "by_platform", lambda form, *inputs: form(False, *inputs)):
        jax.clear_caches()
        yield
    jax.clear_caches()


def conditions_read(function, *arguments):
    """The leaves of a float64 call's result, and how many loop and branch conditions it tested.

    A loop of a fixed length tests none, since the host knows when it ends.
    """
    counter = itertools.count()

    def tick():
        jax.debug.callback(lambda: next(counter) and None)

    def call(jaxpr, *inputs):
        consts = getattr(jaxpr, "consts", [])
        return interpret(apply, getattr(jaxpr, "jaxpr", jaxpr), *consts, *inputs)

    def apply(equation, *inputs):
        inner = list(jaxprs_in_params(equation.params))
        rule = _RULES.get(equation.primitive.name)
        if rule:
            return rule(call, tick, inputs, **equation.params)
        if any(primitives(jaxpr) & {"while", "cond"} for jaxpr in inner):
            wrapped = (equation.params.get(name) for name in ("call", "call_jaxpr", "jaxpr"))
            return call(next(filter(None, wrapped)), *inputs)
        return bind(equation, *inputs)

    counted = jax.jit(functools.partial(call, jax.make_jaxpr(function)(*arguments)))
    results = jax.block_until_ready(counted(*jax.tree.leaves(arguments)))
    jax.effects_barrier()
    return results, next(counter)


def _while(call, tick, inputs, cond_jaxpr, body_jaxpr, cond_nconsts, body_nconsts):
    for_test, rest = inputs[:cond_nconsts], inputs[cond_nconsts:]

    def unfinished(carry):
        return call(cond_jaxpr, *for_test, *carry)[0]

    def advance(carry):
        tick()
        lanes = unfinished(carry)
        moved = call(body_jaxpr, *rest[:body_nconsts], *carry)
        masks = (lanes.reshape(lanes.shape + (1,) * (x.ndim - lanes.ndim)) for x in carry)
        return list(map(jnp.where, masks, moved, carry))

    tick()
    return lax.while_loop(lambda c: unfinished(c).any(), advance, list(rest[body_nconsts:]))


def _scan(call, tick, inputs, jaxpr, length, reverse, **params):
    fixed, carried = _scan_sizes(params)

    def advance(carry, rows):
        results = call(jaxpr, *inputs[:fixed], *carry, *rows)
        return results[:carried], results[carried:]

    first, rows = list(inputs[fixed : fixed + carried]), inputs[fixed + carried :]
    return list(itertools.chain(*lax.scan(advance, first, rows, length, reverse)))


def _scan_sizes(params):
    """How many inputs are constant, and how many carried."""
    if "ft_in" in params:  # from JAX 0.12
        return [len(part) for part in params["ft_in"].unpack()[:2]]
    return params["num_consts"], params["num_carry"]


def _cond(call, tick, inputs, branches, **_):
    tick()
    return lax.switch(inputs[0], [functools.partial(call, b) for b in branches], *inputs[1:])


_RULES = {"while": _while, "scan": _scan, "cond": _cond}
