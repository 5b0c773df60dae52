"""Telling that a start has been tried, which spares a fit with a known end."""

import numpy as np

from ..._numeric import Array, aligned, norm
from ...engine import Result
from .frame import Start

# Starts are one if their gap is this share of the way that the first had to go: more
# spares more fits, and may miss a minimum close by.
NEAR = 0.03
# Starts that noise scatters about one end lie up to √2 times as far from each other as
# from it. Only a loss with no minima so close is given those.
SCATTER = 1.5


class Tried:
    """The starts of one search, and where each led."""

    def __init__(self, power: Array, may_turn: bool) -> None:
        self.power, self.may_turn = power, may_turn
        self._fits: list[tuple[Array, Result]] = []

    def add(self, start: Array, result: Result) -> None:
        """Remember a fit."""
        self._fits.append((start, result))

    def end_of(self, start: Start) -> Result | None:
        """Return the fit from this start, if it is known."""
        near = SCATTER if start.is_scattered else NEAR
        for earlier, end in self._fits:
            if self._gap(start.x, earlier) < near * self._gap(end.x, earlier):
                return end
        return None

    def _gap(self, x: Array, other: Array) -> float:
        """Return the distance in the columns' units, at the best sign or phase."""
        root = np.sqrt(self.power)
        x, other = root * x, root * other
        return norm((aligned(x, other) if self.may_turn else x) - other)
