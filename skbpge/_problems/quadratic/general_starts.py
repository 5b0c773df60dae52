"""Starts for general quadratic forms."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import count

import numpy as np
from scipy.linalg import eig
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from ..._likelihoods import Intensity
from ..._numeric import TINY, Array, abs2, as_real, inner
from ...engine import ElasticNet, Point, minimize
from ..base import Settings
from ..newton import CHEAP_UNKNOWNS
from ..term import Term
from .frame import EVEN_NORMS, Start, random_vector, rescaled
from .geometry import geometry
from .loss import QuadraticLoss, QuadraticOptimality
from .measurements import General
from .rough import ROUGH_TOL, TRIAL


def general_starts(
    model: General, y: Array, weights: Array, power: Array, rng: np.random.Generator
) -> Iterator[Start]:
    """Yield a spectral start and a flat one, and then random ones."""

    def start(x: Array, typical: Array) -> Start:
        x = rescaled(x, model(x), y, np.sqrt(evened(model, weights, typical) * weights))
        even = balance(model, weights, typical)
        return Start(x) if even is None else roughly_fitted(model, y, even, x)

    flat = np.ones(len(power), model.dtype), np.ones(len(power))
    if model.forms.is_sparse:  # as a network's are, whose voltages are all near one
        yield start(*flat)
    yield start(_spectral(model, y, weights, power, rng), 1 / power)
    if not model.forms.is_sparse:
        yield start(*flat)
    for _ in count():
        yield start(random_vector(rng, power, model.is_complex), 1 / power)


def balance(model: General, weights: Array, typical: Array) -> Array | None:
    """Return weights that give the forms one size; None if they have one already.

    Large forms otherwise drown small ones, as a network's powers do its voltages, and
    lead to wrong minima. ``typical`` is the expected size of each squared unknown.
    """
    even = evened(model, weights, typical)
    used = even > 0
    gain = even[used] / weights[used]
    if not used.any() or gain.max() <= EVEN_NORMS**2 * gain.min():
        return None
    return even / gain.max()


def roughly_fitted(model: General, y: Array, weights: Array, x: Array) -> Start:
    """Return where a short fit from x ends."""
    loss = QuadraticLoss(model, Intensity(y, weights), Term((len(x),)))
    power = model.column_power(loss.weights)
    live = power > 0
    power[~live] = power.max()
    optimality = QuadraticOptimality(loss, ElasticNet(), power)
    result = minimize(
        loss,
        x,
        kernel=geometry(Settings(tol=0.0, max_iter=TRIAL), optimality, live),
        optimality=optimality,
        tol=0.1 * ROUGH_TOL,
        max_iter=TRIAL,
    )
    return Start(result.x, result.n_iter * model.cost)


def reflections(
    model: General, loss: QuadraticLoss, x: Array, power: Array
) -> list[Array]:
    """Return the likeliest mirror images of a minimum.

    A mirror that leaves every form alone has a normal v that all the Aᵢ map to one
    direction, so v is an eigenvector of any two mixtures of them. Along v each form is
    a parabola, which takes its value at x once more: at the image.
    """
    weights, n = loss.weights, model.n_real
    if 10 * n > CHEAP_UNKNOWNS:
        return []
    axes = (np.eye(n) / np.sqrt(power).repeat(n // len(x))).view(model.dtype)
    products, rng = [model.transform(axis) for axis in axes], np.random.default_rng(0)
    rows = np.sqrt(evened(model, weights, 1 / power)) * rng.uniform(
        0.5, 1.5, (2, len(weights))
    )
    mixtures = (
        [as_real(model.pull(z, r) / np.sqrt(power)) for z in products] for r in rows
    )
    images = []
    for v in np.nan_to_num(eig(*mixtures)[1]).real.T @ axes:
        z = model.transform(v)
        slope, bend = model.square(x, z), model.square(v, z)
        length = (
            -2 * inner(weights * slope, bend) / (inner(weights * bend, bend) + TINY)
        )
        images.append(x + length * v)
    # An image beside x or −x is no new start.
    size = np.sqrt(abs2(x) @ power)
    far = (
        v
        for v in images
        if abs(np.vdot(v, power * x)) < 0.99 * size * np.sqrt(abs2(v) @ power)
    )
    return sorted(far, key=lambda image: Point(loss, image).value)[:3]


def evened(model: General, weights: Array, typical: Array) -> Array:
    """Return the weights over each form's squared size."""
    forms = model.forms
    sizes = forms.by_matrix(forms.row_power(typical) * typical[forms.row])
    return np.divide(weights, sizes, np.zeros_like(sizes), where=sizes > 0)


def _spectral(
    model: General, y: Array, weights: Array, power: Array, rng: np.random.Generator
) -> Array:
    """Return the top eigenvector of Σ yᵢAᵢ, less what an isotropic signal explains."""
    even, root = evened(model, weights, 1 / power), np.sqrt(power)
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
