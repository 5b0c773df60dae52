"""scikit-learn's callback API, in the releases that have it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

try:
    from sklearn.callback import CallbackSupportMixin, with_callbacks
except ImportError:

    class CallbackSupportMixin:  # type: ignore[no-redef]
        """Stands in for scikit-learn's."""

    def with_callbacks(method: Any) -> Any:
        """Leave a method as it is."""
        return method


# Given a task's name and the fitted attributes so far, tells whether to stop.
Notify = Callable[[str, Callable[[], dict[str, Any]] | None], bool]


class WithCallbacks(CallbackSupportMixin):
    """Reports a fit, and the iterations, columns or strengths in it, as tasks."""

    @contextmanager
    def _reporting(
        self, X: Any, y: Any, given: dict[str, Any]
    ) -> Iterator[Notify | None]:
        """Yield the function that reports a subtask, if anything is listening."""
        if not getattr(self, "_skl_callbacks", None):
            yield None
            return
        # A scorer takes only the weights, so the estimators that it gets hold the rest.
        metadata = {name: given[name] for name in given.keys() & {"sample_weight"}}
        held = {f"_{name}": given[name] for name in given.keys() - metadata.keys()}
        data = {"estimator": self, "X": X, "y": y, "metadata": metadata}
        root = self._init_callback_context(max_subtasks=None)

        def notify(name: str, attributes: Callable[[], dict[str, Any]] | None) -> bool:
            task = root.subcontext(task_name=name)
            task.call_on_fit_task_begin(**data)
            end = task.call_on_fit_task_end
            state = attributes and (lambda: {**attributes(), **held})
            return bool(end(**data, reconstruction_attributes=state))

        root.call_on_fit_task_begin(**data)
        yield notify
        root.call_on_fit_task_end(**data, reconstruction_attributes=held)
