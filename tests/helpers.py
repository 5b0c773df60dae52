"""Independent references: nothing here uses the package's own formulae."""

import numpy as np
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator
from scipy.special import kl_div

from skbpge import align_phase
from skbpge.datasets import make_quadratic_inverse
from skbpge.engine import Convex

IGNORE_CONVERGENCE = "ignore::sklearn.exceptions.ConvergenceWarning"


def error(estimate, truth):
    return np.linalg.norm(align_phase(estimate, truth) - truth) / np.linalg.norm(truth)


def poisson_optimum(X, y, weights=1.0, background=0.0, l1=0.0, l2=0.0, smooth=None):
    """Return the optimal objective and x, by L-BFGS-B.

    ``smooth(x)`` gives the value and the gradient of a further term.
    """

    def function(x):
        mean = np.maximum(X @ x + background, 1e-100)
        value = np.sum(weights * kl_div(y, mean)) + np.sum(l1 * x + 0.5 * l2 * x * x)
        more, slope = smooth(x) if smooth else (0.0, 0.0)
        return value + more, X.T @ (weights * (1 - y / mean)) + l1 + l2 * x + slope

    d = X.shape[1]
    result = minimize(
        function,
        np.full(d, y.sum() / X.sum()),
        jac=True,
        method="L-BFGS-B",
        bounds=[(1e-12, None)] * d,
        options={"ftol": 0, "gtol": 1e-11, "maxiter": 20000, "maxfun": 20000},
    )
    return result.fun, result.x


def blurred_waves(X):
    """Return a blur, and its counts of a bright smooth scene over a background of 2."""
    waves = np.sin(np.indices(X.input_shape) / 5).prod(axis=0)
    mean = X @ (200 + 120 * waves).ravel() + 2
    return X, np.random.default_rng(0).poisson(mean).astype(float)


def noisy(m, d, field="real", photons=100, spread=0.0):
    """Return Gaussian rows, their intensities with photon noise, and the signal.

    ``spread`` is the deviation of the logarithm of the rows' lengths.
    """
    X, y, x = make_quadratic_inverse(m, d, density=1, field=field, random_state=0)
    rng = np.random.default_rng(0)
    if spread:
        X = X * np.exp(spread * rng.standard_normal((m, 1)))
        y = np.abs(X @ x) ** 2
    gain = photons / y.mean()
    return X, rng.poisson(gain * y) / gain, x


def numerical_gradient(function, x, step=1e-6):
    def along(direction):
        direction = step * direction.reshape(x.shape)
        return (function(x + direction) - function(x - direction)) / (2 * step)

    gradient = np.array([along(e) for e in np.eye(x.size)])
    if np.iscomplexobj(x):
        gradient = gradient + 1j * np.array([along(1j * e) for e in np.eye(x.size)])
    return gradient.reshape(x.shape)


class Counted(LinearOperator):
    """A matrix as an operator that counts its products."""

    def __init__(self, matrix):
        super().__init__(matrix.dtype, matrix.shape)
        self.matrix, self.forwards, self.adjoints = matrix, 0, 0

    def _matvec(self, x):
        self.forwards += 1
        return self.matrix @ x

    def _rmatvec(self, v):
        self.adjoints += 1
        return self.matrix.conj().T @ v


class Box(Convex):
    def __init__(self, lower, upper):
        self.lower, self.upper = lower, upper

    def value(self, x):
        return 0.0 if ((self.lower <= x) & (x <= self.upper)).all() else np.inf

    def prox(self, v, step):
        return np.clip(v, self.lower, self.upper)


class WeightedL1(Convex):
    def __init__(self, weights):
        self.weights = weights

    def value(self, x):
        return self.weights @ np.abs(x)

    def prox(self, v, step):
        size = np.maximum(np.abs(v), 1e-300)
        return v / size * np.maximum(size - step * self.weights, 0)


def paper(gradient, prox, distance, inside, x0, size, mu, rho, beta0, eta, steps):
    """Algorithms 1 and 2 as printed. Returns the iterates and each β."""
    previous, x, iterates, betas = x0, x0, [], []
    for k in range(steps):
        lam = size[min(k, len(size) - 1)] if np.ndim(size) else size
        C = (1 / lam) / (1 / lam + mu)
        beta = beta0 if rho else 0.0
        while not (
            inside(y := x + beta * (x - previous))
            and distance(x, y) <= rho * C * distance(previous, x)
        ):
            beta *= eta
        previous, x = x, prox(y, gradient(y), lam)
        iterates.append(x)
        betas.append(beta)
    return np.array(iterates), np.array(betas)


def soft(v, t):
    return np.sign(v) * np.maximum(np.abs(v) - t, 0)


def paper_poisson(A, b, x0, theta=0.0, scale=1.0, **settings):
    return paper(
        lambda x: A.T @ (1 - b / (A @ x)),
        lambda y, g, lam: y / (1 + lam * y * (g + theta)),
        lambda x, y: np.sum(x / y - np.log(x / y) - 1),
        lambda x: (x > 0).all(),
        x0,
        scale / b.sum(),
        0.0,
        **settings,
    )


def paper_quadratic(matrices, b, x0, theta=0.0, scale=1.0, **settings):
    norms = np.array([np.linalg.norm(A, 2) for A in matrices])

    def h(x):
        return 0.25 * (x @ x) ** 2 + 0.5 * x @ x

    def prox(y, g, lam):
        v = soft((y @ y + 1) * y - lam * g, lam * theta)
        roots = np.roots([v @ v, 0, 1, -1])
        return roots[np.argmin(np.abs(roots.imag))].real * v

    return paper(
        lambda x: (matrices @ x @ x - b) @ (matrices @ x),
        prox,
        lambda x, y: h(x) - h(y) - (y @ y + 1) * y @ (x - y),
        lambda x: True,
        x0,
        scale / np.sum(3 * norms**2 + norms * np.abs(b)),
        np.sum(norms * np.abs(b)),
        **settings,
    )


def tilted(half, width):
    """A PSF with wings, which is neither symmetric nor an outer product."""
    v, u = np.mgrid[-half : half + 1, -half + 1 : half + 1] / (2 * width)
    psf = (1 + u * u + v * v + 0.7 * u * v) ** -3.0 * (1 + 0.3 * np.tanh(u))
    return psf / psf.sum()
