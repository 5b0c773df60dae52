"""Rows that each see only some unknowns, and the wrong minima that they allow.

A group of unknowns can then be right but for its sign or phase, which only the rows
across its border deny. No descent turns it, and other starts often repeat the fault.
So the residuals vote on the relative sign of each pair of unknowns, and an eigenvector
finds the signs that suit the votes best: Singer's angular synchronisation.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, eigsh

from ..._costs import BLOCK, LARGE, MEMORY
from ..._numeric import (
    PATIENCE,
    SINGLE_EPS,
    TINY,
    Array,
    abs2,
    aligned,
    double,
    inner,
)
from ..._storage.dense import Dense
from ..._storage.design import Design, row_blocks
from ..._storage.sparse import Sparse
from ..newton import CHEAP_UNKNOWNS

# The rows of an array that are searched for groups: more cost every noisy fit.
GLANCE = 32
# Links are weak if a walk over them keeps this share of its past at each step. Random
# rows keep less, by chance; groups that trap a fit keep more.
WEAK = 1 / 3
# The weights of the residuals' votes, tried in turn. With 1 they would estimate the
# truth, had the fit not absorbed most of them. More turns more, and heeds more noise.
BOOSTS = 2.0, 5.0, 15.0
# A turn must move this share of a mean unknown's power: less refits what noise turned.
LEAST_TURN = 0.1
# Below this share of non-zeros, a product of sparse matrices beats a dense one.
THIN = 0.03
# The most unknowns whose pairs are held as dense matrices.
MOST_DENSE = 2 * CHEAP_UNKNOWNS


class Links:
    """Which unknowns the rows of an array or a CSR matrix see together."""

    def __init__(self, matrix: Any, power: Array) -> None:
        self.matrix, self.power = matrix, power

    @classmethod
    def if_weak(cls, design: Design, weights: Array, power: Array) -> Links | None:
        """Return the links, unless they are strong, or too many to hold."""
        fits, used = len(power) <= MOST_DENSE, np.flatnonzero(weights)
        if isinstance(design, Sparse):
            if design.depth >= 3 * GLANCE and design.cost >= LARGE:
                some, stride = design.sketch(int(design.depth / GLANCE), False)
                # What some rows link well, all of them do.
                is_sample = stride > 1 and weights[::stride].all()
                if is_sample and not _is_weak(some.matrix, power):
                    return None
            matrix = sparse.csr_array(design.matrix)
            lengths = np.diff(matrix.indptr).astype(float)
            fits |= inner(lengths, lengths) <= 16 * MEMORY
        elif isinstance(design, Dense):
            matrix, rng = design.matrix, np.random.default_rng(0)
            used = rng.choice(used, min(GLANCE, len(used)), replace=False)
        else:
            return None
        return cls(matrix, power) if fits and _is_weak(matrix[used], power) else None

    def realigned(self, x: Array, residuals: Array, weights: Array) -> Iterator[Array]:
        """Yield x with the signs or phases that the residuals call for, ever bolder."""
        losses, votes = self._pairs(x, residuals, weights)
        on = np.flatnonzero(largest_group(losses))
        if len(on) < len(x):  # no row tells how the others stand to these
            losses, votes = losses[on][:, on], votes[on][:, on]
        root = np.sqrt(self.power[on])
        own = root * x[on]
        seen = [own]
        for boost in BOOSTS if len(on) > 1 else ():
            new = aligned(own * _synchronised(losses + boost * votes), own)
            if all(_differ(new, old) for old in seen):
                seen.append(new)
                turned = x.copy()
                turned[on] = new / root
                yield turned

    def _pairs(self, x: Array, residuals: Array, weights: Array) -> tuple[Any, Any]:
        """Return what a turn of each pair would cost exact data, and the votes."""
        losses: Any = 0
        votes: Any = 0
        for rows, block in self._blocks():
            terms = block * x
            # The noise is taken to grow with what a row's terms would add up to.
            level = (abs(terms) ** 2).sum(axis=1)
            unit = np.divide(1, np.sqrt(level), np.zeros(len(level)), where=level > 0)
            terms = _for_products(terms * unit[:, None])
            losses += _gram(abs(terms) ** 2, weights[rows] * level)
            votes += _gram(terms, weights[rows] * residuals[rows])
        # Real rows see the pairs (j, k) and (k, j) as one.
        losses *= 1 if self.matrix.dtype.kind == "c" else 2
        return losses, votes if x.dtype.kind == "c" else votes.real

    def _blocks(self) -> Iterator[tuple[slice, Any]]:
        matrix, (m, d) = self.matrix, self.matrix.shape
        is_sparse = sparse.issparse(matrix)
        if is_sparse and (matrix.nnz <= THIN * m * d or d > MOST_DENSE):
            yield slice(None), matrix
            return
        for rows in row_blocks(m, d, d // 2):
            yield rows, matrix[rows].toarray() if is_sparse else matrix[rows]


def _is_weak(rows: Any, power: Array) -> bool:
    """Tell whether these rows link the unknowns weakly."""
    return _memory(abs(rows), power**-0.5) > WEAK


def largest_group(pairs: Any, counted: Array | None = None) -> Array:
    """Return a mask of the most unknowns, of those counted, that pairs connect."""
    labels = connected_components(sparse.csr_array(pairs != 0), directed=False)[1]
    return labels == np.bincount(labels, counted).argmax()


def _memory(sizes: Any, unit: Array) -> float:
    """Estimate the second eigenvalue of a walk from unknowns to rows and back."""
    by_row, back = sizes @ unit + TINY, sizes.T
    share = unit * (back @ np.ones(len(by_row))) + TINY
    v = np.random.default_rng(0).standard_normal(len(unit))
    for _ in range(8):  # enough to raise one slow mode above thousands of fast ones
        v = unit * (back @ (sizes @ (unit * v) / by_row)) / share
        v -= inner(share, v) / share.sum()
        kept = inner(share * v, v) ** 0.5
        v /= kept + TINY
    return kept


def _for_products(terms: Any) -> Any:
    """Return rows of length 1 as they multiply fastest."""
    if sparse.issparse(terms):
        return terms.tocsr()
    terms = terms.astype(np.complex64 if terms.dtype.kind == "c" else np.float32)
    terms *= abs(terms) > SINGLE_EPS  # subnormal products are very slow
    return terms


def _gram(rows: Any, weights: Array) -> Any:
    """Return Σ weightsᵢ aᵢᴴaᵢ, for weights of either sign."""
    if sparse.issparse(rows):
        return rows.conj().T @ (sparse.diags_array(weights) @ rows)
    size = np.abs(weights).max() + TINY
    root = np.sqrt(np.abs(weights) / size).astype(np.float32)
    up, down = (rows[k] * root[k, None] for k in (weights > 0, weights < 0))
    return size * double(up.conj().T @ up - down.conj().T @ down)


def _synchronised(pairs: Any) -> Array:
    """Return the signs or phases of the top eigenvector of the scaled pairs."""
    d = pairs.shape[0]
    if sparse.issparse(pairs) and d * d <= BLOCK:
        pairs = pairs.toarray()
    diagonal: Any = sparse.diags_array if sparse.issparse(pairs) else np.diag
    pairs = pairs - diagonal(pairs.diagonal())
    unit = (abs(pairs).sum(axis=1) + TINY) ** -0.5
    pairs, v = pairs * unit * unit[:, None], np.ones(d)
    if sparse.issparse(pairs):
        v0 = np.random.default_rng(0).standard_normal(d)
        limits = {"tol": SINGLE_EPS, "maxiter": 10 * PATIENCE}
        with suppress(ArpackError):  # then nothing is turned
            v = eigsh(pairs.tocsr(), 1, which="LA", v0=v0, **limits)[1][:, 0]
    else:
        v = eigh(pairs, subset_by_index=(d - 1, d - 1))[1][:, 0]
    return np.divide(v, np.abs(v), np.ones_like(v), where=np.abs(v) > TINY)


def _differ(x: Array, other: Array) -> bool:
    """Tell whether enough is turned, and further than a descent would just undo."""
    gaps, sizes = abs2(x - other), abs2(x)
    return bool(gaps[2 * gaps > sizes].sum() > LEAST_TURN * sizes.mean())
