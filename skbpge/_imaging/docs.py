"""The parameters that ``deconvolve`` and ``Deconvolver`` share, described once."""

from typing import TypeVar

Documented = TypeVar("Documented")

SECTIONS = {
    "PSF": """psf : array-like
        The point-spread function, with the image's spatial axes and its centre at
        ``size // 2``. It is normalised to sum to 1, and its wings may be slightly
        negative. It may have the channel axes too, for one PSF a channel.""",
    "SETTINGS": """penalty : str or penalty object, default="auto"
        As in :class:`PoissonInverseRegressor`. "auto" is total variation of first
        and second order on the square root of the image. With ``theta="auto"`` that
        result then guides a second pass, which follows filaments and keeps points.
    theta : float or "auto", default="auto"
        The penalty's strength; useful values run from 0.0001 to 1. With a number, the
        objective is minimised as it stands, and the PSF is used as given.
    boundary : {"extend", "periodic", "reflect"}, default="extend"
        What lies outside the frame; see :class:`~skbpge.operators.Convolution`.
    channel_axis : int or tuple of int, optional
        Axes of colours or frames, which are restored one by one.
    tol : float, optional
        The optimality at which the final fit stops. By default it stops once further
        steps are small beside the noise.
    max_iter : int, default=5000
        The most iterations of any one fit.
    random_state : int, RandomState or None, default=0
        Has no effect: nothing is drawn at random.
    verbose : int, default=0
        Show the progress of the whole job, and the chosen strength.
    spacing : sequence of float, optional
        The size of a cell along each spatial axis. Only the ratios count.
    gain : float, optional
        Image units a photon. By default it is estimated.
    read_noise : float, optional
        The standard deviation of the camera's own noise, in image units. By default
        it is estimated.
    outliers : "auto" or False, default="auto"
        Whether to leave out, with a warning, pixels too sharp to have come through
        the PSF: hot and dead ones, and cosmic rays.
    n_jobs : int, optional
        Threads, for the channels or else for the transforms; -1 means all cores.""",
    "FRAME": """background : float or array-like, optional
        A known level under the signal, in the units of ``image``. The result does not
        include it.
    valid : array-like of bool, optional
        False at dead or saturated pixels, which may hold NaN. They are filled in.
    exposure : float or array-like, optional
        A flat field or exposure time: the mean image is exposure × blurred scene +
        background. Like the two above, it broadcasts against ``image``.""",
}


def with_shared_docs(target: Documented) -> Documented:
    """Put the shared sections in place of their markers in a docstring."""
    lines = []
    for line in (target.__doc__ or "").split("\n"):
        name = line.strip().removeprefix("%(").removesuffix(")s")
        if name in SECTIONS and "%(" in line:
            indent = line[: line.index("%")]
            line = indent + SECTIONS[name].replace("\n    ", "\n" + indent)
        lines.append(line)
    target.__doc__ = "\n".join(lines)
    return target
