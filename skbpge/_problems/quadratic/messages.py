"""A start by vector approximate message passing (Rangan, Schniter and Fletcher).

Two estimates of z = Xx take turns, and each passes on only what it adds: row by row,
the mean of z given its magnitude and a Gaussian belief; then the ridge projection onto
the range of X. On Gaussian rows this needs the fewest measurements of any known method.
"""

import numpy as np
from scipy.special import i0e, i1e

from ..._numeric import TINY, Array, abs2, as_real, inner
from .frame import Frame, Start, random_vector
from .measurements import RankOne

# The share of each new message that is taken: more is faster, until it oscillates.
DAMPING = 0.9
# Stop when this share of z's power is in doubt, or no longer changes by this share.
DOUBT = 1e-4


def passed_messages(
    frame: Frame, model: RankOne, y: Array, rng: np.random.Generator, rounds: int
) -> Start:
    """Return the mean of x given y ≥ 0, for a frame that has its ``spectrum``."""
    assert frame.spectrum is not None
    unit, values, vectors = frame.spectrum
    weights, design = frame.weights, model.design
    reference = 0.0 if model.reference is None else model.reference
    x = random_vector(rng, frame.power, model.is_complex)
    z = design.forward(x)
    parts = 2 if (z + reference).dtype.kind == "c" else 1
    # Variances are those of one real part of a row of weight 1.
    count = parts * np.count_nonzero(weights)
    power = inner(weights, y)
    own = max(power - float(np.sum(weights * abs2(np.asarray(reference)))), 0.1 * power)
    prior, variance = own / values.sum(), own / count
    size = np.sqrt(y)
    belief = reference + z * np.sqrt(own / (inner(weights, abs2(z)) + TINY))
    for k in range(1, rounds + 1):  # noqa: B007
        length = np.abs(belief)
        t = size * length * weights / variance
        share = np.tanh(t) if parts == 1 else i1e(t) / i0e(t)
        doubt = inner(weights, y * (1 - share * share)) / count
        if not doubt > DOUBT * own / count:
            break
        mean = belief * (size * share / (length + TINY))
        precision = max(1 / doubt - 1 / variance, 0.0)
        pull = mean / doubt - belief / variance - precision * reference

        gains = prior / (1 + prior * precision * values)
        back = unit * as_real(model.adjoint(weights * pull))
        back = gains * back if vectors is None else vectors @ (gains * (back @ vectors))
        x, before = (unit * back).view(model.dtype), x
        doubt = inner(gains, values) / count
        fresh = 1 / max(1 / doubt - precision, TINY)
        message = reference + fresh * (design.forward(x) / doubt - pull)
        belief += DAMPING * (message - belief)
        variance += DAMPING * (fresh - variance)
        if inner(frame.power, abs2(x - before)) <= DOUBT**2 * inner(
            frame.power, abs2(x)
        ):
            break
    return Start(x, k * model.cost)
