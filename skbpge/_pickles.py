"""Opening what an earlier release pickled."""

import inspect
from typing import Any

from sklearn.base import BaseEstimator


class Storable(BaseEstimator):
    """An estimator or penalty whose pickles gain new parameters at their defaults."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A user's subclass may hide the constructor that has the new parameter.
        defaults = {
            name: parameter.default
            for cls in type(self).__mro__
            if cls.__module__.startswith("skbpge.") and "__init__" in vars(cls)
            for name, parameter in inspect.signature(
                vars(cls)["__init__"]
            ).parameters.items()
            if parameter.kind is parameter.KEYWORD_ONLY
        }
        super().__setstate__({**defaults, **state})
