"""Which patch of cortex made a field, and so what its net moment is.

MEG hardly sees a radial current, but the folds of the cortex tell how much of it goes
with a field. Candidates are discs on the full mesh, or dipoles in a volume. Given the
candidate j with the field f[j], a measured pattern is

    p = b f[j] + noise + an error of the model, of size e |p|, like the fields nearby

with b at its best. The posterior is summed over j and e, so a poor match widens it.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree
from scipy.special import softmax
from scipy.stats import norm

from ..._data.cortex import mesh_graph
from .._data.averages import evenly

REACH = 0.025  # m from a peak of the estimate, within which the true centre lies
RADII = (0.003, 0.006, 0.01, 0.015, 0.02)  # m, along the cortex
_MAX_CENTERS, _MAX_VERTICES = 500, 4000  # which sample a full mesh every 2 or 3 mm
_N_DIRECTIONS = 60  # of a dipole, 18 degrees apart
# The gain between sources is a plane through so many of them. Its slope is damped,
# since they may all lie in one sheet.
_N_NEIGHBOURS, _DAMPING = 14, 0.01
# The values of e. The grid and the head make at least the first.
_MODEL_ERRORS = np.array([0.15, 0.2, 0.3, 0.45, 0.7, 1.0])
# A patch with less than this share of the median gain is unlikely: its current would
# be several times any other's.
_SILENT = 0.45
_FLATTENING = 0.5  # errors of position show in the finer patterns of the fields
_TRIM = 0.15  # of the posterior at each end, which is clipped for its centre
_LEVEL = 0.95  # of the interval from which the standard error is scaled
_VISIBLE = 1e-3  # of the fields' largest variance: along less, a pattern is all noise


@dataclass(frozen=True)
class Patches:
    """Candidates with a summed current of 1."""

    fields: np.ndarray  # (n, m)
    moments: np.ndarray  # (n, 3), of the part that lies in the region


def _interpolate(points: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Fit a weighted plane to the (n_points, ...) values around each position."""
    count = min(_N_NEIGHBOURS, len(points))
    distance, near = KDTree(points).query(at, range(1, count + 1))
    width = np.maximum(distance[:, [count // 2]], 1e-6)
    offsets = (points[near] - at[:, None]) / width[..., None]
    design = np.concatenate([np.ones((*near.shape, 1)), offsets], axis=2)
    weighted = design.mT * np.exp(-((distance / width) ** 2))[:, None]
    gram = weighted @ design + np.diag([0, *[_DAMPING] * 3])
    weights = np.linalg.solve(gram, weighted)[:, 0].ravel()
    rows = np.repeat(range(len(at)), count)
    matrix = sparse.csr_array((weights, (rows, near.ravel())), (len(at), len(points)))
    return (matrix @ values.reshape(len(points), -1)).reshape(-1, *values.shape[1:])


def on_surface(
    part: dict,
    gain: np.ndarray,
    normals: np.ndarray,
    inside: np.ndarray,
    peak: np.ndarray,
) -> Patches:
    """Lay discs around a peak, given the (n_sources, n_ori, m) gain of a hemisphere."""
    rr, used = part["rr"], part["vertno"]
    away = np.linalg.norm(rr - peak, axis=1)
    near = away < REACH + RADII[-1]
    if gain.shape[1] == 1:  # Fixed orientations tell nothing of other vertices.
        chosen = near[used]
        vertices, fields, axes = used[chosen], gain[chosen, 0], normals[chosen]
    else:
        vertices = np.flatnonzero(near)[evenly(near.sum(), _MAX_VERTICES)]
        axes = part["nn"][vertices]
        fields = np.vecmat(axes, _interpolate(rr[used], gain, rr[vertices]))
    centers = vertices[away[vertices] < REACH]
    centers = centers[evenly(len(centers), _MAX_CENTERS)]
    nodes, graph = mesh_graph(
        rr, part["tris"][near[part["tris"]].any(axis=1)], vertices
    )
    distances = dijkstra(graph, indices=nodes.searchsorted(centers), limit=RADII[-1])
    distances = distances[:, nodes.searchsorted(vertices)]
    discs = sparse.vstack(
        [sparse.csr_array(distances <= r, dtype=float) for r in RADII]
    )
    counted = axes * inside[KDTree(rr[used]).query(rr[vertices])[1], None]
    sizes = discs.sum(axis=1)[:, None]
    return Patches(discs @ fields / sizes, discs @ counted / sizes)


def in_volume(
    part: dict,
    gain: np.ndarray,
    normals: np.ndarray,
    inside: np.ndarray,
    peak: np.ndarray,
) -> Patches:
    """Put dipoles of all directions around a peak, likewise."""
    away = np.linalg.norm(part["rr"][part["vertno"]] - peak, axis=1)
    chosen = np.argsort(away)[: min(np.sum(away < REACH), _MAX_CENTERS)]
    if gain.shape[1] == 1:
        return Patches(gain[chosen, 0], normals[chosen] * inside[chosen, None])
    # A Fibonacci lattice on half a sphere: b takes the sign.
    z = (np.arange(_N_DIRECTIONS) + 0.5) / _N_DIRECTIONS
    around = np.sqrt(1 - z**2) * np.exp(1j * np.pi * (1 + 5**0.5) * _N_DIRECTIONS * z)
    axes = np.column_stack([around.real, around.imag, z])
    return Patches(
        np.vstack(axes @ gain[chosen]), np.vstack(axes * inside[chosen, None, None])
    )


def posterior(
    patches: Patches, pattern: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Give the centre and the variance of a pattern's moment, and the mean of e."""
    fields = patches.fields
    # These axes whiten the noise, and make the model's error diagonal.
    spread, axes = eigh(fields.T @ fields, noise)
    fields, pattern = fields @ axes, pattern @ axes
    visible = spread > _VISIBLE * spread[-1]
    # The other axes show how much noise and other sources there really are.
    level = max(np.sum(pattern[~visible] ** 2) / max(np.sum(~visible), 1), 1)
    power, shares = max(pattern**2 @ visible, level), spread.clip(0) ** _FLATTENING
    variances = level + np.outer(_MODEL_ERRORS**2, power * shares / shares.sum())
    norms = (1 / variances) @ fields.T**2 + 1e-300
    sizes = (pattern / variances) @ fields.T / norms
    misfits = np.sum(pattern**2 / variances + np.log(variances), axis=1, keepdims=True)
    seen = np.sum(fields**2, axis=1) + 1e-300
    silence = _SILENT**2 * np.median(seen) / seen
    weights = softmax((sizes**2 * norms - misfits - silence) / 2)
    # Patches that are nearly silent make the tails too heavy for a mean and a variance.
    moments = (sizes[..., None] * patches.moments).reshape(-1, 3)
    quantile = partial(
        np.quantile, axis=0, weights=weights.ravel(), method="inverted_cdf"
    )
    center = weights.ravel() @ moments.clip(*quantile(moments, (_TRIM, 1 - _TRIM)))
    std = quantile(abs(moments - center), _LEVEL) / norm.ppf((1 + _LEVEL) / 2)
    return center, std**2, weights.sum(axis=1) @ _MODEL_ERRORS
