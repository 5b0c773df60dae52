"""Fits linearised at their solutions: covariances and leverages.

Arrays have a leading axis of right-hand sides. The unknowns are real: a complex one is
two, and any intercept is the last.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._estimators.base import Fitted
from .._likelihoods import Poisson
from .._numeric import EPS, TINY, Array, abs2, as_real
from .._problems.batch import TABLE
from .._problems.newton import LEAST_DAMPING, MAX_UNKNOWNS
from .._problems.quadratic.determinacy import loose
from .._problems.quadratic.measurements import RankOne
from .._problems.quadratic.phase import is_blind
from .._problems.term import Term
from ..engine import Point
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
        size = max(1, TABLE // (n * max(n, m) + 1))
        return (np.arange(start, min(start + size, k)) for start in range(0, k, size))

    def sandwich(
        self, ks: Array, on: Array, free: Any = True
    ) -> tuple[Array, Array, Array]:
        """Return the Hessian, its pseudo-inverse, and the gradient's covariance."""
        C = self.information[ks]
        hessian = self.gram(ks, C, on)
        noise = self.gram(ks, C * C * self.variance[ks], on)
        if self.fit.term.theta:
            for matrix, k in zip(hessian, ks, strict=True):
                matrix += self._bend(k, on, matrix.diagonal())
        return hessian, _inverse(hessian, free), noise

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
            _, inverse, noise = self.sandwich(ks, on, self.free[ks][:, on])
            scatter = inverse @ noise @ inverse
            own, shared = np.zeros((2, len(ks), self.mean.shape[1]))
            for part in np.array_split(
                np.arange(len(on)), 1 + own.size * len(on) // (4 * TABLE)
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

    def projected(self, target: Array) -> Array:
        """Return J(JᵀCJ)⁻¹Jᵀ target, with every unknown free."""
        n, result = self.x.shape[1], np.empty(target.shape)
        for ks in self.blocks(n, "The goodness of fit"):
            inverse = _inverse(self.gram(ks, self.information[ks], np.arange(n)), True)
            move = inverse @ self.pulled(ks, target[ks])[:, :, None]
            result[ks] = self.images(ks, move.transpose(0, 2, 1))[:, 0]
        return result


class LinearisedPoisson(Linearised):
    """The Poisson estimator."""

    def __init__(self, fit: Fitted) -> None:
        super().__init__(fit)
        problem: Any = fit.problem
        self.design, weights = problem.design, problem.weights
        self.x = np.c_[fit.coef, fit.intercept][:, : self.design.shape[1]]
        self.free = self.x > 0
        self.exposure = (
            np.ones(len(weights)) if problem.exposure is None else problem.exposure
        )
        signal = np.maximum(self.design.forward_all(self.x), 0.0)
        self.mean = signal * self.exposure + fit.task.background
        is_dark = problem.blind_rows() & (fit.task.background == 0)
        self.weights = np.broadcast_to(weights * ~is_dark, self.mean.shape)
        # A mean of exactly zero is known exactly, which no matrix can hold.
        least = EPS**0.5 * (self.mean.mean(axis=1, keepdims=True) + EPS**0.5)
        mean = np.maximum(self.mean, least)
        self.variance = mean / np.where(weights > 0, weights, 1.0)
        rows = Poisson(fit.task.y.T, self.weights.T)
        self.information = rows.information(mean.T).T
        self.misfit = rows.value(self.mean.T)

    @cached_property
    def _array(self) -> Array | None:
        m, n = self.design.shape
        is_small = m * n <= TABLE and self.design.stored
        return self.design.as_array() * self.exposure[:, None] if is_small else None

    def gram(self, ks: Array, weights: Array, on: Array) -> Array:
        if self._array is not None:
            return (self._array[:, on].T * weights[:, None]) @ self._array[:, on]
        return np.array([self.design.gram(self.exposure * w**0.5, on) for w in weights])

    def images(self, ks: Array, moves: Array) -> Array:
        flat = self.design.forward_all(moves.reshape(-1, moves.shape[2]))
        return (flat * self.exposure).reshape(*moves.shape[:2], -1)

    def pulled(self, ks: Array, v: Array) -> Array:
        if self._array is not None:
            return v @ self._array
        return np.array([self.design.adjoint(self.exposure * row) for row in v])

    def slope(self, k: int) -> Array:
        rows = Poisson(self.fit.task.y[k], self.weights[k]).slope(self.mean[k])
        return self.design.adjoint(self.exposure * rows)[: self.fit.coef.shape[1]]

    def covariance(self) -> Array:
        n, parts = self.x.shape[1], []
        for ks in self.blocks(n, "The covariance"):
            hessian, inverse, noise = self.sandwich(ks, np.arange(n))
            # The pseudo-inverse undoes the Hessian only on what the data determine.
            is_open = (
                np.einsum("kij,kji->ki", inverse, hessian) < 1 - LEAST_DAMPING**0.25
            )
            parts.append(_with_infinities(inverse @ noise @ inverse, is_open))
        return np.concatenate(parts)


class LinearisedQuadratic(Linearised):
    """The quadratic estimator; its weights are inverse variances, or y counts."""

    def __init__(self, fit: Fitted) -> None:
        super().__init__(fit)
        problem: Any = fit.problem
        self.has_intercept = problem.fit_intercept
        self.weights = problem.weights * ~fit.outliers
        self.points: list[Any] = []
        mean, information, misfit = [], [], []
        for k, (task, weights) in enumerate(zip(fit.task, self.weights, strict=True)):
            loss = problem.loss(
                problem.explained(task)[0], fit.term.at(task.level), weights
            )
            point = Point(loss, fit.coef[k])
            signal = loss.signal(point)
            floored = np.maximum(signal, EPS**0.5 * np.abs(signal).mean() + TINY**0.25)
            self.points.append(point)
            mean.append(signal + task.background)
            information.append(loss.likelihood.information(floored))
            misfit.append(loss.misfit(point))
        self.mean, self.information, self.misfit = map(
            np.array, (mean, information, misfit)
        )
        self.variance = np.ones(self.mean.shape) / np.where(
            problem.weights > 0, problem.weights, 1.0
        )
        if problem.is_counts:
            self.variance *= np.maximum(
                self.mean, EPS**0.5 * self.mean.mean() + TINY**0.25
            )
        self.x = np.c_[as_real(fit.coef), fit.intercept][
            :, : problem.model.n_real + self.has_intercept
        ]
        self.free = np.ones(self.x.shape, bool)
        if fit.term.is_sparse:
            self.free[:, : problem.model.n_real] = (fit.coef != 0).repeat(
                fit.coef.itemsize // 8, 1
            )

    def gram(self, ks: Array, weights: Array, on: Array) -> Array:
        grams = []
        for k, w in zip(ks, weights, strict=True):
            point: Any = self.points[k]
            border, gram = point.loss.model.pull_and_gram(point.z, 2 * w, 2 * w**0.5)
            gram = gram.toarray() if sparse.issparse(gram) else gram
            if self.has_intercept:
                border = as_real(np.ascontiguousarray(border))
                gram = np.block([[gram, border[:, None]], [border, w.sum()]])
            grams.append(gram[np.ix_(on, on)])
        return np.array(grams)

    def images(self, ks: Array, moves: Array) -> Array:
        def image(point: Any, move: Array) -> Array:
            model = point.loss.model
            v = move[: model.n_real].view(model.dtype)
            if isinstance(model, RankOne):
                change = (point.z.conj() * model.design.forward(v)).real
            else:
                change = model.square(v, point.z)
            return 2 * change + move[model.n_real :].sum()

        return np.array(
            [
                [image(self.points[k], v) for v in own]
                for k, own in zip(ks, moves, strict=True)
            ]
        )

    def pulled(self, ks: Array, v: Array) -> Array:
        points = (self.points[k] for k in ks)
        back = [
            p.loss.model.pull(p.z, 2 * row) for p, row in zip(points, v, strict=True)
        ]
        return np.c_[as_real(np.array(back)), v.sum(axis=1)][:, : self.x.shape[1]]

    def slope(self, k: int) -> Array:
        return self.points[k].gradient

    def covariance(self) -> Array:
        n, parts = self.x.shape[1], []
        for ks in self.blocks(n, "The covariance"):
            hessians, inverse, noise = self.sandwich(ks, np.arange(n))
            for k, *own in zip(ks, hessians, inverse @ noise @ inverse, strict=True):
                parts.append(self._aligned(self.points[k], *own))
        return np.array(parts)

    def _aligned(self, point: Any, hessian: Array, covariance: Array) -> Array:
        """Return E[δδᴴ], for the errors δ that are left after ``align_phase``."""
        x, is_free = point.x, is_blind(point.loss, point.x)
        if self.has_intercept:  # as one more unknown of x's kind, which does not turn
            x, pad = np.append(x, 0), x.itemsize // 8 - 1
            hessian, covariance = (
                np.pad(hessian, (0, pad)),
                np.pad(covariance, (0, pad)),
            )
            hessian[-1, -1] += pad * hessian[-2, -2]
        is_open = loose(hessian, x, is_free, np.random.default_rng(0))
        if x.dtype.kind != "c":
            return _with_infinities(covariance, is_open)
        if is_free and x[~is_open].any():
            turn = as_real(1j * x * ~is_open) / abs2(x[~is_open]).sum() ** 0.5
            for _ in range(2):  # project the rows, and then the columns
                covariance = (covariance - np.outer(turn, turn @ covariance)).T
        real = covariance[::2, ::2] + covariance[1::2, 1::2]
        imaginary = covariance[1::2, ::2] - covariance[::2, 1::2]
        return _with_infinities(real + 1j * imaginary, is_open)


def _inverse(matrices: Array, free: Any) -> Array:
    """Return pseudo-inverses on the free unknowns, whatever their units."""
    root = np.sqrt(np.abs(np.einsum("kii->ki", matrices)))
    unit = free * (root > 0) / (root + TINY)
    values, vectors = np.linalg.eigh(matrices * unit[:, None] * unit[:, :, None])
    vectors *= unit[:, :, None]
    gains = np.divide(1, values, np.zeros_like(values), where=values > LEAST_DAMPING)
    return vectors * gains[:, None] @ vectors.transpose(0, 2, 1)


def _with_infinities(covariance: Array, is_open: Array) -> Array:
    return np.where(is_open[..., None] | is_open[..., None, :], np.inf, covariance)
