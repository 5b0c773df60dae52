"""The transformer that learns a restoration once, and applies it to many frames."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._checks import is_dask
from .._numeric import Array
from .._pickles import Storable
from . import channels, tiles
from .channels import Index, assemble, channel_of, entry, for_each
from .docs import with_shared_docs
from .inputs import check_psf, conversion, load, unit_of
from .learning import learn, sample_of
from .objective import Frame
from .psf import prepare
from .restoration import Model, Restored, rescaled, restore
from .settings import check_settings, count_threads
from .solver import Settings


@with_shared_docs
class Deconvolver(TransformerMixin, Storable, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Learn how to restore an image, and restore others, or its tiles, alike.

    ``fit`` learns the noise, the penalty's strength and whether the PSF can be
    trusted, for each channel, from the window with the most contrast.

    Parameters
    ----------
    %(PSF)s
    %(SETTINGS)s

    Attributes
    ----------
    theta_ : float or ndarray
        The penalty's strength. Like all but ``outliers_``, it has one entry for each
        channel if there are channel axes.
    gain_ : float or ndarray
        Image units a photon, as given or estimated.
    read_noise_ : float or ndarray
        The noise at a level of zero, in image units; it includes a subtracted sky's.
    outliers_ : ndarray of bool, or None
        The pixels that were left out of the fitted image; None if that was lazy.
    converged_ : bool or ndarray
        Whether the restoration converged: of the image in ``fit_transform``, and of
        the window in ``fit``.
    n_iter_ : int or ndarray
        The iterations of that restoration.

    See Also
    --------
    deconvolve : The same in one call.

    Examples
    --------
    >>> import numpy as np
    >>> from skbpge import Deconvolver
    >>> first, second = np.random.default_rng(0).poisson(50, (2, 64, 64))
    >>> deconvolver = Deconvolver(np.outer([1, 2, 1], [1, 2, 1])).fit(3 * first)
    >>> round(deconvolver.gain_), deconvolver.transform(3 * second).shape
    (3, (64, 64))
    """

    def __init__(
        self,
        psf: ArrayLike,
        *,
        penalty: Any = "auto",
        theta: float | str = "auto",
        boundary: str = "extend",
        channel_axis: int | tuple[int, ...] | None = None,
        tol: float | None = None,
        max_iter: int = 5000,
        random_state: Any = 0,
        verbose: int = 0,
        spacing: Sequence[float] | None = None,
        gain: float | None = None,
        read_noise: float | None = None,
        outliers: str | bool = "auto",
        n_jobs: int | None = None,
    ) -> None:
        self.psf = psf
        self.penalty = penalty
        self.theta = theta
        self.boundary = boundary
        self.channel_axis = channel_axis
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.verbose = verbose
        self.spacing = spacing
        self.gain = gain
        self.read_noise = read_noise
        self.outliers = outliers
        self.n_jobs = n_jobs

    @with_shared_docs
    def fit(
        self,
        image: Any,
        background: ArrayLike | None = None,
        valid: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> "Deconvolver":
        """Learn all that is automatic.

        Parameters
        ----------
        image : array-like or Dask array
            A typical image. Of a Dask array only a few windows are read.
        %(FRAME)s

        Returns
        -------
        self
            The fitted transformer.
        """
        self._fit([image, background, valid, exposure], restores=False)
        return self

    @with_shared_docs
    def fit_transform(
        self,
        image: Any,
        background: ArrayLike | None = None,
        valid: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> Any:
        """Learn from an image, and restore it.

        Parameters
        ----------
        image : array-like or Dask array
            The image.
        %(FRAME)s

        Returns
        -------
        ndarray or Dask array
            The same as ``fit`` and then ``transform`` give.
        """
        arrays = [image, background, valid, exposure]
        if is_dask(image):
            return self.fit(*arrays).transform(*arrays)
        return self._fit(arrays, restores=True)

    @with_shared_docs
    def transform(
        self,
        image: Any,
        background: ArrayLike | None = None,
        valid: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> Any:
        """Restore an image with what was learned.

        Parameters
        ----------
        image : array-like or Dask array
            An image of any size. Along a channel axis of another length than in
            ``fit``, all channels are treated as the middle one was.
        %(FRAME)s

        Returns
        -------
        ndarray or Dask array
            The restored image: float32 if ``image`` is, else float64. For a Dask array
            it is lazy, and has the same chunks.
        """
        check_is_fitted(self)
        arrays = [image, background, valid, exposure]
        settings = self._settings._replace(workers=count_threads(self.n_jobs))
        data, shape, axes, dtype = load(
            arrays, self._axes, settings.workers, self._ndim
        )
        check_psf(self.psf, shape, axes)
        models, counts = (
            self._models_for(image, exposure),
            tuple(shape[a] for a in axes),
        )
        if is_dask(image):
            function = partial(
                tiles.restore_tile, models, settings, axes, counts, dtype
            )
            return tiles.map_tiles(function, data, models, axes, settings, dtype)

        def work(index: Index, own: Settings) -> Restored:
            model = entry(models, index, counts)
            return restore(channel_of(data, axes, index), model, own)

        results = for_each(work, counts, settings, self.verbose)
        channels.warn_outliers(sum(int(r.outliers.sum()) for r in results))
        channels.warn_unconverged(results, settings)
        return assemble([r.image for r in results], shape, axes, dtype)

    def _fit(self, arrays: list[Any], *, restores: bool) -> Any:
        image, workers = arrays[0], count_threads(self.n_jobs)
        data, shape, axes, dtype = load(arrays, self.channel_axis, workers)
        psfs, counts = check_psf(self.psf, shape, axes), tuple(shape[a] for a in axes)
        spatial = (n for a, n in enumerate(shape) if a not in axes)
        grid = [
            n + k // 2 for n, k in zip(spatial, psfs.shape[len(axes) :], strict=True)
        ]
        unit = unit_of(image)
        settings = check_settings(self.get_params(deep=False), grid, unit, workers)
        learned = counts
        if is_dask(image):
            # Of many lazy frames that share a PSF, only one is read.
            pairs = zip(counts, psfs.shape, strict=False)
            learned = tuple(k if n > tiles.MOST_READ else n for n, k in pairs)

        def work(index: Index, own: Settings) -> tuple[Model, list[str], Restored]:
            psf, notes = prepare(entry(psfs, index, learned), repair=own.theta is None)
            if is_dask(image):
                triples = zip(index, learned, counts, strict=True)
                place = [i if k == n else n // 2 for i, k, n in triples]
                frame = tiles.read_sample(
                    data, dict(zip(axes, place, strict=True)), psf
                )
                own = own._replace(boundary="extend")
            else:
                frame = channel_of(data, axes, index)
            if not frame.valid.any():
                raise ValueError(
                    "valid must be true, and exposure positive, for some pixel of "
                    "every channel."
                )
            model, more = learn(frame, psf, own)
            result = restore(frame, model, own) if restores else _try(frame, model, own)
            return model, notes + more, result

        outcomes = for_each(work, learned, settings, self.verbose)
        models, notes, results = map(list, zip(*outcomes, strict=True))
        self._settings, self._axes, self._ndim = settings, axes, len(shape)
        self._units = unit, unit_of(arrays[3])
        self._keep(models, results, learned)
        masks = [r.outliers for r in results]
        flagged = sum(map(np.count_nonzero, masks))
        self.outliers_ = None if is_dask(image) else assemble(masks, shape, axes, bool)
        if self.verbose and settings.theta is None:
            print(f"Chose theta={', '.join(f'{m.theta:.3g}' for m in models)}.")
        channels.tell(notes)
        channels.warn_outliers(flagged, " of the sample" if is_dask(image) else "")
        channels.warn_unconverged(results, settings)
        images = [r.image for r in results]
        return assemble(images, shape, axes, dtype) if restores else None

    def _keep(self, models: list[Model], results: list[Restored], shape: Index) -> None:
        def table(values: list[Any]) -> Any:
            return np.reshape(values, shape) if shape else np.asarray(values[0]).item()

        self._models = np.empty(shape, object)
        for index, model in zip(np.ndindex(shape), models, strict=True):
            self._models[index] = model
        gain, read_noise = self._settings.gain, self._settings.read_noise
        self.theta_ = table([m.theta for m in models])
        self.gain_ = table([gain or m.camera.gain for m in models])
        self.read_noise_ = table(
            [m.camera.read_noise if read_noise is None else read_noise for m in models]
        )
        self.converged_ = table([r.converged for r in results])
        self.n_iter_ = table([r.n_iter for r in results])

    def _models_for(self, image: Any, exposure: Any) -> Array:
        """Return the models in the units of another image and exposure."""
        scale = 1 / conversion(
            "image", unit_of(image), self._units[0] or unit_of(image)
        )
        given = unit_of(exposure)
        time = 1 / conversion("exposure", given, self._units[1] or given)
        models: Any = self._models.copy()
        for index in np.ndindex(models.shape):
            models[index] = rescaled(models[index], scale, time)
        return models


def _try(frame: Frame, model: Model, settings: Settings) -> Restored:
    """Restore only the window that was learned from, but find all the outliers."""
    sample = sample_of(frame, model.psf)
    if sample.counts.shape == frame.counts.shape:
        return restore(frame, model, settings)
    result = restore(sample, model, settings._replace(boundary="extend"))
    return result._replace(outliers=model.outliers(frame))
