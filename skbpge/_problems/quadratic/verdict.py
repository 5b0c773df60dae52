"""How well a fit explains the data: what ends a search, and what earns a warning."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._likelihoods import Likelihood
from ..._numeric import SAME, Array, total

# A fit that leaves this share of the data is exact: more accepts shallow wrong minima.
EXACT = 1e-6
# A fit that leaves this share of a constant's misfit is fair: few more starts follow.
FAIR = 0.1
# χ² over its degrees of freedom, above which the stated noise cannot be the cause.
FAR_OUTSIDE = 3.0


@dataclass(frozen=True)
class Verdict:
    """What misfits mean, for one right-hand side or for the columns of a batch."""

    size: Any
    # The misfit of the best constant.
    constant: Any
    # The rows with weight, and the degrees of freedom that they leave.
    m: int
    dof: int
    # χ² over the misfit, if the noise is stated.
    chi_squared: float | None
    # Under 1 if a few rows dwarf the rest, whose misfit would not show beside them.
    floor_share: Any

    @classmethod
    def of(
        cls, rows: Likelihood, n_real: int, is_stated: bool, floor_share: Any
    ) -> "Verdict":
        """Return the verdict for a fit of so many real unknowns."""
        m = int(np.count_nonzero(rows.weights))
        mean = total(rows.weights, rows.y - rows.background) / rows.weights.sum()
        flat = np.zeros(rows.y.shape) + (
            np.maximum(mean, 0) if rows.needs_positive else mean
        )
        dof, scale = max(m - n_real, 0), rows.chi_squared if is_stated else None
        return cls(rows.size(), rows.value(flat), m, dof, scale, floor_share)

    @property
    def spare(self) -> float:
        """The share of the rows that the unknowns cannot absorb."""
        return self.dof / self.m

    @property
    def n_needed(self) -> int:
        """How often to find a minimum. With few rows, even a wrong one comes twice."""
        return 2 + (self.spare < 0.5)

    def is_exact(self, misfit: Any, share: float = EXACT) -> Any:
        """Tell whether next to nothing is left."""
        size = np.minimum(self.size, self.constant + share * self.size)
        return misfit <= share * self.floor_share * size

    def shows_noise(self, misfit: Any) -> Any:
        """Tell whether the residuals can say anything of the noise."""
        return np.logical_not(self.is_exact(misfit)) & (self.dof > 0)

    def is_within_noise(self, misfit: Any) -> Any:
        """Tell whether the stated noise accounts for just what is left."""
        return (np.abs(self._excess(misfit)) <= 3) & self.is_fair(misfit)

    def is_credible(self, misfit: Any) -> Any:
        """Tell whether most is explained, or all that the stated noise allows."""
        return self.is_fair(misfit) | (self._excess(misfit) <= 3)

    def _excess(self, misfit: Any) -> Any:
        """Return by how many deviations χ² exceeds its mean; infinity if unknown."""
        if self.chi_squared is None or not self.dof:
            return np.full_like(misfit, np.inf, float)
        return (self.chi_squared * misfit - self.dof) / (2 * self.dof) ** 0.5

    def is_outside_noise(self, misfit: Any) -> Any:
        """Tell whether far more is left than the stated noise accounts for."""
        limit = FAR_OUTSIDE * (self.dof + 10)
        return (self.chi_squared or 0.0) * misfit > limit

    def is_fair(self, misfit: Any) -> Any:
        """Tell whether most is explained, and not merely by having many unknowns."""
        is_close = misfit <= FAIR * self.spare**2 * self.constant
        return is_close & np.logical_not(self.is_outside_noise(misfit))

    def is_useless(self, misfit: Any) -> Any:
        """Tell whether a constant does as well."""
        return (misfit >= (1 - SAME) * self.constant) & (misfit > EXACT**2 * self.size)

    def agree(self, a: Array | float, b: Array | float) -> Any:
        """Tell whether two objectives are those of one minimum."""
        return np.abs(a - b) <= SAME * np.abs(a) + SAME**4 * self.size
