"""Products in single precision that are as good as double, near a known point."""

import math

from .._numeric import SINGLE_EPS, Array, abs2
from .dense import Dense
from .design import Design

# Moves up to this share of x are multiplied in single precision: more saves exact
# products, and loses digits.
REACH = 1e-3
# So are those of up to this many times the last step, which dwarfs their error.
STRIDES = 100.0


class Anchored(Dense):
    """A float64 X with its float32 copy. One fit uses it, and it is never shared.

    The copy multiplies only the move since the last exact product, and the rows'
    slopes, so its error is a share of what is small already. If none is given, the
    first move beyond ``REACH`` calls for it: a fit from closer would not repay it.
    """

    def __init__(self, exact: Dense, single: Design | None, power: Array) -> None:
        super().__init__(exact.matrix)
        self.single, self.power, self.eps = single, power, REACH * SINGLE_EPS
        self._exact = exact
        # The last exact product with its x, and the x of the last product of any kind.
        self._known: tuple[Array, Array, Array] | None = None

    def forward(self, x: Array) -> Array:
        if self._known:
            image, anchor, last = self._known
            size, move, step = map(self._length, (x, x - anchor, x - last))
            is_near = move <= REACH * size
            # A longer jump is to another start, which may be as good as exact.
            is_striding = not is_near and move <= min(STRIDES * step, size / 2)
            if is_striding and self.single is None:
                self.single = self._exact.in_single
            if self.single and (is_near or is_striding):
                self._known = image, anchor, x
                return image + self.single.forward(x - anchor)
        self._known = self._exact.forward(x), x, x
        return self._known[0]

    def adjoint(self, v: Array) -> Array:
        return (self.single or self._exact).adjoint(v)

    def _length(self, x: Array) -> float:
        return math.sqrt(abs2(x) @ self.power)
