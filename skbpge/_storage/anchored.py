"""Products in single precision that are as good as double, near a known point."""

from .._numeric import Array, abs2
from .dense import Dense

# Moves up to this share of x are multiplied in single precision: more saves exact
# products, and loses digits.
REACH = 1e-3


class Anchored(Dense):
    """A float64 X with its float32 copy. One fit uses it, and it is never shared.

    The copy multiplies only the move since the last exact product, and the rows'
    slopes, so its error is a share of what is small already.
    """

    def __init__(self, exact: Dense, single: Dense, power: Array) -> None:
        super().__init__(exact.matrix)
        self.single, self.power, self.eps = single, power, REACH * single.eps
        self._exact = exact
        self._anchor: tuple[Array, Array] | None = None

    def forward(self, x: Array) -> Array:
        if self._anchor is not None:
            move = x - self._anchor[0]
            if abs2(move) @ self.power <= REACH**2 * (abs2(x) @ self.power):
                return self._anchor[1] + self.single.forward(move)
        self._anchor = x, self._exact.forward(x)
        return self._anchor[1]

    def adjoint(self, v: Array) -> Array:
        return self.single.adjoint(v)
