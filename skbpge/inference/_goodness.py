"""The deviance's distribution at any number of counts.

Below a few counts a row's deviance is far from χ²: its mean depends on the fitted mean,
and its tail is long. So its first three cumulants are summed exactly, less the part
that the fit follows (after McCullagh, 1986), and matched by a shifted gamma.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import gammaincc, gammaln, kl_div

from .._numeric import TINY, Array


@cache
def _table() -> tuple[Array, dict[str, Array]]:
    """Return log means, and the moments there of the deviance d and the z-score z."""
    logs = np.linspace(-25, 7, 641)
    mean, y = np.exp(logs)[:, None], np.arange(1500)
    chance = np.exp(y * logs[:, None] - mean - gammaln(y + 1))
    d, z = 2 * kl_div(y, mean), (y - mean) / np.sqrt(mean)
    first = (chance * d).sum(axis=1)
    d -= first[:, None]
    terms = {"dd": d * d, "dz": d * z, "ddd": d**3, "ddz": d * d * z, "dzz": d * z * z}
    table = {name: (chance * term).sum(axis=1) for name, term in terms.items()}
    # A fitted parameter lowers the deviance by 1, but at few counts its mean too.
    slope = table["dz"] / np.sqrt(mean[:, 0])
    return logs, {**table, "d": first, "toll": 1 + np.gradient(slope, logs) / 2}


def poisson_pvalue(
    deviance: Array,
    counts: Array,
    mean: Array,
    spread: Array,
    projected: Callable[[Array], Array],
) -> Array:
    """Return the chance of a larger deviance, given a row of counts for each fit.

    ``spread`` is the share of each count's variance that is left in its residual, and
    ``projected(t)`` the relative change of the means that best follows t.
    """
    logs, table = _table()
    where, root = np.log(mean + TINY), np.sqrt(mean) + TINY
    E = {name: np.interp(where, logs, v, left=0.0) for name, v in table.items()}
    for name in ("dz", "ddz"):  # beyond the table these fade
        E[name] *= np.exp(-0.5 * np.maximum(where - logs[-1], 0.0))
    # The deviance follows this much of each z by way of the unknowns' scores. Those of
    # unknowns at zero are known to be negative, so the test is made given all of them.
    b = projected(E["dz"] / root) * root
    deviance = deviance - (b * (counts - mean) / root).sum(axis=1)
    kept = 1 - (1 - spread) * np.clip(E["toll"], 0.0, 1.0)
    centre = (E["d"] - (1 - spread) * E["toll"]).sum(axis=1)
    second = (kept * (E["dd"] - 2 * b * E["dz"] + b * b)).sum(axis=1)
    third = E["ddd"] - 3 * b * E["ddz"] + 3 * b * b * E["dzz"] - b**3 / root
    second = np.maximum(second, TINY**0.25)
    scale = np.maximum((kept * third).sum(axis=1) / (2 * second), 1e-3 * second**0.5)
    shape = second / scale**2
    return gammaincc(shape, np.maximum((deviance - centre) / scale + shape, 0.0))
