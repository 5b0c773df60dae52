"""General quadratic measurements Re(xᴴAᵢx)."""

from collections.abc import Sequence
from typing import Any

from .._checks import as_finite
from .._numeric import Array
from ._linear import row_indices
from ._stack import Stack, stacked


class QuadraticForms:
    """The measurements qᵢ(x) = Re(xᴴAᵢx), for any square matrices Aᵢ.

    Only the symmetric (Hermitian) part of each matrix matters, and only that is kept.
    If any matrix is sparse, memory follows the number of stored entries.

    Parameters
    ----------
    matrices : array-like of shape (m, d, d), or sequence of matrices
        The Aᵢ: dense or sparse, real or complex, definite or not.

    Attributes
    ----------
    shape : tuple of int
        The numbers of measurements and of unknowns, (m, d).
    dtype : dtype
        float64 or complex128.

    Examples
    --------
    >>> from skbpge.operators import QuadraticForms
    >>> forms = QuadraticForms([[[1, 0], [0, -1]], [[0, 2], [0, 0]]])
    >>> forms([3, 2])
    array([ 5., 12.])
    """

    def __init__(self, matrices: Sequence[Any] | Array) -> None:
        self._hold(stacked(matrices))

    def _hold(self, stack: Stack) -> None:
        self._stack, self.shape, self.dtype = stack, stack.shape, stack.rows.dtype

    def __setstate__(self, state: dict[str, Any]) -> None:
        stack = state["_stack"]
        if "_owner" in state:  # as release 1.0.0 stored it
            stack = Stack(state["shape"][0], stack, state["_owner"], state["_row"])
        self._hold(stack)

    def __call__(self, x: Any) -> Array:
        """Return the m measurements of a vector x."""
        x = as_finite("x", x, allow_complex=True)
        if x.shape != self.shape[1:]:
            raise ValueError(f"x must have the shape {self.shape[1:]}; got {x.shape}.")
        return self._stack.pair(x, self._stack.images(x))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> "QuadraticForms":
        subset = object.__new__(type(self))
        subset._hold(self._stack.take(row_indices(key, len(self))))
        return subset

    def __repr__(self) -> str:
        m, d = self.shape
        return f"<QuadraticForms: {m} matrices of {d}x{d} with dtype={self.dtype}>"


def stack_of(forms: QuadraticForms) -> Stack:
    """Return the forms as the solver uses them."""
    return forms._stack
