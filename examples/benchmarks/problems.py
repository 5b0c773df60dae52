"""The benchmark problems, and the data and machine they run on."""

import os
import platform
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy
from scipy import sparse

from skbpge.datasets import make_poisson_inverse, make_quadratic_inverse
from skbpge.operators import Convolution

# Real data are not part of the project; SKBPGE_DATA names the folder that has them.
DATA = Path(
    os.environ.get("SKBPGE_DATA", Path(__file__).parents[3] / "shared" / "data")
)


@dataclass
class Problem:
    X: object
    y: np.ndarray
    background: float = 0.0
    # Poisson: the relative excess of the objective. Quadratic: the relative error.
    accuracy: float = 1e-6
    # The true signal of a quadratic problem.
    truth: np.ndarray | None = None


def machine():
    cpu, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists():
        names = [line for line in info.read_text().splitlines() if "model name" in line]
        cpu = names[0].partition(": ")[2] if names else cpu
    return (
        f"{cpu}, {os.cpu_count()} cores, Python {platform.python_version()}, "
        f"NumPy {np.__version__}, SciPy {scipy.__version__}"
    )


def tall(seed=0):
    X, y, _ = make_poisson_inverse(10000, 200, scale=100, random_state=seed)
    return Problem(X, y)


def wide(seed=0):
    X, y, _ = make_poisson_inverse(1000, 5000, random_state=seed)
    return Problem(X, y, accuracy=1e-4)


def unfold(seed=0):
    """A detector with a Gaussian peak and a shelf; a continuum with eight lines."""
    rng = np.random.default_rng(seed)
    channel, energy = np.linspace(0, 1, 1024)[:, None], np.linspace(0.02, 0.98, 512)
    peak = np.exp(-0.5 * ((channel - energy) / (0.004 + 0.012 * np.sqrt(energy))) ** 2)
    shelf = channel < energy
    X = 0.7 * peak / peak.sum(axis=0) + 0.3 * shelf / shelf.sum(axis=0)
    x = 2000 * np.exp(-3 * energy)
    x[rng.choice(512, 8, replace=False)] += rng.uniform(5e3, 5e4, 8)
    return Problem(X, rng.poisson(X @ x).astype(float))


def projector(n, n_angles):
    """Parallel beams through an n x n image; each pixel feeds its two nearest bins."""
    n_bins = int(np.ceil(n * np.sqrt(2))) + 1
    v, u = np.indices((n, n)).reshape(2, -1) - (n - 1) / 2
    angles = np.linspace(0, np.pi, n_angles, endpoint=False)[:, None]
    offset = u * np.cos(angles) + v * np.sin(angles) + (n_bins - 1) / 2
    lower, share = np.divmod(offset, 1)
    rows = (lower + n_bins * np.arange(n_angles)[:, None]).astype(np.int32).ravel()
    columns = np.tile(np.arange(n * n, dtype=np.int32), 2 * n_angles)
    entries = np.r_[1 - share.ravel(), share.ravel()], (np.r_[rows, rows + 1], columns)
    return sparse.csr_array(entries, (n_angles * n_bins, n * n))


def picture(name, n):
    from skimage import data, transform, util

    return transform.resize(util.img_as_float(getattr(data, name)()), (n, n))


def gaussian_psf(sigma):
    profile = np.exp(
        -0.5 * (np.arange(-int(4 * sigma), int(4 * sigma) + 1) / sigma) ** 2
    )
    return np.outer(profile, profile) / profile.sum() ** 2


def tomo(seed=0):
    X = projector(128, 120)
    mean = X @ picture("shepp_logan_phantom", 128).ravel()
    mean *= 1e6 / mean.sum()
    background = 0.1 * mean.mean()
    y = np.random.default_rng(seed).poisson(mean + background)
    return Problem(X, y.astype(float), background)


def blur(seed=0):
    X = Convolution(gaussian_psf(2), (256, 256), "periodic")
    image = picture("camera", 256).ravel()
    y = np.random.default_rng(seed).poisson(X @ (200 * image / image.max()) + 1)
    return Problem(X, y.astype(float), 1.0, accuracy=1e-4)


def many(seed=0):
    data = np.load(DATA / "pcawg.npz")
    return Problem(data["A"].astype(float), data["B"].astype(float))


def gaussian(m, d, field):
    def make(seed=0):
        X, y, x = make_quadratic_inverse(
            m, d, density=1, field=field, random_state=seed
        )
        return Problem(X, y, truth=x)

    return make


PROBLEMS = {
    "tall": tall,
    "wide": wide,
    "unfold": unfold,
    "tomo": tomo,
    "blur": blur,
    "many": many,
    "q-tall": gaussian(30000, 200, "real"),
    "q-square": gaussian(6000, 1000, "real"),
    "q-complex": gaussian(4000, 500, "complex"),
}
