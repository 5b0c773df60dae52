"""Rows so faint that noise is most of what they measure.

The starts scale all rows to one length. That would magnify the noise of faint rows, or
their lack of counts, until it hid the signal. So these keep their lesser say.
"""

import numpy as np

from ..._numeric import SAMPLE, Array
from .photons import quantum

# A row has half a say if it expects this many times the noise. Less lets noise in, and
# more leaves the start to a few bright rows; from 10 to 100 all do about as well.
CLEAR = 30.0
# This quantile of the faintest readings is one count, or about the deviation of read
# noise. A lower one is less sure, and a higher one is swayed by a few hot pixels.
HIGH = 0.8
# Without noise it is 1.6 times their mean. Chance seldom makes it this many.
NOISY = 6.0


def faint_power(y: Array, rows: Array, reference: Array | None = None) -> float:
    """Return the power at which a row has half a say, or 0 if noise swamps none."""
    count = quantum(y)
    if reference is not None:  # what X must have added, at the least
        y = (np.sqrt(np.maximum(y, 0.0)) - np.abs(reference)) ** 2
    order, gain = np.argsort(rows), y.sum() / rows.sum()
    sizes = np.abs(y[order])
    n = np.searchsorted(np.cumsum(sizes > 0), SAMPLE // 4) + 1
    if not gain > 0 or n > len(y):
        return 0.0
    expected, sizes = gain * rows[order[:n]].mean(), sizes[:n]
    noise = max(float(np.quantile(sizes[sizes > 0], HIGH)), count)
    is_swamped = noise > NOISY * expected or count > expected
    return CLEAR * noise / gain if is_swamped else 0.0
