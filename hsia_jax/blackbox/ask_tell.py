"""Searching with a model that runs anywhere: ask for designs, then tell their values."""

import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from chex import PRNGKey

from ..checkpoints.file import Checkpoint, filled
from ..checkpoints.identity import describe_search
from ..model.advice import warn, without_warnings
from ..model.problem import EQUALITY_TOLERANCE, INEQUALITY_TOLERANCE, Problem, are_defaults
from ..model.ranking import best_first
from ..plan.options import Options
from ..pytree import PyTree, check_size
from ..results.result import Result
from ..swarm.adaptive import Adaptive
from ..swarm.method import Method
from ..variables.base import with_labels_shown
from ..variables.random import check_key
from ..variables.start import encode_start
from . import stored
from .best_told import result_of, scores_of
from .box import Answer, Asks, BlackBox, Tolerances
from .designs import doubts_about_tables, fingerprint, plain_designs, same_to_15_digits
from .engine import Engine
from .host_swarm import HostSwarm
from .logbook import Logbook, is_among
from .told import by_name, evaluations_from, flat, rows_from

# The share of the budget that is kept for polish, and the share if it must meet equalities alone.
_FOR_POLISH, _FOR_EQUALITIES = 0.25, 0.5
_STEPS = 200
_FOR_STEPS = 0.6  # of a budget that the user gives, which is small, so that polish needs more of it
_TIGHTENING = 100  # steps, about, in which epsilon shrinks to nothing


def _planned(budget: int | None, method: Method | None) -> tuple[Method, int]:
    """The method, unless it is given, and the steps that suit a budget.

    A small swarm spends few evaluations on each step, and so takes enough steps to converge.
    """
    if budget is None:
        return Adaptive(max_tries=4) if method is None else method, _STEPS
    budget = check_size("budget", budget)
    fitting = int(np.clip(round(math.sqrt(budget) / 2.2), min(budget, 6), 32))
    particles = getattr(method, "particles", fitting)
    share = _FOR_STEPS if getattr(method, "polish", True) else 1
    steps = max(int(share * budget) // particles - 1, 1)
    short: Any = {"relaxation": 0.0} if steps < _TIGHTENING else {}
    return Adaptive(particles, max_tries=4, **short) if method is None else method, steps


class AskTell:
    """One swarm, for a model that JAX cannot trace. It works in float64, and then polishes.

    Args:
        variables, maximize, inequality_tolerance, equality_tolerance: as for `Problem`. The
            tolerances are single numbers.
        budget: the most designs to ask for, those of repair and polish included. The steps
            follow from it, and so does the swarm's size unless `method` is given.
        key, method, steps, start: as for `solve`. `start` may fill half of the swarm. Given
            `steps` allow `particles * (steps + 1)` designs. Without a budget, the default is 200.
        cheap_inequalities: a plain Python function of one design, met when its values are at
            most zero. A design that breaks one is never asked for.
        checkpoint: a file to save to after every `tell`, and to resume from.

    >>> import jax
    >>> import hsia_jax as hsia
    >>> search = hsia.AskTell({"n": hsia.Integer(0, 99)}, jax.random.key(0), steps=20)
    >>> while designs := search.ask():
    ...     search.tell([abs(design["n"] - 42) for design in designs])
    >>> search.result().to_dict()["x"]
    {'n': 42}
    """

    def __init__(
        self,
        variables: PyTree,
        key: PRNGKey,
        *,
        cheap_inequalities: Callable[[Any], Any] | None = None,
        maximize: bool = False,
        inequality_tolerance: float = INEQUALITY_TOLERANCE,
        equality_tolerance: float = EQUALITY_TOLERANCE,
        method: Method | None = None,
        steps: int | None = None,
        start: PyTree = None,
        checkpoint: str | os.PathLike[str] | None = None,
        budget: int | None = None,
    ) -> None:
        self._definition = {name: value for name, value in locals().items() if name != "self"}
        tolerances = float(inequality_tolerance), float(equality_tolerance)
        problem = Problem(
            with_labels_shown(variables),
            objective=max,  # never called: the problem only checks and describes the definition
            maximize=maximize,
            inequality_tolerance=inequality_tolerance,
            equality_tolerance=equality_tolerance,
        )
        method, planned = _planned(budget, method)
        has_fixed_steps = budget is None or steps is not None
        steps = planned if steps is None else check_size("steps", steps)
        with jax.enable_x64(True):
            options = Options.of(problem, method, 1, steps, start, False, None)
            identity = describe_search(problem, check_key(key), None, options)
        if options.start is not None and len(options.start) > max(method.particles // 2, 1):
            raise ValueError(
                f"`start` has {len(options.start)} designs, more than half of the "
                f"{method.particles} particles. Give the best few, or use more particles."
            )
        if isinstance(method, Adaptive):  # it has no schedule, so a search may be extended
            del identity["settings"]["steps"]
        host = HostSwarm(variables, options.method, steps)
        host.scatter(key, options.start)
        for doubt in doubts_about_tables(host.space):
            warn(doubt)
        self._space, self._variables = host.space, problem.variables
        self._maximize = maximize
        self._cheap = cheap_inequalities
        self._logbook = Logbook(host.space.size)

        count = self._cheap_values(host.first[:1]).shape[1]
        limits = Tolerances(tolerances, are_defaults((inequality_tolerance, equality_tolerance)))
        box = BlackBox(self._cheap_values, np.full(count, np.inf), limits, gated=True)
        box.screen(host.first)  # which sets the scales of its constraints
        most = method.particles * (steps + 1) if has_fixed_steps else math.inf
        self._engine = Engine(box, host, min(most, budget or math.inf))
        self._search = self._whole_search()
        self._wanted: np.ndarray | None = None  # the positions that the engine is waiting for
        self._batch = host.first[:0]  # the part of `_wanted` that `ask` is handing out
        self._is_handed_out = False  # a `tell` may make the batch before `ask` shows it

        identity["settings"]["cheap_inequalities"] = count
        self._file = None if checkpoint is None else Checkpoint(checkpoint, "AskTell", identity)
        if self._file and (found := self._file.load()):
            stored.restore(self._file.restore, found, self._engine, self._logbook)
        else:
            self._save()  # so that an unwritable path fails before any costly work

    def __getstate__(self) -> tuple[Any, ...]:
        """What a checkpoint holds, since the generator that runs the search cannot be pickled."""
        batch = self._batch if self._is_handed_out else self._batch[:0]
        return self._definition, stored.contents(self._engine, self._logbook), batch, self._file

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        definition, contents, batch, file = state
        with without_warnings():
            AskTell.__init__(self, **definition | {"checkpoint": None})
        stored.restore(filled, contents, self._engine, self._logbook)
        self._batch, self._is_handed_out, self._file = batch, True, file

    @property
    def evaluations(self) -> int:
        """How many designs have been told."""
        return len(self._logbook)

    def ask(self) -> list[Any]:
        """A batch of new designs to evaluate, or an empty list once the search is over.

        A design is structured like the variables and holds plain Python or NumPy values. A
        `Choice` gives its label, or its row if it has a table. Until the whole batch has been
        told, this gives those of it that are left.
        """
        waiting = self._waiting()
        self._is_handed_out = True
        return plain_designs(self._space, waiting)

    def tell(
        self,
        objective: Any,
        inequalities: Any = None,
        equalities: Any = None,
        *,
        designs: Sequence[Any] | None = None,
    ) -> None:
        """Give the values of the designs from `ask`, in order. A failed evaluation is NaN.

        Args:
            objective: a number or an `Evaluation` for each design.
            inequalities, equalities: a sequence with an entry for each design (a number, an
                array or a dict), or a dict of such sequences.
            designs: the designs that the values belong to, if not all that are waiting. They may
                be any part of the batch, in any order, and rounded to 15 digits. Any other legal
                design, such as an earlier run, is recorded too, and leads the search if it is good.
                A design that failed may be told again.
        """
        positions = self._untold(self._batch) if designs is None else self._positions_of(designs)
        if designs is None and not (len(positions) and self._is_handed_out):
            raise ValueError("No designs are waiting for values. Call `ask` before each `tell`.")
        evaluations = evaluations_from(len(positions), objective, inequalities, equalities)
        rows, shapes = rows_from(evaluations, self._logbook.shapes)
        if (place := self._logbook.first_contradicted(positions, rows)) is not None:
            raise ValueError(
                f"The design {plain_designs(self._space, positions[place][None])[0]!r:.200} was "
                "told before, with other values. Tell each design once, and average any repeated "
                "runs first. Nothing was recorded."
            )
        unasked = np.unique(self._untold(positions[~is_among(positions, self._batch)]), axis=0)
        self._engine.offer(unasked)
        self._logbook.shapes = shapes
        self._logbook.add(positions, rows)
        self._logbook.put_in_order(self._batch)
        try:
            if self._wanted is not None and not len(self._untold(self._wanted)):
                self._resume_engine()
        finally:
            self._save()

    def result(self) -> Result:
        """The best design told so far. Its `swarms` holds every design that was told."""
        if not self._logbook:
            raise ValueError(
                "No design has been told yet. Call `ask` and `tell` first; if `ask` gave none, "
                "no design met `cheap_inequalities`, so relax them or raise `steps`."
            )

        def cheap(position: np.ndarray) -> dict[str, np.ndarray]:
            return self._cheap_by_name(plain_designs(self._space, position[None])[0])

        return result_of(self._logbook, self._engine, self._maximize, cheap)

    @property
    def _asked(self) -> int:
        return len(self._logbook) - len(self._engine.offered)

    def _whole_search(self) -> Asks[None]:
        """Run the generations, then polish. An empty request after each one ends a `tell`."""
        engine = self._engine
        host = engine.host
        while host.step < host.steps:
            unrepaired = engine.box.simulated.is_equality.any() and not engine.repairs
            kept = host.method.polish * (_FOR_EQUALITIES if unrepaired else _FOR_POLISH)
            if host.swarm and engine.spent + host.particles > (1 - kept) * engine.budget:
                break
            yield from engine.generation(self._best_offered())
            engine.spent = engine.box.spent = self._asked  # a design that came again was free
            yield host.first[:0]
        if host.method.polish and self._logbook.shapes:
            yield from engine.polish(engine.budget)

    def _best_offered(self) -> np.ndarray:
        """The best of the designs that were told unasked since the last generation began."""
        offered = self._engine.newly_offered()
        if not len(offered):
            return offered
        order = best_first(scores_of(offered, self._logbook, self._engine, self._maximize))
        return offered[order][: max(self._engine.host.particles // 2, 1)]

    def _resume_engine(self) -> None:
        """Send the engine the told values of its last request, and store its next request."""
        answer: Any = None
        if self._wanted is not None:
            is_equality = self._logbook.is_equality
            values = self._logbook.values(self._wanted)[:, : 1 + len(is_equality)]
            values[:, 0] *= -1 if self._maximize else 1
            answer = Answer(values, is_equality)
        try:
            self._wanted = self._search.send(answer)
        except StopIteration:
            self._wanted = None
        except BaseException:  # in `cheap_inequalities`, or Ctrl-C: back to the last whole step
            self._engine.box.spent = self._engine.spent
            self._search, self._wanted = self._whole_search(), None
            raise

    def _untold(self, positions: np.ndarray) -> np.ndarray:
        return positions[np.array([p not in self._logbook for p in positions], bool)]

    def _waiting(self) -> np.ndarray:
        while not len(self._untold(self._batch)):
            if self._wanted is not None and len(new := self._untold(self._wanted)):
                room = min(self._engine.host.particles, self._engine.budget - self._asked)
                self._batch = np.unique(new + 0.0, axis=0)[: max(room, 0)]
                self._is_handed_out = False
                break
            self._resume_engine()
            if self._wanted is None:
                break
        return self._untold(self._batch)

    def _positions_of(self, designs: Sequence[Any]) -> np.ndarray:
        if isinstance(designs, dict) or not np.iterable(designs):
            raise TypeError("`designs` is one design. Pass a list of them, and a list of values.")
        if hasattr(designs, "columns"):
            raise TypeError("`designs` is a table. Pass its rows, as in to_dict('records').")
        left = list(waiting := self._waiting())
        prints = list(map(fingerprint, plain_designs(self._space, waiting)))
        positions = []
        for design in designs:
            place = prints.index(own) if (own := fingerprint(design)) in prints else None
            if place is None:
                position = self._encoded(design)
                place = same_to_15_digits(position, np.reshape(left, (-1, len(position))))
            if place is None:
                told = self._logbook.positions
                place = same_to_15_digits(position, told)
                positions.append(position if place is None else told[place])
            else:
                positions.append(left.pop(place))
                del prints[place]
        return np.reshape(positions, (-1, self._space.size))

    def _encoded(self, design: Any) -> np.ndarray:
        try:
            positions = encode_start(
                self._variables, design, "A design in `designs`", has_gaps=False
            )
            if positions is None or len(positions) != 1:
                raise ValueError(f"{design!r:.200} is not one design. Give one for each value.")
        except ValueError as error:
            raise ValueError(f"{error} Nothing was recorded.") from None
        return np.clip(positions[0], self._space.low, self._space.high)

    def _cheap_by_name(self, design: Any) -> dict[str, np.ndarray]:
        if self._cheap is None:
            return {}
        values = self._cheap(design)
        return by_name([None] if values is None else values, "cheap")

    def _cheap_values(self, positions: np.ndarray) -> np.ndarray:
        if self._cheap is None:
            return np.zeros((len(positions), 0))
        designs = plain_designs(self._space, positions)
        return np.array([flat(self._cheap_by_name(design)) for design in designs])

    def _save(self) -> None:
        if self._file:
            self._file.save(*stored.contents(self._engine, self._logbook))
