"""The paper's two families of random problems."""

from typing import Any

import numpy as np

from ._checks import as_seed, check_flag, check_integer, check_number, check_option
from ._numeric import Array, abs2

__all__ = ["make_poisson_inverse", "make_quadratic_inverse"]


def make_poisson_inverse(
    n_samples: int = 1000,
    n_features: int = 100,
    *,
    scale: float = 1.0,
    noise: bool = True,
    random_state: Any = None,
) -> tuple[Array, Array, Array]:
    """Make a Poisson inverse problem, with X and x uniform on [0, 1].

    Parameters
    ----------
    n_samples : int, default=1000
        The number of measurements, m.
    n_features : int, default=100
        The number of unknowns, d.
    scale : float, default=1
        A factor on x: more light, and so less relative noise.
    noise : bool, default=True
        Whether y is a Poisson draw, or the mean Xx itself.
    random_state : int, RandomState, Generator or None, default=None
        The seed.

    Returns
    -------
    X : ndarray of shape (m, d)
        The response.
    y : ndarray of shape (m,)
        The counts.
    coef : ndarray of shape (d,)
        The true x.

    Examples
    --------
    >>> from skbpge.datasets import make_poisson_inverse
    >>> X, y, coef = make_poisson_inverse(50, 5, random_state=0)
    >>> X.shape, y.shape, coef.shape
    ((50, 5), (50,), (5,))
    """
    shape = _shape(n_samples, n_features)
    check_number("scale", scale, "(0, inf)")
    check_flag("noise", noise)
    rng = np.random.default_rng(as_seed(random_state))
    X, coef = rng.random(shape), scale * rng.random(n_features)
    mean = X @ coef
    return X, rng.poisson(mean).astype(float) if noise else mean, coef


def make_quadratic_inverse(
    n_samples: int = 1000,
    n_features: int = 100,
    *,
    density: float = 0.05,
    field: str = "real",
    noise: float = 0.0,
    random_state: Any = None,
) -> tuple[Array, Array, Array]:
    """Make a phase retrieval problem, with Gaussian X and a sparse Gaussian x.

    Parameters
    ----------
    n_samples : int, default=1000
        The number of measurements, m.
    n_features : int, default=100
        The number of unknowns, d.
    density : float in (0, 1], default=0.05
        The share of entries of x that are not zero; at least one is not.
    field : {"real", "complex"}, default="real"
        The field of X and x.
    noise : float, default=0
        The standard deviation of Gaussian noise on y, as a share of its mean.
    random_state : int, RandomState, Generator or None, default=None
        The seed.

    Returns
    -------
    X : ndarray of shape (m, d)
        The measurement vectors, as rows.
    y : ndarray of shape (m,)
        The squared magnitudes of Xx, with noise.
    coef : ndarray of shape (d,)
        The true x.

    Examples
    --------
    >>> from skbpge.datasets import make_quadratic_inverse
    >>> X, y, coef = make_quadratic_inverse(200, 100, random_state=0)
    >>> int((coef != 0).sum())
    5
    """
    shape = _shape(n_samples, n_features)
    check_number("density", density, "(0, 1]")
    check_number("noise", noise, "[0, inf)")
    check_option("field", field, ("real", "complex"))
    rng = np.random.default_rng(as_seed(random_state))

    def gaussian(*size: int) -> Array:
        if field == "real":
            return rng.standard_normal(size)
        return (rng.standard_normal(size) + 1j * rng.standard_normal(size)) / np.sqrt(2)

    X, coef = gaussian(*shape), gaussian(n_features)
    coef[rng.permutation(n_features)[max(1, round(density * n_features)) :]] = 0
    y = abs2(X @ coef)
    return X, y + noise * y.mean() * rng.standard_normal(n_samples), coef


def _shape(n_samples: int, n_features: int) -> tuple[int, int]:
    return check_integer("n_samples", n_samples, 1), check_integer(
        "n_features", n_features, 1
    )
