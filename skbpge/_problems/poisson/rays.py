"""Tomography: telling that X sums an image along rays, and the curvature that follows.

Two pixels at a distance r then share rays in proportion to 1/r, so a pattern twice as
large is twice as stiff. Sums over nested squares have that curvature at every scale,
where a diagonal kernel is right at only one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._costs import CALL_COST
from ..._numeric import SAMPLE, Array, inner
from ..._storage import Design
from ..._storage.dense import Dense
from ...engine._nested import Tree

# The most draws of noise: more find rays in images so small that Newton is as fast.
MOST_DRAWS = 4


@dataclass(frozen=True)
class Rays:
    """A model of XᵀX: the identity plus a tree, between the columns' own sizes."""

    tree: Tree
    # The typical size of each column's entries, up to a common factor.
    entries: Array

    def on(self, columns: Array) -> Rays:
        """Return the model of some columns."""
        return Rays(self.tree.on(columns), self.entries[columns])


def rays_of(design: Design, weights: Array, sums: Array) -> Rays | None:
    """Return the model, if products bear it out. ``sums`` is Xᵀ ``weights``."""
    is_other = design.is_local or isinstance(design, Dense)
    if is_other or design.is_remote or design.on_disk or design.cost < CALL_COST:
        return None
    live, divisor = sums > 0, sums + (sums == 0)
    noise = _noise(design, weights, live / divisor)
    if noise is None:
        return None
    grid = design.grid if design.grid and len(design.grid) > 1 else _grid_of(noise)
    parents = _squares(grid)
    # Several draws are judged together, as the slices of a volume.
    stacked = parents if len(noise) == 1 else _squares((len(noise), *grid))
    if not _doubles(noise.ravel(), stacked):
        return None
    # On the three scales of a small image, a narrow blur can pass for rays.
    if len(noise) > 1 and not _spreads(design, weights, sums):
        return None
    # Pixels that first meet in a square are about half its side apart.
    shared = 1 / np.minimum(2.0 ** np.arange(len(parents)), min(grid[-2:]) / 2)
    entries = np.ones(len(sums))
    if design.stored and sums.max() > 2 * sums[live].min():
        entries = design.column_power(weights) / divisor
        entries = np.where(live, entries / entries[live].mean(), 1.0)
    return Rays(Tree(parents, tuple(-np.diff(shared, append=0.0))), entries)


def _noise(design: Design, weights: Array, units: Array) -> Array | None:
    """Return rows whose covariance is XᵀX in these units, unless it is plainly flat."""
    rng, n = np.random.default_rng(0), len(units)

    def draw() -> Array:
        return design.adjoint(rng.choice((-1.0, 1.0), len(weights)) * weights) * units

    # The third scale needs a sample of details. A draw has 3n/64, less at odd edges.
    count = math.ceil(25 * SAMPLE / n)
    if count > MOST_DRAWS:
        return None
    first = draw()
    if count > 1 and not np.var(np.diff(first)) < 2 * (1 - 2 / n**0.5) * first.var():
        return None  # neighbours are no more alike than by chance
    return np.array([first, *(draw() for _ in range(count - 1))])


def _grid_of(noise: Array) -> tuple[int, int]:
    """Guess the image's shape: a pixel is most like the one a row further on."""
    n = noise.shape[1]
    widths = np.arange(2, n // 2 + 1)
    width = max(
        widths[n % widths == 0].tolist(),
        key=lambda w: sum(inner(row[w:], row[:-w]) for row in noise),
        default=1,
    )
    return n // width, width


def _squares(grid: tuple[int, ...]) -> tuple[Array, ...]:
    """Join the cells of each slice two by two, until a square spans it."""
    slices, (height, width), parents = math.prod(grid[:-2]), grid[-2:], []
    while min(height, width) > 1:
        rows, columns = np.arange(height) // 2, np.arange(width) // 2
        height, width = rows[-1] + 1, columns[-1] + 1
        labels = np.arange(slices * height * width).reshape(slices, height, width)
        parents.append(labels.take(rows, 1).take(columns, 2).ravel())
    return tuple(parents)


def _doubles(noise: Array, parents: tuple[Array, ...]) -> bool:
    """Tell whether the variance of the noise's details doubles from scale to scale."""
    sizes: Array = np.ones(len(noise))
    variances = []
    for labels in parents:
        joined = np.bincount(labels, sizes)
        means = np.bincount(labels, sizes * noise) / joined
        details, count = noise - means[labels], len(noise) - len(means)
        if count < SAMPLE:
            break
        variances.append(inner(sizes * details, details) / count)
        noise, sizes = means, joined
    if len(variances) < 3:
        return False
    finer, coarser = np.array(variances[:-1]), np.array(variances[1:])
    return bool(((coarser > 1.25 * finer) & (coarser < 4 * finer)).all())


def _spreads(design: Design, weights: Array, sums: Array) -> bool:
    """Tell whether a pixel's rows reach far: past the tenth that they weigh most."""
    spike, live = np.zeros(len(sums)), np.flatnonzero(sums)
    spike[live[len(live) // 2]] = 1.0
    response = design.adjoint(weights * design.forward(spike))[live] / sums[live]
    top = np.sort(response)[-(len(live) // 10) :]
    return bool(top.sum() < 0.75 * response.sum())
