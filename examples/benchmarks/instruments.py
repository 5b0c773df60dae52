"""Phase retrieval as instruments pose it, for the benchmarks and the tests."""

import numpy as np
from scipy import fft, ndimage, sparse
from scipy.sparse.linalg import LinearOperator

from skbpge.operators import QuadraticForms


def windowed_fft(cells, window, n, transform=fft.fft2, inverse=fft.ifft2):
    """Return the operator that transforms ``window * x[cells]``, frame by frame."""

    def forward(x):
        return transform(window * x.ravel()[cells], norm="ortho").ravel()

    def adjoint(v):
        back = (window.conj() * inverse(v.reshape(cells.shape), norm="ortho")).ravel()
        real, imaginary = (
            np.bincount(cells.ravel(), a, n) for a in (back.real, back.imag)
        )
        return real + 1j * imaginary

    return LinearOperator((cells.size, n), forward, adjoint, dtype=complex)


def specimen(n, rng, phase=0.5, grain=2):
    """Return a smooth, complex transmission."""
    a, b = (
        ndimage.gaussian_filter(f, grain, mode="wrap")
        for f in rng.normal(size=(2, n, n))
    )
    return np.exp(0.2 * a / a.std() + 1j * phase * b / b.std())


def ptychography(rng, width=32, step=6, count=11, phase=0.5):
    """Return X, the object, the probe and its cells, for a jittered, periodic scan."""
    n = step * count
    v, u = np.indices((width, width)) - width / 2
    probe = np.exp((v**2 + u**2) * (-18 + 40j) / width**2)
    corners = step * np.indices((count, count)).reshape(2, -1).T
    corners += rng.integers(0, 3, corners.shape)
    rows, columns = ((c[:, None] + np.arange(width)) % n for c in corners.T)
    cells = n * rows[:, :, None] + columns[:, None]
    return (
        windowed_fft(cells, probe, n * n),
        specimen(n, rng, phase).ravel(),
        probe,
        cells,
    )


def fourier_ptychography(data, n=144, defocus=0.0):
    """Return X on the object's centred spectrum, and which of its cells are seen."""
    size, wavelength = data["amplitude"].shape[1], data["wavelength"]
    cell = wavelength / (size * data["pixel"])  # in numerical aperture
    steps = np.rint(fft.fftfreq(size, 1 / size)).astype(int)
    across, down = data["na_xy"].T[:, :, None, None] / cell
    rows, columns = np.rint(down) + steps[:, None], np.rint(across) + steps
    # The window moves by whole cells, but the pupil lies just where the LED puts it.
    square = ((rows - down) ** 2 + (columns - across) ** 2) * cell**2
    pupil = np.exp(2j * np.pi * defocus / wavelength * np.sqrt(1 - square))
    pupil *= square <= data["objective_na"] ** 2
    cells = (n * (rows + n // 2) + columns + n // 2).astype(int)
    seen = np.isin(np.arange(n * n), cells[pupil != 0])
    return windowed_fft(cells, pupil, n * n, fft.ifft2, fft.fft2), seen


def through_focus(data, planes, n=64):
    """Return X on the pupil's field, and the central pixels of some planes."""
    stack = data["stack"].astype(float)
    focus, row, column = np.unravel_index(stack.argmax(), stack.shape)
    frames = stack[
        focus + planes, row - n // 2 : row + n // 2, column - n // 2 : column + n // 2
    ]
    square = np.add.outer(*[fft.fftfreq(n, data["pixel_nm"]) ** 2] * 2)
    inside = square <= (data["na"] / data["wl_nm"]) ** 2
    axial = np.sqrt(np.maximum((data["n"] / data["wl_nm"]) ** 2 - square, 0))
    window = inside * np.exp(2j * np.pi * axial * data["dz_nm"] * planes[:, None, None])
    cells = np.broadcast_to(np.cumsum(inside).reshape(n, n) - 1, window.shape)
    X = windowed_fft(cells, window, inside.sum(), fft.ifft2, fft.fft2)
    return X, fft.ifftshift(frames, axes=(1, 2)).ravel()


def meters(start, end, admittance, n):
    """Return the forms of |V|², P and Q at each bus, and of P and Q into each line."""

    def power(bus, others, values):
        entries = values, (np.full(len(others), bus), others)
        matrix = sparse.coo_array(entries, (n, n))
        return [matrix, 1j * matrix]

    ends, lines = np.r_[start, end], np.r_[admittance, admittance]
    Y = sparse.csr_array(
        (np.r_[lines, -lines], (np.r_[ends, ends], np.r_[ends, end, start])), (n, n)
    )
    forms = [sparse.coo_array(([1.0], ([k], [k])), (n, n)) for k in range(n)]
    for k in range(n):
        row = slice(Y.indptr[k], Y.indptr[k + 1])
        forms += power(k, Y.indices[row], Y.data[row])
    for i, j, line in zip(start, end, admittance, strict=True):
        forms += power(i, [i, j], [line, -line])
    return QuadraticForms(forms)


def grid(data, name, rng, spread=0.3):
    """Return a network's meters, plausible voltages, and each meter's error."""
    bus, branch = data[f"{name}_bus"], data[f"{name}_branch"]
    order, n = np.argsort(bus[:, 0]), len(bus)
    start, end = order[np.searchsorted(bus[order, 0], branch[:, :2].T)]
    admittance = 1 / (branch[:, 2] + 1j * branch[:, 3])
    # Angles and magnitudes are smooth over the network, as random injections make them.
    laplacian = np.eye(n)
    for i, j, sign in (
        (start, start, 1),
        (end, end, 1),
        (start, end, -1),
        (end, start, -1),
    ):
        np.add.at(laplacian, (i, j), sign * np.abs(admittance) * n**0.5)
    a, b = np.linalg.solve(laplacian, rng.normal(size=(n, 2))).T
    a, b = ((v - v.mean()) / np.abs(v - v.mean()).max() for v in (a, b))
    forms = meters(start, end, admittance, n)
    errors = np.where(np.arange(len(forms)) < n, 0.004, 0.01)
    return forms, (1 + 0.05 * a) * np.exp(1j * spread * b), errors
