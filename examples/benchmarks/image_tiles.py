"""Tiles: how far they differ from the whole, and a stack restored from disk to disk."""

import argparse
import tempfile
from functools import partial
from pathlib import Path
from time import perf_counter

import dask.array as da
import numpy as np
import scenes
from distributed import Client

from skbpge import Deconvolver, deconvolve


def seams(path):
    """Restore a scene whose brightness varies sixtyfold, whole and in 16 tiles."""
    import matplotlib.pyplot as plt  # here, to keep it out of the workers

    def make(shape):
        return scenes.photograph("camera", shape) * np.geomspace(1, 60, shape[1])

    psf = scenes.gaussian(2.0)
    truth, image = scenes.observe(make, (512, 512), psf, 1800, np.random.default_rng(0))
    whole, lazy = deconvolve(image, psf), da.from_array(image, 128)
    results = {
        "one fit": Deconvolver(psf).fit(image).transform(lazy).compute(),
        "fitted lazily": Deconvolver(psf).fit_transform(lazy).compute(),
    }
    figure, axes = plt.subplots(1, 3, figsize=(15, 5), layout="constrained")
    axes[0].imshow(np.sqrt(results["fitted lazily"]), cmap="gray")
    for ax, (name, tiled) in zip(axes[1:], results.items(), strict=True):
        share = np.linalg.norm(tiled - whole) / np.linalg.norm(whole - truth)
        print(f"{name}: the tiles differ by {share:.3f} of the whole one's error")
        ax.imshow(
            (tiled - whole) / np.sqrt(whole + 1), cmap="RdBu", vmin=-0.3, vmax=0.3
        )
        ax.set_title(f"tiled − whole, over the noise: {name}")
    figure.savefig(path)


def mapped(path, mode, window, values=None):
    """Read or write a window, and let go of the file's pages at once."""
    array = np.load(path, mmap_mode=mode)
    if values is None:
        return np.array(array[window])
    array[window] = values
    return None


def read(path, block_info):
    return mapped(
        path, "r", tuple(slice(*s) for s in block_info[None]["array-location"])
    )


def write(path, block, block_info):
    mapped(path, "r+", tuple(slice(*s) for s in block_info[0]["array-location"]), block)
    return np.zeros((1,) * block.ndim, bool)


def disk_to_disk(megabytes, limit, workers, max_iter):
    """Restore a stack of this size on workers with this many megabytes each."""
    rng, psf, side = np.random.default_rng(0), scenes.gaussian((1.5, 1, 1), 3), 192
    make = partial(scenes.organelles, rng=rng)
    truth, cell = (
        np.tile(a, (1, 3, 3)) for a in scenes.observe(make, (64,) * 3, psf, 300, rng)
    )
    shape = (64 * round(megabytes * 1e6 / cell.nbytes), side, side)
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder) / "in.npy", Path(folder) / "out.npy"
        for path in (source, target):
            np.lib.format.open_memmap(path, "w+", float, shape)
        for start in range(0, shape[0], 64):
            mapped(source, "r+", slice(start, start + 64), cell)
        chunks = da.core.normalize_chunks((64, 96, 96), shape)
        image = da.map_blocks(
            partial(read, source), chunks=chunks, meta=cell[:0, :0, :0]
        )
        with Client(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=limit * 1e6,
            dashboard_address=None,
            local_directory=folder,
        ):
            began = perf_counter()
            restored = Deconvolver(psf, max_iter=max_iter).fit_transform(image)
            written = restored.map_blocks(
                partial(write, target), chunks=(1, 1, 1), meta=np.empty((0, 0, 0), bool)
            )
            written.compute()
        last = mapped(target, "r", slice(-64, None))
    errors = [np.linalg.norm(a - truth) / np.linalg.norm(truth) for a in (cell, last)]
    print(
        f"{8 * np.prod(shape) / 1e6:.0f} MB on workers of {limit} MB: "
        f"{perf_counter() - began:.0f} s, error {errors[0]:.2f} -> {errors[1]:.2f}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seams", metavar="FIGURE", help="compare, and save a picture")
    parser.add_argument("--megabytes", type=float, default=2600, help="of the stack")
    parser.add_argument("--limit", type=float, default=800, help="megabytes a worker")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--max-iter", type=int, default=5000, help="of each pass")
    args = parser.parse_args()
    if args.seams:
        seams(args.seams)
    else:
        disk_to_disk(args.megabytes, args.limit, args.workers, args.max_iter)


if __name__ == "__main__":
    main()
