"""Dask arrays: a sample to learn from, and a lazy restoration in overlapping tiles."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._checks import import_extra, is_dask
from .._numeric import Array
from .blur import extents, widths
from .channels import Index, assemble, channel_of, entry, warn_unconverged
from .inputs import as_frames
from .learning import contrast, sample_shape
from .objective import Frame
from .restoration import Model, restore
from .solver import Settings
from .yardsticks import REACH

# The share of the PSF's light that may miss a tile's overlap: less makes tiles dearer.
STRAY = 0.01
# The most windows, or channels, read to learn from: more find a better one, slowly.
MOST_READ = 8


def read_sample(arrays: list[Any], channel: dict[int, int], psf: Array) -> Frame:
    """Read a few windows of one channel, and return the one with the most contrast."""
    index = tuple(channel.get(axis, slice(None)) for axis in range(arrays[0].ndim))
    arrays = [a[index] if is_dask(a) else a for a in arrays]
    image = arrays[0]
    sizes = sample_shape(image.shape, psf)
    touched = math.prod(
        math.ceil(s / c) for s, c in zip(sizes, image.chunksize, strict=True)
    )
    count = min(math.isqrt(image.npartitions // touched), MOST_READ)
    # An additive sequence from the middle covers any number of axes evenly.
    steps = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19])[np.arange(image.ndim) % 8]
    best = None
    for k in range(MOST_READ**2):
        window = tuple(map(_span, image.chunks, sizes, (0.5 + k * steps) % 1))
        parts = [a[window] if is_dask(a) else a for a in arrays]
        frame = as_frames(*import_extra("dask", "dask").compute(*parts))
        best = frame if best is None else max(best, frame, key=contrast)
        if k + 1 >= count and contrast(best)[0]:  # look on while all is blank
            break
    assert best is not None
    return best


def _span(chunks: tuple[int, ...], size: int, place: float) -> slice:
    """Return a window near a share of the axis, in as few chunks as hold it."""
    edges = np.cumsum([0, *chunks])
    centre = int(place * edges[-1])
    k = int(np.searchsorted(edges, centre, "right")) - 1
    start = max(min(centre - size // 2, edges[k + 1] - size), edges[k])
    start = int(min(start, edges[-1] - size))
    return slice(start, start + size)


def overlap(psf: Array) -> list[int]:
    """Return how far a tile must reach past its chunk, along each axis."""
    pairs = zip(extents(psf, STRAY), widths(psf), strict=True)
    # The penalty and the fit each carry an edge's effect to the cells nearby.
    return [max(span) + math.ceil(2 * REACH * max(width, 1)) for span, width in pairs]


def restore_tile(
    models: Array,
    settings: Settings,
    axes: Index,
    channels: Index,
    dtype: Any,
    frames: Frame,
    corner: list[int],
) -> Array:
    """Restore the channels in a block that begins at the channel ``corner``."""
    shape, results = frames.counts.shape, []
    if settings.boundary == "periodic":  # the overlap has brought in the far side
        settings = settings._replace(boundary="extend")
    for index in np.ndindex(*(shape[a] for a in axes)):
        model: Model = entry(
            models, [i + k for i, k in zip(index, corner, strict=True)], channels
        )
        results.append(restore(channel_of(frames, axes, index), model, settings))
    warn_unconverged(results, settings)
    return assemble([r.image for r in results], shape, axes, dtype)


def map_tiles(
    function: Callable[..., Array],
    arrays: list[Any],
    models: Array,
    axes: Index,
    settings: Settings,
    dtype: Any,
) -> Any:
    """Apply ``function(frames, corner)`` to overlapping tiles, lazily."""
    da = import_extra("dask.array", "dask")
    image, wraps = arrays[0], settings.boundary == "periodic"
    reach = np.max([overlap(model.psf) for model in models.flat], axis=0).tolist()
    depths = dict(
        zip((a for a in range(image.ndim) if a not in axes), reach, strict=True)
    )
    # An axis too short to be worth cutting stays whole.
    whole = {a: -1 for a, depth in depths.items() if image.shape[a] <= 2 * depth}
    arrays = [a.rechunk(whole) if is_dask(a) else a for a in arrays]
    depth = dict.fromkeys(range(image.ndim), 0)
    for axis in depths:
        if wraps or arrays[0].numblocks[axis] > 1:
            depth[axis] = min(depths[axis], image.shape[axis])
    corners = [
        np.cumsum([0, *c]) if a not in depths else None
        for a, c in enumerate(image.chunks)
    ]
    fixed = [... if is_dask(a) else a for a in arrays]
    restored = da.map_overlap(
        partial(_tile, function, fixed, corners),
        *filter(is_dask, arrays),
        depth=depth,
        boundary="periodic" if wraps else "none",
        meta=np.empty((0,) * image.ndim, dtype),
        dtype=dtype,
    )
    return restored.rechunk(image.chunks)


def _tile(
    function: Callable[..., Array],
    fixed: list[Any],
    corners: list[Any],
    *blocks: Array,
    block_id: tuple[int, ...] = (),
) -> Array:
    given = iter(blocks)
    frames = as_frames(*(next(given) if a is ... else a for a in fixed))
    pairs = zip(corners, block_id, strict=True)
    return function(frames, [int(c[k]) for c, k in pairs if c is not None])
