"""The time and peak memory of ``deconvolve``, beside 30 steps of Richardson-Lucy.

RL30 has padded edges and real transforms of fast sizes, in float64 on one thread. Each
call runs in a fresh process, so the time includes loading Numba's cached loops.
"""

import argparse
import multiprocessing
import sys
import tracemalloc
import warnings
from functools import partial
from itertools import islice
from time import perf_counter

import numpy as np
import scenes
from problems import DATA, machine


def photograph(n):
    make, psf = partial(scenes.photograph, "camera"), scenes.gaussian(2.0)
    return scenes.observe(make, (n, n), psf, 300, np.random.default_rng(0))[1], psf


def stack(shape, psf):
    rng = np.random.default_rng(0)
    # The scene repeats, so that stacks of all sizes are equally hard.
    cell = scenes.organelles((64, 64, 64), rng)

    def make(size):
        return np.pad(cell, [(0, n - min(n, 64)) for n in size], "wrap")[
            tuple(map(slice, size))
        ]

    return scenes.observe(make, shape, psf, 1000, rng)[1], psf


def dapi():
    data = np.load(DATA / "dapi_widefield.npz")
    return data["image"], data["psf"]


COMPACT = scenes.gaussian((2.0, 1.5, 1.5), 3)
PROBLEMS = {
    "1024": partial(photograph, 1024),
    "2048": partial(photograph, 2048),
    "dapi": dapi,
    "64-cubed": partial(stack, (64, 64, 64), scenes.widefield(64)),
    "stack": partial(stack, (64, 128, 128), COMPACT),
    "stack-10x": partial(stack, (128, 256, 320), COMPACT),
}


def measure(method, image, psf, *, traces=False):
    """Return the seconds of a call, or its peak memory over the image's in float32."""
    if method == "numpy":
        sys.modules["numba"] = None
    from skimage import restoration

    from skbpge import deconvolve

    warnings.simplefilter("ignore")
    if traces:
        tracemalloc.start()
    began = perf_counter()
    if method == "RL30":
        next(islice(scenes.richardson_lucy(image, psf), 29, None))
    elif method == "skimage":
        restoration.richardson_lucy(image.astype(float), psf, 30, clip=False)
    else:
        deconvolve(image, psf)
    if traces:
        return tracemalloc.get_traced_memory()[1] / (4 * image.size)
    return perf_counter() - began


def in_new_process(*args, **kwargs):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(measure, args, kwargs)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS)[:4])
    parser.add_argument(
        "--methods", nargs="+", default=["RL30", "skimage", "numba", "numpy"]
    )
    parser.add_argument("--memory", action="store_true", help="instead of the time")
    args = parser.parse_args()
    print(machine())
    if "numba" in args.methods:  # fills the cache on disk
        in_new_process("numba", *photograph(768))
    for name in args.problems:
        if name == "dapi" and not DATA.exists():
            print(f"Skipped dapi: no data in {DATA}. SKBPGE_DATA names the folder.")
            continue
        image, psf = PROBLEMS[name]()
        image, first = image.astype(np.float32), None
        for method in args.methods:
            figure = in_new_process(method, image, psf, traces=args.memory)
            first = first or figure
            unit = (
                "x the image" if args.memory else f"s {figure / first:6.2f} x the first"
            )
            print(f"{name:10}{method:8}{figure:8.2f} {unit}", flush=True)


if __name__ == "__main__":
    main()
