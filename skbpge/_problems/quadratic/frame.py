"""What the starts for a linear X share, whatever y is."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._costs import CALL_COST, LARGE
from ..._numeric import Array, abs2, as_real, inner
from ..._storage.dense import Dense, is_safe_in_single
from ..._storage.implicit import Implicit
from ..._storage.sparse import Sparse
from ...engine import HessianKernel
from ...engine._hessian import factored
from .. import newton
from .blocks import Blocks
from .faint import faint_power
from .links import Links
from .measurements import RankOne
from .verdict import EXACT

# Norms within this factor count as equal: less evens out chance differences too.
EVEN_NORMS = 3.0
# Measurements for each real unknown that make a dense signal easy to find.
PLENTY = 3


@dataclass(frozen=True)
class Start:
    """A start, what it cost, whether it is worth a full fit, and its z if known."""

    x: Array
    cost: float = 0.0
    is_promising: bool = True
    z: Array | None = None
    # Whether its rough fit ended far above another's, and so in a wrong minimum.
    is_lost: bool = False
    # Whether noise scatters such starts, as no rough fit has drawn them together.
    is_scattered: bool = False
    # The kernel of correlated columns, if its rough fit used one.
    whitening: HessianKernel | None = None


def random_vector(rng: np.random.Generator, power: Array, is_complex: bool) -> Array:
    """Return a random x that gives each column the same weight."""
    v = rng.standard_normal(len(power) * (2 if is_complex else 1))
    return (v.view(np.complex128) if is_complex else v) / np.sqrt(power)


def rescaled(x: Array, q: Array, y: Array, weights: Array) -> Array:
    """Scale x, whose intensities are q, to the size of y."""
    size = inner(weights, np.abs(q))
    return x * math.sqrt(inner(weights, np.abs(y)) / size) if size > 0 else x


def is_uneven(rows: Array) -> bool:
    """Tell whether rows of these squared lengths differ by more than chance."""
    return bool(rows.max(initial=0) > EVEN_NORMS**2 * rows.min(initial=math.inf))


class Frame:
    """Rows of X, weighted and scaled so that they look like Gaussian ones."""

    def __init__(
        self, model: RankOne, weights: Array, power: Array, stride: int, count: int
    ) -> None:
        self.is_large = model.design.cost >= LARGE
        design, self.stride = model.design.sketch(stride, self.is_large)
        self._whole = model.design
        self.model = RankOne(design, model.is_complex)
        weights = weights[:: self.stride]
        is_even = power.max() <= EVEN_NORMS * power.min()
        rows = design.row_power(np.ones_like(power) if is_even else 1 / power)
        used = (rows > 0) & (weights > 0)
        self.count = min(count, int(np.count_nonzero(used)))
        if self.count:
            rows = rows / (inner(weights, rows) / weights[used].sum())
        self.rows = np.where(used, rows, 1.0)
        self.weights = used * weights / self.rows
        self.is_uneven = is_uneven(self.rows)
        if self.is_uneven:
            balanced = design.column_power(self.weights)
            self.power = np.where(balanced > 0, balanced, power)
        else:
            self.power = power / self.stride

    @property
    def is_ample(self) -> bool:
        """Whether there are plenty of rows."""
        return self.count >= PLENTY * self.model.n_real

    @property
    def has_enough(self) -> bool:
        """Whether the rows mostly lead a random x to a dense signal.

        Even, complex ones need fewer, as a phase can turn where a sign must jump.
        """
        is_easy = self.model.design.is_complex and not self.is_uneven
        return self.is_ample or (is_easy and self.count >= 2 * self.model.n_real)

    def faint_power(self, y: Array, reference: Array | None = None) -> float:
        """Return the power under which these rows deserve less than a full say."""
        if not self.is_uneven:
            return 0.0
        used = np.flatnonzero(self.weights)
        field = None if reference is None else reference[used * self.stride]
        return faint_power(y[used * self.stride], self.rows[used], field)

    @cached_property
    def blocks(self) -> list[Blocks]:
        """The rows, if they are worth taking in blocks."""
        design, n = self.model.design, self.model.n_real
        if not isinstance(design, Implicit):
            return [Blocks.of_matrix(matrix, n) for matrix in self._matrices()]
        single = is_safe_in_single(self.power / self.weights.mean())
        blocks = Blocks.of_operator(design.operator, n, single)
        return [blocks] if len(blocks.parts) > 1 else []

    def _matrices(self) -> list[Any]:
        """Return the matrices to take in blocks, one after the other.

        A sample comes again in X's own precision, which is cheap and spares the fit
        some steps on all the rows. So do uneven rows, on which those steps are slow.
        """
        design, whole = self.model.design, self._whole
        if isinstance(design, Sparse) and design.matrix.format == "csr":
            # Where links are weak, a pass carries little from one group to the next.
            return [design.matrix] if self.is_large and not self.links else []
        # With so few unknowns, Newton's steps end the fit as soon from any start.
        is_narrow = self.model.n_real <= newton.FEW_UNKNOWNS
        if not isinstance(design, Dense) or (is_narrow and whole.cost < CALL_COST / 2):
            return []
        if (self.stride == 1 and not self.is_uneven) or design.eps == whole.eps:
            return [design.matrix]
        exact: Any = whole.sketch(self.stride, False)[0]
        return [design.matrix, exact.matrix]

    @cached_property
    def links(self) -> Links | None:
        """Which unknowns the rows see together, if each sees only some."""
        return Links.if_weak(self.model.design, self.weights, self.power)

    @property
    def _holds_covariance(self) -> bool:
        return self.model.n_real <= 2 * newton.CHEAP_UNKNOWNS

    @cached_property
    def _covariance(self) -> Array:
        return self.model.covariance(self.weights)

    @cached_property
    def whitening(self) -> HessianKernel | None:
        """The kernel of the columns' covariance, if they are correlated."""
        model, n = self.model, self.model.n_real
        if not self._holds_covariance:
            return None
        # Compare the mean square eigenvalue with that of independent columns.
        v = random_vector(np.random.default_rng(0), self.power, model.is_complex)
        v += self.power**-0.5
        back = model.pull(model.transform(v), self.weights)
        spread = (abs2(back) @ (1 / self.power)) / (abs2(v) @ self.power)
        if spread < 2 * (1 + model.shape[1] / max(self.count, 1)):
            return None
        ridge = EXACT * self.power.repeat(n // len(self.power))
        return HessianKernel(0.5 * (self._covariance + np.diag(ridge)))

    @cached_property
    def _whiten(self) -> Any:
        return self.whitening and factored(self.whitening.matrix)

    def descend(self, v: Array) -> Array:
        """Return Xᴴv, preconditioned."""
        back = self.model.adjoint(v)
        if self._whiten is None:
            return back / self.power
        return self._whiten(as_real(back)).view(back.dtype)

    @cached_property
    def spectrum(self) -> tuple[Array, Array, Array | None] | None:
        """The SVD of X with unit columns, if it can be had, as real unknowns see it.

        It is each unknown's unit, the squared singular values, and the right singular
        vectors, which orthogonal columns do not need.
        """
        parts, design = 1 + self.model.is_complex, self.model.design
        power = None if design.stored else design.gram_diagonal(self.weights)
        if power is not None:
            unit = np.where(power > 0, power, np.inf).repeat(parts) ** -0.5
            return unit, 1.0 * (unit > 0), None
        if not self._holds_covariance:
            return None
        is_even = self.power.max() <= EVEN_NORMS * self.power.min()
        power = np.full(len(self.power), self.power.mean()) if is_even else self.power
        unit = power.repeat(parts) ** -0.5
        values, vectors = np.linalg.eigh(self._covariance * unit * unit[:, None])
        return unit, np.maximum(values, 0.0), vectors
