"""The peers of the race, each as an expert would set it up.

A peer is ``peer(problem, finish)``. It calls ``finish(measure)`` with its objective
(Poisson) or its iterate (quadratic) as often as it can, and is stopped by the
exception that this raises once it is accurate enough or out of time.
"""

import warnings
from functools import partial
from itertools import islice

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.sparse.linalg import LinearOperator
from scipy.special import kl_div

from skbpge.penalties import Entropy

NEVER_STOP = {"ftol": 0, "gtol": 0, "maxiter": 10**7, "maxfun": 10**7}


def products(X, fit_intercept=False):
    """Return the products with X, and with a last column of ones if asked."""
    if fit_intercept:
        forward, adjoint = products(X)
        return lambda x: forward(x[:-1]) + x[-1], lambda v: np.r_[adjoint(v), v.sum()]
    if isinstance(X, LinearOperator):
        return X.matvec, X.rmatvec
    return X.dot, X.T.dot


class Deviance:
    def __init__(self, problem):
        self.forward, self.adjoint = products(problem.X, problem.fit_intercept)
        self.y, self.background = problem.y, problem.background
        self.divisor = np.where(self.y > 0, self.y, 1.0)
        self.total = self.y.sum()
        self.sums = self.adjoint(np.ones(len(self.y)))
        signal = self.total - self.background * len(self.y)
        self.start = signal / len(self.sums) / self.sums  # equal flux in each column

    def __call__(self, x):
        """Return the objective, and the back-projected ratio of counts to mean."""
        mean = np.maximum(self.forward(x) + self.background, 1e-12)
        value = (mean - self.y).sum() - (self.y * np.log(mean / self.divisor)).sum()
        return value, self.adjoint(self.y / mean)


def penalty_of(problem, deviance):
    """Return the function that gives the penalty's value and gradient."""
    if problem.penalty == "l1":
        is_paid = np.arange(len(deviance.sums)) < problem.X.shape[1]
        return lambda x: (x[is_paid].sum(), is_paid)
    if not isinstance(problem.penalty, Entropy):
        return problem.penalty._value_and_gradient
    signal = deviance.total - problem.background * len(problem.y)
    p = max(signal, 0.01 * deviance.total) / deviance.sums.sum()
    return lambda x: (kl_div(x, p).sum(), np.log(np.maximum(x / p, 1e-30)))


def lbfgsb(problem, finish):
    deviance = Deviance(problem)
    start, sums = deviance.start, deviance.sums
    if problem.theta:  # which would charge for any pattern
        start = np.full(len(sums), start @ sums / sums.sum())
    scale = np.sqrt(start / sums)  # EM's metric at the start
    penalty = problem.theta and penalty_of(problem, deviance)

    def function(u):
        value, back = deviance(scale * u)
        if penalty:
            more, slope = penalty(scale * u)
            value, back = value + problem.theta * more, back - problem.theta * slope
        finish(value)
        return value, scale * (sums - back)

    u0, bounds = start / scale, Bounds(0, np.inf)
    minimize(
        function, u0, jac=True, method="L-BFGS-B", bounds=bounds, options=NEVER_STOP
    )


def mlem(problem, finish):
    deviance = Deviance(problem)
    x = deviance.start
    while True:
        value, back = deviance(x)
        finish(value)
        x = x * back / deviance.sums


def vectorised_em(X, Y, background=0.0):
    """Yield EM's iterates for all the columns at once."""
    sums = X.sum(axis=0)[:, None]
    x = np.ones((len(sums), 1)) * Y.sum(axis=0) / sums.sum()
    while True:
        x *= X.T @ (Y / np.maximum(X @ x + background, 1e-300)) / sums
        yield x


def batch_em(problem, finish):
    """Its objective is checked every fiftieth step, so that checking costs little."""
    X, Y, known = problem.X, problem.y, problem.background
    for x in islice(vectorised_em(X, Y, known), 0, None, 50):
        finish(kl_div(Y, X @ x + known).sum(axis=0))


def glum(problem, finish):
    """An identity-link Poisson model; it has no callback, so its tolerance falls."""
    from glum import GeneralizedLinearRegressor

    deviance = Deviance(problem)
    model = GeneralizedLinearRegressor(
        family="poisson",
        link="identity",
        alpha=0,
        fit_intercept=False,
        lower_bounds=np.zeros(len(deviance.start)),
        start_params=deviance.start,
        warm_start=True,
        max_iter=3,
        gradient_tol=1e-14,
    )
    for _ in range(30):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model.fit(problem.X, problem.y)
        finish(deviance(model.coef_)[0])


def accbpg(problem, finish):
    import accbpg as package

    deviance = Deviance(problem)

    class Loss(package.RSmoothFunction):
        def func_grad(self, x, flag=2):
            value, back = deviance(x)
            finish(value)
            gradient = deviance.sums - back
            return (value, gradient, (value, gradient))[flag]

        def __call__(self, x):
            return self.func_grad(x, 0)

        def gradient(self, x):
            return self.func_grad(x, 1)

    kernel = package.BurgEntropy()
    package.ABPG_gain(
        Loss(), kernel, deviance.total, deviance.start, 2, 10**6, verbose=False
    )


def adjoint_times(X, v):
    """Return Xᴴv, without a copy of X."""
    return X.rmatvec(v) if isinstance(X, LinearOperator) else (v.conj() @ X).conj()


def spectral_start(X, y):
    """A few Lanczos steps on the optimally weighted covariance."""
    m, d = X.shape
    weights = np.maximum(1 - y.mean() / y, -5)
    basis = [np.random.default_rng(0).standard_normal(d).astype(X.dtype)]
    basis[0] /= np.linalg.norm(basis[0])
    images = []
    for _ in range(int(np.clip(100 * d / m, 6, 60))):
        images.append(adjoint_times(X, weights * (X @ basis[-1])))
        Q = np.array(basis)
        v = images[-1] - (Q.conj() @ images[-1]) @ Q
        basis.append(v / np.linalg.norm(v))
    v = np.linalg.eigh(Q.conj() @ np.array(images).T)[1][:, -1] @ Q
    return v * np.sqrt(y.mean())


def lbfgsb_quadratic(problem, finish, amplitude=False):
    """Fit the intensities, or smoothed amplitudes: without noise, the same x."""
    X, y = problem.X, problem.y
    x0, target = spectral_start(X, y), np.sqrt(2 * y)
    # This scale makes the Hessian about the identity.
    scale = 1 / np.sqrt(len(y) / 2 if amplitude else 2 * y.sum())

    def function(u):
        x = scale * u.view(X.dtype)
        finish(x)
        z = X @ x
        q = (z * z.conj()).real
        if amplitude:
            root = np.sqrt(q + y)
            value, slope = 0.5 * ((root - target) ** 2).sum(), 1 - target / root
        else:
            value, slope = 0.25 * ((q - y) ** 2).sum(), q - y
        return value, scale * adjoint_times(X, slope * z).view(float)

    u0 = x0.view(float) / scale
    minimize(function, u0, jac=True, method="L-BFGS-B", options=NEVER_STOP)


def solvephase(problem, finish):
    import solvephase as package

    package.wirtinger(
        package.MatrixOperator(problem.X, backend=package.get_backend("cpu", "double")),
        problem.y,
        method="lbfgs",
        init=spectral_start(problem.X, problem.y),
        tol=0,
        check_every=1,
        callback=lambda iteration, x, residual: finish(x),
    )


def peers_for(problem):
    if problem.truth is not None:
        return {
            "L-BFGS-B": lbfgsb_quadratic,
            "L-BFGS-B on amplitudes": partial(lbfgsb_quadratic, amplitude=True),
            "solvephase": solvephase,
        }
    if problem.theta:
        return {"L-BFGS-B": lbfgsb}
    peers = {"L-BFGS-B": lbfgsb, "MLEM": mlem, "accbpg": accbpg}
    if problem.y.ndim == 2:
        return {"L-BFGS-B": lbfgsb, "vectorised EM": batch_em}
    # glum needs a stored X with a small Hessian.
    if isinstance(problem.X, np.ndarray) and problem.X.shape[1] <= 1000:
        peers["glum"] = glum
    return peers
