"""Starts for intensities of a linear X, a problem that is not convex."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import count

import numpy as np

from ..._numeric import TINY, Array, abs2, inner
from ..._storage.implicit import PROBES, Implicit
from ...engine import DiagonalKernel, Result
from ...engine._convex import Net
from .frame import Frame, Start, random_vector
from .messages import passed_messages
from .photons import gaussian_evenness, quantum
from .projections import in_turn
from .rough import ROUGH_STEPS, RoughFits
from .spectral import top_eigenvector
from .verdict import EXACT, FAIR

# Kaczmarz's method has found the signal if it leaves this share of a constant's misfit.
# A random x leaves about twice as much; less would refuse dim counts.
FOUND = 0.3
# Rows whose powers have this mean square, over their squared mean, make any loss rugged
# through the bright ones. Less would count the chance lengths of sparse rows.
UNLIKE = 1.5
# The spectral weights are cut off here: lower heeds dark rows more, and their noise.
LOWEST_WEIGHT = -5.0
# Eigenvector steps, over the spare rows for each unknown: more aim better, at a cost.
SPECTRAL_EFFORT = 25
# Steps by which a guess is judged: more judge better, and cost every guess.
TRIAL_STEPS = 10
# The factor between continuation's strengths: nearer 1 is surer, and slower.
SHRINK = 0.7
# Its first and last strengths, beside the one that wipes x out.
STRENGTHS = 0.25, 2e-3


class RankOneStarts(RoughFits):
    """The starts for one vector of intensities.

    A rugged loss has shallow minima all around the best, so it needs the closest start.
    """

    def __init__(
        self,
        frame: Frame,
        y: Array,
        reference: Array | None,
        rng: np.random.Generator,
        is_rugged: bool,
    ) -> None:
        super().__init__(frame, y, reference, rng)
        self.is_rugged = is_rugged

    @cached_property
    def looks_gaussian(self) -> bool:
        """Whether the intensities vary as those of Gaussian rows do."""
        is_complex = self.model.is_complex or self.model.design.is_complex
        step = quantum(self.y)
        # Dim counts are less even. Weak links are better served by the many trials.
        photons = self.mean / step if step and not self.frame.links else math.inf
        miss = abs(self.evenness - gaussian_evenness(photons, is_complex))
        chance = 0.05 + 0.5 / math.sqrt(max(self.frame.count, 1))
        return self.model.reference is None and miss <= chance

    def dense(self) -> Iterator[Start]:
        """Yield starts for a dense signal without end, the likeliest first."""
        frame = self.frame
        likely = self._if_gaussian() if self.looks_gaussian else self._by_trial()
        yield next(likely)
        if frame.whitening:  # in dim light, dark rows mislead the middle loss
            yield self._charged(self._flat())
        yield from likely
        for k in count():
            if k == 1 and self.looks_gaussian:
                yield from self._by_trial(with_spectral=False)
            yield self.messages() if frame.spectrum else self.rough(self._random())

    def _if_gaussian(self) -> Iterator[Start]:
        """Yield the spectral start, after message passing if rows are scarce."""
        frame = self.frame
        is_scarce = frame.count < 2 * self.model.n_real
        if is_scarce and frame.spectrum:
            yield self.messages()
        yield from self.likeliest()
        # A random start can confirm a fair one, and spare a large X its SVD.
        is_dear = frame.is_large and frame.model.design.stored
        if is_dear and not is_scarce and self._lowest <= self._fair:
            yield self.rough(self._random())

    def likeliest(self) -> Iterator[Start]:
        """Yield the starts that suit Gaussian rows, if there are some to spare."""
        yield from self.quick()
        yield self.rough(self._spectral)

    def quick(self) -> Iterator[Start]:
        """Yield Kaczmarz's starts, if X has rows to spare, and they succeed."""
        frame, model, design = self.frame, self.model, self.model.design
        # On real rows, no step would leave the reals.
        can_turn = design.is_complex or not model.is_complex
        if not (frame.has_enough and can_turn and self.mean > 0 and frame.blocks):
            return
        spread = 1 - self.evenness
        found = FOUND * spread
        # In dim light, x may be near the signal and yet leave twice as much.
        most = 2 * found if frame.is_ample else found
        # A second run ends where the first did, and so confirms it without a fit.
        for _ in range(2):
            x, miss = self._projected(found)
            # Where links are weak, a group with the wrong sign leaves as much as noise.
            if miss > most or (miss > FAIR * spread and frame.links):
                return
            if miss > found or (miss > EXACT**2 and self._needs_rough_fit()):
                yield self.rough(x)
                return
            yield replace(self._charged(x), is_scattered=True)

    def _needs_rough_fit(self) -> bool:
        """Tell whether Kaczmarz's end may be too far off for the loss itself."""
        # Few rows can be too alike, unless an operator has vouched for its blocks.
        if not (self.frame.is_ample or isinstance(self.model.design, Implicit)):
            return True
        rows = self.frame.rows
        if self.is_rugged or np.mean(rows**2) > UNLIKE * rows.mean() ** 2:
            return True
        # These level the passes off as noise does.
        return bool(self.frame.links or self.frame.whitening)

    def _projected(self, found: float) -> tuple[Array, float]:
        """Run Kaczmarz's method from a random x; return its end, and what it misses."""
        frame = self.frame
        x = random_vector(self.rng, frame.power, self.model.is_complex)
        x *= math.sqrt(2 * self.size / inner(frame.power, abs2(x)))
        for blocks in frame.blocks:
            x, misses = in_turn(frame, blocks, self.y, x, found)
            self.spent += len(misses) * self.model.cost
            if misses[-1] > EXACT**2:
                break
        return x, misses[-1]

    def messages(self) -> Start:
        """Start by message passing."""
        start = passed_messages(self.frame, self.model, self.y, self.rng, ROUGH_STEPS)
        self.spent += start.cost
        return self.rough(start.x)

    def _by_trial(self, with_spectral: bool = True) -> Iterator[Start]:
        """Give each guess a few steps, and go on with the best first."""
        trials: list[Result] = []
        for guesses in self._guesses(with_spectral):
            trials += [self._fit(x, TRIAL_STEPS) for x in guesses]
            trials.sort(key=lambda trial: -trial.objective)
            if trials and trials[-1].objective <= self._fair:
                yield self.rough(trials.pop().x)
        yield from (self.rough(trial.x) for trial in trials[:-4:-1])

    def _guesses(self, with_spectral: bool) -> Iterator[list[Array]]:
        """Yield kinds of guess, the cheapest first."""
        zero = self.loss.zero().x
        yield [self._flat(), *([] if self.model.reference is None else [zero])]
        yield self._dominant()
        yield [*self._interfering(), *([self._spectral] if with_spectral else [])]

    def _flat(self) -> Array:
        """Return equal entries, which suit transmissions and non-negative signals."""
        power = self.frame.power
        # An operator's unknowns are cells of one image; a matrix's have any units.
        is_image = self.model.design.grid is not None
        return self._sized(self.model.in_field(power ** (0 if is_image else -0.5)))

    def _single(self, j: int) -> tuple[Array, float]:
        """Return the x with one non-zero that fits the amplitudes, and its gain."""
        x, weights = (
            np.zeros(len(self.frame.power), self.model.dtype),
            self.frame.weights,
        )
        x[j] = 1.0
        size = np.abs(self.model.design.forward(x))
        self.spent += self.model.cost / 2
        overlap, power = (
            inner(weights * size, np.sqrt(self.y)),
            inner(weights * size, size),
        )
        return x * overlap / (power + TINY), overlap**2 / (power + TINY)

    def _dominant(self) -> list[Array]:
        """Return the single unknowns that the bright rows see, and the dark do not."""
        frame, size = self.frame, np.sqrt(self.y / self.frame.rows)
        bright = inner(frame.weights * self.y, size) / (2 * self.size + TINY)
        score = self.model.design.column_power(frame.weights * (size - bright / 2))
        singles = [self._single(j) for j in np.argsort(-score)[:PROBES].tolist()]
        singles.sort(key=lambda single: -single[1])
        return [x for x, gain in singles[:3] if gain >= 0.97 * singles[0][1]]

    def _interfering(self) -> list[Array]:
        """Return the single unknowns that beat most against the others.

        A dominant unknown that all rows see alike gives Xᴴ diag(y − mean) X a long row.
        """
        frame, model, d = self.frame, self.frame.model, len(self.frame.power)
        swing = frame.weights * (self.y / frame.rows - self.mean)
        if d <= 4 * PROBES:
            probes = list(np.diag(frame.power**-0.5))
        else:
            probes = [
                random_vector(self.rng, frame.power, model.is_complex)
                for _ in range(PROBES)
            ]
        lengths = sum(abs2(model.pull(model.transform(v), swing)) for v in probes)
        self.spent += len(probes) * model.cost
        return [
            self._single(j)[0] for j in np.argsort(-lengths / frame.power)[:3].tolist()
        ]

    @cached_property
    def _spectral(self) -> Array:
        """The direction that bright rows see and dark rows do not."""
        frame, model = self.frame, self.frame.model
        level = self.mean * frame.rows
        values = 1 - level / np.maximum(self.y, level / (1 - LOWEST_WEIGHT) + TINY)
        steps = 2.4 * SPECTRAL_EFFORT
        if frame.is_large:
            spare = max(frame.count / model.n_real - 1, 0.1)
            steps = min(SPECTRAL_EFFORT / spare * math.log(model.n_real + 1) / 6, steps)
        steps = max(math.ceil(steps), 5)
        self.spent += steps * model.cost
        v = random_vector(self.rng, frame.power, model.is_complex)
        power = None if frame.whitening else frame.power
        return self._sized(
            top_eigenvector(
                model.transform, frame.descend, frame.weights, values, power, v, steps
            )
        )

    def sparse(self, most_entries: float) -> Iterator[Start]:
        """Yield starts for a sparse signal, each grown from one coordinate."""
        frame, design = self.frame, self.model.design
        brightness = design.column_power(frame.weights * self.y / frame.rows)
        power = design.column_power(frame.weights)
        score = np.where(power > 0, brightness / np.maximum(power, TINY), -1.0)
        for j in np.argsort(-score, kind="stable")[: np.count_nonzero(power)]:
            x = np.zeros(len(power), self.model.dtype)
            x[j] = math.sqrt(self.size / power[j])
            x = x if self.model.reference is None else self._sized(x)
            yield self._continuation(x, most_entries)

    def _continuation(self, x: Array, most_entries: float) -> Start:
        """Lower the l1 strength in stages, and give up if x stops being sparse."""
        unit = np.sqrt(2 * self.size * self.frame.power)
        kernel, (strength, last) = DiagonalKernel(self.frame.power), STRENGTHS
        while strength >= last:
            g = Net(l1=strength * unit)
            result = self._run(x, kernel, g, 0.1 * strength, 4 * TRIAL_STEPS, 1.0, 0.0)
            strength *= SHRINK
            x = result.x if result.x.any() else x
            if np.count_nonzero(x) > most_entries:
                return self._charged(x, is_promising=False)
        return self._charged(x)
