"""Which unknowns the measurements cannot determine, whatever their values."""

from typing import Any

import numpy as np
from scipy import sparse

from ..._numeric import RESOLVED, TINY, Array, abs2, as_real, norm
from ...engine._hessian import factored
from .frame import random_vector
from .links import largest_group
from .measurements import General, Measurements, RankOne

# Rows for each real unknown that are tried first: fewer more often leave some open.
SPARE = 1.1


def undetermined(
    model: Measurements, weights: Array, power: Array, live: Array
) -> Array:
    """Return a mask of the unknowns that can change while no measurement does."""
    stride = len(weights) // int(SPARE * model.n_real + 10)
    if isinstance(model, RankOne) and stride > 1:
        design, stride = model.design.sketch(stride, False)
        some = RankOne(design, model.is_complex)
        if model.reference is not None:
            some = some.with_reference(model.reference[::stride])
        mask = _left_open(some, weights[::stride], power, live)
        if stride == 1 or not mask.any():  # what some rows determine, all of them do
            return mask
    return _left_open(model, weights, power, live)


def _left_open(model: Measurements, weights: Array, power: Array, live: Array) -> Array:
    # The Jacobian has the same rank at almost every x, so it is taken at a random one.
    rng = np.random.default_rng(0)
    x = random_vector(rng, power, model.is_complex)
    z, used = model.transform(x), 1.0 * (weights > 0)
    if isinstance(model, General):  # each row gets the same say
        sizes = model.forms.by_matrix(abs2(z) / power[model.forms.row])
    else:
        sizes = abs2(z)
    matrix = model.pull_and_gram(z, used, used / np.sqrt(sizes + TINY))[1]
    is_free = model.reference is None
    mask = ~live | loose(matrix, x, is_free, rng)
    # Unlinked groups each have their own sign. In most dense X, one unknown links all.
    is_linked = not sparse.issparse(matrix) and matrix[0].all()
    if is_free and not (model.is_complex or is_linked):
        mask |= ~largest_group(matrix, live)
    return mask


def loose(matrix: Any, x: Array, is_free: bool, rng: np.random.Generator) -> Array:
    """Return the unknowns that a Gauss–Newton matrix's null space moves.

    If the global phase ``is_free``, it is held where most of the unknowns have it.
    """
    parts = matrix.shape[0] // len(x)
    root = np.sqrt(matrix.diagonal().reshape(-1, parts).sum(axis=1)) + TINY**0.25
    unit = 1 / root.repeat(parts)
    scaled = matrix * unit
    if sparse.issparse(matrix):
        scaled = scaled * unit[:, None] + RESOLVED * sparse.eye_array(len(unit))
    else:
        scaled *= unit[:, None]
        scaled.flat[:: len(unit) + 1] += RESOLVED
    solve, v = factored(scaled), rng.standard_normal(len(unit))
    for _ in range(4):  # inverse iteration leaves only the null space
        v = RESOLVED * solve(v)
    move, phase = v.view(x.dtype), 1j * x * root
    if is_free and parts == 2 and norm(phase):
        turns = (move * phase.conj()).real[x != 0] / abs2(phase)[x != 0]
        move = move - np.sort(turns)[(len(turns) - 1) // 2] * phase
    return np.linalg.norm(as_real(move).reshape(-1, parts), axis=1) > RESOLVED**0.25
