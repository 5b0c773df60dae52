"""Many vectors of intensities against one small X."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._likelihoods import Amplitude, Likelihood
from ..._numeric import EPS, TINY, Array, total
from ...engine import Point
from ...engine._convex import Net
from ...engine._stacked import Stacked
from ..base import MISFIT_FLOOR, Settings, Solutions
from ..batch import Batch, solve_batch
from .geometry import PLAIN_DAMPING
from .loss import cosine
from .rough import ROUGH_TOL
from .starts import LOWEST_WEIGHT, TRIAL_STEPS
from .verdict import EXACT, Verdict


class RealRows(NamedTuple):
    """X as a map from real unknowns to the real parts of z, one above the other."""

    matrix: Array
    parts: int
    # The outer products of each row's parts, in the order (0, 0), (1, 1), (0, 1).
    table: Array

    @classmethod
    def of(cls, X: Array, is_complex: bool) -> RealRows:
        """Split a matrix."""
        if is_complex:
            X = np.stack([X, 1j * X], axis=-1).reshape(len(X), -1)
        rows = [X.real, X.imag] if X.dtype.kind == "c" else [X]
        pairs = [a[:, :, None] * a[:, None] for a in rows]
        if len(rows) == 2:
            cross = rows[0][:, :, None] * rows[1][:, None]
            pairs.append(cross + cross.transpose(0, 2, 1))
        return cls(np.concatenate(rows), len(rows), np.concatenate(pairs))

    def square(self, z: Array) -> Array:
        """Return the squared magnitudes."""
        return z * z if self.parts == 1 else np.add(*np.split(z * z, 2))

    def gram(self, weights: Array) -> Stacked:
        """Return the forms Σ weightsᵢ qᵢ(x), for each column of weights."""
        rows = len(self.matrix)
        return Stacked.combined(self.table[:rows], np.tile(weights, (self.parts, 1)))


@dataclass
class QuadraticBatch(Batch):
    """As ``QuadraticLoss``, with a column of real unknowns for each problem."""

    X: RealRows
    likelihood: Likelihood
    g: Net
    power: Array
    floor_shares: Array

    def __post_init__(self) -> None:
        self.sizes = self.likelihood.size()

    def on(self, blocks: Array) -> QuadraticBatch:
        rows, shares = self.likelihood.on(blocks), self.floor_shares[blocks]
        return replace(self, likelihood=rows, floor_shares=shares)

    def transform(self, x: Array) -> Array:
        return self.X.matrix @ x

    def gradient(self, point: Point) -> Array:
        slopes = 2 * self.likelihood.slope(self.X.square(point.z))
        return self.X.matrix.T @ (np.tile(slopes, (self.X.parts, 1)) * point.z)

    def block_values(self, point: Point) -> Array:
        return self.likelihood.value(self.X.square(point.z))

    def block_divergences(self, point: Point, base: Point) -> Array:
        square, rows = self.X.square, self.likelihood
        before = square(base.z)
        linear = total(rows.slope(before), square(point.z - base.z))
        return (
            linear + rows.divergence(square(point.z), before) - 16 * EPS**2 * self.sizes
        )

    def hessians(self, point: Point, damping: Array) -> tuple[Stacked, Array]:
        X, rows, q = self.X, self.likelihood, self.X.square(point.z)
        information, z = 4 * rows.information(q), np.split(point.z, X.parts)
        stiffness = np.maximum(rows.stiffness(q), TINY)
        # As for one problem, the damping has the shape of the covariance.
        weights = [information * a * a + damping * stiffness * rows.weights for a in z]
        weights += [information * z[0] * z[1]] if X.parts == 2 else []
        matrices = Stacked.combined(X.table, np.concatenate(weights))
        return matrices, PLAIN_DAMPING * stiffness * self.power

    def optimality(self, point: Point, objectives: Array) -> Array:
        slope = self.g.slope(point.x, point.gradient)
        stiffness = np.maximum(self.likelihood.stiffness(self.X.square(point.z)), TINY)
        square = total(slope, slope / self.power)
        floors = MISFIT_FLOOR * self.floor_shares
        return cosine(square / stiffness, objectives, self.sizes, EPS, floors)

    def starts(self) -> Iterator[Array]:
        """Yield the spectral start of each problem, and then the next eigenvector's."""
        X, rows = self.X, self.likelihood
        y = np.maximum(rows.y - rows.background, 0.0)
        norms = X.square(X.matrix / np.sqrt(self.power.T)).sum(axis=1, keepdims=True)
        weights = np.divide(rows.weights, norms, np.zeros_like(norms), where=norms > 0)
        level = norms * total(weights, y) / (weights * norms).sum()
        values = 1 - level / np.maximum(y, level / (1 - LOWEST_WEIGHT) + TINY)
        covariance = X.gram(weights).matrices[0]
        covariance += np.diag(EXACT * covariance.diagonal())
        whiten = np.linalg.inv(np.linalg.cholesky(covariance))
        vectors = np.linalg.eigh(whiten @ X.gram(weights * values).matrices @ whiten.T)[
            1
        ]
        middle = Amplitude(y, weights, smoothing=y + EXACT * level)
        rough = replace(
            self,
            likelihood=middle,
            g=Net(),
            power=covariance.diagonal()[:, None],
            floor_shares=np.ones_like(self.floor_shares),
        )
        settings = Settings(tol=ROUGH_TOL**0.5, max_iter=TRIAL_STEPS)
        for index in (-1, -min(1 + X.parts, len(whiten))):  # complex ones come in pairs
            x = whiten.T @ vectors[:, :, index].T * np.sqrt(total(weights, y))
            yield solve_batch(Point(rough, x), settings).x.T


def settled(
    loss: QuadraticBatch,
    verdict: Verdict,
    starts: Iterator[Array],
    settings: Settings,
    is_given: bool,
) -> Iterator[tuple[Array, Solutions, Array]]:
    """Fit from each start; yield the fits that need no other, and all the misfits."""
    k = len(loss.sizes)
    is_open: Array = np.ones(k, bool)
    before: Array = np.full(k, np.nan)
    for x in starts:
        is_inside = x.any(axis=0) & np.isfinite(loss.block_values(Point(loss, x)))
        index = np.flatnonzero(is_open & is_inside)
        if not index.size:
            return
        found = solve_batch(Point(loss.on(index), x[:, index]), settings)
        objective, misfit = np.full((2, k), np.nan)
        objective[index] = found.objective
        misfit[index] = found.objective - loss.g.values(found.x.T)
        is_sure = verdict.is_exact(misfit) | verdict.is_within_noise(misfit)
        is_sure |= verdict.agree(before, objective) | is_given
        kept = np.flatnonzero((is_sure & ~verdict.is_useless(misfit))[index])
        is_open[index[kept]], before = False, objective
        yield index[kept], found.take(kept), misfit
        if not is_open.any():
            return
