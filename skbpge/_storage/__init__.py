"""X in every form that users hold it, behind the one interface ``Design``."""

from .convert import checked, to_model
from .design import Design, WithIntercept

__all__ = ["Design", "WithIntercept", "checked", "to_model"]
