"""A map from three sides, as through a brain of glass, with its sources' courses."""

from typing import Any

import mne
import numpy as np
from scipy import ndimage

from ..._data.cortex import source_positions
from ..._utils.checks import check_number
from ..._utils.figures import Figure, finish, plain
from .._inputs.forward import source_spacing
from .conditions import Condition
from .sources import SourceList

# The title of each view, its axes across and up, and the labels of its left and right.
_VIEWS = (
    ("From the side", (1, 2), ("back", "front")),
    ("From behind", (0, 2), ("L", "R")),
    ("From above", (0, 1), ("L", "R")),
)
_PIXEL = 0.001  # m
_FAINT = 0.2  # of the map's peak, below which it fades out
_MAX_TRIANGLES = 50_000  # of a hemisphere: a finer mesh is drawn through its sources
_COLORS = "tab:blue", "tab:green", "tab:purple", "tab:cyan"


class _View:
    """Images of the sources along one axis."""

    def __init__(self, src: mne.SourceSpaces, axes: tuple[int, int]) -> None:
        self.src, self.axes, points = src, list(axes), source_positions(src)
        self.radius = min(0.7 * source_spacing(src), 0.02)
        self.low = points[:, self.axes].min(axis=0) - 2 * self.radius - 5 * _PIXEL
        self.pixels = np.round((points[:, self.axes] - self.low) / _PIXEL).astype(int)
        self.shape = self.pixels.max(axis=0) + self.pixels.min(axis=0) + 1
        self.extent = np.ravel([self.low, self.low + _PIXEL * self.shape], "F")

    def image(self, values: np.ndarray) -> np.ndarray:
        """Spread the largest value along each line of sight over a source's cell."""
        image, size = np.zeros(self.shape), self.radius / _PIXEL
        np.maximum.at(image, tuple(self.pixels.T), values)
        steps = np.arange(-int(size), int(size) + 1)
        image = ndimage.grey_dilation(
            image, footprint=np.hypot(steps, steps[:, None]) <= size
        )
        return ndimage.gaussian_filter(image, size / 2.5).T

    def outline(self, ax: Any, mask: np.ndarray, **style: Any) -> None:
        """Draw the border of some sources."""
        ax.contour(self.image(mask), [0.4], extent=self.extent, **style)

    def draw_brain(self, ax: Any) -> None:
        """Shade the cortex from the near side, or else outline the volume."""
        parts = [part for part in self.src if part["type"] == "surf"]
        if not parts:
            self.outline(ax, np.ones(len(self.pixels)), colors="0.5", linewidths=1)
            return
        points, normals = (np.vstack([p[key] for p in parts]) for key in ("rr", "nn"))
        starts = np.cumsum([0] + [len(part["rr"]) for part in parts[:-1]])
        triangles = np.vstack(list(map(np.add, map(_triangles, parts), starts)))
        toward = np.cross(*np.eye(3)[self.axes])
        ax.tripcolor(
            *points[:, self.axes].T,
            triangles[np.argsort((points @ toward)[triangles].sum(axis=1))],
            abs(normals @ toward),
            shading="gouraud",
            cmap="gray",
            clim=(-1.1, 1.1),
            rasterized=True,
            zorder=0,
        )


def _triangles(part: dict) -> np.ndarray:
    coarse = len(part["tris"]) > _MAX_TRIANGLES and part["use_tris"] is not None
    return part["use_tris" if coarse else "tris"]


def _title(condition: Condition) -> str:
    """Write a contrast as a sum, such as "novel − standard"."""
    if not isinstance(condition, dict):
        return "" if condition is None else str(condition)
    terms = (
        ("− " if w < 0 else "+ ") + f"{abs(w):.3g} × " * int(abs(w) != 1) + str(name)
        for name, w in condition.items()
    )
    return " ".join(terms).removeprefix("+ ")


def plot_response(
    src: mne.SourceSpaces,
    stc: Any,
    found: SourceList | None,
    *,
    tmin: float | None,
    tmax: float | None,
    level: float,
    condition: Condition,
    show: bool,
) -> Figure:
    """Draw an estimate between two times, and the largest sources that peak in them."""
    import matplotlib.pyplot as plt

    first = stc.times[0] if tmin is None else check_number("tmin", tmin)
    last = stc.times[-1] if tmax is None else check_number("tmax", tmax)
    first, last = first - stc.tstep / 2, last + stc.tstep / 2
    if not (inside := (stc.times >= first) & (stc.times <= last)).any():
        raise ValueError(
            f"No sample lies from tmin={tmin} to tmax={tmax}. The response runs from "
            f"{stc.times[0]:g} to {stc.times[-1]:g} s."
        )
    sizes = 1e9 * abs(stc.data[:, inside]).max(axis=1)
    shown = [] if found is None else found.between(first, last)[: len(_COLORS)]
    regions = np.empty(0) if found is None else found.regions(level)

    figure = plt.figure(figsize=(9, 5.6), layout="constrained")
    grid = figure.add_gridspec(2, 1, height_ratios=(3, 2))
    upper, lower = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    views = [_View(src, axes) for _, axes, _ in _VIEWS]
    row = upper.subplots(1, 3, width_ratios=[v.shape[0] / v.shape[1] for v in views])
    for ax, view, (name, _, sides) in zip(row, views, _VIEWS, strict=True):
        view.draw_brain(ax)
        image = view.image(sizes)
        image *= sizes.max() / max(image.max(), 1e-300)
        opacity = (image / max(sizes.max(), 1e-300) / _FAINT - 1).clip(0, 0.85)
        style = dict(origin="lower", extent=view.extent, cmap="YlOrRd", vmin=0)
        drawn = ax.imshow(image, alpha=opacity, **style)
        for k, color in zip(shown, _COLORS, strict=False):
            view.outline(ax, regions[k] > 0, colors=color, linewidths=1)
            place = source_positions(src)[regions[k].argmax(), view.axes]
            ax.plot(*place, "o", color=color, mec="w")
        ax.set_title(name, fontsize="medium")
        ax.set_axis_off()
        for x, side, align in zip((0.1, 0.9), sides, ("left", "right"), strict=True):
            ax.text(x, 0, side, ha=align, color="0.4", transform=ax.transAxes)
    upper.colorbar(drawn, ax=row, shrink=0.7, label="Largest current (nA·m)")
    upper.suptitle(plain(_title(condition)))
    _draw_courses(lower.subplots(), stc, found, shown, level)
    if not inside.all():
        lower.axes[0].axvspan(first, last, color="0.92", zorder=0)
    return finish(figure, show)


def _draw_courses(
    ax: Any, stc: Any, found: SourceList | None, shown: list[int], level: float
) -> None:
    ax.axhline(0, color="0.7", lw=0.8)
    if found is None or not shown:
        largest = 1e9 * abs(stc.data).max(axis=0)
        ax.plot(stc.times, largest, color="0.3", label="Largest current")
    else:
        for k, color in zip(shown, _COLORS, strict=False):
            source = found.sources[k]
            peak = source.moment[:, source.sizes.argmax()]
            course = 1e9 * peak @ source.moment / np.linalg.norm(peak)
            x, y, z = np.round(1e3 * source.position).astype(int)
            ax.plot(found.times, course, color=color, label=f"{k}: ({x}, {y}, {z}) mm")
    heading = f"Sources, with {level:.0%} regions" if shown else "No focal source"
    ax.legend(title=heading, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    ax.set(xlabel="Time (s)", ylabel="Moment (nA·m)", xlim=stc.times[[0, -1]])
    ax.spines[["top", "right"]].set_visible(False)
