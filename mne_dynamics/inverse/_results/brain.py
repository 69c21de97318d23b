"""A map from three sides, as through a brain of glass, with its time courses."""

from typing import Any

import mne
import numpy as np
from scipy import ndimage, stats

from ..._data.cortex import source_positions
from ..._data.spans import time_slice
from ..._stats.permutation import LEVEL
from ..._utils.figures import Figure, finish, plain
from .._inputs.forward import source_spacing
from .conditions import Condition
from .sources import (
    SourceList,
    in_mri_frame,
    mri_positions,
    radii,
    read_pvalues,
    source_pvalues,
)

# The title of each view, its axes across and up, and the labels of its left and right.
_VIEWS = (
    ("From the side", (1, 2), ("back", "front")),
    ("From behind", (0, 2), ("L", "R")),
    ("From above", (0, 1), ("L", "R")),
)
_PIXEL = 0.001  # m
_FAINT = 0.2  # of the map's peak, below which it fades out
_MAX_TRIANGLES = 50_000  # of a hemisphere: a finer mesh is drawn through its sources
_MAX_RADIUS = 0.04  # m: a wider circle would cross the whole view, so it is left out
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

    def draw_brain(self, ax: Any) -> None:
        """Shade the cortex from the near side, or else outline the volume."""
        parts = [part for part in self.src if part["type"] == "surf"]
        if not parts:
            image = self.image(np.ones(len(self.pixels)))
            ax.contour(image, [0.4], extent=self.extent, colors="0.5", linewidths=1)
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
    coarse = part["use_tris"]
    if len(part["tris"]) <= _MAX_TRIANGLES or coarse is None or not coarse.size:
        return part["tris"]
    # Morphing sends the corners that a template has lost to vertex 0.
    return coarse[(coarse > 0).all(axis=1)]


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
    forward: mne.Forward,
    stc: Any,
    found: SourceList | None,
    condition: Condition,
    window: tuple[float | None, float | None],
    level: float,
    mask: Any,
    show: bool,
) -> Figure:
    """Draw an estimate between two times, and the largest sources that peak in them."""
    import matplotlib.pyplot as plt
    from matplotlib.patches import Circle

    inside = time_slice(stc.times, *window)
    first, last = stc.times[inside][[0, -1]] + np.array([-0.5, 0.5]) * stc.tstep
    src, trans = in_mri_frame(src, forward)
    currents = 1e9 * abs(stc.data)
    if mask is not None:
        currents *= read_pvalues("mask", mask, src, stc.times) <= LEVEL
    sizes = currents[:, inside].max(axis=1)
    shown = [] if found is None else found.between(first, last)[: len(_COLORS)]
    if found is not None:
        found.regions(level)
        points, reach = mri_positions(found, src, trans), radii(found, level)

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
            ax.plot(*points[k, view.axes], "o", color=color, mec="w")
            if reach[k] <= _MAX_RADIUS:
                circle = Circle(
                    tuple(points[k, view.axes]), reach[k], ec=color, fill=False
                )
                ax.add_artist(circle).set_clip_on(False)
        ax.set_title(name, fontsize="medium")
        ax.set_axis_off()
        for x, side, align in zip((0.1, 0.9), sides, ("left", "right"), strict=True):
            ax.text(x, 0, side, ha=align, color="0.4", transform=ax.transAxes)
    upper.colorbar(drawn, ax=row, shrink=0.7, label="Largest current (nA·m)")
    drawn.set_clim(0, sizes.max() or 1)
    masked = f" ({'where' if sizes.any() else 'nowhere is'} p ≤ {LEVEL})"
    upper.suptitle(plain(_title(condition)) + masked * (mask is not None))

    ax, heading = lower.subplots(), "No focal source"
    ax.axhline(0, color="0.7", lw=0.8)
    if found is None or not shown:
        ax.plot(stc.times, currents.max(axis=0), color="0.3", label="Largest current")
    else:
        frame = "head" if np.allclose(trans["trans"], np.eye(4)) else "MRI"
        heading = f"Position ({frame} frame), {level:.0%} radius"
        pvalues = np.ones((len(points), len(found.times)))
        if mask is not None:
            pvalues = source_pvalues(
                found, read_pvalues("mask", mask, src, found.times)
            )
        for k, color in zip(shown, _COLORS, strict=False):
            x, y, z = np.round(1e3 * points[k]).astype(int)
            label = f"{k}: ({x}, {y}, {z}) ± {1e3 * reach[k]:.0f} mm"
            _draw_time_course(ax, found, k, pvalues[k] <= LEVEL, level, color, label)
    ax.legend(title=heading, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    ax.set(xlabel="Time (s)", ylabel="Moment (nA·m)", xlim=stc.times[[0, -1]])
    ax.spines[["top", "right"]].set_visible(False)
    if len(stc.times[inside]) < len(stc.times):
        ax.axvspan(first, last, color="0.92", zorder=0)
    return finish(figure, show)


def _draw_time_course(
    ax: Any,
    found: SourceList,
    k: int,
    significant: np.ndarray,
    level: float,
    color: str,
    label: str,
) -> None:
    """Draw a moment along its direction at the peak, with a band over any subjects."""
    source = found.sources[k]
    peak = source.moment[:, source.sizes.argmax()]
    axis = 1e9 * peak / np.linalg.norm(peak)
    course = axis @ source.moment
    ax.plot(found.times, course, color=color, label=label)
    if significant.any():
        marked = np.where(significant, course, np.nan)
        ax.plot(found.times, marked, ".-", color=color, lw=3.5)
    if found.subjects is not None:
        each = axis @ found.subjects[:, k]
        half = stats.t.interval(level, len(each) - 1)[1] * stats.sem(each)
        style = dict(color=color, alpha=0.2, lw=0)
        ax.fill_between(found.times, course - half, course + half, **style)
