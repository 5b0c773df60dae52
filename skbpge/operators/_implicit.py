"""A matrix known only through its products."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._numeric import EPS, Array, abs2, as_real, double, norm
from ._design import Design, negative_entries
from ._linear import Operator
from ._stored import Dense, apply

# The cost of a product is unknown; this much for each row and column suits an FFT.
COST_PER_ENTRY, COST_PER_CALL = 60.0, 4e5
# Up to this cost the columns' norms are found exactly, one product each.
EXACT_COST = 2e9
# Random probes beyond that, and the factor within which their estimates are
# taken to differ by chance alone.
PROBES, CHANCE = 16, 4.0
# Columns inspected for negative entries, which products cannot rule out.
SPOT_CHECKS = 3
# Negative eigenvalues up to this share of the diagonal are left to the damping.
LEAST_EIGENVALUE = 1e-13


class Implicit(Design):
    """A linear operator."""

    def __init__(self, operator: Operator) -> None:
        self.operator, self.shape = operator, operator.shape
        self.is_complex = operator.dtype.kind == "c"
        self.cost = COST_PER_ENTRY * sum(self.shape) + COST_PER_CALL
        self.grid, self.is_local = operator.input_shape, operator._is_local
        is_single = operator.dtype.char in "fF" and not operator._follows_precision
        self._dtype = (
            operator.dtype if is_single else np.result_type(operator.dtype, "d")
        )
        self.eps = float(np.finfo(self._dtype).eps)
        self.noise = 8 * self.eps if self.is_local else 0.0

    def forward(self, x: Array) -> Array:
        return self._apply(self.operator.matvec, x)

    def adjoint(self, v: Array) -> Array:
        return self._apply(self.operator.rmatvec, v)

    def _apply(self, product: Callable[[Array], Any], v: Array) -> Array:
        if self.operator._follows_precision:
            return product(v)
        # Copies, because a foreign operator may write to its input or reuse its output.
        vector = v.astype(np.result_type(v, self._dtype))
        result = double(np.array(apply(product, vector, self._dtype)))
        if not np.isfinite(result).all() and np.abs(v).max() < 1e30:
            raise ValueError(
                "The operator X returned NaN or infinity for finite input."
            )
        return result

    def gram(self, scale: Array, columns: Array | None = None) -> Array:
        on = np.arange(self.shape[1]) if columns is None else columns
        units = (1, 1j) if scale.dtype.kind == "c" else (1,)
        gram = np.empty((len(on) * len(units),) * 2)
        for k, j in enumerate(on.tolist()):
            column = scale * self._column(j)
            for i, unit in enumerate(units):
                back = self.adjoint(scale.conj() * (unit * column).real)
                gram[k * len(units) + i] = as_real(back[on])
        return _semidefinite(0.5 * (gram + gram.T))

    def gram_cost(self, n: int) -> float:
        return 2 * n * self.cost

    def column_power(self, weights: Array) -> Array:
        known = self.operator._column_power(weights)
        if known is not None:
            return known
        if self.shape[1] * self.cost > EXACT_COST:
            return _probe(self.adjoint, weights)
        return np.array([weights @ abs2(self._column(j)) for j in range(self.shape[1])])

    def row_power(self, weights: Array) -> Array:
        return _probe(self.forward, weights)

    def row_norms(self) -> Array:
        total = np.zeros(self.shape[0])
        for j in range(self.shape[1]):
            total += abs2(self._column(j))
        return total

    def check(self, nonnegative: bool) -> None:
        if not self.operator._follows_precision:
            self._check_adjoint()
            self.noise = 8 * self.eps if self._smears_rounding else 0.0
        if not nonnegative or self.operator._is_signed is False:
            return
        m, d = self.shape
        images = [self.forward(np.ones(d)), self.adjoint(np.ones(m)), *self._samples]
        limit = 100 * self.eps * max(np.abs(image).max() for image in images)
        if self.operator._is_signed or min(image.min() for image in images) < -limit:
            raise negative_entries()

    def densify(self) -> Dense:
        """Return the matrix, with the round-off of a transform set to zero."""
        matrix = np.column_stack([self._column(j) for j in range(self.shape[1])])
        size = np.abs(matrix)
        is_dust = size <= 8 * self.eps * size.max()
        if self.noise or (matrix.real[is_dust] < 0).any():
            matrix[is_dust] = 0
        dense = Dense(matrix)
        dense.grid, dense.is_local = self.grid, self.is_local
        return dense

    def _column(self, j: int, height: float = 1.0) -> Array:
        spike = np.zeros(self.shape[1])
        spike[j] = height
        return self.forward(spike)

    @cached_property
    def _samples(self) -> list[Array]:
        return [self._column(j) for j in self._sampled]

    @property
    def _sampled(self) -> Array:
        return np.arange(1, SPOT_CHECKS + 1) * self.shape[1] // (SPOT_CHECKS + 1)

    @property
    def _smears_rounding(self) -> bool:
        """Tell an FFT, whose zeros come out as noise, from a sum of products."""
        column = self._column(self._sampled[1], math.pi) / math.pi
        again = self._samples[1]
        return bool((np.abs(column - again) > 1e-3 * np.abs(again)).any())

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


def _semidefinite(gram: Array) -> Array:
    """Reflect the negative eigenvalues that an operator's round-off can cause."""
    if not np.isfinite(gram).all():
        return gram  # the caller reports the overflow
    root = np.sqrt(np.abs(gram.diagonal()))
    root[root == 0] = 1.0
    scaled = gram / root / root[:, None]
    try:
        np.linalg.cholesky(scaled + LEAST_EIGENVALUE * np.eye(len(gram)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(scaled)
        factor = root[:, None] * vectors * np.sqrt(np.abs(values))
        return factor @ factor.T
    return gram


def _probe(product: Callable[[Array], Array], weights: Array) -> Array:
    """Estimate weighted squared norms from products with random vectors."""
    rng, root = np.random.default_rng(0), np.sqrt(weights)
    power = abs2(product(root * rng.standard_normal(len(root))))
    for _ in range(PROBES - 1):
        power += abs2(product(root * rng.standard_normal(len(root))))
    middle = np.median(power)
    typical = (middle <= CHANCE * power) & (power <= CHANCE * middle)
    if typical.any():
        power[typical] = power[typical].mean()
    return power / PROBES
