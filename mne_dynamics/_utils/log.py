"""Messages, warnings and progress, all through MNE's logger."""

from collections.abc import Callable, Iterable, Iterator
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import mne
import numpy as np
from mne.utils import ProgressBar, logger

__all__ = ["Verbose", "logged", "logger", "progress", "warn"]

Verbose = bool | str | int | None
_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warn at the user's line of code."""
    mne.utils.warn(message, category, "mne_dynamics", ("mne", "mne_dynamics"))


def logged(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """Run at the log level of the call's ``verbose``, or else of the estimator's."""

    @wraps(function)
    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Value:
        level: Any = kwargs.get("verbose")
        if level is None and args and hasattr(args[0], "get_params"):
            level = getattr(args[0], "verbose", None)
        if level is None:
            return function(*args, **kwargs)
        with mne.use_log_level(bool(level) if isinstance(level, np.bool_) else level):
            return function(*args, **kwargs)

    return wrapper


def progress(
    items: Iterable[_Value], label: str, count: int | None = None
) -> Iterator[_Value]:
    """Iterate under MNE's progress bar, which shows once a second has passed."""
    if count is None:
        items = list(items)
        count = len(items)
    steps = ProgressBar(range(count), mesg=label, delay=1.0)
    yield from (item for _, item in zip(steps, items, strict=True))
