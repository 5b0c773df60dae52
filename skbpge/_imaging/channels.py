"""One job over all the channels of an image: its threads, progress and warnings."""

import math
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed
from sklearn.exceptions import ConvergenceWarning

from .._estimators.report import listed, progress, warn
from .._numeric import Array
from .inputs import channels_first
from .objective import Frame
from .restoration import Restored
from .solver import Settings

Index = tuple[int, ...]
Outcome = TypeVar("Outcome")

# A channel's ticks of the progress bar; half are shown after as many iterations.
TICKS = 20


def for_each(
    function: Callable[[Index, Settings], Outcome],
    shape: tuple[int, ...],
    settings: Settings,
    verbose: int,
) -> list[Outcome]:
    """Call a function on every channel; the transforms get any threads left over."""
    indices, lock = list(np.ndindex(shape)), threading.Lock()
    threads = min(settings.workers, len(indices))
    shown: Counter[int] = Counter()
    with progress(verbose, TICKS * len(indices), "step") as advance:

        def run(k: int) -> Outcome:
            def report(n_iter: float) -> None:
                with lock:
                    while shown[k] + 1 <= TICKS * (1 - TICKS / (TICKS + n_iter)):
                        shown[k] += 1
                        advance(f"channel {k + 1} of {len(indices)}")

            own = settings._replace(workers=settings.workers // threads, report=report)
            outcome = function(indices[k], own)
            report(math.inf)
            return outcome

        if threads == 1:
            return [run(k) for k in range(len(indices))]
        parallel = Parallel(threads, require="sharedmem")
        return list(parallel(map(delayed(run), range(len(indices)))))


def channel_of(frames: Frame, axes: tuple[int, ...], index: Index) -> Frame:
    """Return one channel, with its counts in one block of memory."""
    frame = Frame(*(channels_first(a, axes)[index] for a in frames))
    return frame._replace(counts=np.ascontiguousarray(frame.counts))


def entry(table: Array, index: Sequence[int], shape: Sequence[int]) -> Any:
    """Return a channel's entry; along an axis of another length, the middle one's."""
    triples = zip(index, table.shape, shape, strict=False)
    return table[tuple(i if k == n else k // 2 for i, k, n in triples)]


def assemble(
    parts: list[Array], shape: Sequence[int], axes: Index, dtype: Any
) -> Array:
    """Put the channels back in their places, emptying ``parts`` to spare memory."""
    whole = np.empty(shape, dtype)
    for index in np.ndindex(*(shape[a] for a in axes)):
        channels_first(whole, axes)[index] = parts.pop(0)
    return whole


def tell(notes: list[list[str]]) -> None:
    """Give each distinct warning once, naming its channels if there are several."""
    for note in dict.fromkeys(note for own in notes for note in own):
        where = [k for k, own in enumerate(notes) if note in own]
        warn(
            note
            if len(where) == len(notes)
            else f"In {listed('channel', where)}: {note}"
        )


def warn_outliers(count: int, place: str = "") -> None:
    """Say how many pixels were left out."""
    if count:
        warn(
            f"Left out {count} pixel{'s' if count > 1 else ''}{place} as too sharp to "
            "have come through the PSF: hot or dead pixels, or cosmic rays. "
            "Deconvolver's outliers_ marks them, and outliers=False keeps them."
        )


def warn_unconverged(results: list[Restored], settings: Settings) -> None:
    """Warn of the channels that did not converge, unless their estimator has."""
    failed = [k for k, r in enumerate(results) if not (r.converged or r.has_warned)]
    if failed:
        where = f" in {listed('channel', failed)}" if len(results) > 1 else ""
        warn(
            f"The restoration did not converge{where}, with max_iter="
            f"{settings.max_iter} and tol={settings.tol}. Raise max_iter or tol.",
            ConvergenceWarning,
        )
