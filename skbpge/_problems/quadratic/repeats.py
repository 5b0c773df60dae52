"""Telling that a start has been tried, which spares a fit with a known end."""

import numpy as np

from ..._numeric import Array, abs2
from ...engine import Result

# Starts are one if their gap is this share of the way that the first had to go: more
# spares more fits, and may miss a minimum close by.
NEAR = 0.03


class Tried:
    """The starts of one search, and where each led."""

    def __init__(self, power: Array, may_turn: bool) -> None:
        self.power, self.may_turn = power, may_turn
        self._fits: list[tuple[Array, float, Result]] = []

    def add(self, start: Array, result: Result) -> None:
        """Remember a fit."""
        self._fits.append((start, NEAR * self._gap(result.x, start), result))

    def end_of(self, start: Array) -> Result | None:
        """Return the fit from this start, if it is known."""
        near = (end for x, radius, end in self._fits if self._gap(start, x) < radius)
        return next(near, None)

    def _gap(self, x: Array, other: Array) -> float:
        """Return the distance in the columns' units, at the best sign or phase."""
        overlap = np.vdot(x, self.power * other) if self.may_turn else 0.0
        turn = overlap / abs(overlap) if overlap else 1.0
        return float(abs2(turn * x - other) @ self.power) ** 0.5
