"""``history_`` for many right-hand sides."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._numeric import Array

# Up to this many histories are a list. Beyond it the dicts would outweigh the fit.
LISTED = 10_000


class Histories(Sequence[dict[str, Array]]):
    """A read-only list of histories, each cut from one table when it is asked for."""

    def __init__(self, table: dict[str, Array], lengths: Array) -> None:
        self._table, self._ends, self._lengths = table, np.cumsum(lengths), lengths

    def __len__(self) -> int:
        return len(self._ends)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        end = int(self._ends[index])
        return self._cut(end - int(self._lengths[index]), end)

    def __iter__(self) -> Iterator[dict[str, Array]]:
        ends = self._ends.tolist()
        return map(self._cut, [0, *ends], ends)

    def _cut(self, start: int, end: int) -> dict[str, Array]:
        rows = slice(start, end)
        return {name: column[rows] for name, column in self._table.items()}

    def __repr__(self) -> str:
        return f"<{len(self)} histories>"


def histories(table: dict[str, Array], lengths: Array) -> Any:
    """Return ``history_``, given all the histories end to end."""
    if len(lengths) == 1:
        return table
    each = Histories(table, lengths)
    return list(each) if len(each) <= LISTED else each
