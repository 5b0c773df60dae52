"""A start by Kaczmarz's method: one block of rows after another corrects x.

On Gaussian rows each block removes a share of the error, so a pass does the work of
several gradient steps, even from a random x. Noise keeps it circling the optimum, as
each block pulls its own way, but the mean over a pass lies far closer.
"""

import math

import numpy as np

from ..._numeric import EPS, PATIENCE, Array, inner
from .blocks import Blocks
from .frame import Frame
from .verdict import EXACT

# Steps over the length that suits one block best: more serve the next blocks too.
RELAXATION = 1.3
# The same while few rows have yet to find the signal: more shakes x out of their wrong
# minima sooner, and then hides that it has arrived.
RESTLESS = 1.55
# A pass that leaves this share of the last one's misfit has met the noise: less cuts
# slow progress short, and more may wait for chance.
LEVEL = 0.8


def in_turn(
    frame: Frame, blocks: Blocks, y: Array, x: Array, found: float
) -> tuple[Array, list[float]]:
    """Improve x; return it, and the share of y that each pass missed.

    A share under ``found`` means that x has found the signal.
    """
    real, is_complex = np.finfo(blocks.dtype), frame.model.is_complex
    # Everything is scaled to about 1, for the sake of single precision.
    weights = frame.weights / frame.weights.mean()
    size = math.sqrt(inner(weights, y) / len(y))
    unit = np.sqrt(frame.weights.sum() / frame.power)
    x = (x / size).astype(blocks.dtype if is_complex else real.dtype)
    unit, weights, targets = (
        a.astype(real.dtype) for a in (unit, weights, np.sqrt(y) / size + real.tiny)
    )
    parts = [(*own, targets[rows], weights[rows]) for rows, *own in blocks.parts]
    floor = max(4 * float(real.eps) ** 2, EPS / 40)
    misses: list[float] = []
    for _ in range(PATIENCE):
        miss, is_close = 0.0, bool(misses) and misses[-1] <= EXACT**0.5
        total = np.zeros_like(x)
        is_searching = bool(misses) and misses[-1] > found
        relaxation = RESTLESS if is_searching and not frame.is_ample else RELAXATION
        for forward, adjoint, target, weight in parts:
            z = forward(x)
            length = np.abs(z)
            gap = target - length
            # A short z says little about its phase, and counts for less.
            pull = weight * gap / (target + length)
            own = float((pull * length).dot(gap))
            # The rows of a block have not been met for a pass, so they judge x fairly.
            if is_close and 0 < own <= floor * len(z):
                return size * x.astype(frame.model.dtype), [*misses, own / len(z)]
            way = adjoint(pull * z)
            way = unit * (way if is_complex else way.real)
            square = float(np.vdot(way, way).real)
            if square > 0:  # Polyak's step, which needs no L
                way *= unit
                x += (relaxation * own / square) * way
            miss += own / len(y)
            total += x
        is_level = bool(misses) and miss > LEVEL * misses[-1]
        misses.append(miss)
        # Finding the signal takes longer the fewer rows there are. Then x settles fast.
        is_lost = len(misses) > 1 + PATIENCE * frame.model.n_real / frame.count
        if miss <= floor or (is_level if miss <= found else is_lost):
            break
    if is_level and miss > EXACT**2:  # a long sum would round an exact x
        x = total / len(parts)
    return size * x.astype(frame.model.dtype), misses
