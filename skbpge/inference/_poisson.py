"""A Poisson fit, linearised."""

from functools import cached_property
from typing import Any

import numpy as np

from .._costs import LARGE
from .._estimators.base import Fitted
from .._likelihoods import Poisson
from .._numeric import EPS, Array
from ._linear import Linearised, with_infinities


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
        least = EPS**0.5 * np.clip(self.mean.mean(axis=1, keepdims=True), EPS**0.5, 1.0)
        mean = np.maximum(self.mean, least)
        self.variance = mean / np.where(weights > 0, weights, 1.0)
        rows = Poisson(fit.task.y.T, self.weights.T)
        self.information = rows.information(mean.T).T
        self.misfit = rows.value(self.mean.T)

    @cached_property
    def _array(self) -> Array | None:
        m, n = self.design.shape
        is_small = m * n <= LARGE and self.design.stored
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
            _, inverse, is_open, noise = self.sandwich(ks, np.arange(n))
            parts.append(with_infinities(inverse @ noise @ inverse, is_open))
        return np.concatenate(parts)
