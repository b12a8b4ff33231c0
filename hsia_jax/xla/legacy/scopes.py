"""Writing a jaxpr that computes each value once, and outside the loops that leave it alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Var, new_jaxpr_eqn, no_effects, primitives
from jax.extend.source_info_util import new_source_info

from ..jaxprs import VIEWS, is_variable_name, operation_key, variable_names

Names = list[Any]  # of values in a jaxpr, or literals
_NEVER = -1  # the scope that changes a constant: none, so it stays where XLA can fold it
_DEEPEST_VIEW = 6


class _Scope(NamedTuple):
    """The whole function, or a loop's test or body. Its index is its depth of nesting in loops."""

    equations: list[Any]
    known: dict[Any, Names]  # the results of each operation on its operands
    floor: int  # the outermost scope that an operation may move to


class _View(NamedTuple):
    """A loop-invariant operation that stays in the loop until one of its readers is hoisted."""

    equation: Any
    stored: int  # how many numbers it is computed from
    depth: int  # of the views behind it


class Scopes:
    """A jaxpr builder. Its methods copy an equation with new operands and return its results."""

    def __init__(self) -> None:
        self._scopes = [_Scope([], {}, 0)]
        self._changes_in: dict[Any, int] = {}  # for each value, the innermost scope that changes it
        self._views: dict[Any, _View] = {}
        self._nowhere = new_source_info()  # a traceback for each operation is slow to lower

    def needed_for(self, results: Names) -> list[Any]:
        """The top-level equations that `results` depend on."""
        return _needed(self._scopes[0].equations, results)[0]

    def here(self, equation: Any, operands: Names) -> Names:
        return self._append(equation, operands, len(self._scopes) - 1, len(self._scopes) - 1)

    def outermost(self, equation: Any, operands: Names) -> Names:
        """Copy an equation into the outermost scope that it may be hoisted to."""
        scope = max(self._outermost(equation, operands), self._scopes[-1].floor)
        is_moved = scope < len(self._scopes) - 1
        return self._append(
            equation, self._in(scope, operands) if is_moved else operands, scope, scope
        )

    def once(self, equation: Any, operands: Names, scope: int | None = None) -> Names:
        """Copy and hoist an equation, reusing an equal one if there is one. A view stays put."""
        scope = len(self._scopes) - 1 if scope is None else scope
        outermost = self._outermost(equation, operands)
        view = self._as_view(equation, operands, outermost) if outermost < scope else None
        if not view and max(outermost, self._scopes[-1].floor) < scope:
            scope = max(outermost, self._scopes[-1].floor)
            operands = self._in(scope, operands)
        equations, known, _ = self._scopes[scope]
        if (key := operation_key(equation, operands)) not in known:
            known[key] = self._append(equation, operands, scope, outermost if view else scope)
            if view:
                self._views.update(dict.fromkeys(known[key], view._replace(equation=equations[-1])))
        return known[key]

    def loop(
        self,
        unfinished: Callable[[Names], Names],
        body: Callable[[Names], Names],
        first: Names,
        debug_info: Any,
        keeps_all: bool,
    ) -> Names:
        """Write a `while` loop, hoisting its invariant work unless it `keeps_all`.

        XLA would copy the loop many times over, to count its passes and to look for more to move.
        So the test reads the state through a barrier, and the body does so with its constants.
        """
        floor = len(self._scopes) if keeps_all else self._scopes[-1].floor
        tested, test, verdict, for_test = self._inner_scope(unfinished, first, floor)
        state, steps, new_state, for_body = self._inner_scope(body, first, floor)
        constants = list(dict.fromkeys(for_test + for_body))
        given_state, given_constants = _fresh(tested), _fresh(constants)
        test = [_barrier(given_state, tested), *test]
        steps = [_barrier(given_constants, constants), *steps] if constants else steps

        def closed(inputs: Names, equations: list[Any], results: Names) -> Any:
            return ClosedJaxpr(Jaxpr([], inputs, results, equations, debug_info=debug_info), [])

        params = {
            "cond_jaxpr": closed(given_state + constants, test, verdict),
            "body_jaxpr": closed(state + given_constants, steps, new_state + constants),
            "cond_nconsts": 0,
            "body_nconsts": 0,
        }
        operands = first + constants
        loop = new_jaxpr_eqn(operands, _fresh(operands), primitives.while_p, params, no_effects)
        return (self.here if keeps_all else self.outermost)(loop, operands)[: len(first)]

    def _inner_scope(
        self, write: Callable[[Names], Names], like: Names, floor: int
    ) -> tuple[Names, list[Any], Names, Names]:
        """Write a nested scope. Return its inputs, equations, results and free variables."""
        inputs = _fresh(like)
        self._changes_in.update(dict.fromkeys(inputs, len(self._scopes)))
        self._scopes.append(_Scope([], {}, floor))
        results = write(inputs)
        equations, read = _needed(self._scopes.pop().equations, results)
        return inputs, equations, results, [name for name in read if name not in inputs]

    def _append(self, equation: Any, operands: Names, scope: int, changes_in: int) -> Names:
        results = _fresh(equation.outvars)
        copy = equation.replace(invars=operands, outvars=results, source_info=self._nowhere)
        self._scopes[scope].equations.append(copy)
        self._changes_in.update(dict.fromkeys(results, changes_in))
        return results

    def _outermost(self, equation: Any, operands: Names) -> int:
        changes = [self._changes_in.get(name, 0) for name in variable_names(operands)]
        innermost = max(changes, default=_NEVER if operands else 0)  # XLA does not fold an `iota`
        return innermost if innermost == _NEVER else max(innermost, self._scopes[-1].floor)

    def _as_view(self, equation: Any, operands: Names, outermost: int) -> _View | None:
        """A `_View` if the result is constant, free, or larger than its sources; else None."""
        sources = [self._view(name) or _View(None, name.aval.size, 0) for name in operands]
        size = sum(name.aval.size for name in equation.outvars)
        stored = sum(source.stored for source in sources) if sources else size
        depth = 1 + max((source.depth for source in sources), default=0)
        stays = outermost == _NEVER or equation.primitive.name in VIEWS or size > stored
        return (
            _View(equation, min(size, stored), depth) if stays and depth <= _DEEPEST_VIEW else None
        )

    def _view(self, name: Any) -> _View | None:
        return self._views.get(name) if is_variable_name(name) else None

    def _in(self, scope: int, names: Names) -> Names:
        """Make `names` available in `scope`, by computing each view again there."""

        def again(name: Any, equation: Any) -> Any:
            results = self.once(equation, self._in(scope, equation.invars), scope)
            return results[equation.outvars.index(name)]

        return [again(x, view.equation) if (view := self._view(x)) else x for x in names]


def _fresh(names: Names) -> Names:
    return [Var(name.aval) for name in names]


def _barrier(inputs: Names, results: Names) -> Any:
    return new_jaxpr_eqn(inputs, results, lax.optimization_barrier_p, {}, no_effects)


def _needed(equations: list[Any], results: Names) -> tuple[list[Any], Names]:
    """The equations that the results need, and the values that those read from elsewhere."""
    wanted = dict.fromkeys(variable_names(results))
    kept = []
    for equation in reversed(equations):
        if [wanted.pop(name) for name in equation.outvars if name in wanted] or equation.effects:
            wanted.update(dict.fromkeys(variable_names(equation.invars)))
            kept.append(equation)
    return kept[::-1], list(wanted)
