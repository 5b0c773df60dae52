"""Restoring one frame, given all that was learned."""

import copy
from typing import Any, NamedTuple

import numpy as np

from .._estimators import PoissonInverseRegressor
from .._numeric import RESOLVED, Array
from ..operators import Convolution
from ..penalties import SmoothPenalty
from .camera import Camera
from .flexure import Flexure
from .guidance import Guide
from .objective import Frame
from .outliers import find_outliers
from .points import restore_points
from .solver import FINE, Settings, Solver


class Model(NamedTuple):
    """All that is automatic, for one channel."""

    psf: Array
    level: float  # the scene's mean, which sets the penalty's scale
    camera: Camera
    scatter: float  # the gain by which outliers are judged; 0 keeps them all
    theta: float
    caution: float = 1.0  # the factor by which the noise is overstated
    points: bool = False  # whether the scene is mostly lone sources of one size
    order: float = 1.0  # that of the guide; the default is for pickles of 1.1
    variance: float = 0.0  # of those sources, in cells²

    def outliers(self, frame: Frame) -> Array:
        """Return a mask of the pixels to leave out."""
        return find_outliers(frame, self.psf, self.scatter, self.camera.pedestal(frame))


class Restored(NamedTuple):
    """A restored frame, and how it was reached."""

    image: Array
    outliers: Array
    n_iter: int
    converged: bool
    has_warned: bool = False


def rescaled(model: Model, scale: float, time: float) -> Model:
    """Return a model for counts and exposures that are these multiples of its own."""
    gain, shift, floor, read_noise = (scale * value for value in model.camera)
    return model._replace(
        level=model.level * scale / time,
        camera=Camera(gain, shift, floor / time, read_noise),
        scatter=model.scatter * scale,
        theta=model.theta * time,
    )


def without(frame: Frame, outliers: Array) -> Frame:
    """Return the frame with some more pixels left out."""
    if not outliers.any():
        return frame
    counts = np.where(outliers, 0, frame.counts)
    return frame._replace(counts=counts, valid=frame.valid & ~outliers)


def restore(frame: Frame, model: Model, settings: Settings) -> Restored:
    """Restore a frame or a tile, with no regard to any other."""
    camera = model.camera
    outliers = model.outliers(frame)
    frame = without(frame, outliers)
    if not frame.valid.any():  # a tile that is all masked
        flat = np.full(frame.counts.shape, model.level - camera.floor)
        return Restored(flat, outliers, 0, True)
    is_given = settings.theta is not None
    is_exact = is_given and (settings.tol is not None or not model.theta)
    if settings.penalty is not None or is_exact:
        image, estimator = estimate(frame, model, settings)
        return Restored(image, outliers, estimator.n_iter_, estimator.converged_, True)

    solver = Solver(frame, model.psf, model.level, camera, settings)
    if is_given:
        solver.first_pass(model.theta / solver.exposure)
    else:
        theta = model.theta / solver.exposure
        # In a large stack, following directions would take too much time and memory.
        steers = model.psf.ndim == 2 or (model.psf.ndim == 3 and not settings.is_large)
        guide = Guide(
            model.caution**0.5 * theta, model.caution * solver.gain, steers, model.order
        )
        solver.first_pass(model.caution * theta)
        if model.points:
            restore_points(solver, guide, model.variance)
        else:
            solver.second_pass(guide)
        solver.return_flux()
    return Restored(solver.image(), outliers, solver.n_iter, solver.converged)


def estimate(
    frame: Frame, model: Model, settings: Settings, init: Any = "auto"
) -> tuple[Array, PoissonInverseRegressor]:
    """Restore a frame with the Poisson estimator, which takes any penalty and tol."""
    X = Convolution(model.psf, frame.counts.shape, settings.boundary)
    penalty = settings.penalty or Flexure(model.level, settings.spacing)
    if isinstance(penalty, SmoothPenalty):  # so that every frame has the same scale
        penalty = copy.copy(penalty)._bind(X.input_shape, model.level)
    counts = frame.counts + model.camera.floor * frame.exposure
    shift = max(model.camera.shift, -counts.min(), -frame.background.min())
    shift = max(shift, 10 * RESOLVED * counts.max())  # round-off would stall the fit
    # KL is homogeneous, so an exposure is a weight on the rates.
    exposure = np.where(frame.valid, frame.exposure, 1.0)
    background = ((frame.background + shift) / exposure).ravel()
    report = settings.report
    estimator = PoissonInverseRegressor(
        model.theta,
        penalty=penalty,
        init=init,
        tol=FINE if settings.tol is None else settings.tol,
        max_iter=settings.max_iter,
        callback=report and (lambda state: report(state.n_iter)),
    )
    estimator.fit(
        X,
        ((counts + shift) / exposure).ravel(),
        (frame.valid * exposure).ravel(),
        background if np.ptp(background) else background[0],
    )
    return X.crop(estimator.coef_) - model.camera.floor, estimator
