"""Fits linearised at their solutions: covariances and leverages.

Arrays have a leading axis of right-hand sides. The unknowns are real: a complex one is
two, and any intercept is the last.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from .._costs import LARGE
from .._estimators.base import Fitted
from .._numeric import EPS, RESOLVED, TINY, Array, as_real
from .._problems.newton import MAX_UNKNOWNS
from .._problems.term import Term
from ..engine._convex import closed_form, prox_slope


class Linearised(ABC):
    """With J the Jacobian of the mean, a change δy moves x by (JᵀCJ + P)⁻¹JᵀC δy."""

    # The weights and C are zero in the rows that the fit left out.
    weights: Array
    mean: Array
    variance: Array
    information: Array
    # The real unknowns, and which of them are not held at a bound or a kink.
    x: Array
    free: Array
    misfit: Array

    def __init__(self, fit: Fitted) -> None:
        self.fit = fit

    @abstractmethod
    def gram(self, ks: Array, weights: Array, on: Array) -> Array:
        """Return Jᵀ diag(weights) J on some unknowns, for each of ``ks``."""

    @abstractmethod
    def images(self, ks: Array, moves: Array) -> Array:
        """Return J times each of the moves, which have the shape (len(ks), r, n)."""

    @abstractmethod
    def pulled(self, ks: Array, v: Array) -> Array:
        """Return Jᵀv, for a row of v for each of ``ks``."""

    @abstractmethod
    def covariance(self) -> Array:
        """Return the covariance of the coefficients, and then of any intercept."""

    def blocks(self, n: int, what: str) -> Iterator[Array]:
        """Yield as many right-hand sides at a time as their matrices allow."""
        if 2 * n > MAX_UNKNOWNS:
            raise ValueError(
                f"{what} would need several matrices of {8e-9 * n * n:.3g} GB for "
                f"{n:,} real unknowns; the limit is {MAX_UNKNOWNS // 2:,}. For a pixel "
                "or the flux in a region, ask for interval(of=c), which needs none; or "
                "bin x."
            )
        k, m = self.mean.shape
        size = max(1, LARGE // (n * max(n, m) + 1))
        return (np.arange(start, min(start + size, k)) for start in range(0, k, size))

    def sandwich(self, ks: Array, on: Array, free: Any = True) -> tuple[Array, ...]:
        """Return the Hessian, its inverse, what that leaves open, and the noise."""
        C = self.information[ks]
        hessian = self.gram(ks, C, on)
        noise = self.gram(ks, C * C * self.variance[ks], on)
        if self.fit.term.theta:
            for matrix, k in zip(hessian, ks, strict=True):
                matrix += self._bend(k, on, matrix.diagonal())
        return hessian, *_inverse(hessian, free), noise

    def _bend(self, k: int, on: Array, diagonal: Array) -> Array:
        """Return the penalty's Hessian; a kink adds nothing."""
        fit, n = self.fit, self.x.shape[1]
        term: Term = fit.term.at(fit.task.level[k])
        x = fit.coef[k]
        parts, bend = x.itemsize // 8, np.zeros((len(on), len(on)))
        own = on[on < parts * len(x)]
        if term.smooth is not None:
            sizes = EPS ** (1 / 3) * (
                np.abs(x)
                + 1e-3
                * fit.task.level[k]
                * (1.0 if term.profile is None else term.profile)
            )
            for row, j in enumerate(own.tolist()):
                move = np.zeros(parts * len(x))
                move[j] = sizes[j // parts]
                up, down = (
                    as_real(
                        np.ravel(
                            term.smooth.gradient(
                                term.image(x + side * move.view(x.dtype))
                            )
                        )
                    )
                    for side in (1, -1)
                )
                bend[row, : len(own)] = term.theta * (up - down)[own] / (2 * move[j])
            return 0.5 * (bend + bend.T)
        g = term.convex(len(x), nonnegative=False)
        if (net := closed_form(g)) is not None:
            curvature = net.l2 * np.ones(len(x))
        else:  # the prox of a curvature c has the slope 1 / (1 + c · step)
            whole = np.ones(n)
            whole[on] = np.where(diagonal > 0, diagonal, 1.0)
            steps = 1 / whole[: parts * len(x) : parts]
            v = x - steps * self.slope(k)
            share = prox_slope(g, v, steps, g.prox(v, steps))
            curvature = np.where(share > 0, 1 / (share + TINY) - 1, 0.0) / steps
        bend[np.diag_indices(len(own))] = curvature.repeat(parts)[own]
        return bend

    @abstractmethod
    def slope(self, k: int) -> Array:
        """Return the misfit's gradient in the coefficients."""

    @cached_property
    def spread(self) -> Array:
        """The share of each row's variance that is left in its residual."""
        spread = np.ones(self.mean.shape)
        widest = int(self.free.sum(axis=1).max())
        for ks in self.blocks(widest, "The leverages of the rows"):
            on = np.flatnonzero(self.free[ks].any(axis=0))
            if not on.size:
                continue
            _, inverse, _, noise = self.sandwich(ks, on, self.free[ks][:, on])
            scatter = inverse @ noise @ inverse
            own, shared = np.zeros((2, len(ks), self.mean.shape[1]))
            for part in np.array_split(
                np.arange(len(on)), 1 + own.size * len(on) // (4 * LARGE)
            ):
                moves = np.zeros((3, len(ks), len(part), self.x.shape[1]))
                moves[0][:, np.arange(len(part)), on[part]] = 1.0
                moves[1][..., on], moves[2][..., on] = (
                    inverse[:, part],
                    scatter[:, part],
                )
                columns, solved, scattered = (self.images(ks, v) for v in moves)
                own += np.einsum("krm,krm->km", columns, solved)
                shared += np.einsum("krm,krm->km", columns, scattered)
            spread[ks] += shared / self.variance[ks] - 2 * own * self.information[ks]
        return np.maximum(spread, 0.0)

    def projected(self, target: Array, weights: Array) -> tuple[Array, Array]:
        """Return J(JᵀWJ)⁻¹Jᵀ target with every unknown free, and the rank of J."""
        n, result, ranks = self.x.shape[1], np.empty(target.shape), []
        for ks in self.blocks(n, "The goodness of fit"):
            gram = self.gram(ks, weights[ks], np.arange(n))
            inverse, _ = _inverse(gram, True)
            ranks.append(np.einsum("kij,kij->k", inverse, gram).round())
            move = inverse @ self.pulled(ks, target[ks])[:, :, None]
            result[ks] = self.images(ks, move.transpose(0, 2, 1))[:, 0]
        return result, np.concatenate(ranks)


def _inverse(matrices: Array, free: Any) -> tuple[Array, Array]:
    """Return pseudo-inverses on the free unknowns, and which those leave open."""
    root = np.sqrt(np.abs(np.einsum("kii->ki", matrices)))
    unit = free * (root > 0) / (root + TINY)
    values, vectors = np.linalg.eigh(matrices * unit[:, None] * unit[:, :, None])
    is_open = np.einsum("kij,kj->ki", vectors**2, values <= RESOLVED) > EPS**0.5
    vectors *= unit[:, :, None]
    gains = np.divide(1, values, np.zeros_like(values), where=values > RESOLVED)
    return vectors * gains[:, None] @ vectors.transpose(0, 2, 1), is_open


def with_infinities(covariance: Array, is_open: Array) -> Array:
    """Make the rows and columns of undetermined unknowns infinite."""
    return np.where(is_open[..., None] | is_open[..., None, :], np.inf, covariance)
