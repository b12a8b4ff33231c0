"""Every design that `AskTell` was told about."""

import collections
import math
from typing import Any

import numpy as np

from .told import ROOTS, Shapes


def _key(position: np.ndarray) -> bytes:
    return (position + 0.0).tobytes()


def is_among(positions: np.ndarray, others: np.ndarray) -> np.ndarray:
    keys = set(map(_key, others))
    return np.array([_key(position) in keys for position in positions], bool)


class Logbook:
    """Each position with its row of values, in the order in which they were asked for."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.shapes: Shapes | None = None  # known from the first design that did not fail
        self._rows: dict[bytes, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self._rows)

    def __contains__(self, position: np.ndarray) -> bool:
        return _key(position) in self._rows

    @property
    def counts(self) -> list[int]:
        """The numbers of inequalities, equalities and outputs."""
        return [sum(map(math.prod, (self.shapes or {}).get(r, {}).values())) for r in ROOTS]

    @property
    def is_equality(self) -> np.ndarray:
        return np.repeat([False, True], self.counts[:2])

    @property
    def positions(self) -> np.ndarray:
        return np.frombuffer(b"".join(self._rows)).reshape(-1, self.size)

    def values(self, positions: np.ndarray) -> np.ndarray:
        """A row of objective, constraints and outputs for each position; NaN if it failed."""
        table = np.full((len(positions), 1 + sum(self.counts)), np.nan)
        for row, position in zip(table, positions, strict=True):
            known = self._rows[_key(position)]
            row[: len(known)] = known
        return table

    def _has_failed(self, row: np.ndarray) -> bool:
        return bool(np.isnan(row[: 1 + len(self.is_equality)]).any())

    def add(self, positions: np.ndarray, rows: Any) -> None:
        """Record the rows. Only a failure is ever replaced."""
        for key, row in zip(map(_key, positions), rows, strict=True):
            if key not in self._rows or self._has_failed(self._rows[key]):
                self._rows[key] = row

    def first_contradicted(self, positions: np.ndarray, rows: Any) -> int | None:
        """The place of the first position that has other values already, here or among these."""
        known = collections.ChainMap({}, self._rows)
        for place, (key, row) in enumerate(zip(map(_key, positions), rows, strict=True)):
            if key not in known or self._has_failed(known[key]):
                known[key] = row
            size = min(len(known[key]), len(row))  # outputs may be left out
            if not np.allclose(known[key][:size], row[:size], 1e-13, 0, equal_nan=True):
                return place
        return None

    def put_in_order(self, batch: np.ndarray) -> None:
        """Store a batch in the order asked, so that the order of telling changes nothing."""
        for key in map(_key, batch):
            if key in self._rows:
                self._rows[key] = self._rows.pop(key)
