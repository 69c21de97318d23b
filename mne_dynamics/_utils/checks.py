"""Checks of arguments and data at the public boundary."""

from collections.abc import Collection, Sequence
from numbers import Integral, Real
from typing import Any

import mne
import numpy as np


def check_option(name: str, value: Any, allowed: Collection[Any]) -> None:
    """Require one of a few values."""
    value = bool(value) if isinstance(value, np.bool_) else value
    if not isinstance(value, str | bool | None) or value not in allowed:
        options = ", ".join(map(repr, allowed))
        raise ValueError(f"{name} must be one of {options}, got {value!r}.")


def check_type(name: str, value: Any, types: Any, description: str) -> None:
    """Require an instance of ``types``."""
    if not isinstance(value, types):
        raise TypeError(f"{name} must be {description}, got {type(value).__name__}.")


def check_int(name: str, value: Any, minimum: int = 1) -> int:
    """Require an integer of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}.")
    return int(value)


def check_number(
    name: str,
    value: Any,
    minimum: float = -np.inf,
    maximum: float = np.inf,
    *,
    strict: bool = False,
) -> float:
    """Require a finite number in a range, whose lower end ``strict`` excludes."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    number = float(value)
    inside = minimum <= number <= maximum and not (strict and number == minimum)
    if not (inside and np.isfinite(number)):
        span = f"{'(' if strict else '['}{minimum:g}, {maximum:g}]"
        raise ValueError(f"{name} must be finite and in {span}, got {value}.")
    return number


def check_indices(name: str, values: Any, count: int) -> list[int]:
    """Require one or more indices of ``count`` components."""
    indices = [check_int(name, value, 0) for value in values]
    if max(indices, default=count) >= count:
        raise ValueError(f"{name} must be components below {count}, got {values!r}.")
    return indices


def check_recording(inst: Any) -> None:
    """Require Raw, Epochs or an average."""
    kinds = mne.io.BaseRaw, mne.BaseEpochs, mne.Evoked
    check_type("inst", inst, kinds, "Raw, Epochs or Evoked")
    check_average(inst)


def check_events(events: Any, name: str = "events") -> np.ndarray:
    """Require an MNE events array."""
    events = np.asarray(events)
    shaped = events.ndim == 2 and events.shape[1] == 3
    if not shaped or (events.size and events.dtype.kind not in "iu"):
        raise ValueError(
            f"{name} must be an integer array of shape (n_events, 3), as from "
            f"mne.find_events, got {events.dtype} of shape {events.shape}."
        )
    return events.astype(np.int64)


def check_average(inst: Any, with_nave: bool = False) -> None:
    """Refuse an Evoked of standard errors, or one whose noise level is unknown."""
    if not isinstance(inst, mne.Evoked):
        return
    if inst.kind == "standard_error":
        raise ValueError(
            "The Evoked must be an average, but holds standard errors. Use "
            "epochs.average()."
        )
    if with_nave and not 0 < inst.nave < np.inf:
        raise ValueError(
            "The Evoked must be an average with a positive nave, which sets its noise "
            f"level, got {inst.nave}. Set nave to the number of trials."
        )


def check_y(y: Any, inst: Any) -> None:
    """Let scikit-learn's labels pass, but not events that would be lost in them."""
    if y is not None and isinstance(inst, mne.io.BaseRaw) and np.ndim(y) != 1:
        raise TypeError(
            "The second argument of fit is y, for scikit-learn's labels, and is "
            "ignored. Pass events and other options by keyword."
        )


def are_labels(value: Any, inst: Any) -> bool:
    """Tell whether a value has one entry for each epoch, as a Pipeline's y has."""
    if not isinstance(inst, mne.BaseEpochs):
        return False
    return np.asarray(value, object).shape == (len(inst.events),)


def list_names(names: Sequence[str], mask: np.ndarray | None = None) -> str:
    """Name the first few (masked) channels for a message."""
    if mask is not None:
        names = [names[index] for index in np.flatnonzero(mask).tolist()]
    more = f" and {len(names) - 8} more" if len(names) > 8 else ""
    return ", ".join(map(repr, names[:8])) + more


def check_finite(data: np.ndarray, names: Sequence[str]) -> None:
    """Refuse NaN and infinity in data of shape (..., n_channels, n_times)."""
    broken = ~np.isfinite(data).all(axis=-1).reshape(-1, len(names)).all(axis=0)
    if broken.any():
        raise ValueError(
            f"NaN or infinite values in {list_names(names, broken)}. Add the "
            "channels to info['bads'], or cover the samples with a BAD annotation."
        )


def check_not_flat(spread: np.ndarray, names: Sequence[str]) -> None:
    """Refuse channels whose peak-to-peak ``spread`` is zero."""
    if not spread.all():
        raise ValueError(
            f"The signal is flat in {list_names(names, spread == 0)}. Add flat "
            "channels to info['bads'] or drop them."
        )
