"""Confidence limits of a position, from its posterior over the whole head.

The prior is uniform in the head. The posterior is summed over the grid of the scan,
which holds any rival positions, and over points drawn around the dipole. Each point
counts for the volume that the two sets together leave to it.

A noise model is never quite right for new data. The noise's power is therefore taken
from the residual, if that is stronger. Being an estimate with ν degrees of freedom, it
turns a log Bayes factor Δ below the best into Student's (1 + 2Δ/ν)^(-(ν + 3)/2).
"""

from dataclasses import dataclass

import numpy as np
from scipy.stats import norm, qmc

from ._head import SCAN_STEP
from ._search import Search

LEVEL = 0.95
_N_DRAWS = 32, 256  # to find the shape of the peak, and to sum over it
_N_RIVALS = 64  # points of the scan that are weighed exactly
_WIDER = 1.6  # the spread of the draws over that of the peak
_PROBE = 0.002  # m, the spread of the points from which the curvature is taken
_MAX_STD = 0.015  # m; the scan covers whatever is wider


@dataclass
class Posterior:
    """The posterior of one position, at some points."""

    shifts: np.ndarray  # (n, 3), from the fitted position
    density: np.ndarray  # (n,), up to a factor
    volumes: np.ndarray  # (n,)

    def _within(self, distances: np.ndarray, values: np.ndarray) -> float:
        """Get the running value at which the nearest points hold the level."""
        mass = (self.density * self.volumes)[np.argsort(distances)]
        return float(np.interp(LEVEL * mass.sum(), mass.cumsum() - mass / 2, values))

    def limit(self, axis: np.ndarray) -> float:
        """Get the half-width of the interval around the fit, along an axis."""
        distances = abs(self.shifts @ axis)
        return self._within(distances, np.sort(distances))

    def volume(self) -> float:
        """Get the volume of the smallest region that holds the level."""
        volumes = self.volumes[np.argsort(-self.density)]
        return self._within(-self.density, volumes.cumsum() - volumes / 2)


def _normal_points(count: int) -> np.ndarray:
    """Spread standard normal points evenly, and the same each time."""
    return norm.ppf(qmc.Sobol(3, scramble=False).random(count) + 0.5 / count)


def posteriors(search: Search) -> list[Posterior]:
    """Weigh the positions of each dipole, given the others."""
    excess, dof = search.excess()
    indices = range(len(search.sources))
    return [_posterior(search, index, max(excess, 1), dof) for index in indices]


def _posterior(search: Search, index: int, excess: float, dof: float) -> Posterior:
    center = search.sources[index].point

    def weigh(points: np.ndarray, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        n_exact = _N_RIVALS if points is search.grid[0] else len(points)
        return points - center, search.scan(index, gains, n_exact)[0] / excess

    probes = center + _PROBE * _normal_points(_N_DRAWS[0])
    shifts, logs = weigh(*search.field.gains(probes))
    squares = (shifts[:, :, None] * shifts[:, None]).reshape(-1, 9)
    design = np.column_stack([-squares / 2, shifts, np.ones(len(shifts))])
    curvature, axes = np.linalg.eigh(np.linalg.lstsq(design, logs)[0][:9].reshape(3, 3))
    std = _WIDER / np.sqrt(np.maximum(curvature, _MAX_STD**-2))

    draws = center + _normal_points(_N_DRAWS[1]) * std @ axes.T
    parts = weigh(*search.field.gains(draws)), weigh(*search.grid)
    shifts, logs = (np.concatenate(part) for part in zip(*parts, strict=True))
    drawn = _N_DRAWS[1] * norm.pdf(shifts @ axes, scale=std).prod(axis=1)
    density = (1 + 2 * (logs.max() - logs) / dof) ** (-(dof + 3) / 2)
    return Posterior(shifts, density, 1 / (drawn + SCAN_STEP**-3))
