"""A quadratic fit, linearised."""

from typing import Any

import numpy as np
from scipy import sparse

from .._estimators.base import Fitted
from .._numeric import EPS, TINY, Array, abs2, as_real
from .._problems.quadratic.determinacy import loose
from .._problems.quadratic.measurements import RankOne
from .._problems.quadratic.phase import is_blind
from ..engine import Point
from ._linear import Linearised, with_infinities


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
            hessians, inverse, _, noise = self.sandwich(ks, np.arange(n))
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
            return with_infinities(covariance, is_open)
        if is_free and x[~is_open].any():
            turn = as_real(1j * x * ~is_open) / abs2(x[~is_open]).sum() ** 0.5
            for _ in range(2):  # project the rows, and then the columns
                covariance = (covariance - np.outer(turn, turn @ covariance)).T
        real = covariance[::2, ::2] + covariance[1::2, 1::2]
        imaginary = covariance[1::2, ::2] - covariance[::2, 1::2]
        return with_infinities(real + 1j * imaginary, is_open)
