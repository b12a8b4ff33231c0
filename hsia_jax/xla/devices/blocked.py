"""A call that any `vmap` around it runs in blocks, also after it has been transposed.

`vmap` of `grad` maps a derivative rule's transpose, which a `custom_vmap` does not reach. So the
call is one operation, and each of JAX's transformations makes another such operation of it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from ..analysis.memory import peak_bytes
from ..jaxprs import lowerable
from ..reuse.programs import with_own_settings
from ..staging import map_rows
from ..tracers import shapes_of
from .platforms import lower_traced
from .sharding import mesh_to_split, split_over, with_automatic_sharding

T = TypeVar("T")
_in_blocks = Primitive("hsia_in_blocks")
_in_blocks.multiple_results = True


@with_own_settings
def in_blocks(room: int, function: Callable[..., T], *arguments: Any) -> T:
    """Call a function that captures no traced value. A block holds about `room` bytes at most."""
    traced, like = jax.make_jaxpr(function, return_shape=True)(*shapes_of(arguments))
    results = _in_blocks.bind(*jax.tree.leaves(arguments), traced=lowerable(traced), room=room)
    return jax.tree.unflatten(jax.tree.structure(like), results)


def _with_others(traced: Any, fixed: dict[int, Array], varied: dict[int, Array]) -> list[Array]:
    return jaxpr_as_fun(traced)(*(x for _, x in sorted((fixed | varied).items())))


def _parted(operands: Sequence[Any], flags: Sequence[bool]) -> tuple[dict[int, Any], ...]:
    """The operands without the flag and those with it, by their places."""
    places = list(enumerate(operands))
    return tuple({i: x for i, x in places if flags[i] == side} for side in (False, True))


def _push_forward(primals: Any, tangents: Any, *, traced: Any, room: int) -> tuple[Any, Any]:
    def changes(fixed: Any, varied: Any, tangents: Any) -> list[Array]:
        return jax.jvp(functools.partial(_with_others, traced, fixed), (varied,), (tangents,))[1]

    moves = [type(tangent) is not ad.Zero for tangent in tangents]
    found = in_blocks(room, changes, *_parted(primals, moves), _parted(tangents, moves)[1])
    return _in_blocks.bind(*primals, traced=traced, room=room), found


def _transpose(cotangents: Any, *operands: Any, traced: Any, room: int) -> list[Any]:
    fixed, linear = _parted(operands, list(map(ad.is_undefined_primal, operands)))
    kinds = {i: traced.in_avals[i] for i in linear}
    given = {i: x for i, x in enumerate(cotangents) if type(x) is not ad.Zero}

    def pull_back(fixed: Any, given: dict[int, Array]) -> dict[int, Array]:
        def wanted(varied: dict[int, Array]) -> dict[int, Array]:
            return {i: x for i, x in enumerate(_with_others(traced, fixed, varied)) if i in given}

        return jax.linear_transpose(wanted, kinds)(given)[0]

    found = in_blocks(room, pull_back, fixed, given) if given else {}
    return [found.get(i) for i in range(len(operands))]


@with_own_settings
def _batch(operands: Any, axes: Any, *, traced: Any, room: int) -> tuple[Any, list[int]]:
    def block(shared: Any, rows: Any) -> list[Array]:
        return jax.vmap(functools.partial(_with_others, traced, shared))(rows)

    def all_blocks(shared: Any, rows: Any) -> list[Array]:
        count = len(next(iter(rows.values())))
        blocks = peak_bytes(jax.make_jaxpr(block)(*shapes_of((shared, rows))).jaxpr) // room + 1
        size = -(-count // blocks)
        if size == count:
            return block(shared, rows)
        whole = count // size * size
        stacks = {i: x[:whole].reshape(-1, size, *x.shape[1:]) for i, x in rows.items()}
        results = map_rows(functools.partial(in_blocks, room, block, shared), stacks)
        results = [lax.collapse(x, 0, 2) for x in results]
        if whole == count:
            return results
        rest = in_blocks(room, block, shared, {i: x[whole:] for i, x in rows.items()})
        return list(map(jnp.concatenate, zip(results, rest, strict=True)))

    def on_each_device(shared: Any, rows: Any) -> list[Array]:
        call = functools.partial(in_blocks, room, all_blocks)
        mesh = mesh_to_split(rows, len(next(iter(rows.values()))))
        return split_over(mesh, call, (False, True), shared, rows) if mesh else call(shared, rows)

    shared, rows = _parted(operands, [axis is not None for axis in axes])
    rows = {i: jnp.moveaxis(x, axes[i], 0) for i, x in rows.items()}
    results = with_automatic_sharding(on_each_device, shared, rows, rows=rows)
    return results, [0] * len(results)


_in_blocks.def_impl(lambda *operands, traced, room: jaxpr_as_fun(traced)(*operands))
_in_blocks.def_effectful_abstract_eval(lambda *_, traced, room: (traced.out_avals, traced.effects))
ad.primitive_jvps[_in_blocks] = _push_forward
ad.primitive_transposes[_in_blocks] = _transpose
batching.primitive_batchers[_in_blocks] = _batch
mlir.register_lowering(
    _in_blocks, lambda context, *operands, traced, room: lower_traced(traced, context, *operands)
)
