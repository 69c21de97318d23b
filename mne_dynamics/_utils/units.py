"""The units in which MNE shows channels."""

from typing import Any

from .figures import plain

_UNITS = dict(
    mag=("fT", 1e15),
    grad=("fT/cm", 1e13),
    seeg=("mV", 1e3),
    **dict.fromkeys(("eeg", "eog", "ecg", "emg", "ecog", "dbs"), ("µV", 1e6)),
)


def label_signal(ax: Any, name: str, channel_type: str) -> None:
    """Label a y axis that holds SI values in the usual unit of a channel type."""
    unit, scale = _UNITS.get(channel_type, ("AU", 1.0))
    ax.yaxis.set_major_formatter(lambda value, _: f"{value * scale:.6g}")
    ax.set_ylabel(f"{plain(name)} ({unit})")
