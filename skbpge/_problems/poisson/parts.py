"""Cheaper stand-ins for a program: on some of its columns, or in single precision."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._numeric import Array
from ...engine import Point
from ...engine._iteration import Position
from .program import Program
from .support import with_spares

# Columns are copied once at most this share of them is needed: a higher one makes
# products cheap sooner, and copies more often.
SHARE = 0.8
# Zeros kept for each needed column: more make products dearer, and copies rarer.
SPARE = 0.03
# Copying a column costs as much as its products in float32 do in so many steps.
COPY_STEPS = 16


@dataclass(frozen=True)
class Part:
    """A program, and the columns of the whole one that it has."""

    program: Program
    columns: Array
    width: int
    # The part that this one has rounded to single precision.
    exact: Part | None = None

    @classmethod
    def whole(cls, program: Program) -> Part:
        """Return all the columns."""
        return cls(program, np.arange(len(program.unit)), len(program.unit))

    @property
    def is_whole(self) -> bool:
        return len(self.columns) == self.width

    def spread(self, x: Array) -> Array:
        """Return all the unknowns, given the part's."""
        if self.is_whole:
            return x.view()
        full = np.zeros(self.width)
        full[self.columns] = x
        return full

    def sources(self, part: Part) -> Array:
        """Return the place of each column in another part, or −1."""
        places = np.full(self.width, -1)
        places[part.columns] = np.arange(len(part.columns))
        return places[self.columns]

    def taken(self, point: Point, part: Part) -> Point:
        """Return a point of another part as one of this, which has its non-zeros."""
        if part is self:
            return point
        return Point(self.program.loss, part.spread(point.x)[self.columns], point.z)

    def resumed(self, position: Position, part: Part) -> Position:
        """Return such a position; in another precision, measured anew and at rest."""
        program, point = self.program, self.taken(position.last.point, part)
        if part.program.loss.eps == program.loss.eps:
            previous, last = self.taken(position.previous, part), position.last
        else:
            previous = point = Point(program.loss, point.x)
            objective = point.value + program.g.value(point.x)
            last = position.last._replace(objective=objective)
        return position._replace(previous=previous, last=last._replace(point=point))

    def rounded(self, point: Point, part: Part) -> Part:
        """Return this part in single precision, if that serves at another's point."""
        program = self.program.rounded(self.taken(point, part))
        is_same = program is self.program
        return self if is_same else replace(self, program=program, exact=self)


def chosen(whole: Part, part: Part, position: Position, may_round: bool) -> Part:
    """Return the part for the next run: all that moves or wants to, and some zeros."""
    program, share = whole.program, SHARE
    if may_round and program.loss.design.may_round:  # as many steps again must repay it
        share = min(share, position.k / (position.k + COPY_STEPS))
    point = whole.taken(position.last.point, part)
    needed = (point.x != 0) | (part.spread(position.previous.x) != 0)
    if part.is_whole and np.count_nonzero(needed) > share * whole.width:
        return part  # known without the product for the gradient
    needed |= program.slopes(point) != 0
    count = int(np.count_nonzero(needed))
    is_covered = np.count_nonzero(needed[part.columns]) == count
    if is_covered and not 0 < count <= share * len(part.columns):
        return part
    if count > share * whole.width:
        return whole
    columns = with_spares(program, point, np.flatnonzero(needed), SPARE)
    cut = program.on(columns)
    return whole if cut is None else Part(cut, columns, whole.width)
