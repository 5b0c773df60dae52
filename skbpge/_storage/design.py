"""The one interface through which the problems see a linear X."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, reduce
from itertools import starmap
from operator import iadd
from typing import Any, NamedTuple

import numpy as np

from .._checks import check_finite
from .._costs import BLOCK, GEMM_COST
from .._numeric import EPS, Array, as_real
from .._stencil import Stencil

# Rows are copied to replace X if they cost at most this share of it: more speeds up
# long fits, and charges short ones for the copy.
ROW_SHARE = 0.6


class Subset(NamedTuple):
    """Some rows of X, and the products with them."""

    rows: Any  # an array of indices, or a slice
    forward: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]


class Design(ABC):
    """A matrix, however it is stored. Vectors go in and out in double precision."""

    shape: tuple[int, int]
    is_complex: bool
    # The cost of one product, and the entries held in memory.
    cost: float
    stored: float = 0.0
    # The relative error of a product, and the error relative to its largest entry.
    eps: float = EPS
    noise: float = 0.0
    # The shape of the unknown, if X knows it.
    grid: tuple[int, ...] | None = None
    # Whether each unknown reaches only nearby rows, as in a blur.
    is_local: bool = False
    # Whether a pass is dear whatever it computes, so that work should be bundled.
    is_remote: bool = False
    # Whether it is read where it lies, and so must never be copied or sent.
    on_disk: bool = False
    # Whether a complex X is defined for real unknowns only.
    takes_real: bool = False
    # Whether a float32 copy would speed up its products, and is small enough to hold.
    may_round: bool = False
    # Whether its columns are at hand for ``row_gram``.
    has_row_gram: bool = False

    @abstractmethod
    def forward(self, x: Array) -> Array:
        """Return Xx."""

    @abstractmethod
    def adjoint(self, v: Array) -> Array:
        """Return Xᴴv."""

    @abstractmethod
    def gram(self, scale: Array, columns: Array | None = None) -> Array:
        """Return JᵀJ for the map Jδ = Re(scale · Xδ), on some columns.

        If ``scale`` is complex so is δ, with real and imaginary parts interleaved.
        """

    @abstractmethod
    def column_power(self, weights: Array) -> Array:
        """Return Σᵢ weightsᵢ |Xᵢⱼ|²."""

    @abstractmethod
    def row_power(self, weights: Array) -> Array:
        """Return Σⱼ weightsⱼ |Xᵢⱼ|²."""

    @abstractmethod
    def check(self, nonnegative: bool) -> None:
        """Refuse entries that are not finite, or negative where that matters."""

    @property
    def rounding(self) -> float:
        """The share of a product that may be rounding error, of either kind."""
        return 8 * self.eps + self.noise

    @property
    def bare(self) -> Design:
        """X without the column of an intercept."""
        return self

    def forward_all(self, x: Array) -> Array:
        """Return Xx for each row of x, as rows."""
        return np.array([self.forward(row) for row in x])

    def real_adjoint(self, v: Array) -> Array:
        """Return Re Xᴴv, the adjoint for real unknowns."""
        return self.adjoint(v).real

    def gram_diagonal(self, weights: Array) -> Array | None:
        """Return ``column_power`` if four products show the columns orthogonal."""
        rng = np.random.default_rng(0)
        first, second = (self.probed_power(weights, rng) for _ in range(2))
        miss, dust = np.abs(first - second), 8 * self.eps * np.abs(first).max()
        if (miss > self.eps**0.5 * np.abs(first) + dust).any():
            return None
        return np.where(2 * miss < first.real, first.real, 0.0)

    def probed_power(self, weights: Array, rng: np.random.Generator) -> Array:
        """Return Hutchinson's estimate of ``column_power``, for weights of any sign."""
        v = rng.uniform(1, 2, self.shape[1]) * rng.choice((-1, 1), self.shape[1])
        back = self.real_adjoint if self.takes_real else self.adjoint
        return back(weights * self.forward(v)) / v

    def exact(self) -> Design:
        """Return X with products in double precision, however slow, if it can."""
        return self

    @property
    def rounded(self) -> Design | None:
        """A float32 copy of a non-negative X, if it ``may_round``; fits share it."""
        return None

    def as_array(self) -> Array:
        """Return X as a dense array."""
        return self.forward_all(np.eye(self.shape[1])).T

    def as_stencil(self) -> Stencil | None:
        """Return X as a blur, if it is known to be one."""
        return None

    def row_norms(self) -> Array:
        """Return Σⱼ |Xᵢⱼ|² exactly, where ``row_power`` may estimate."""
        return self.row_power(np.ones(self.shape[1]))

    def column_depths(self) -> Array | None:
        """Return how many rows each column reaches, if X stores only those entries."""
        return None

    def gram_cost(self, n: int) -> float:
        """Return the cost of ``gram`` on n columns."""
        return self.shape[0] * n * (4 + GEMM_COST * n / 2)

    def row_gram(self, scale: Array, columns: Array) -> Array:
        """Return JJᵀ, for J some ascending columns of a real X, each times a scale."""
        raise NotImplementedError

    def sweep(
        self,
        vectors: Sequence[Array],
        scale: Array | None = None,
        columns: Array | None = None,
    ) -> list[Array]:
        """Return the adjoint of each vector and then, given ``scale``, the Gram matrix.

        A remote X does all this in one round trip.
        """
        results = [self.adjoint(v) for v in vectors]
        return results if scale is None else [*results, self.gram(scale, columns)]

    def columns(self, index: Array) -> Design | None:
        """Return a copy of some columns, or None if that does not pay."""
        return None

    def rows(self, index: Array) -> Design | None:
        """Return a copy of a sample of rows, or None if that does not pay."""
        return None

    def shortened(self, index: Array) -> Design | None:
        """Return a copy of ascending rows to take X's place, or None if it is dear."""
        return None

    @property
    def n_views(self) -> int:
        """How many runs of rows each see all the unknowns, as views do; else 0."""
        return 0

    def subset(self, k: int, count: int) -> list[Subset]:
        """Return the k-th of so many like sets of rows, in a share for each thread.

        There are no shares if X has no such sets, or if they are dear.
        """
        return []

    def some_rows(self, stride: int) -> Design | None:
        """Return every ``stride``-th row, if they are at hand."""
        return self.rows(np.arange(0, self.shape[0], stride))

    def sketch(self, stride: int, single: bool) -> tuple[Design, int]:
        """Return a cheaper stand-in for X, and the stride of the rows that it has.

        It holds every ``stride``-th row, in single precision if asked, where it can.
        """
        return self, 1

    def predict(self, function: Any, *row_values: Array) -> Any:
        """Return ``function(design, *row_values)``, lazily if X is lazy."""
        return function(self, *row_values)


class Swept(Design):
    """A design that defines ``sweep``, and takes its parts from there."""

    def adjoint(self, v: Array) -> Array:
        return self.sweep([v])[0]

    def gram(self, scale: Array, columns: Array | None = None) -> Array:
        return self.sweep([], scale, columns)[0]


class WithIntercept(Swept):
    """A real X with a last column of ones."""

    is_complex = False

    def __init__(self, base: Design) -> None:
        self.base = base
        self.shape = (base.shape[0], base.shape[1] + 1)
        self.cost, self.stored, self.on_disk = base.cost, base.stored, base.on_disk
        self.eps, self.noise, self.is_remote = base.eps, base.noise, base.is_remote
        self.may_round, self.has_row_gram = base.may_round, base.has_row_gram

    @property
    def bare(self) -> Design:
        return self.base

    @cached_property
    def _exact_base(self) -> Design:
        return self.base.exact()

    def exact(self) -> Design:
        return (
            self if self._exact_base is self.base else WithIntercept(self._exact_base)
        )

    @property
    def rounded(self) -> Design | None:
        base = self.base.rounded
        return base and WithIntercept(base)

    def as_array(self) -> Array:
        return np.c_[self.base.as_array(), np.ones(self.shape[0])]

    def forward(self, x: Array) -> Array:
        return self.base.forward(x[:-1]) + x[-1]

    def forward_all(self, x: Array) -> Array:
        return self.base.forward_all(x[:, :-1]) + x[:, -1:]

    def sweep(
        self,
        vectors: Sequence[Array],
        scale: Array | None = None,
        columns: Array | None = None,
    ) -> list[Array]:
        last = self.base.shape[1]
        if scale is None or (columns is not None and last not in columns):
            results = self.base.sweep(vectors, scale, columns)
        else:
            on = None if columns is None else columns[:-1]
            # A border less exact than the core would make the matrix indefinite.
            base = self._exact_base
            *results, border, core = base.sweep([*vectors, scale**2], scale, on)
            border = border if on is None else border[on]
            gram = np.block([[core, border[:, None]], [border, scale @ scale]])
            results.append(gram if base.eps == EPS else semidefinite(gram))
        for i, v in enumerate(vectors):
            results[i] = np.append(results[i], v.sum())
        return results

    def row_gram(self, scale: Array, columns: Array) -> Array:
        if self.base.shape[1] not in columns[-1:]:
            return self.base.row_gram(scale, columns)
        return self.base.row_gram(scale[:-1], columns[:-1]) + scale[-1] ** 2

    def column_power(self, weights: Array) -> Array:
        return np.append(self.base.column_power(weights), weights.sum())

    def row_power(self, weights: Array) -> Array:
        return self.base.row_power(weights[:-1]) + weights[-1]

    def column_depths(self) -> Array | None:
        depths = self.base.column_depths()
        return None if depths is None else np.append(depths, self.shape[0])

    def check(self, nonnegative: bool) -> None:
        self.base.check(nonnegative)

    def gram_cost(self, n: int) -> float:
        return self.base.gram_cost(n)

    def rows(self, index: Array) -> Design | None:
        base = self.base.rows(index)
        return base and WithIntercept(base)

    def some_rows(self, stride: int) -> Design | None:
        base = self.base.some_rows(stride)
        return base and WithIntercept(base)

    def shortened(self, index: Array) -> Design | None:
        base = self.base.shortened(index)
        return base and WithIntercept(base)

    @property
    def n_views(self) -> int:
        return self.base.n_views

    def subset(self, k: int, count: int) -> list[Subset]:
        def widened(part: Subset) -> Subset:
            return Subset(
                part.rows,
                lambda x: part.forward(x[:-1]) + x[-1],
                lambda v: np.append(part.adjoint(v), v.sum()),
            )

        return [widened(part) for part in self.base.subset(k, count)]

    def columns(self, index: Array) -> Design | None:
        if index[-1] != self.base.shape[1]:
            return self.base.columns(index)
        base = self.base.columns(index[:-1]) if len(index) > 1 else None
        return base and WithIntercept(base)


def row_blocks(n_rows: int, width: int, least: int = 1) -> Iterator[slice]:
    """Split rows into blocks of about ``BLOCK`` entries, but ``least`` rows."""
    height = max(1, BLOCK // max(1, width), least)
    return (slice(start, start + height) for start in range(0, n_rows, height))


def block_gram(block: Array, scale: Array) -> Array:
    """Return ``Design.gram`` of a dense block."""
    jacobian = block * scale[:, None]
    if scale.dtype.kind == "c":
        jacobian = as_real(np.conjugate(jacobian, out=jacobian))
    return jacobian.T @ jacobian


def dense_row_gram(matrix: Array, scale: Array, columns: Array) -> Array:
    """Return ``Design.row_gram`` of an array."""
    m = len(matrix)
    spans = row_blocks(len(columns) or 1, m, m // 2)
    if np.isfortran(matrix):
        blocks = ((matrix.T[columns[s]], scale[s]) for s in spans)
    else:
        blocks = ((matrix.take(columns[s], axis=1).T, scale[s]) for s in spans)
    return reduce(iadd, starmap(block_gram, blocks))


def semidefinite(gram: Array) -> Array:
    """Reflect the negative eigenvalues that inexact products can cause."""
    if not np.isfinite(gram).all():
        return gram  # the caller reports the overflow
    root = np.sqrt(np.abs(gram.diagonal()))
    root[root == 0] = 1.0
    scaled = gram / root / root[:, None]
    try:  # those of double precision's own rounding are left to the damping
        np.linalg.cholesky(scaled + 500 * EPS * np.eye(len(gram)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(scaled)
        factor = root[:, None] * vectors * np.sqrt(np.abs(values))
        return factor @ factor.T
    return gram


def check_entries(values: Array, nonnegative: bool) -> None:
    """Refuse entries of X that are not finite, or negative where that matters."""
    check_finite("X", values)
    if nonnegative and values.size and values.min() < 0:
        raise negative_entries()


def surely_nonnegative(values: Array) -> bool:
    """Tell in one pass that real floats are finite and none is negative."""
    # Read as unsigned integers, NaN and anything with a sign lie above infinity.
    unsigned = f"u{values.itemsize}"
    infinity = np.array(np.inf, values.dtype).view(unsigned)
    return bool(values.view(unsigned).max(initial=0) < infinity)


def negative_entries() -> ValueError:
    """Return the error for a signed X in a Poisson problem."""
    return ValueError(
        "Negative values in data passed as X: the Poisson mean Xx needs X >= 0. To "
        "scale features use MaxAbsScaler, MinMaxScaler(clip=True) or "
        "StandardScaler(with_mean=False); for signed features, use scikit-learn's "
        "PoissonRegressor, which has a log link."
    )
