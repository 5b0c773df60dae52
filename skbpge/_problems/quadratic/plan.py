"""Which starts to try, and in what order."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain, count, islice

import numpy as np

from ..._costs import LARGE, MEMORY
from ..._numeric import EPS, SINGLE_EPS, TINY, Array, abs2
from ..._storage.anchored import Anchored
from ..._storage.dense import Dense
from ..._storage.sparse import Sparse
from ..newton import FEW_UNKNOWNS
from .frame import PLENTY, Frame, Start, random_vector, rescaled
from .general_starts import general_starts
from .measurements import General, Measurements, RankOne
from .starts import RankOneStarts
from .verdict import EXACT

# Rows for each real unknown that a large problem's start keeps: fewer are cheaper, and
# more often mislead.
ROWS_PER_UNKNOWN = 8


class Plan:
    """The starts for one X; work that does not depend on y is done once."""

    def __init__(
        self,
        model: Measurements,
        weights: Array,
        *,
        is_random: bool,
        is_counts: bool,
        is_smooth: bool,
        seed: int,
    ) -> None:
        self.model, self.weights = model, weights
        self.is_random, self.is_counts, self.seed = is_random, is_counts, seed
        # The other losses have a ridge at a mean of zero. A complex field can go round,
        # though slowly where counts make it infinite.
        is_real = isinstance(model, RankOne) and not model.design.is_complex
        self.is_rugged = is_counts or (is_real and not is_smooth)
        power = model.column_power(weights)
        if not np.isfinite(power).all():
            raise FloatingPointError("The column norms of X overflowed.")
        self.live = power > 0
        self.power = np.where(self.live, power, power.max() or 1.0)

    @cached_property
    def norms(self) -> Array:
        """The spectral norm of each measurement's matrix."""
        return self.model.norms()

    @cached_property
    def n_measurements(self) -> int:
        """The number of rows with weight; in a small X, repeats count once."""
        used = self.weights > 0
        if self.model.cost > 4 * LARGE:
            return int(np.count_nonzero(used))
        x = random_vector(np.random.default_rng(0), self.power, self.model.is_complex)
        return len(np.unique(np.log(np.abs(self.model(x)[used]) + TINY).round(9)))

    @property
    def is_ample(self) -> bool:
        """Whether there are measurements enough to make a dense signal easy to find."""
        return self.n_measurements >= PLENTY * self.model.n_real

    @property
    def has_close_minima(self) -> bool:
        """Whether even like starts can part, and end in minima that fit alike."""
        is_tame = isinstance(self.model, RankOne) and not self.is_rugged
        return not (is_tame or self.is_ample)

    @property
    def is_weakly_linked(self) -> bool:
        """Whether the starts found that X's rows each see only some unknowns."""
        frame = self._first_frame
        return bool(frame and frame.links)

    @property
    def hides_minima(self) -> bool:
        """Whether X is of a kind in which only a few rows may deny a wrong minimum."""
        if not (frame := self._first_frame):
            return False
        assert isinstance(self.model, RankOne)
        n = self.model.n_real
        # Rows of a few unknowns are uneven by chance, and an operator's are estimated.
        is_telling = n > FEW_UNKNOWNS and self.model.design.stored > 0
        # With fewer, the bright rows hide their noise, and right fits seem denied too.
        is_telling &= self.n_measurements >= ROWS_PER_UNKNOWN * n
        return (is_telling and frame.is_uneven) or self.is_weakly_linked

    @property
    def most_entries(self) -> float:
        """The most non-zeros that a signal can have, with two measurements for each."""
        parts = 2 if self.model.is_complex else 1
        return max(1.0, self.n_measurements / (2 * parts))

    def quickened(self, tol: float) -> Measurements:
        """Return the model for a fit, with a float32 copy of X where that pays."""
        design = getattr(self.model, "design", None)
        if not isinstance(design, Dense) or self.is_random or tol < 100 * SINGLE_EPS:
            return self.model
        single = None if self._sample else self._frame.model.design
        if single:  # the start's own
            pays = single.eps > design.eps
        else:  # Newton's few steps on a narrow X would not repay it
            pays = design.eps == EPS and 0 < design.stored <= 2 * MEMORY
            pays &= self.model.n_real > FEW_UNKNOWNS
        if not pays:
            return self.model
        return RankOne(Anchored(design, single, self.power), self.model.is_complex)

    def starts(
        self, y: Array, reference: Array | None, is_sparse: bool
    ) -> Iterator[Start]:
        """Yield starts without end, the likeliest first."""
        model, rng = self.model, np.random.default_rng(self.seed)
        if self.is_random:
            for _ in count():
                x = random_vector(rng, self.power, model.is_complex)
                yield Start(rescaled(x, model(x), y, self.weights))
        if isinstance(model, General):
            yield from general_starts(model, y, self.weights, self.power, rng)
        if self._sample and reference is None and not self._sample.faint_power(y):
            yield from self._sampled_starts(y, rng)
        frame = self._frame_for(y, reference)
        starts = RankOneStarts(frame, y, reference, rng, self.is_rugged)
        dense = starts.dense()
        if not is_sparse:
            yield from dense
        sparse = starts.sparse(self.most_entries)
        if self.is_ample or frame.has_enough:
            yield from chain(islice(dense, 2), islice(sparse, 3), dense)
        yield from islice(sparse, 5)
        if self.n_measurements > model.n_real:
            yield from islice(dense, 2)
        yield from chain(sparse, dense)

    def _sampled_starts(self, y: Array, rng: np.random.Generator) -> Iterator[Start]:
        """Start from a sample of the rows, unless the others contradict it."""
        assert self._sample is not None
        starts = RankOneStarts(self._sample, y, None, rng, self.is_rugged)
        if not starts.looks_gaussian:
            return
        floor = EXACT * np.mean(self.weights * y * y)
        for start in starts.likeliest():
            z = self.model.transform(start.x)
            errors = self.weights * abs2(abs2(z) - y)
            if not errors.mean() <= 3 * errors[:: self._sample.stride].mean() + floor:
                return
            if errors.mean() > floor and self._sample.links:
                return  # a sample can miss the few rows that link groups of unknowns
            yield replace(start, z=z)

    def _frame_for(self, y: Array, reference: Array | None) -> Frame:
        """Return all the rows, with less weight on those that noise swamps."""
        frame = self._frame
        if not (faint := frame.faint_power(y, reference)):
            return frame
        weights = self.weights * frame.rows / (frame.rows + faint)
        return Frame(frame.model, weights, self.power, 1, frame.count)

    @property
    def _first_frame(self) -> Frame | None:
        """The rows that the starts look at first, if they look at any."""
        if self.is_random or not isinstance(self.model, RankOne):
            return None
        return self._sample or self._frame

    @cached_property
    def _frame(self) -> Frame:
        assert isinstance(self.model, RankOne)
        return Frame(self.model, self.weights, self.power, 1, self.n_measurements)

    @cached_property
    def _sample(self) -> Frame | None:
        assert isinstance(self.model, RankOne)
        # A count's mean cannot pass through zero, so rows that a sample leaves with
        # the wrong sign would keep it.
        if self.is_counts:
            return None
        rows = max(ROWS_PER_UNKNOWN * self.model.n_real, 1000)
        stride = int(np.count_nonzero(self.weights)) // rows
        if stride < 2 or self.model.design.cost < LARGE:
            return None
        frame = Frame(self.model, self.weights, self.power, stride, self.n_measurements)
        if frame.stride == 1 or 2 * frame.count < rows:
            return None
        # Short rows seem weakly linked in a sample, even where all of them are not.
        return None if isinstance(frame.model.design, Sparse) and frame.links else frame
