"""The two kinds of quadratic measurement, behind one interface.

Both are qᵢ(x) = Re(xᴴAᵢx); for a linear X, Aᵢ is the outer product of row i.
"""

import copy
import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..._costs import BLOCK, CALL_COST, GEMM_COST
from ..._numeric import EPS, PATIENCE, SAME, Array, abs2
from ..._storage.design import Design
from ..._storage.sparse import SPARSE_COST
from ...operators._stack import Stack
from .. import newton

# A sparse Hessian may have this many times the forms' entries: more risks its memory.
FILL = 30


class Measurements(ABC):
    """A quadratic map q, on real or complex unknowns."""

    shape: tuple[int, int]
    eps: float = EPS
    # The cost of a typical iteration.
    cost: float
    reference: Array | None = None

    def __init__(self, is_complex: bool) -> None:
        self.is_complex = is_complex
        self.dtype = np.complex128 if is_complex else np.float64

    @property
    def n_real(self) -> int:
        """The number of real unknowns."""
        return self.shape[1] * (2 if self.is_complex else 1)

    def in_field(self, v: Array) -> Array:
        """Project a vector onto the field of the unknowns."""
        return v.astype(self.dtype, copy=False) if self.is_complex else v.real

    def __call__(self, x: Array) -> Array:
        """Return q(x)."""
        return self.square(x, self.transform(x))

    def with_reference(self, reference: Array | None) -> Any:
        """Return the same measurements, with a known field added to Xx."""
        twin = copy.copy(self)
        twin.reference = reference
        return twin

    def image_of_zero(self) -> Array:
        """Return ``transform(0)``, without a pass over X where that is dear."""
        return self.transform(np.zeros(self.shape[1], self.dtype))

    @abstractmethod
    def transform(self, x: Array) -> Array:
        """Return the linear image z of x from which all else follows."""

    @abstractmethod
    def square(self, x: Array, z: Array) -> Array:
        """Return q(x)."""

    @abstractmethod
    def pull(self, z: Array, r: Array) -> Array:
        """Return Σ rᵢAᵢx."""

    @abstractmethod
    def pull_and_gram(self, z: Array, r: Array, scale: Array) -> tuple[Array, Any]:
        """Return ``pull``, and JᵀJ for the real matrix J with the rows scaleᵢ Aᵢx."""

    @abstractmethod
    def column_power(self, weights: Array) -> Array:
        """Return each unknown's weight in a norm that is free of its units."""

    @abstractmethod
    def norms(self) -> Array:
        """Return the spectral norm of each Aᵢ."""

    @abstractmethod
    def newton_threshold(self, worth: float) -> float:
        """Return what first-order steps may cost before the Hessian kernel pays."""

    def check_newton(self) -> None:
        """Refuse a Hessian that is too large."""
        newton.check_size(self.n_real)


class RankOne(Measurements):
    """qᵢ(x) = |(Xx)ᵢ + referenceᵢ|²."""

    def __init__(self, design: Design, is_complex: bool) -> None:
        super().__init__(is_complex)
        self.design, self.shape, self.eps = design, design.shape, design.eps
        self.cost = newton.iteration_cost(design)

    def transform(self, x: Array) -> Array:
        z = self.design.forward(x)
        return z if self.reference is None else z + self.reference

    def image_of_zero(self) -> Array:
        return np.zeros(self.shape[0]) if self.reference is None else self.reference

    def square(self, x: Array, z: Array) -> Array:
        return abs2(z)

    def pull(self, z: Array, r: Array) -> Array:
        return self.adjoint(r * z)

    def adjoint(self, v: Array) -> Array:
        """Return Xᴴv, in the field of the unknowns."""
        if self.is_complex:
            return self.in_field(self.design.adjoint(v))
        return self.design.real_adjoint(v)

    def pull_and_gram(self, z: Array, r: Array, scale: Array) -> tuple[Array, Any]:
        z = z.astype(np.result_type(z, self.dtype), copy=False)
        pulled, gram = self.design.sweep([r * z], scale * z.conj())
        if z.dtype.kind == "c" and not self.is_complex:
            gram = gram[::2, ::2].copy()
        return self.in_field(pulled), gram

    def covariance(self, weights: Array) -> Array:
        """Return the real matrix of the form Σ weightsᵢ qᵢ(x)."""
        root = np.sqrt(weights)
        if not (self.is_complex or self.design.is_complex):
            return self.design.gram(root)
        gram = self.design.gram(root + 0j)
        # Re(Xδ) gave that; Im(Xδ) gives the same with δ turned by a right angle.
        diagonal = gram[::2, ::2] + gram[1::2, 1::2]
        if not self.is_complex:
            return diagonal
        cross = gram[::2, 1::2] - gram[1::2, ::2]
        return np.kron(diagonal, np.eye(2)) + np.kron(cross, [[0, 1], [-1, 0]])

    def column_power(self, weights: Array) -> Array:
        return self.design.column_power(weights)

    def norms(self) -> Array:
        return self.design.row_norms()

    def newton_threshold(self, worth: float) -> float:
        if newton.pays_at_once(self.design, self.n_real):
            return 0.0
        return newton.threshold(self.design, self.n_real, worth)


class General(Measurements):
    """qᵢ(x) = Re(xᴴAᵢx)."""

    def __init__(self, forms: Stack, is_complex: bool) -> None:
        super().__init__(is_complex)
        self.forms, self.shape = forms, forms.shape
        entries = forms.rows.size * (SPARSE_COST if forms.is_sparse else 1)
        # A step is Newton's wherever it can be, and its matrix is most of the cost.
        n = self.n_real
        matrix = (
            10 * FILL * entries
            if self._has_sparse_gram
            else GEMM_COST * self.shape[0] * n * n
        )
        self.cost = entries + matrix + CALL_COST

    def transform(self, x: Array) -> Array:
        return self.forms.images(x)

    def square(self, x: Array, z: Array) -> Array:
        return self.forms.pair(x, z)

    def pull(self, z: Array, r: Array) -> Array:
        return self.in_field(r @ self.forms.jacobian(z))

    def pull_and_gram(self, z: Array, r: Array, scale: Array) -> tuple[Array, Any]:
        gram = self.forms.gram(self.in_field(z), scale)
        if self.forms.is_sparse and self.n_real**2 <= BLOCK:
            gram = gram.toarray()
        return self.pull(z, r), gram

    def column_power(self, weights: Array) -> Array:
        # Entry (j, k) scales with the units of both unknowns; balancing parts them.
        forms, d = self.forms, self.shape[1]
        power = np.ones(d)
        for _ in range(PATIENCE):
            rows = weights[forms.owner] * forms.row_power(1 / power)
            sums = np.bincount(forms.row, rows, d)
            power, before = np.where(sums > 0, np.sqrt(power * sums), 1.0), power
            if np.allclose(power, before, SAME**0.5, 0):
                break
        return np.where(sums > 0, power * np.sqrt(d * weights.sum()) / d, 0.0)

    def norms(self) -> Array:
        return self.forms.norms()

    def newton_threshold(self, worth: float) -> float:
        # The Jacobian comes free with the product, so the Hessian is cheap.
        fits = self._has_sparse_gram or 2 * self.n_real <= newton.MAX_UNKNOWNS
        return 0.0 if fits else math.inf

    def check_newton(self) -> None:
        if not self._has_sparse_gram:
            super().check_newton()

    @property
    def _has_sparse_gram(self) -> bool:
        lengths = np.bincount(self.forms.owner).astype(float)
        is_sparse = lengths @ lengths <= FILL * max(self.forms.rows.size, 1)
        return self.forms.is_sparse and bool(is_sparse)
