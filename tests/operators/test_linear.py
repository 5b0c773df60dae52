import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, signal
from scipy.sparse.linalg import aslinearoperator

from skbpge.operators import CodedDiffraction, Convolution, as_design

RNG = np.random.default_rng(0)
BOUNDARIES = ["extend", "periodic", "reflect"]
# Odd, even, lopsided and larger-than-image PSFs; fast and slow image sizes.
SHAPES = [
    ((8,), (3,)),
    ((7,), (4,)),
    ((3,), (8,)),
    ((6, 7), (2, 5)),
    ((4, 3, 5), (3, 4, 1)),
]
OPERATORS = [
    *(Convolution(RNG.random(k), n, b) for n, k in SHAPES for b in BOUNDARIES),
    CodedDiffraction(np.exp(1j * RNG.random((3, 4, 5)))),
    as_design(aslinearoperator(RNG.random((6, 4)))),
]


@pytest.mark.parametrize("rows", [slice(None), [2, 0, 2]])
@pytest.mark.parametrize("operator", OPERATORS)
def test_adjoint(operator, rows, rng):
    X = operator[rows]
    v, x = (rng.standard_normal(2 * n).view(complex) for n in X.shape)
    assert np.vdot(v, X @ x) == pytest.approx(np.vdot(X.H @ v, x), rel=1e-11)


@pytest.mark.parametrize("operator", OPERATORS)
def test_rows_survive_pickling(operator, rng):
    x, mask = rng.random(operator.shape[1]), np.arange(operator.shape[0]) % 2 == 0
    subset = pickle.loads(pickle.dumps(operator[mask, ...]))
    assert_allclose(subset @ x, (operator @ x)[mask])
    assert subset.input_shape == operator.input_shape


@pytest.mark.parametrize(("boundary", "mode"), [("periodic", "wrap"), ("reflect",) * 2])
@pytest.mark.parametrize(("shape", "psf_shape"), SHAPES)
def test_convolution_matches_ndimage(shape, psf_shape, boundary, mode, rng):
    x, psf = rng.random(shape), rng.random(psf_shape)
    expected = ndimage.convolve(x, psf, mode=mode)
    assert_allclose(Convolution(psf, shape, boundary) @ x.ravel(), expected.ravel())


@pytest.mark.parametrize(("shape", "psf_shape"), SHAPES)
def test_extended_convolution_and_its_crop(shape, psf_shape, rng):
    psf = rng.random(psf_shape)
    X = Convolution(psf, shape)
    scene = rng.random(X.input_shape)
    blurred = (X @ scene.ravel()).reshape(shape)
    assert_allclose(blurred, signal.convolve(scene, psf, "valid"))
    assert_allclose(blurred, X.crop(ndimage.convolve(scene, psf)))


def test_float32_is_kept():
    X = Convolution(np.ones(3, np.float32), (9,), "reflect")
    x = np.ones(9, np.float32)
    assert X.dtype == (X @ x).dtype == (X.H @ x).dtype == np.float32


def test_coded_diffraction_is_a_unitary_fft_of_each_masked_signal(rng):
    masks, x = rng.random((2, 3, 4)), rng.random((3, 4))
    expected = [np.fft.fft2(mask * x) / np.sqrt(12) for mask in masks]
    assert_allclose(CodedDiffraction(masks) @ x.ravel(), np.ravel(expected))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Convolution([1, np.nan], (4,)), "psf contains NaN"),
        (lambda: Convolution([1, 2], (4, 4)), "one axis for each"),
        (lambda: Convolution([1], (0,)), "shape must be"),
        (lambda: Convolution([1], (4,), "zero"), "boundary must be"),
        (lambda: Convolution([1, 2], (4,)).crop(np.ones(4)), "5 entries"),
        (lambda: CodedDiffraction([1, 2]), "masks must have"),
        (lambda: as_design("text"), "operator must have"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()
