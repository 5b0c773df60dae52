"""A kernel that takes over the loss's stiffest directions, learnt from past steps.

The Hessian is H = XᵀCX, with C diagonal. For any rows R and G = RX, the matrix
Gᵀ(RC⁻¹Rᵀ)⁻¹G lies below H, and equals it on the span of the moves behind R. Changes
of the residual serve as R, and then G, the changes of the gradient, costs no product.
Long steps excite just the directions that limit them, so these are the ones learnt.
"""

import copy

import numpy as np

from ..._numeric import TINY, Array, inner, norm
from ...engine import Convex, ElasticNet, Kernel, Point
from ...engine._diagonal import LEAST_CONSTANT, MAX_ROUNDS
from ...engine._kernels import QuadraticKernel
from ...operators._design import Design
from .loss import PoissonLoss

# The directions that a kernel keeps, and the most that are held between refits.
RANK, CAPACITY = 16, 50
# The held directions may take this many entries, or an eighth as many as X has.
MEMORY = 2**23
# On a cheaper X the extra work does not pay, and on a narrower one Newton wins.
LEAST_COST, LEAST_SIDE = 4e5, 400
# The most products to spend on columns that enter the working set.
CATCH_UP = 4
# Rows that are more nearly dependent than this share of their square add nothing.
RIDGE = 1e-10


class DeflatedKernel(QuadraticKernel):
    """h(x) = ½ Σ dⱼxⱼ² + ½ ‖Vx‖² for x ≥ 0 on some columns, and zero on the others.

    As in ``DiagonalKernel``, L scales only the diagonal.
    """

    _least_constant = LEAST_CONSTANT

    def __init__(
        self, diagonal: Array, directions: Array, columns: Array | slice
    ) -> None:
        self.diagonal, self.directions, self.columns = diagonal, directions, columns
        self._constant, rank = 1.0, len(directions)
        # V diag(weights) Vᵀ. Copies share it, and few weights change between steps.
        self._weights, self._gram = np.zeros_like(diagonal), np.zeros((rank, rank))

    def distance(self, x: Array, y: Array) -> float:
        move = x[self.columns] - y[self.columns]
        along = self.directions @ move
        square = inner(move, self.diagonal * move)
        return 0.5 * (square + inner(along, along) / self._constant)

    def step(self, y: Array, gradient: Array, size: float, g: Convex) -> Array:
        """Solve for t = V(x − y) / L by Newton's method, exact once the zeros stay."""
        assert isinstance(g, ElasticNet)
        V, columns, start = self.directions, self.columns, y[self.columns]
        ridge = g.l2[columns] if isinstance(g.l2, np.ndarray) else g.l2
        weights = 1 / (self.diagonal + size * ridge)
        target = start - size * weights * g._slope(y, gradient)[columns]
        identity, free = self._constant * np.eye(len(V)), start > 0
        for _ in range(MAX_ROUNDS):
            matrix = identity + self._weighted_gram(weights * free)
            t = np.linalg.solve(matrix, V @ (target * free - start))
            inside = target - weights * (t @ V)
            free, before = inside > 0, free
            if np.array_equal(free, before):
                break
        x = np.zeros(len(y))
        x[columns] = np.maximum(inside, 0.0)
        return x

    def _weighted_gram(self, weights: Array) -> Array:
        changed = np.flatnonzero(weights != self._weights)
        part = self.directions[:, changed]
        self._gram += part * (weights[changed] - self._weights[changed]) @ part.T
        self._weights[changed] = weights[changed]
        return self._gram

    def _for_constant(self, constant: float) -> Kernel:
        kernel = copy.copy(self)
        kernel._constant = constant
        return kernel


class StiffDirections:
    """The pairs (r, Xᵀr) met so far, boiled down to the stiffest at each refit."""

    def __init__(self, loss: PoissonLoss) -> None:
        self.loss, (m, n) = loss, loss.design.shape
        self._rows, self._images = np.empty((CAPACITY, m)), np.empty((CAPACITY, n))
        self._columns = loss.columns  # the images are right only there
        self._last: tuple[Array, Array] | None = None
        self._count = 0
        self._doubt: Array = np.zeros((0, 0))  # the rounding error of the kept pairs

    @staticmethod
    def pay_on(design: Design) -> bool:
        """Tell whether the directions are cheap to hold and to use, beside X."""
        if design.is_local or min(design.shape) < LEAST_SIDE:
            return False
        entries = CAPACITY * sum(design.shape)
        fits = entries <= max(MEMORY, design.stored / 8)
        return fits and design.cost >= max(entries, LEAST_COST)

    def observe(self, point: Point) -> None:
        """Hold the change of residual and gradient since the last point."""
        residual, gradient = self.loss.residual(point), point.gradient
        if self._last is not None:
            self._add(residual - self._last[0], gradient - self._last[1])
        self._last = residual, gradient

    def kernel(self, point: Point, diagonal: Array, top: tuple[Array, Array]) -> Kernel:
        """Return the kernel at a point, given a fresh pair for the top direction."""
        self.observe(point)
        self._follow_working_set()
        self._add(*top)
        rows, images = self._rows[: self._count], self._images[: self._count]
        columns = slice(None) if self._columns is None else self._columns
        if self._columns is not None:
            images = images.take(self._columns, axis=1)
        whiten, doubt = self._whitening(point, rows)
        scaled = images * ((point.x > 0) / np.sqrt(diagonal))[columns]
        stiffness = whiten @ (scaled @ scaled.T) @ whiten.T
        mix = np.linalg.eigh(stiffness)[1].T[-RANK:] @ whiten
        directions, kept = mix @ images, len(mix)
        self._rows[:kept], self._images[:kept, columns] = mix @ rows, directions
        self._count, self._doubt = kept, mix @ doubt @ mix.T
        return DeflatedKernel(diagonal[columns], directions, columns)

    def _add(self, row: Array, image: Array) -> None:
        index = min(self._count, CAPACITY - 1)
        self._rows[index], self._images[index], self._count = row, image, index + 1

    def _follow_working_set(self) -> None:
        """Complete the images on columns that have entered, or forget them if dear."""
        design, old, now = self.loss.design, self._columns, self.loss.columns
        self._columns, n = now, design.shape[1]
        if old is None or old is now:
            return
        new = np.setdiff1d(np.arange(n) if now is None else now, old, True)
        if not len(new):
            return
        part = design.columns(new) if len(new) * self._count <= CATCH_UP * n else None
        if part is None:
            self._count, self._doubt = 0, np.zeros((0, 0))
            return
        for index in range(self._count):
            self._images[index, new] = part.adjoint(self._rows[index])

    def _whitening(self, point: Point, rows: Array) -> tuple[Array, Array]:
        """Return W with W(RC⁻¹Rᵀ + E)Wᵀ = I, and E, which allows for rounding."""
        loss, kept = self.loss, len(self._doubt)
        root = np.zeros(len(loss.counts))
        np.divide(loss.mean(point), np.sqrt(loss.counts), root, where=loss.counts > 0)
        weighted = rows * root
        gram = weighted @ weighted.T
        # A small change of the gradient has the rounding error of the whole gradient.
        error = loss.design.rounding * norm(loss.weights * root)
        doubt = error * error * np.eye(len(rows))
        doubt[:kept, :kept] = self._doubt
        doubt += np.diag(RIDGE * (gram + doubt).diagonal() + TINY)
        gram += doubt
        scale = 1 / np.sqrt(gram.diagonal())
        values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
        return (vectors / np.sqrt(np.maximum(values, RIDGE))).T * scale, doubt
