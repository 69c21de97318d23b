"""Opening and finishing matplotlib figures, which is imported only on use."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure
else:
    Figure = Any

# The units in which MNE shows channels.
_UNITS = dict(
    mag=("fT", 1e15),
    grad=("fT/cm", 1e13),
    seeg=("mV", 1e3),
    **dict.fromkeys(("eeg", "eog", "ecg", "emg", "ecog", "dbs"), ("µV", 1e6)),
)


def new_figure(
    n_rows: int = 1,
    n_columns: int = 1,
    size: tuple[float, float] = (6.4, 3.6),
    sharex: bool | str = False,
    sharey: bool | str = False,
) -> tuple[Figure, Any]:
    """Open a figure with a two-dimensional array of axes."""
    import matplotlib.pyplot as plt

    share: Any = dict(sharex=sharex, sharey=sharey)
    return plt.subplots(
        n_rows, n_columns, figsize=size, squeeze=False, layout="constrained", **share
    )


def has_positions(info: Any) -> bool:
    """Tell whether there are enough sensor positions for a topographic map."""
    points = np.array([channel["loc"][:3] for channel in info["chs"]])
    known = np.isfinite(points).all(axis=1) & points.any(axis=1)
    return bool(len(points) > 3 and known.all())


def plain(text: str) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return str(text).replace("$", r"\$")


def label_signal(ax: Any, name: str, channel_type: str) -> None:
    """Label a y axis that holds SI values in the usual unit of a channel type."""
    unit, scale = _UNITS.get(channel_type, ("AU", 1.0))
    ax.yaxis.set_major_formatter(lambda value, _: f"{value * scale:.6g}")
    ax.set_ylabel(f"{plain(name)} ({unit})")


def finish(figure: Figure, show: bool) -> Figure:
    """Show a figure if asked and if there is a display to show it on."""
    import matplotlib.pyplot as plt

    is_inline = plt.get_backend().lower().startswith(("module://", "inline"))
    if show and (is_inline or figure.canvas.required_interactive_framework):
        plt.show()
    return figure
