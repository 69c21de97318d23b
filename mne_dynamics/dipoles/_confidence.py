"""Confidence limits of a position, from its posterior over the whole head.

The prior is uniform in the head. The posterior is summed over the grid of the scan,
which holds any rival positions, and over points drawn around the dipole. Each point
counts for the volume that the two sets together leave to it.

A noise model is never quite right for new data. The noise's power is therefore taken
from the residual, if that is stronger. Being an estimate with ν degrees of freedom, it
turns a log Bayes factor Δ below the best into Student's (1 + 2Δ/ν)^(-(ν + 3)/2).

That posterior takes the other dipoles as known. What their errors add to a position's
covariance comes from the Gaussian approximation to the joint posterior.
"""

from dataclasses import dataclass

import numpy as np
from scipy.stats import norm, qmc

from ._lead_field import SCAN_STEP
from ._search import DipoleSearch

LEVEL = 0.95
_N_DRAWS = 256  # over which the peak is summed
_WIDER = 1.6  # the spread of the draws over that of the peak
_MAX_STD = 0.015  # m; the scan covers whatever is wider
# The unknowns of a dipole: how far each is off without data, in m and in radians.
PRIOR_STD = np.repeat([0.05, 1.0], 3)


@dataclass
class Posterior:
    """The posterior of one position, at some points."""

    shifts: np.ndarray  # (n, 3), from the fitted position
    density: np.ndarray  # (n,), up to a factor
    volumes: np.ndarray  # (n,)
    added: np.ndarray  # (3, 3), the covariance that the other dipoles' errors add

    def _within(self, distances: np.ndarray, values: np.ndarray) -> float:
        """Get the running value at which the nearest points hold the level."""
        mass = (self.density * self.volumes)[np.argsort(distances)]
        return float(np.interp(LEVEL * mass.sum(), mass.cumsum() - mass / 2, values))

    def limit(self, axis: np.ndarray) -> float:
        """Get the half-width of the interval around the fit, along an axis."""
        distances = abs(self.shifts @ axis)
        own = self._within(distances, np.sort(distances))
        added = norm.ppf((1 + LEVEL) / 2) ** 2 * max(axis @ self.added @ axis, 0)
        return float(np.sqrt(own**2 + added))

    def volume(self) -> float:
        """Get the volume of the smallest region that holds the level."""
        volumes = self.volumes[np.argsort(-self.density)]
        own = self._within(-self.density, volumes.cumsum() - volumes / 2)
        mass = self.density * self.volumes
        spread = self.shifts.T * mass @ self.shifts / mass.sum()
        growth = np.eye(3) + np.linalg.pinv(spread) @ self.added
        return float(own * np.sqrt(np.linalg.det(growth)))


def posteriors(search: DipoleSearch) -> list[Posterior]:
    """Weigh the positions of each dipole."""
    excess, dof = search.excess()
    excess = max(excess, 1)
    count, size = len(search.sources), len(PRIOR_STD)
    precision = search.information() / excess + np.diag(np.tile(PRIOR_STD**-2, count))
    joint, blocks = (
        np.einsum("kikj->kij", matrix.reshape(count, size, count, size))
        for matrix in (np.linalg.inv(precision), precision)
    )
    # The covariance of each position if the other dipoles were known, and what is more.
    alone = np.linalg.inv(blocks)[:, :3, :3]
    return [
        Posterior(*_given_others(search, k, alone[k], excess, dof), added)
        for k, added in enumerate(joint[:, :3, :3] - alone)
    ]


def _given_others(
    search: DipoleSearch, index: int, covariance: np.ndarray, excess: float, dof: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give shifts of one dipole, their density, and the volumes they count for."""
    center = search.sources[index].point
    variances, axes = np.linalg.eigh(covariance)
    std = _WIDER * np.minimum(np.sqrt(variances), _MAX_STD)
    # Standard normal points that are evenly spread, and the same each time.
    normal = norm.ppf(qmc.Sobol(3, scramble=False).random(_N_DRAWS) + 0.5 / _N_DRAWS)
    draws, gains = search.lead_field.gains(center + normal * std @ axes.T)
    near, far = search.scan(index, gains, _N_DRAWS), search.scan(index, search.grid[1])
    shifts, logs = np.vstack([draws, search.grid[0]]) - center, np.r_[near[0], far[0]]
    drawn = _N_DRAWS * norm.pdf(shifts @ axes, scale=std).prod(axis=1)
    density = (1 + 2 * (logs.max() - logs) / excess / dof) ** (-(dof + 3) / 2)
    return shifts, density, 1 / (drawn + SCAN_STEP**-3)
