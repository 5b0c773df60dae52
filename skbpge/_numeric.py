"""Array helpers that treat complex vectors as real ones of twice the length."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

EPS = float(np.finfo(np.float64).eps)
SINGLE_EPS = float(np.finfo(np.float32).eps)
TINY = float(np.finfo(np.float64).tiny)
# The least share of a sum that outlives its rounding: less trusts noise, more blunts.
RESOLVED = 1e-12
# Objectives or scores this close are the same: closer takes more fits to settle.
SAME = 1e-5
# Rounds after which a search that mostly ends in a few ends anyway: more beat cycles.
PATIENCE = 50
# Draws that fix a spread or a rate to a tenth: more are steadier, and dearer.
SAMPLE = 100
# BLAS threads longer dot products, gains nothing, and spins on the cores that we need.
UNTHREADED_DOT = 10_000


def inner(a: Array, b: Array) -> float:
    """Return Re⟨a, b⟩."""
    if a.size <= UNTHREADED_DOT:
        return float(np.vdot(a, b).real)
    if a.dtype != b.dtype:
        a, b = a.real, b.real
    return float(np.einsum("i,i", as_real(a.ravel()), as_real(b.ravel())))


def overlap(a: Array, b: Array) -> Any:
    """Return ⟨a, b⟩ of two vectors, in pieces that BLAS does not thread."""
    cuts = (slice(k, k + UNTHREADED_DOT) for k in range(0, len(a), UNTHREADED_DOT))
    return sum(np.vdot(a[cut], b[cut]) for cut in cuts)


def total(a: Array, b: Array) -> Any:
    """Return Σ ab over the first axis: a number, or one for each column."""
    return inner(a, b) if a.ndim == 1 else np.einsum("ij,ij->j", a, b)


def norm(a: Array) -> float:
    """Return the Euclidean norm, without the overhead of ``numpy.linalg.norm``."""
    return inner(a, a) ** 0.5


def abs2(a: Array) -> Array:
    """Return |a|², entry by entry."""
    if a.dtype.kind != "c":
        return a * a
    square = np.square(a.real)
    square += np.square(a.imag)
    return square


def as_real(a: Array) -> Array:
    """Interleave real and imaginary parts along the last axis."""
    return np.ascontiguousarray(a).view(a.real.dtype) if a.dtype.kind == "c" else a


def double(a: Array) -> Array:
    """Return ``a`` in double precision, copying only if it is not."""
    return np.asarray(a, dtype=np.complex128 if a.dtype.kind == "c" else np.float64)


def aligned(x: Array, target: Array) -> Array:
    """Return x with the sign or phase that brings it nearest a target."""
    turn = np.vdot(x, target)
    return x * (turn / abs(turn) if turn else 1.0)
