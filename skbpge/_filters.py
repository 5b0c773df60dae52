"""Bases in which a blur's XᵀX is diagonal, with transforms in single precision."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
from scipy import fft

from ._numeric import Array
from ._threads import threads_for

# Patterns under this share of the greatest power count as unseen: less resolves finer
# ones, and makes a separable basis dearer.
LEAST_POWER = 1e-8
# A column under this share of the brightest hardly shows in the optimality test.
# To matter, it would have to grow until its round-off in an FFT drowned the others.
FAINT = 1e-6
# A dense basis for each axis may take this much work for each unknown, which allows
# 1,250² pixels. More helps long fits of larger images, and slows their short ones.
DEAREST_BASIS = 2500


class Filter(ABC):
    """XᵀX = N V diag(power) Vᵀ N, for orthonormal V, diagonal N and a power up to 1."""

    power: Array
    # N² over X's column sums. Times Xᵀw, it is about the N² of Xᵀ diag(w) X.
    gain: Array | float

    @cached_property
    def least(self) -> float:
        """The power of the faintest pattern."""
        return float(self.power.min())

    @abstractmethod
    def apply(self, factors: Array, v: Array) -> Array:
        """Return V diag(factors) Vᵀ v."""


class Periodic(Filter):
    """A blur that wraps around, given its image of a point."""

    def __init__(self, image: Array) -> None:
        self.shape, self.gain = image.shape, float(image.sum())
        self.power = np.abs(fft.rfftn(image / self.gain)).astype(np.float32) ** 2

    def apply(self, factors: Array, v: Array) -> Array:
        with fft.set_workers(threads_for(v.size)):
            spectrum = fft.rfftn(v.reshape(self.shape))
            spectrum *= factors
            return fft.irfftn(spectrum, self.shape, overwrite_x=True).ravel()


class Mirrored(Filter):
    """A blur that reflects at the edges. Cosines are exact only for a symmetric PSF."""

    def __init__(self, psf: Array, shape: tuple[int, ...]) -> None:
        self.shape, self.gain = shape, float(psf.sum())
        # The PSF's autocorrelation on cosines is the mean power of its mirror images.
        lags = [2 * k - 1 for k in psf.shape]
        power = fft.irfftn(np.abs(fft.rfftn(psf / self.gain, lags)) ** 2, lags)
        for k, n in zip(lags, shape, strict=True):
            placed = np.zeros((2 * n, *power.shape[1:]))
            np.add.at(placed, fft.ifftshift(np.arange(k) - k // 2) % (2 * n), power)
            power = np.moveaxis(fft.rfft(placed, axis=0)[:n].real, 0, -1)
        self.power = np.ascontiguousarray(np.maximum(power, 0.0), np.float32)
        dense = shape if is_awkward(shape) else ()
        self.bases = [fft.dct(np.eye(n, dtype="f"), norm="ortho") for n in dense]

    def apply(self, factors: Array, v: Array) -> Array:
        if self.bases:
            return _through(self.bases, factors, v)
        with fft.set_workers(threads_for(v.size)):
            spectrum = fft.dctn(v.reshape(self.shape))
            spectrum *= factors
            return fft.idctn(spectrum, overwrite_x=True).ravel()


class Separable(Filter):
    """A blur of each axis in turn by a matrix, whatever that does at the edges."""

    def __init__(self, matrices: Sequence[Array]) -> None:
        self.bases, powers, gains = zip(*map(_diagonalised, matrices), strict=True)
        self.power = reduce(np.multiply.outer, powers).ravel()
        self.gain = reduce(np.multiply.outer, gains).ravel()

    @cached_property
    def least(self) -> float:
        is_whole = all(len(basis) == basis.shape[1] for basis in self.bases)
        return float(self.power.min()) if is_whole else 0.0

    def apply(self, factors: Array, v: Array) -> Array:
        return _through(self.bases, factors, v)


def _through(bases: Sequence[Array], factors: Array, v: Array) -> Array:
    """Return V diag(factors) Vᵀ v, for V the product of a basis for each axis."""
    # Each product moves the axis that it transforms from one end to the other.
    for basis in bases:
        v = v.reshape(len(basis), -1).T @ basis
    v = v.ravel() * factors.ravel()
    for basis in reversed(bases):
        v = basis @ v.reshape(-1, basis.shape[1]).T
    return v.ravel()


def has_cheap_bases(shape: Sequence[int]) -> bool:
    """Tell whether an image of this shape can afford a dense basis for each axis."""
    return sum(n**3 for n in shape) <= DEAREST_BASIS * math.prod(shape)


def is_awkward(shape: Sequence[int]) -> bool:
    """Tell whether dense bases beat an FFT, which a large prime factor slows."""
    return has_cheap_bases(shape) and sum(shape) <= sum(map(_fft_work, shape))


def _fft_work(n: int) -> int:
    """Return the length of a dense basis that takes as long as an FFT of n cells."""
    for prime in 2, 3, 5, 7, 11, 13:
        while n % prime == 0:
            n //= prime
    return 4 * min(n, 200)  # beyond which the FFT pads, and gets no worse


def wrapped(psf: Array, shape: Sequence[int], origin: Sequence[int]) -> Array:
    """Lay a PSF on a periodic grid, whose first cell gets its cell ``origin``."""
    axes = zip(shape, psf.shape, origin, strict=True)
    placed = np.zeros(shape, psf.dtype)
    np.add.at(placed, np.ix_(*[(np.arange(k) - o) % n for n, k, o in axes]), psf)
    return placed


def _diagonalised(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the basis, power and gain of one axis."""
    # A margin's faint columns are scaled up, or their patterns would count as unseen.
    norms, sums = np.linalg.norm(matrix, axis=0), matrix.sum(axis=0)
    norms *= sums > FAINT * sums.max()
    unit = matrix / np.where(norms > 0, norms, np.inf)
    power, basis = np.linalg.eigh(unit.T @ unit)
    kept = power > LEAST_POWER * power[-1]
    gain = power[-1] * norms**2 / np.where(sums > 0, sums, 1.0)
    single = np.ascontiguousarray(basis[:, kept], np.float32)
    return single, (power[kept] / power[-1]).astype(np.float32), gain
