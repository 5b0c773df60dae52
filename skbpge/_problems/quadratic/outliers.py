"""``robust=True``: leave out the rows that lie far outside the noise."""

import math
from collections.abc import Callable

import numpy as np

from ..._numeric import PATIENCE, SAMPLE, TINY, Array, inner
from ...engine import Point
from .general_starts import evened
from .measurements import General
from .rough import ROUGH_TOL
from .search import Search
from .starts import TRIAL_STEPS
from .sway import can_judge, faulty_miss, suspects
from .verdict import EXACT

# An outlier is this many deviations past the largest that chance gives so many rows.
MARGIN_OF_CHANCE = 1.5
# Round k leaves out what exceeds this power k of the worst row kept. Nearer 1 spares
# the rows that a bad one drags along, and takes more rounds.
TRIM = 0.8
# The share of bright rows that a second start distrusts: more survives more outliers.
DISTRUSTED = 0.2


class Trimming:
    """Alternates rough fits with leaving out the rows that they explain worst."""

    def __init__(self, search: Callable[[Array], Search], weights: Array) -> None:
        self._search, self._weights = search, weights
        self._rows = search(weights).loss.likelihood

    def without(self, mask: Array) -> Search:
        """Return the objective of the other rows."""
        return self._search(self._weights * ~mask)

    def mean(self, x: Array, mask: Array) -> Array:
        """Return the mean of every row."""
        return self.without(mask).loss.signal_at(x) + self._rows.background

    def first(self, start: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Return a rough x and its outliers, given the start that any y leads to."""
        y, used = self._rows.y, self._weights > 0
        fits = [self._from(start(y), np.zeros(len(y), bool))]
        search = self.without(fits[0][1])
        misfit = search.loss.misfit(Point(search.loss, fits[0][0]))
        if search.loss.term.is_sparse or not search.verdict.is_fair(misfit):
            # The start may follow the hot rows: if they are many, or if the unknowns
            # that a sparse signal leaves idle can make even a fair fit of them.
            top = np.quantile(np.abs(y[used]), 1 - DISTRUSTED)
            fits.append(
                self._from(start(np.clip(y, -top, top)), used & (np.abs(y) > top))
            )
        model = search.loss.model
        if isinstance(model, General) and fits[0][1].sum() > 1:
            # One false reading, as of a dead voltmeter, may have led to a state that
            # its neighbours deny. Beside a flat state, that one stands out.
            flat = np.full_like(fits[0][0], np.median(np.abs(fits[0][0])))
            even = evened(model, 1.0 * used, np.ones(len(flat)))
            sizes = even * (y - self._rows.background - model(flat)) ** 2
            fits.append(self._from(flat, sizes > TRIM * sizes.max()))
        misses = [self._miss(*fit) for fit in fits]
        pairs = zip(fits, misses, strict=True)
        close = [fit for fit, miss in pairs if TRIM * miss <= min(misses)]
        return self._unmasked(*min(close, key=lambda fit: int(fit[1].sum())))

    def faults(self, x: Array, n_fits: int) -> Array:
        """Return the rows that sway x and that the others deny, the worst first."""
        search = self._search(self._weights)
        pull = search.loss.pulls(x)
        mask = suspects(pull, search.verdict)
        rest = self.without(mask)
        signal = rest.loss.signal_at(self._refit(x, mask)[0])
        if not can_judge(rest.loss.likelihood, signal, rest.verdict.constant):
            return np.zeros(0, int)
        mean = signal + self._rows.background
        sizes = deviations(self._rows.y, mean, self._weights, rest.verdict.spare)
        rows = np.flatnonzero(mask & (sizes > faulty_miss(search.verdict, n_fits)))
        return rows[np.argsort(-pull[rows], kind="stable")]

    def _miss(self, x: Array, mask: Array) -> float:
        """Return the residual that most rows, kept or not, stay under."""
        errors = np.abs(self._rows.y - self.mean(x, mask)) * self._weights**0.5
        return float(np.quantile(errors[self._weights > 0], 1 - DISTRUSTED))

    def _unmasked(self, x: Array, mask: Array) -> tuple[Array, Array]:
        """Try doubting the bright rows, and keep the result if it is plainly better.

        A false one that the fit follows passes for noise that grows with the mean.
        """
        doubted = mask | (self._deviations(x, mask, is_even=True) > 1)
        if np.array_equal(doubted, mask):
            return x, mask
        bar = TRIM * self._miss(x, mask)
        other = self._refit(x, doubted)[0], doubted
        if not self._miss(*other) < bar:
            return x, mask
        other = self._from(*self.settled(*other, is_even=True))
        return other if self._miss(*other) < bar else (x, mask)

    def _from(self, x: Array, mask: Array) -> tuple[Array, Array]:
        if isinstance(self.without(mask).loss.model, General):
            x = self._refit(x, mask)[0]  # their start was fitted with other weights
        x, mask = self.settled(x, mask)
        # A row that no other row backs up looks bad for as long as it is left out. So
        # with the gross errors gone, all the others get a second chance.
        sizes = self._deviations(x, mask)
        gross = mask & (sizes > max(math.sqrt(sizes.max()), 10.0))
        if np.array_equal(gross, mask):
            return x, mask
        x, is_done = self._refit(x, gross)
        return self.settled(x, gross, is_done)

    def settled(
        self, x: Array, mask: Array, is_done: bool = False, is_even: bool = False
    ) -> tuple[Array, Array]:
        """Leave out the worst rows and refit, until the rest agree.

        A row that was left out returns as soon as the fit explains it.
        """
        for k in range(1, PATIENCE):
            sizes, before = self._deviations(x, mask, is_even), mask
            worst = sizes.max(where=~mask, initial=0.0)
            mask = sizes > np.where(mask, 1.0, max(TRIM**k * worst, 1.0))
            if is_done and np.array_equal(mask, before):
                break
            x, is_done = self._refit(x, mask)
        return x, mask

    def _deviations(self, x: Array, mask: Array, is_even: bool = False) -> Array:
        mean, spare = self.mean(x, mask), self.without(mask).verdict.spare
        return deviations(self._rows.y, mean, self._weights, spare, is_even)

    def _refit(self, x: Array, mask: Array) -> tuple[Array, bool]:
        """Take some steps; tell also whether more would change little."""
        search = self.without(mask)
        result = search.run(x, tol=ROUGH_TOL, max_iter=2 * TRIAL_STEPS, callback=None)
        values = result.history["objective"]
        return result.x, result.stop_reason != "max_iter" or values[-1] >= 0.9 * values[
            0
        ]


def deviations(
    y: Array, mean: Array, weights: Array, spare: float, is_even: bool = False
) -> Array:
    """Return each residual over the most that the noise explains at its level.

    With ``is_even``, the noise is taken to be the same at all levels.
    """
    used = np.flatnonzero(weights)
    root, level, m = np.sqrt(weights[used]), np.abs(mean[used]), len(used)
    errors, level = root * np.abs(y - mean)[used], root * level
    noise = _spread(errors) if is_even else _noise(errors, level)
    noise *= max(spare, 1 / m) ** -0.5  # a fit absorbs the rest
    # Neither one count nor what a solver leaves of exact data is far from anything.
    values = np.unique(y[used])
    quantum = np.diff(values).min() if 1 < len(values) < 0.9 * m else 0.0
    floor = np.maximum(root * quantum, 100 * EXACT * (level + level.mean()))
    limit = math.sqrt(2 * math.log(m + 1)) + MARGIN_OF_CHANCE
    result = np.zeros(len(y))
    result[used] = errors / (limit * np.maximum(noise, floor) + TINY)
    return result


def has_gross_rows(y: Array, mean: Array, weights: Array, spare: float) -> bool:
    """Tell whether a residual stands out both at its own level and among all rows.

    The noise of dim rows is known too poorly for the first alone to earn a warning.
    """
    squares, m = weights * (y - mean) ** 2, np.count_nonzero(weights)
    is_large = squares > 2 * math.log(m) * squares.sum() / m
    return bool(
        is_large.any() and deviations(y, mean, weights, spare)[is_large].max() > 1
    )


def _noise(errors: Array, level: Array) -> Array:
    """Estimate the noise in bands of rows with like means.

    It may grow with the mean, as photon noise does, so no model of it is assumed.
    """
    # Bright rows are few and unlike, so the bands double in size from the top.
    first = SAMPLE // 2
    n_bands = max(int(math.log2(len(level) / first + 1)), 1)
    cuts = len(level) - first * (2 ** np.arange(n_bands - 1, 0, -1) - 1)
    order = np.argsort(-level)[::-1]
    level, noise = level[order], np.empty_like(level)
    levels = [_middle(band) for band in np.split(level, cuts)]
    noises = np.maximum.accumulate([_spread(e) for e in np.split(errors[order], cuts)])
    growth = np.maximum(level / (levels[-1] + TINY), 1)
    noise[order] = np.interp(level, levels, noises) * growth
    return noise


def _middle(ordered: Array) -> float:
    """Return the median of values that are in order."""
    return float(ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2


def _spread(errors: Array) -> float:
    """Return the root mean square of the errors that are not far above the median."""
    errors = np.sort(errors)
    spread = _middle(errors) / 0.6745  # a Gaussian's median size
    for _ in range(3):  # rows that the fit follows closely pull the median down
        # The first stays even if the squares have underflowed.
        kept = errors[: errors.searchsorted(4 * spread, "right") or 1]
        spread = math.sqrt(inner(kept, kept) / len(kept))
    return spread
