"""Opening what an earlier release pickled."""

from typing import Any

from sklearn.base import BaseEstimator


class Storable(BaseEstimator):
    """An estimator or penalty whose pickles gain new parameters at their defaults."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A user's subclass may hide the constructor that has the new parameter.
        defaults: dict[str, Any] = {}
        for cls in type(self).__mro__:
            if cls.__module__.startswith("skbpge.") and "__init__" in vars(cls):
                defaults.update(vars(cls)["__init__"].__kwdefaults__ or {})
        super().__setstate__({**defaults, **state})
