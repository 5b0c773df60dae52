"""A matrix known only through its products."""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from joblib import wrap_non_picklable_objects

from .._costs import AFFORDABLE, CALL_COST, MEMORY, VECTOR_COST
from .._numeric import EPS, SINGLE_EPS, Array, abs2, as_real, double, norm
from .._stencil import Stencil
from ..operators._linear import Operator
from .dense import Dense, apply
from .design import Design, Subset, negative_entries, semidefinite
from .sparse import Sparse, product_cost

# Products for such an estimate: more tell unequal columns apart more finely.
PROBES = 16


class Implicit(Design):
    """A linear operator. A foreign one is probed for what ours declare."""

    def __init__(self, operator: Operator, *, takes_real: bool = False) -> None:
        self.operator, self.shape = operator, operator.shape
        self.is_complex = operator.dtype.kind == "c"
        # The cost of a product is unknown; this suits an FFT.
        self.cost = VECTOR_COST * sum(self.shape) + CALL_COST
        self._is_trusted, self.is_local, self._is_signed = operator._traits
        self.grid = operator.input_shape
        is_single = operator.dtype.char in "fF" and not self._is_trusted
        self._dtype = np.result_type(operator.dtype, "f" if is_single else "d")
        self.eps = float(np.finfo(self._dtype).eps)
        self.noise = 8 * self.eps if self.is_local else 0.0
        if self.is_complex and not self._is_trusted:
            self.takes_real = takes_real or self._has_real_adjoint()

    def __getstate__(self) -> dict[str, Any]:
        if self._is_trusted:
            return vars(self)
        # joblib would scramble a view of a memory map inside the operator.
        sealed = wrap_non_picklable_objects(self.operator, keep_wrapper=False)
        return {**vars(self), "operator": sealed}

    def forward(self, x: Array) -> Array:
        dtype = np.finfo(self._dtype).dtype if self.takes_real else self._dtype
        return self._apply(self.operator.matvec, x, dtype)

    def adjoint(self, v: Array) -> Array:
        if self.takes_real:  # only the real part of rmatvec can be relied on
            return self.real_adjoint(v) + 1j * self.real_adjoint(-1j * v)
        return self._apply(self.operator.rmatvec, v, self._dtype)

    def real_adjoint(self, v: Array) -> Array:
        return self._apply(self.operator.rmatvec, v, self._dtype).real

    def _apply(self, product: Callable[[Array], Any], v: Array, dtype: Any) -> Array:
        if self._is_trusted:
            return product(v)

        def on_copies(u: Array) -> Array:
            # A foreign operator may write to its input, or reuse its output.
            return double(np.array(product(u.astype(dtype))))

        result = apply(on_copies, v, dtype)
        if not np.isfinite(result.sum()) and np.abs(v).max() < 1e30:
            raise ValueError(
                "The operator X returned NaN or infinity for finite input."
            )
        return result

    def gram(self, scale: Array, columns: Array | None = None) -> Array:
        on = np.arange(self.shape[1]) if columns is None else columns
        if scale.dtype.kind != "c" and (stencil := self._lister(len(on))):
            return Sparse(stencil.columns(on)).gram(scale)
        units = (1, 1j) if scale.dtype.kind == "c" else (1,)
        gram = np.empty((len(on) * len(units),) * 2)
        for k, j in enumerate(on.tolist()):
            column = scale * self._column(j)
            for i, unit in enumerate(units):
                back = self.adjoint(scale.conj() * (unit * column).real)
                gram[k * len(units) + i] = as_real(back[on])
        return semidefinite(0.5 * (gram + gram.T))

    def gram_cost(self, n: int) -> float:
        if stencil := self._lister(n):
            entries = n * stencil.psf.size
            product = min(super().gram_cost(n), product_cost(entries, self.shape[0]))
            return product + 2 * VECTOR_COST * entries + 2 * self.cost
        # Two products a column, and as much again as their round-off slows the steps.
        return 4 * n * self.cost

    def _lister(self, n: int) -> Stencil | None:
        """Return the stencil, if X has one that can afford to list so many columns."""
        stencil = self._stencil
        return stencil if stencil and 4 * n * stencil.psf.size <= MEMORY else None

    @cached_property
    def _stencil(self) -> Stencil | None:
        return self.operator._as_stencil() if self._is_signed is False else None

    def column_power(self, weights: Array) -> Array:
        known = self.operator._column_power(weights)
        if known is not None:
            return known
        is_signed, d = weights.min() < 0, self.shape[1]
        known = None if is_signed or d <= 4 else self.gram_diagonal(weights)
        if known is not None:
            return known
        if d * self.cost <= AFFORDABLE / (PROBES if is_signed else 1):
            return np.array([weights @ abs2(self._column(j)) for j in range(d)])
        if not is_signed:
            return _probe(self.adjoint, weights)
        rng = np.random.default_rng(0)
        return np.mean([self.probed_power(weights, rng).real for _ in range(PROBES)], 0)

    def row_power(self, weights: Array) -> Array:
        # Two random images are uncorrelated in size only if the rows are all alike.
        rng, root = np.random.default_rng(1), np.sqrt(weights)
        a, b = (abs2(self.forward(root * rng.standard_normal(len(root)))) for _ in "ab")
        if a.all() and np.mean(a * b) <= 1.1 * a.mean() * b.mean() and len(a) > 1000:
            return np.full(len(a), (a.mean() + b.mean()) / 2)
        return _probe(self.forward, weights)

    def as_stencil(self) -> Stencil | None:
        return self._stencil

    def row_norms(self) -> Array:
        total = np.zeros(self.shape[0])
        for j in range(self.shape[1]):
            total += abs2(self._column(j))
        return total

    def check(self, nonnegative: bool) -> None:
        if not self._is_trusted:
            self._check_adjoint()
        if nonnegative and self._is_signed is not False:
            self._check_signs()
        if not self._is_trusted or self._is_signed is None:
            self.noise = 8 * self.eps if self.noise or self._smears_rounding else 0.0

    def exact(self) -> Design:
        """Hand a float32 operator float64 vectors, if it then keeps their digits."""
        if self.eps == EPS or self._dtype.char in "dD":
            return self
        twin = copy.copy(self)
        twin._dtype, twin.eps = np.result_type(self._dtype, "d"), EPS
        x, v = (np.random.default_rng(0).random(n) for n in self.shape[::-1])
        try:
            left, right = np.vdot(v, twin.forward(x)), np.vdot(twin.adjoint(v), x)
        except (TypeError, ValueError, RuntimeError):  # it insists on its own dtype
            return self
        return twin if abs(left - right) <= EPS**0.75 * abs(left) else self

    @property
    def n_views(self) -> int:
        return self.operator._n_views

    def subset(self, k: int, count: int) -> list[Subset]:
        found = self.operator._views(k, count)
        if found is None:
            return []
        part = Implicit(found[1])
        return [Subset(found[0], part.forward, part.adjoint)]

    def densify(self, nonnegative: bool) -> Dense:
        """Return the matrix, with the round-off of a transform set to zero."""
        matrix = self._matrix(1.0)
        size = np.abs(matrix)
        is_faint = (size > 0) & (size <= 8 * self.eps * size.max())
        if is_faint.any():  # round-off does not repeat; a column in small units does
            is_dust = _differ(self._matrix(math.pi), matrix, self.eps ** (2 / 3))
            is_dust |= nonnegative & (matrix.real < 0)
            if self.noise or (matrix.real[is_faint] < 0).any():
                is_dust |= size <= 8 * self.eps * size.max(axis=0)
            matrix[is_faint & is_dust] = 0
        dense = Dense(matrix)
        dense.grid, dense.is_local = self.grid, self.is_local
        dense.takes_real = self.takes_real
        return dense

    def _matrix(self, height: float) -> Array:
        return np.column_stack([self._column(j, height) for j in range(self.shape[1])])

    def _column(self, j: int, height: float = 1.0) -> Array:
        spike = np.zeros(self.shape[1])
        spike[j] = height
        return self.forward(spike) / height

    @cached_property
    def _smears_rounding(self) -> bool:
        """Tell an FFT, whose zeros come out as noise, from a sum of products."""
        j = self.shape[1] // 2
        return bool(_differ(self._column(j, math.pi), self._column(j), 1e-3).any())

    def _check_signs(self) -> None:
        """Look at the sums and at three columns; products cannot show every entry."""
        m, d = self.shape
        columns = [self._column(k * d // 4) for k in (1, 2, 3)]
        images = [self.forward(np.ones(d)), self.adjoint(np.ones(m)), *columns]
        depth = max(-image.min() / (np.abs(image).max() or 1.0) for image in columns)
        if 100 * self.eps < depth <= 8 * SINGLE_EPS:  # a float32 PSF, whatever dtype is
            self.eps, self.noise = SINGLE_EPS, 8 * SINGLE_EPS
        limit = 100 * self.eps * max(np.abs(image).max() for image in images)
        if self._is_signed or min(image.min() for image in images) < -limit:
            raise negative_entries()

    def _has_real_adjoint(self) -> bool:
        v = np.random.default_rng(0).standard_normal(2 * self.shape[0]).view(complex)
        try:
            back = self.adjoint(v)
        except NotImplementedError:  # prediction needs no adjoint, and check names it
            return False
        return bool(back.any() and not back.imag.any())

    def _check_adjoint(self) -> None:
        rng = np.random.default_rng(0)
        v, x = (rng.standard_normal(n) for n in self.shape)
        try:
            image, back = self.forward(x), self.adjoint(v)
        except NotImplementedError as error:
            raise ValueError(
                "The operator X has no adjoint: define rmatvec."
            ) from error
        if image.dtype.kind == "c" and not self.is_complex:
            raise ValueError(
                "The operator X returns complex values but its dtype is real."
            )
        # Along these directions neither side can be small by chance.
        for a, b, image_of_a, back_of_b in (
            (x, image, image, self.adjoint(image)),
            (back, v, self.forward(back), back),
            (x, v, image, back),
        ):
            left, right = np.vdot(b, image_of_a), np.vdot(back_of_b, a)
            size = norm(b) * norm(image_of_a) + norm(a) * norm(back_of_b)
            if abs(left - right) > max(1e3 * self.eps, EPS**0.375) * size:
                raise ValueError(
                    "The operator X has a wrong adjoint: <v, X x> is "
                    f"{left:.6g} but <rmatvec(v), x> is {right:.6g}. rmatvec must be "
                    "the conjugate transpose of matvec."
                )


def _differ(again: Array, entries: Array, share: float) -> Array:
    return np.abs(again - entries) > share * np.abs(entries)


def _probe(product: Callable[[Array], Array], weights: Array) -> Array:
    """Estimate weighted squared norms from products with random vectors."""
    rng, root = np.random.default_rng(0), np.sqrt(weights)
    power = abs2(product(root * rng.standard_normal(len(root))))
    for _ in range(PROBES - 1):
        power += abs2(product(root * rng.standard_normal(len(root))))
    # Estimates within four standard errors of the median, in the logarithm, are pooled.
    middle, chance = np.median(power), math.exp(4 * math.sqrt(2 / PROBES))
    typical = (middle <= chance * power) & (power <= chance * middle)
    if typical.any():
        power[typical] = power[typical].mean()
    return power / PROBES
