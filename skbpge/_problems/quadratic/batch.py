"""Many vectors of intensities against one small X."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._likelihoods import Amplitude, Likelihood
from ..._numeric import EPS, SAMPLE, TINY, Array, norm, total
from ...engine import Point
from ...engine._convex import Net
from ...engine._stacked import Stacked, outer_products
from ..base import MISFIT_FLOOR, Settings, Solutions
from ..batch import FEWEST, Batch, solve_batch
from .faint import faint_power
from .frame import is_uneven
from .geometry import PLAIN_DAMPING
from .loss import cosine
from .outliers import has_gross_rows
from .rough import ROUGH_TOL
from .starts import LOWEST_WEIGHT, TRIAL_STEPS
from .sway import pulls, sway
from .verdict import EXACT, Verdict

# Among mostly exact fits, another is likely wrong, and must be found this many times as
# often. Fewer let more wrong minima pass, and more slow the columns that do have noise.
SUSPECT = 4

# Gives the starts of the problems with these numbers, as columns.
Starter = Callable[[Array], Array]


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
        pairs = [outer_products(a, a) for a in rows]
        if len(rows) == 2:
            pairs.append(outer_products(*rows) + outer_products(*rows[::-1]))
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

    def has_gross_rows(self, x: Array, spare: float) -> Array:
        """Return a mask of the problems in which a few rows deny x."""
        rows = self.likelihood
        means = self.X.square(self.transform(x)) + rows.background
        pairs, weights = zip(rows.y.T, means.T, strict=True), rows.weights[:, 0]
        return np.array([has_gross_rows(*p, weights, spare) for p in pairs], bool)

    def sway(self, x: Array, verdict: Verdict) -> Array:
        """Return how far a few rows' pull on each x exceeds chance."""
        signal = self.X.square(self.transform(x))
        return sway(pulls(self.likelihood, signal, is_rank_one=True), verdict)

    def _faint_power(self, norms: Array) -> float:
        """Return the power at which a row has half a say, in a typical problem."""
        rows = self.likelihood
        used = (norms > 0) & (rows.weights[:, 0] > 0)
        if not is_uneven(norms[used]):
            return 0.0
        some = (rows.y - rows.background)[used, :: 1 + len(self.sizes) // SAMPLE]
        return float(np.median([faint_power(y, norms[used]) for y in some.T]))

    def starts(self, rng: np.random.Generator) -> Iterator[Starter]:
        """Yield starts without end: spectral, the next eigenvector's, then random."""
        X, rows = self.X, self.likelihood
        y = np.maximum(rows.y - rows.background, 0.0)
        norms = X.square(X.matrix / np.sqrt(self.power.T)).sum(axis=1, keepdims=True)
        lengths = norms + self._faint_power(norms[:, 0])
        weights = np.divide(rows.weights, lengths, 0 * norms, where=norms > 0)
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
        sizes = np.sqrt(total(weights, y))

        def fitted(directions: Array, index: Array) -> Array:
            x = (whiten.T @ directions * sizes)[:, index]
            return solve_batch(Point(rough.on(index), x), settings).x.T

        for k in (-1, -min(1 + X.parts, len(whiten))):  # complex ones come in pairs
            yield partial(fitted, vectors[:, :, k].T)
        while True:  # one direction for all: a start must not depend on its place
            v = rng.standard_normal((len(whiten), 1))
            yield partial(fitted, v / norm(v))


def settled(
    loss: QuadraticBatch,
    verdict: Verdict,
    starts: Iterable[Starter],
    settings: Settings,
    n_needed: int,
) -> Iterator[tuple[Array, Solutions, Array]]:
    """Yield the best fits that are good or found often enough, and all the misfits."""
    k, bar = len(loss.sizes), n_needed
    fits: list[tuple[Array, Solutions]] = []
    lowest, misfit = np.full((2, k), np.nan)
    n_found, source = np.zeros((2, k), int)
    is_sure: Array = np.zeros(k, bool)
    for start in starts:
        index = np.flatnonzero(~is_sure)
        part, x = loss.on(index), start(index)
        is_inside = x.any(axis=0) & np.isfinite(part.values(Point(part, x)))
        if not is_inside.any():
            break
        index, x = index[is_inside], x[:, is_inside]
        found = solve_batch(Point(loss.on(index), x), settings)
        objective, own = np.full((2, k), np.nan)
        objective[index] = found.objective
        own[index] = found.objective - loss.g.values(found.x.T)
        agrees = verdict.agree(lowest, objective)
        is_best = (objective < np.nan_to_num(lowest, nan=np.inf)) & ~agrees
        lowest[is_best], misfit[is_best] = objective[is_best], own[is_best]
        n_found, source[is_best] = np.where(is_best, 1, n_found + agrees), len(fits)
        fits.append((index, found))
        is_exact = verdict.is_exact(misfit)
        is_sure |= is_exact | verdict.is_within_noise(misfit)
        if n_needed > 1 and 2 * np.count_nonzero(is_exact) > k:
            bar = SUSPECT * n_needed
        is_sure |= (n_found >= bar) & (n_found == len(fits))
        # Where starts have parted, a wrong minimum may well recur.
        is_sure |= (n_found > bar) & verdict.is_fair(misfit)
        if np.count_nonzero(~is_sure) < (FEWEST if len(fits) >= bar else 1):
            break
    else:
        is_sure |= n_found >= bar
    is_sure &= ~verdict.is_useless(misfit)
    for turn, (index, found) in enumerate(fits):
        kept = np.flatnonzero((is_sure & (source == turn))[index])
        yield index[kept], found.take(kept), misfit
