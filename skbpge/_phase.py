"""Comparing signals that are known only up to a sign or a global phase."""

from numpy.typing import ArrayLike

from ._checks import as_finite
from ._numeric import Array, aligned


def align_phase(estimate: ArrayLike, reference: ArrayLike) -> Array:
    """Give an estimate the sign or global phase that brings it nearest a reference.

    Parameters
    ----------
    estimate : array-like
        One real or complex signal, such as ``coef_``.
    reference : array-like
        The signal to match, with as many entries.

    Returns
    -------
    ndarray
        ``estimate`` times a number of magnitude 1, in the shape of ``reference``.

    Examples
    --------
    >>> from skbpge import align_phase
    >>> align_phase([-1.0, -2.1], [1.0, 2.0])
    array([1. , 2.1])
    """
    x = as_finite("estimate", estimate, allow_complex=True)
    target = as_finite("reference", reference, allow_complex=True)
    if x.size != target.size:
        raise ValueError(
            f"estimate and reference must have as many entries; got the shapes "
            f"{x.shape} and {target.shape}."
        )
    return aligned(x.reshape(target.shape), target)
