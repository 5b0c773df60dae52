"""Linear algebra on many small positive definite matrices at once."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from .._numeric import PATIENCE, Array
from ._subproblem import block, nonnegative_step, solver

# Up to this size, arithmetic across the matrices beats a LAPACK call for each.
SMALL_MATRIX = 32
# Rounds that drop all negative entries at once: more suit many unknowns, or swing.
BOLD_ROUNDS = 6


class Stacked:
    """Matrices of shape (k, n, n). Vectors are the k columns of an (n, k) array.

    Small matrices lie in memory with k last, so that each entry is one long vector.
    """

    def __init__(self, matrices: Array) -> None:
        self.matrices = matrices

    @classmethod
    def combined(cls, table: Array, weights: Array) -> Stacked:
        """Return Σᵢ weights[i, k] table[i], for a table of ``outer_products``."""
        n = math.isqrt(2 * table.shape[1])
        places = _places(n)
        if n <= SMALL_MATRIX:
            return cls((table.T @ weights).take(places, 0).transpose(2, 0, 1))
        return cls((weights.T @ table).take(places, 1))

    @property
    def _is_across(self) -> bool:
        k, n, _ = self.matrices.shape
        return n <= SMALL_MATRIX and k > 3 * n

    def diagonal(self) -> Array:
        """Return a writable view of the diagonals."""
        return np.einsum("kii->ik", self.matrices)

    def plus_diagonal(self, extra: Array) -> Stacked:
        """Return the matrices with more on their diagonals."""
        total = Stacked(self.matrices.copy("K"))
        total.diagonal()[...] += extra
        return total

    def take(self, index: Array) -> Stacked:
        """Return some of the matrices."""
        if self._is_across:
            return Stacked(
                self.matrices.transpose(1, 2, 0).take(index, 2).transpose(2, 0, 1)
            )
        return Stacked(self.matrices[index])

    def times(self, v: Array) -> Array:
        """Return each matrix times its column of v."""
        if self._is_across:
            return np.einsum("kij,jk->ik", self.matrices, v)
        return (self.matrices @ np.ascontiguousarray(v.T)[:, :, None])[:, :, 0].T

    def solve(self, b: Array, free: Array | None = None) -> Array:
        """Solve each system on its ``free`` entries, with zeros for the others."""
        if self._is_across:
            return _eliminate(self.matrices.transpose(1, 2, 0), b, free)
        x = np.zeros(b.shape[::-1])
        for k, (matrix, own) in enumerate(zip(self.matrices, b.T, strict=True)):
            if free is None:
                x[k] = solver(matrix)(own)
            elif (index := free[:, k].nonzero()[0]).size:
                x[k, index] = solver(block(matrix, index))(own[index])
        return x.T

    def nonnegative_step(self, y: Array, slope: Array) -> Array:
        """Minimise each ⟨slope, x − y⟩ + ½ (x − y)ᵀ M (x − y) over x ≥ 0.

        Guess the zeros and solve for the rest. Drop what comes out negative, and once
        nothing does, free the zeros that want to rise. That can swing for ever, so
        later rounds stop at the first zero on the way, which always descends.
        """
        result, left = np.empty_like(y), np.arange(y.shape[1])
        # Guess a zero wherever the entry's own Newton step would end on one.
        part, free = self, (y > 0) & (slope < self.diagonal() * y)
        for turn in range(PATIENCE):
            if len(left) <= 4:  # too few to share the overhead of a round
                break
            x = y * free
            pull = slope + part.times(x - y) if (x != y).any() else slope
            x -= part.solve(pull, free)
            leaves = x < 0
            enters = ~leaves.any(axis=0) & ~free & (slope + part.times(x - y) < 0)
            if turn >= BOLD_ROUNDS:
                x, leaves = _to_first_zero(np.maximum(result.take(left, 1), 0.0), x)
            result[:, left], wrong = x, leaves | enters
            again = np.flatnonzero(wrong.any(axis=0))
            left, free = left[again], (free ^ wrong).take(again, 1)
            if len(again) < y.shape[1]:
                part, y, slope = (
                    part.take(again),
                    y.take(again, 1),
                    slope.take(again, 1),
                )
        for k, column in enumerate(left.tolist()):
            result[:, column] = nonnegative_step(part.matrices[k], y[:, k], slope[:, k])
        return result


def outer_products(a: Array, b: Array) -> Array:
    """Return the upper triangle of each aᵢbᵢᵀ, as one row."""
    m, n = a.shape
    table = np.empty((n * (n + 1) // 2, m))
    a, b = np.ascontiguousarray(a.T), np.ascontiguousarray(b.T)
    for j, start in enumerate(_places(n).diagonal()):
        np.multiply(a[j], b[j:], out=table[start : start + n - j])
    return table.T


@lru_cache(4)
def _places(n: int) -> Array:
    """Return where each entry of a symmetric matrix lies in its upper triangle."""
    places, upper = np.empty((n, n), int), np.triu_indices(n)
    places[upper] = places.T[upper] = np.arange(len(upper[0]))
    return places


def _to_first_zero(x: Array, aim: Array) -> tuple[Array, Array]:
    """Move each column towards its aim while x ≥ 0; return x, and what stopped it."""
    is_out = aim < 0
    arrival = np.divide(x, x - aim, np.ones_like(x), where=is_out)
    length = arrival.min(axis=0)
    return aim + (1 - length) * (x - aim), is_out & (arrival == length)


def _eliminate(matrices: Array, b: Array, free: Array | None) -> Array:
    """Solve (n, n, k) systems by Crout's elimination on their upper triangles."""
    n, k = b.shape
    rows, inverses = np.empty((n, n + 1, k)), np.empty((n, k))
    for j in range(n):
        row, above = rows[j, j:], rows[:j, j:]
        row[:-1], row[-1] = matrices[j, j:], b[j]
        if j:
            row -= np.einsum("pk,pik->ik", above[:, 0] * inverses[:j], above)
        # An entry that is not free has an infinite pivot.
        np.divide(1.0 if free is None else free[j], row[0], out=inverses[j])
    x = rows[:, n] * inverses
    for j in range(n - 2, -1, -1):
        x[j] -= np.einsum("ik,ik->k", rows[j, j + 1 : n], x[j + 1 :]) * inverses[j]
    return x
