"""Starts for intensities of a linear X, a problem that is not convex.

Each guess is roughly fitted by the engine on the middle loss: amplitudes smoothed by y
itself, which has the fewest wrong minima.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import count

import numpy as np

from ..._likelihoods import Amplitude
from ..._numeric import PATIENCE, SAME, SINGLE_EPS, TINY, Array, abs2, inner
from ..._storage.implicit import PROBES
from ...engine import DiagonalKernel, Kernel, Point, Result, minimize
from ...engine._convex import Net
from ..term import Term
from .frame import Frame, Start, random_vector, rescaled
from .links import Links
from .loss import QuadraticLoss, QuadraticOptimality
from .messages import passed_messages
from .projections import in_turn
from .spectral import top_eigenvector
from .verdict import EXACT, FAIR

# Measurements for each real unknown that make a dense signal easy to find.
PLENTY = 3
# The spectral weights are cut off here: lower heeds dark rows more, and their noise.
LOWEST_WEIGHT = -5.0
# Eigenvector steps, over the spare rows for each unknown: more aim better, at a cost.
SPECTRAL_EFFORT = 25
# A rough fit ends in the same minimum as an exact one: the gap is this, squared.
ROUGH_TOL = math.sqrt(SAME)
# The most steps of a rough fit, which bounds the cost of a bad guess.
ROUGH_STEPS = 500
# Steps by which a guess is judged: more judge better, and cost every guess.
TRIAL_STEPS = 10
# The factor between continuation's strengths: nearer 1 is surer, and slower.
SHRINK = 0.7
# Its first and last strengths, beside the one that wipes x out.
STRENGTHS = 0.25, 2e-3
# A rough fit that is lower by this share is in another minimum: less mistakes a few
# more steps for one.
GAIN = 100 * SAME


class RankOneStarts:
    """The starts for one vector of intensities."""

    def __init__(
        self, frame: Frame, y: Array, reference: Array | None, rng: np.random.Generator
    ) -> None:
        self.frame, self.rng, self.spent = frame, rng, 0.0
        self.y = np.maximum(y[:: frame.stride], 0.0)
        field = None if reference is None else reference[:: frame.stride]
        self.model = frame.model.with_reference(field)
        total = max(inner(frame.weights, frame.rows), TINY)
        self.mean = inner(frame.weights, self.y) / total
        smoothing = self.y + EXACT * self.mean * frame.rows
        rows = Amplitude(self.y, frame.weights, smoothing=smoothing)
        self.loss = QuadraticLoss(self.model, rows, Term(frame.power.shape))
        # The squared mean of the magnitudes over their mean square.
        mean_size = inner(frame.weights, np.sqrt(self.y * frame.rows)) / total
        self.evenness = mean_size**2 / max(self.mean, TINY)
        # A share of what amplitudes of one size leave on the middle loss.
        self._fair = FAIR * (1 - self.evenness) * self.loss.size / 4
        self._lowest = math.inf  # of the rough fits so far

    @property
    def looks_gaussian(self) -> bool:
        """Whether the intensities vary as those of Gaussian rows do."""
        is_complex = self.model.is_complex or self.model.design.is_complex
        miss = abs(self.evenness - (math.pi / 4 if is_complex else 2 / math.pi))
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
        """Yield Kaczmarz's start, if X has rows to spare, and it succeeds."""
        frame, model, design = self.frame, self.model, self.model.design
        is_ample = frame.count >= PLENTY * model.n_real
        # On real rows, no step would leave the reals.
        can_turn = design.is_complex or not model.is_complex
        if not (frame.matrices and is_ample and can_turn and self.mean > 0):
            return
        x = random_vector(self.rng, frame.power, model.is_complex)
        x *= math.sqrt(2 * self.loss.size / inner(frame.power, abs2(x)))
        fair = FAIR * (1 - self.evenness)
        for matrix in frame.matrices:
            x, misses = in_turn(frame, matrix, self.y, x, fair)
            self.spent += len(misses) * model.cost
            if misses[-1] > EXACT**2:
                break
        if misses[-1] <= fair:
            yield self._charged(x) if misses[-1] <= EXACT**2 else self.rough(x)

    def messages(self) -> Start:
        """Start by message passing."""
        start = passed_messages(self.frame, self.model, self.y, self.rng, ROUGH_STEPS)
        self.spent += start.cost
        return self.rough(start.x)

    def rough(self, x: Array) -> Start:
        """Fit the middle loss; being the easier, to single precision on a large X."""
        enough = SINGLE_EPS**2 if self.frame.is_large else ROUGH_TOL**2
        result = self._fit(x, ROUGH_STEPS, enough)
        is_best = result.objective < (1 - GAIN) * self._lowest
        is_open = result.objective > enough * self.loss.size
        is_free = self.model.reference is None
        links = self.frame.links if is_best and is_open and is_free else None
        if links:
            result = self._realigned(result, links, enough)
        self._lowest = min(self._lowest, result.objective)
        is_lost = result.objective > max(self._fair, self._lowest / FAIR)
        start = self._charged(result.x)
        return replace(start, is_lost=is_lost, is_realigned=bool(links))

    def _realigned(self, result: Result, links: Links, enough: float) -> Result:
        """Turn groups of unknowns against the others, for as long as that helps."""
        for _ in range(PATIENCE):
            residuals = self.y - self.model(result.x)
            turned = links.realigned(result.x, residuals, self.frame.weights)
            fits = (self._fit(x, ROUGH_STEPS // 5, enough) for x in turned)
            bar = (1 - GAIN) * result.objective
            result = next((fit for fit in fits if fit.objective < bar), result)
            if not enough * self.loss.size < result.objective < bar:
                break
        return result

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

    def _sized(self, x: Array) -> Array:
        """Give a direction the data's size, and the phase that suits the reference."""
        z, field, y = self.model.design.forward(x), self.model.reference, self.y
        if field is not None:
            y = y - abs2(field)
            overlap = np.vdot(z, self.frame.weights * y * field)
            overlap = overlap if self.model.is_complex else overlap.real
            x = x * (overlap / abs(overlap) if overlap else 1.0)
        return rescaled(x, abs2(z), y, self.frame.weights)

    def _random(self) -> Array:
        return self._sized(
            random_vector(self.rng, self.frame.power, self.model.is_complex)
        )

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
        bright = inner(frame.weights * self.y, size) / (2 * self.loss.size + TINY)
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
            x[j] = math.sqrt(self.loss.size / power[j])
            x = x if self.model.reference is None else self._sized(x)
            yield self._continuation(x, most_entries)

    def _continuation(self, x: Array, most_entries: float) -> Start:
        """Lower the l1 strength in stages, and give up if x stops being sparse."""
        unit = np.sqrt(2 * self.loss.size * self.frame.power)
        kernel, (strength, last) = DiagonalKernel(self.frame.power), STRENGTHS
        while strength >= last:
            g = Net(l1=strength * unit)
            result = self._run(x, kernel, g, 0.1 * strength, 4 * TRIAL_STEPS, 1.0, 0.0)
            strength *= SHRINK
            x = result.x if result.x.any() else x
            if np.count_nonzero(x) > most_entries:
                return self._charged(x, is_promising=False)
        return self._charged(x)

    def _charged(self, x: Array, is_promising: bool = True) -> Start:
        """Return a start, with all that was spent since the last one."""
        cost, self.spent = self.spent, 0.0
        return Start(x, cost, is_promising)

    def _fit(self, x: Array, steps: int, enough: float = 0.0) -> Result:
        if self.model.is_complex and not (self.model.design.is_complex or x.imag.any()):
            x = x + 0.3 * self._random()  # on real rows, no step would leave the reals
        kernel = self.frame.whitening or DiagonalKernel(0.5 * self.frame.power)
        return self._run(x, kernel, Net(), ROUGH_TOL, steps, 0.0, enough)

    def _run(
        self,
        x: Array,
        kernel: Kernel,
        g: Net,
        tol: float,
        max_iter: int,
        floor: float,
        enough: float,
    ) -> Result:
        result = minimize(
            self.loss,
            Point(self.loss, x),
            kernel=kernel,
            penalty=g,
            optimality=QuadraticOptimality(self.loss, g, self.frame.power, floor),
            tol=tol,
            max_iter=max_iter,
            callback=lambda state: state.objective <= enough * self.loss.size,
        )
        self.spent += result.n_iter * self.model.cost
        return result
