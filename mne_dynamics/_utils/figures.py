"""Opening and finishing matplotlib figures, which is imported only on use."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure
else:
    Figure = Any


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
    return bool(
        len(points) > 3 and np.isfinite(points).all() and points.any(axis=1).all()
    )


def plain(text: str) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return str(text).replace("$", r"\$")


def finish(figure: Figure, show: bool) -> Figure:
    """Show a figure if asked and if there is a display to show it on."""
    import matplotlib.pyplot as plt

    if show and figure.canvas.required_interactive_framework is not None:
        plt.show()
    elif show and plt.get_backend().lower().startswith(("module://", "inline")):
        plt.show()
    return figure
