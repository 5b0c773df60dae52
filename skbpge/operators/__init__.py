"""Measurement models that need no stored matrix.

All can be pickled and indexed by rows, so scikit-learn can cross-validate them.
"""

from ._convolution import Convolution
from ._diffraction import CodedDiffraction
from ._forms import QuadraticForms
from ._linear import as_design
from ._tomography import ParallelBeam

__all__ = [
    "CodedDiffraction",
    "Convolution",
    "ParallelBeam",
    "QuadraticForms",
    "as_design",
]
