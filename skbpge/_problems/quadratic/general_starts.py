"""Starts for general quadratic forms."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import count

import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from ..._likelihoods import Intensity
from ..._numeric import TINY, Array, abs2, as_real, inner
from ...engine import ElasticNet, minimize
from ..term import Term
from .geometry import geometry
from .loss import QuadraticLoss, QuadraticOptimality
from .measurements import General
from .starts import EVEN, ROUGH_TOL, Start, random_vector, rescaled

BALANCED_ITERATIONS = 100


def general_starts(
    model: General, y: Array, weights: Array, power: Array, rng: np.random.Generator
) -> Iterator[Start]:
    """Yield a spectral start, a flat one, and then random ones."""

    def start(x: Array, typical: Array) -> Start:
        x = rescaled(x, model(x), y, np.sqrt(_even(model, weights, typical) * weights))
        return balanced(model, y, weights, x, typical) or Start(x)

    yield start(_spectral(model, y, weights, power, rng), 1 / power)
    yield start(np.ones(len(power), model.dtype), np.ones(len(power)))
    for _ in count():
        yield start(random_vector(rng, power, model.is_complex), 1 / power)


def balanced(
    model: General, y: Array, weights: Array, x: Array, typical: Array | None = None
) -> Start | None:
    """Fit roughly with the forms weighted to one size; None if they have one already.

    Large forms otherwise drown small ones, as a network's powers do its voltages, and
    lead to wrong minima. ``typical`` is the expected size of each squared unknown.
    """
    even = _even(
        model, weights, abs2(x) + abs2(x).mean() if typical is None else typical
    )
    used = even > 0
    gain = even[used] / weights[used]
    if not used.any() or gain.max() <= EVEN**2 * gain.min():
        return None
    d = len(x)
    loss = QuadraticLoss(model, Intensity(y, even / gain.max()), Term((d,)))
    power = model.column_power(loss.weights)
    live = power > 0
    power[~live] = power.max()
    result = minimize(
        loss,
        x,
        kernel=geometry("auto", loss, power, live),
        optimality=QuadraticOptimality(loss, ElasticNet(), power),
        tol=0.1 * ROUGH_TOL,
        max_iter=BALANCED_ITERATIONS,
    )
    return Start(result.x, result.n_iter * model.cost)


def _even(model: General, weights: Array, typical: Array) -> Array:
    """Return the weights over each form's squared size."""
    forms = model.forms
    sizes = forms.by_matrix(forms.row_power(typical) * typical[forms.row])
    return np.divide(weights, sizes, np.zeros_like(sizes), where=sizes > 0)


def _spectral(
    model: General, y: Array, weights: Array, power: Array, rng: np.random.Generator
) -> Array:
    """Return the top eigenvector of Σ yᵢAᵢ, less what an isotropic signal explains."""
    even, root = _even(model, weights, 1 / power), np.sqrt(power)
    traces = model.forms.traces(1 / power)
    values = even * (y - traces * inner(even * traces, y) / (even @ traces**2 + TINY))

    def unknowns(v: Array) -> Array:
        return np.ascontiguousarray(v.ravel()).view(model.dtype) / root

    def apply(v: Array) -> Array:
        return as_real(model.pull(model.transform(unknowns(v)), values) / root)

    n = model.n_real
    v = rng.standard_normal(n)
    if n <= 20:
        v = np.linalg.eigh([apply(e) for e in np.eye(n)])[1][:, -1]
    elif apply(v).any():
        operator = LinearOperator((n, n), apply, dtype=float)
        with suppress(ArpackNoConvergence):  # a random start will do
            v = eigsh(operator, 1, which="LA", v0=v, tol=1e-3)[1][:, 0]
    return unknowns(v)
