"""The fast parts: each against a plain formula, and Numba's against NumPy's."""

import sys
import tracemalloc

import numpy as np
import pytest
from helpers import numerical_gradient
from imaging.pictures import COUNTS, PSF, error, gaussian, observe
from numpy.testing import assert_allclose
from scipy import ndimage

from skbpge import Deconvolver, deconvolve
from skbpge._imaging import filters, flexure, loops
from skbpge._imaging.blur import Blur
from skbpge._imaging.flexure import Bending, Flexure, Stencil


@pytest.fixture
def compiled():
    pytest.importorskip("numba")
    return loops.loops_for(is_large=True)


def penalties(shape, dtype, rng):
    """Yield the flexure, and quadratic penalties weighted by numbers and by tensors."""
    ndim, stencil = len(shape), Stencil(shape, dtype, (2.0, 1.0, 1.5)[: len(shape)])
    yield Bending(stencil, 0.3)
    yield Bending(stencil, 0.3, rng.random((1, *shape)), 0.7, 0.0)
    tensor = rng.random((ndim * (ndim + 1) // 2, *shape))
    tensor[:ndim] += 2
    yield Bending(stencil, 0.3, tensor, 0.7, 0.0)


def test_the_flexure_matches_its_formula(rng):
    x = 5 * rng.random((6, 7))
    u = np.pad(2 * np.sqrt(3 * (x + 0.3)), 1, "edge")
    down, right = np.diff(u, axis=0)[1:, 1:-1] / 2, np.diff(u, axis=1)[1:-1, 1:]
    bends = (np.diff(u, 2, 0)[:, 1:-1] / 4) ** 2 + np.diff(u, 2, 1)[1:-1] ** 2
    bends += 2 * (np.diff(np.diff(u, axis=0), axis=1)[1:, 1:] / 2) ** 2
    expected = np.sum(np.sqrt(4 * (down**2 + right**2) + bends + 0.06**2) - 0.06)
    assert Flexure(3.0, (2, 1)).value(x) == pytest.approx(expected)


@pytest.mark.parametrize("shape", [(7,), (4, 5), (3, 2, 4)])
def test_gradients_match_differences(shape, rng):
    x = rng.random(shape) - 0.1
    for penalty in penalties(shape, float, rng):
        gradient = np.zeros(shape)
        penalty.evaluate(x, gradient)
        assert_allclose(gradient, numerical_gradient(penalty.evaluate, x), atol=1e-6)


@pytest.mark.parametrize("shape", [(1500,), (30, 41), (9, 10, 11)])
def test_the_compiled_penalty_agrees(compiled, shape, rng):
    x = rng.random(shape, np.float32)
    for penalty in penalties(shape, np.float32, rng):
        gradients, values = np.zeros((2, *shape), np.float32), []
        for module, gradient in zip((loops, compiled), gradients, strict=True):
            penalty.stencil.loops = module
            values += [penalty.evaluate(x, gradient), penalty.evaluate(x)]
        assert_allclose(values, values[0], rtol=1e-5)
        assert_allclose(*gradients, atol=1e-5 * np.abs(gradients).max())


def test_the_compiled_steps_agree(compiled, rng):
    x, y, gradient, diagonal, lower = rng.random((5, 40_000), np.float32)
    for name, arguments in [
        ("descend", (y, gradient, diagonal, 0.5, lower)),
        ("descend", (y, gradient, diagonal, 0.5, lower[:1])),
        ("squared_distance", (x, y, diagonal)),
        ("along", (gradient, x + 1, y)),
    ]:
        results = (getattr(module, name)(*arguments) for module in (loops, compiled))
        assert_allclose(*results, rtol=1e-4)


def test_the_picture_is_the_same_with_numba(compiled, monkeypatch):
    plain = deconvolve(COUNTS, PSF)
    monkeypatch.setattr(flexure, "COMPILED_FROM", 0)
    assert error(deconvolve(COUNTS, PSF), plain) < 2e-3


def test_numba_is_optional_and_only_for_large_arrays(monkeypatch):
    assert loops.loops_for(is_large=False) is loops
    monkeypatch.setitem(sys.modules, "numba", None)
    monkeypatch.delitem(sys.modules, "skbpge._imaging.compiled", raising=False)
    assert loops.loops_for(is_large=True) is loops


@pytest.mark.parametrize(
    ("boundary", "mode"),
    [("extend", "nearest"), ("periodic", "wrap"), ("reflect", "reflect")],
)
@pytest.mark.parametrize("shape", [(11,), (9, 13), (5, 6, 7)])
def test_the_blur_and_its_adjoint(boundary, mode, shape, rng):
    psf, image = rng.random((4, 5, 3)[: len(shape)]), rng.random(shape)
    blur = Blur(psf / psf.sum(), shape, boundary, float, exact=True)
    expected = ndimage.convolve(image, psf / psf.sum(), mode=mode)
    assert_allclose(blur.forward(blur.extend(image)), expected.ravel())
    x = rng.random(blur.grid).ravel()
    assert blur.forward(x) @ image.ravel() == pytest.approx(x @ blur.adjoint(image))


def test_the_margin_does_not_grow_with_empty_wings():
    grids = [Blur(gaussian(2.0, k), (64, 64), "extend", "f").grid for k in (10, 64)]
    assert grids[0] == grids[1]


def test_filters_match_scipy(rng):
    image = rng.random((5, 30))
    expected = ndimage.maximum_filter(image, (9, 15), mode="nearest")
    assert_allclose(filters.dilate(image, (4, 7)), expected)
    offsets = np.arange(-40, 41)
    bell = filters.smooth(1.0 * (offsets == 0), [5.3])
    assert (bell.sum(), bell @ offsets**2) == pytest.approx((1, 5.3**2))


def test_peak_memory_of_a_stack(monkeypatch):
    monkeypatch.setattr("skbpge._imaging.settings.COMPILED_FROM", 0)
    monkeypatch.setattr(loops, "CHUNK", 4096)
    psf = gaussian((1.0, 1.0, 1.0), 2)
    image = observe(np.tile(COUNTS[:, :44], (44, 1, 1)), psf).astype(np.float32)
    deconvolver = Deconvolver(psf).fit(image[:12, :24, :24])
    tracemalloc.start()
    deconvolver.transform(image)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 25 * image.nbytes
