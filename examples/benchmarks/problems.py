"""The benchmark problems, and the data and machine they run on."""

import os
import platform
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import responses
import scipy
from scipy import sparse
from scipy.special import expit
from sklearn.preprocessing import OneHotEncoder

from skbpge import QuadraticInverseRegressor
from skbpge.datasets import make_poisson_inverse, make_quadratic_inverse
from skbpge.operators import CodedDiffraction, Convolution, ParallelBeam
from skbpge.penalties import Entropy, RelativeDifference, Roughness, TotalVariation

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
    # The true signal of a quadratic problem; with noise, the optimum.
    truth: np.ndarray | None = None
    # The least objective against which an excess is set.
    floor: float = 1e-12
    theta: float = 0.0
    penalty: object = "l1"
    fit_intercept: bool = False


def machine():
    cpu, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists():
        names = [line for line in info.read_text().splitlines() if "model name" in line]
        cpu = names[0].partition(": ")[2] if names else cpu
    return (
        f"{cpu}, {os.cpu_count()} cores, Python {platform.python_version()}, "
        f"NumPy {np.__version__}, SciPy {scipy.__version__}"
    )


def counted(X, x, seed, background=0.0, accuracy=1e-6):
    y = np.random.default_rng(seed).poisson(np.maximum(X @ x, 0) + background)
    return Problem(X, y.astype(float), background, accuracy)


def uniform(m, d, scale, seed, accuracy=1e-6):
    """The paper's problem."""
    X, y, _ = make_poisson_inverse(m, d, scale=scale, random_state=seed)
    return Problem(X, y, accuracy=accuracy)


def peaked(m, d, density, seed, accuracy=1e-6):
    """A response with a few large entries, and a sparse signal, over a background."""
    rng = np.random.default_rng(seed)
    x = rng.exponential(10, d) * (rng.random(d) < density)
    return counted(rng.random((m, d)) ** 6, x, seed, 1.0, accuracy)


def unfold(m, d, seed, width=1.0, edge=None):
    """A detector with a Gaussian peak and a shelf; a continuum with eight lines."""
    rng = np.random.default_rng(seed)
    channel, energy = np.linspace(0, 1, m)[:, None], np.linspace(0.02, 0.98, d)
    sigma = width * (0.004 + 0.012 * np.sqrt(energy))
    peak = np.exp(-0.5 * ((channel - energy) / sigma) ** 2)
    shelf = (
        channel < energy if edge is None else expit((edge * energy - channel) / sigma)
    )
    X = 0.7 * peak / peak.sum(axis=0) + 0.3 * shelf / shelf.sum(axis=0)
    x = 2000 * np.exp(-3 * energy)
    x[rng.choice(d, 8, replace=False)] += rng.uniform(5e3, 5e4, 8)
    return counted(X, x, seed)


def projector(n, n_angles):
    """Return ``ParallelBeam``'s matrix, by rows, for every solver alike."""
    beams = ParallelBeam((n, n), np.linspace(0, 180, n_angles, endpoint=False))
    return sparse.csr_array(beams._as_sparse())


def picture(name, n):
    from skimage import data, transform, util

    return transform.resize(util.img_as_float(getattr(data, name)()), (n, n))


def gaussian_psf(sigma):
    profile = np.exp(
        -0.5 * (np.arange(-int(4 * sigma), int(4 * sigma) + 1) / sigma) ** 2
    )
    return np.outer(profile, profile) / profile.sum() ** 2


def tomo(name, n, n_angles, counts, seed):
    X, x = projector(n, n_angles), picture(name, n).ravel()
    x = x * counts / (X @ x).sum()
    return counted(X, x, seed, 0.1 * counts / X.shape[0])


def moffat_psf(width, stretch):
    """A telescope's: wide wings, stretched along a diagonal, and so not separable."""
    v, u = np.mgrid[-15:16, -15:16] / (2 * width)
    psf = (1 + (u + v) ** 2 / (2 * stretch) + (u - v) ** 2 * stretch / 2) ** -3.0
    return psf / psf.sum()


def blur(name, n, psf, boundary, peak, seed):
    X = Convolution(psf, (n, n), boundary)
    if name == "stars":
        rng, d = np.random.default_rng(seed), X.shape[1]
        image = (rng.random(d) < 0.005) * 10 ** rng.uniform(-2, 0, d)
    else:
        image = picture(name, X.input_shape[0]).ravel()
    return counted(X, peak * image / image.max(), seed, 1.0, 1e-4)


def unknown_sky(strength, *arguments):
    """A blur over a sky that is fitted too, with l1 in units of the slopes' noise."""
    problem, psf, seed = blur(*arguments), arguments[2], arguments[-1]
    rng = np.random.default_rng(seed)
    sky = responses.between(rng, 0.03, 3) * problem.y.mean()
    y = problem.y + rng.poisson(sky, len(problem.y))
    theta = strength * (np.sum(psf**2) / y.mean()) ** 0.5
    return replace(problem, y=y, background=0.0, theta=theta, fit_intercept=True)


def dim(kind, m, d, mean, seed):
    """Under one count for each row, a tenth of them from the background."""
    rng = np.random.default_rng(seed)
    if kind == "scan":  # of m² pixels, from d views
        X, x = projector(m, d), picture("coins", m).ravel()
    elif kind == "sparse":
        X = sparse.random_array((m, d), density=30 / d, format="csr", rng=rng)
        x = rng.exponential(1, d) ** 2
    else:
        X, x = rng.random((m, d)) ** 3, rng.exponential(1, d) ** 2
    return counted(X, 0.9 * mean * x / (X @ x).mean(), seed, 0.1 * mean)


def table(m, levels, seed):
    """Counts that add up over factors, some of whose levels are rare."""
    rng = np.random.default_rng(seed)
    codes = (rng.random((m, len(levels))) ** 2 * levels).astype(int)
    X = sparse.csr_array(OneHotEncoder().fit_transform(codes))
    return counted(X, rng.exponential(2, X.shape[1]), seed, 0.1)


def tumours():
    data = np.load(DATA / "pcawg.npz")
    return Problem(data["A"].astype(float), data["B"].astype(float))


def decays(k, seed, photons=300):
    """A lifetime image: five exponentials in 24 time bins."""
    rng = np.random.default_rng(seed)
    X = np.exp(-np.linspace(0, 10, 24)[:, None] / np.geomspace(0.3, 6, 5))
    x = rng.dirichlet(np.ones(5), k).T * rng.uniform(0.3, 2, k) * photons
    return counted(X / X.sum(axis=0), x, seed)


def dyes(k, seed):
    """A spectral image: twelve dyes in 64 channels, most absent in each pixel."""
    rng = np.random.default_rng(seed)
    offsets = np.linspace(0, 1, 64)[:, None] - np.linspace(0.1, 0.8, 12)
    X = np.exp(-0.5 * (offsets / np.where(offsets < 0, 0.04, 0.1)) ** 2)
    x = rng.exponential(30, (12, k)) * (rng.random((12, k)) < 0.3)
    return counted(X, x, seed, 0.5)


def shaped(shape, m, d, k, seed, width=1.0):
    """A random response and k spectra, with 1 to 10,000 counts a row."""
    rng = np.random.default_rng(seed)
    X = responses.response(shape, m, d, rng, width)
    x = responses.spectra(d, k, rng).squeeze()
    x *= responses.between(rng, 1, 1e4) / (X @ x).mean()
    problem = counted(X, x, seed, float(rng.integers(2)))
    return replace(problem, floor=1.0) if d > m else problem  # which may fit exactly


def penalised(kind, strength, *arguments):
    """One such spectrum, under a penalty of some share of a column's sum."""
    problem = shaped(*arguments)
    X, y = problem.X, problem.y
    smoothing = 0.02 * y.sum() / X.sum()
    penalty = kind() if kind is Entropy else kind((X.shape[1],), smoothing=smoothing)
    return replace(problem, theta=strength * X.sum(axis=0).mean(), penalty=penalty)


def imaged(kind, strength, response, name, n, counts, seed):
    """A picture under a penalty, with θ in units of its noise and counts a row."""
    rng = np.random.default_rng(seed)
    if response == "masks":
        X = 1.0 * (rng.random((int(n * n * rng.uniform(0.1, 0.5)), n * n)) < 0.5)
    elif response == "binned":
        lags = np.arange(0, n, 2)[:, None] + 0.5 - np.arange(n)
        rows = sparse.csr_array(np.maximum(3 - np.abs(lags), 0))
        X = sparse.kron(rows, rows, "csr")
    else:
        X = Convolution(gaussian_psf(rng.uniform(1, 2.5)), (n, n), response)
    x, sums = picture(name, n).ravel(), X.T @ np.ones(X.shape[0])
    x *= counts / (X @ x).mean()
    g = kind() if kind is Entropy else kind((n, n), smoothing=0.02 * x.mean())
    theta = strength * (sums.mean() / x.mean()) ** 0.5
    return replace(counted(X, x, seed, 0.01 * counts), theta=theta, penalty=g)


def gaussian(m, d, field, seed, density=1):
    X, y, x = make_quadratic_inverse(
        m, d, density=density, field=field, random_state=seed
    )
    return Problem(X, y, truth=x)


def scattered(m, d, field, seed, length):
    """Sparse Gaussian rows, with about so many entries each."""
    rng, parts = np.random.default_rng(seed), 1 + (field == "complex")

    def draw(size):
        return rng.standard_normal(parts * size).view(complex if parts > 1 else float)

    X = sparse.random_array(
        (m, d), density=length / d, dtype=draw(0).dtype, rng=rng, data_sampler=draw
    )
    X, x = X.tocsr() * (d / length / parts) ** 0.5, draw(d)
    return Problem(X, np.abs(X @ x) ** 2, truth=x)


def coded(count, name, n, is_octanary, photons, seed):
    """A complex picture behind random masks; exact, or with so many photons a pixel."""
    rng, shape = np.random.default_rng(seed), (count, n, n)
    masks = np.exp(2j * np.pi * rng.random(shape))
    if is_octanary:
        sizes = np.where(rng.random(shape) < 0.8, 0.5, 3.0) ** 0.5
        masks = sizes * 1j ** rng.integers(4, size=shape)
    X = CodedDiffraction(n * masks)  # entries of mean square 1, as the peer assumes
    x = (picture(name, n) * np.exp(3j * picture("moon", n))).ravel()
    clean = Problem(X, np.abs(X @ x) ** 2, truth=x)
    return with_photons(clean, photons, seed) if photons else clean


def noisy(m, d, field, photons, seed, length=None):
    """Gaussian rows, dense or of some length, with so many photons each on average."""
    shape = m, d, field, seed
    clean = scattered(*shape, length) if length else gaussian(*shape)
    return with_photons(clean, photons, seed)


def with_photons(clean, photons, seed):
    y = 1.0 * np.random.default_rng(seed).poisson(photons * clean.y / clean.y.mean())
    optimum = QuadraticInverseRegressor(tol=1e-9).fit(clean.X, y).coef_
    return Problem(clean.X, y, accuracy=1e-4, truth=optimum)


# Three unlike instances of each problem: a function, and its arguments.
INSTANCES = {
    "tall": [
        (uniform, 10000, 200, 100, 0),
        (peaked, 40000, 60, 0.7, 1),
        (uniform, 5000, 400, 1000, 2),
    ],
    "wide": [
        (uniform, 1000, 5000, 1, 0, 1e-4),
        (peaked, 500, 8000, 0.01, 1, 1e-4),
        (uniform, 1500, 3000, 10, 2, 1e-4),
    ],
    "unfold": [
        (unfold, 1024, 512, 0),
        (unfold, 1024, 512, 1, 1.0, 0.7),
        (unfold, 2048, 700, 2, 2.0),
    ],
    "tomo": [
        (tomo, "shepp_logan_phantom", 128, 120, 1e6, 0),
        (tomo, "camera", 96, 90, 3e5, 1),
        (tomo, "shepp_logan_phantom", 160, 150, 1e7, 2),
    ],
    "blur": [
        (blur, "camera", 256, gaussian_psf(2), "periodic", 200, 0),
        (blur, "stars", 256, gaussian_psf(2), "periodic", 3e4, 1),
        (blur, "coins", 160, gaussian_psf(1.3), "periodic", 3000, 2),
    ],
    "many": [(tumours,), (decays, 5000, 1), (dyes, 3000, 2)],
    "q-tall": [
        (gaussian, 30000, 200, "real", 0),
        (gaussian, 100000, 50, "real", 1),
        (gaussian, 12000, 400, "real", 2, 0.1),
    ],
    "q-square": [
        (gaussian, 6000, 1000, "real", 0),
        (gaussian, 3000, 700, "real", 1),
        (gaussian, 8000, 1500, "real", 2, 0.1),
    ],
    "q-complex": [
        (gaussian, 4000, 500, "complex", 0),
        (gaussian, 2000, 300, "complex", 1),
        (gaussian, 12000, 600, "complex", 2, 0.1),
    ],
}
# Sizes outside the race, picked mostly for being easy for L-BFGS-B.
OTHERS = [
    (peaked, 60000, 40, 0.7, 11),
    (peaked, 10000, 200, 0.3, 12),
    (uniform, 100000, 30, 100, 13),
    (peaked, 20000, 120, 0.1, 14),
    (peaked, 30000, 80, 0.7, 15),
    (uniform, 50000, 20, 1, 16),
    (uniform, 8000, 300, 30, 17),
    (uniform, 20000, 100, 300, 18),
    (gaussian, 1500, 200, "complex", 19),
    (gaussian, 50000, 100, "real", 20),
    (gaussian, 4000, 800, "real", 21),
    (tomo, "coins", 112, 100, 1e6, 22),
]
# Photon-limited data, where most rows have no counts.
DIM = [
    (dim, "dense", 80000, 40, 0.1, 31),
    (dim, "dense", 12000, 300, 0.5, 32),
    (dim, "sparse", 150000, 2000, 0.08, 33),
    (dim, "sparse", 60000, 1000, 0.4, 34),
    (dim, "scan", 144, 180, 0.1, 35),
    (dim, "scan", 96, 100, 0.4, 36),
]
# Kinds that the race lacks.
FURTHER = {
    "table": [
        (table, 120000, (4, 30, 900), 41),
        (table, 30000, (2, 7, 12, 60, 250), 42),
        (table, 70000, (2500, 40, 6), 43),
    ],
    "small": [
        (tomo, "camera", 30, 44, 1e5, 44),
        (tomo, "shepp_logan_phantom", 36, 50, 4e5, 45),
        (tomo, "coins", 42, 56, 1e5, 46),
    ],
    "noisy": [
        (noisy, 40000, 150, "real", 200, 47),
        (noisy, 7000, 900, "real", 2000, 48),
        (noisy, 5000, 450, "complex", 50, 49),
        (noisy, 15000, 200, "complex", 500, 50),
        (noisy, 8000, 500, "real", 4, 51),
        (noisy, 2500, 450, "complex", 1000, 52),
    ],
    "q-sparse": [
        (scattered, 25000, 1800, "real", 53, 35),
        (scattered, 16000, 700, "complex", 54, 24),
        (scattered, 70000, 2500, "real", 55, 15),
        (noisy, 25000, 1200, "real", 150, 56, 45),
        (noisy, 30000, 900, "complex", 40, 57, 25),
        (noisy, 80000, 600, "real", 500, 58, 30),
    ],
}


def drawn(seed):
    """Return random blurs, responses, and sizes where the race is closest."""
    rng = np.random.default_rng(seed)
    between = partial(responses.between, rng)
    tall, quadratic = [], []
    for k, own in enumerate(rng.integers(2**31, size=12).tolist()):
        d = int(between(15, 450))
        m = max(int(between(1e6, 5e6) / d), 10 * d)
        kind = (uniform, between(1, 1000)) if k % 2 else (peaked, rng.uniform(0.1, 0.9))
        tall.append((kind[0], m, d, kind[1], own))
        n = int(between(100, 1000))  # real unknowns
        unknowns = (n // 2, "complex") if k % 2 else (n, "real")
        quadratic.append((gaussian, int(n * between(3, 15)), *unknowns, own))
    blurs, scenes = [], ("camera", "stars", "coins", "shepp_logan_phantom")
    for k, own in enumerate(rng.integers(2**31, size=18).tolist()):
        width, boundary = between(0.8, 3), ("periodic", "reflect", "extend")[k % 3]
        psf = moffat_psf(width, between(1, 2)) if k % 2 else gaussian_psf(width)
        frame = rng.choice(scenes), int(between(64, 256))
        blurs.append((blur, *frame, psf, boundary, between(100, 3e4), own))
    shapes, columns = [], []
    for k, own in enumerate(rng.integers(2**31, size=24).tolist()):
        shape, aspect = responses.SHAPES[k % 6], between(2, 50)
        d = int((between(3e5, 5e6) / aspect) ** 0.5)
        shapes.append((shaped, shape, int(aspect * d), d, 1, own))
        m = int(between(2, 12) * (d := int(between(4, 400))))
        columns.append((shaped, shape, m, d, min(max(10**6 // (m * d), 32), 1000), own))
    fine, smooth = [], []
    for k, own in enumerate(rng.integers(2**31, size=24).tolist()):
        m, aspect = int(between(20, 600)), between(2, 30)
        d, shape = min(int(aspect * m), 5000), responses.SHAPES[k % 6]
        fine.append((shaped, shape, m, d, 1, own, between(1, 10) * d / m))
        d, aspect = int(between(50, 3000)), between(0.3, 20)
        m, shape = min(max(int(d / aspect), 16), 1500), responses.SHAPES[k % 3]
        kind = (Roughness, TotalVariation, RelativeDifference, Entropy)[k % 4]
        frame = shape, m, d, 1, own, between(1, 30) * max(d / m, 1)
        smooth.append((penalised, kind, between(1e-3, 3), *frame))
    images = []
    for k, own in enumerate(rng.integers(2**31, size=24).tolist()):
        kind = (Roughness, TotalVariation, RelativeDifference, Entropy)[k % 4]
        response = ("reflect", "periodic", "binned", "masks", "reflect", "binned")[
            k // 4
        ]
        n = int(between(40, 64) if response == "masks" else between(64, 256))
        frame = response, rng.choice(["camera", "coins", "shepp_logan_phantom"]), n
        images.append((imaged, kind, between(0.01, 3), *frame, between(1, 1e4), own))
    masked = []
    for k, own in enumerate(rng.integers(2**31, size=18).tolist()):
        frame = rng.choice(["camera", "coins", "shepp_logan_phantom"])
        light = between(10, 3000) if k % 3 else 0
        sizes = int(between(4, 13)), frame, int(between(32, 200))
        masked.append((coded, *sizes, k % 2, light, own))
    skies = [
        (unknown_sky, between(0.03, 5) * (k % 4 > 1), *row[1:])
        for k, row in enumerate(blurs)
    ]
    kinds = {"drawn": tall, "q-drawn": quadratic, "blurs": blurs, "sky": skies}
    kinds |= {"fine": fine, "penalised": smooth, "images": images, "coded": masked}
    return {**kinds, "shapes": shapes, "columns": columns}


def problems(seed):
    """Return the makers of each problem's instances; ``seed`` draws the random ones."""
    kinds = {**INSTANCES, **FURTHER, "others": OTHERS, "dim": DIM, **drawn(seed)}
    return {name: [partial(*row) for row in rows] for name, rows in kinds.items()}
