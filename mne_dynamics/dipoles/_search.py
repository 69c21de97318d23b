"""Finding dipoles, and the confidence limits of their positions.

A scan of the whole head is followed by ever finer grids around each dipole. The limits
come from a position's posterior over the whole head.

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

from .._utils.limits import MAX_ROUNDS
from .._utils.log import progress
from ._evidence import Evidence
from ._lead_field import CUBE, SCAN_STEP, LeadField

_STEPS = (0.006, 0.003, 0.0015, 0.0007, 0.0003)  # m
_N_EXACT = 48  # points of a scan whose evidence is computed in full
_FIRST_STD = 5.0  # of a new dipole's prior, in standard deviations of the noise
_N_TUNINGS = 4  # updates of the size of each prior; the best of them is kept

LEVEL = 0.95
_N_DRAWS = 256  # over which the peak is summed
_WIDER = 1.6  # the spread of the draws over that of the peak
_MAX_STD = 0.015  # m; the scan covers whatever is wider
# The unknowns of a dipole: how far each is off without data, in m and in radians.
PRIOR_STD = np.repeat([0.05, 1.0], 3)


@dataclass
class Source:
    """One dipole."""

    point: np.ndarray
    gain: np.ndarray  # (3, n_components)
    moments: np.ndarray  # (3, n_columns), each of unit gain
    std: float  # of the prior of its time course

    def columns(self) -> np.ndarray:
        """Get its topographies, shape (n_columns, n_components)."""
        return self.moments.T @ self.gain


class DipoleSearch:
    """The state of a search for dipoles."""

    def __init__(
        self, bases: list[Evidence], lead_field: LeadField, fixed: bool
    ) -> None:
        self.bases, self.lead_field, self.fixed = bases, lead_field, fixed
        self.grid = lead_field.gains(lead_field.head.grid(SCAN_STEP))
        # A fine basis holds slow time courses too, so the first scan uses one.
        self.evidence = bases[len(bases) // 3]
        self.sources: list[Source] = []

    def _stack(self, sources: list[Source]) -> tuple[np.ndarray, np.ndarray]:
        empty = np.empty((0, len(self.evidence.weights)))
        columns = np.vstack([empty, *(source.columns() for source in sources)])
        return columns, np.array([s.std for s in sources for _ in s.moments.T])

    def scan(
        self, index: int, gains: np.ndarray, n_exact: int = _N_EXACT
    ) -> tuple[np.ndarray, np.ndarray]:
        """Get the log Bayes factors and the moments of one dipole at other gains.

        All are screened roughly, and the best ``n_exact`` are then computed exactly.
        """
        others, std = self._stack(self.sources[:index] + self.sources[index + 1 :])
        arguments = others, np.r_[std, self.sources[index].std], self.fixed
        if len(gains) <= n_exact:
            return self.evidence.scan(gains, *arguments)
        factors, moments = self.evidence.scan(gains, *arguments, rough=True)
        best = np.argsort(-factors)[:n_exact]
        exact, moments[best] = self.evidence.scan(gains[best], *arguments)
        # The rough values are put on the exact scale, and may not win.
        factors += np.median(exact - factors[best])
        factors = np.minimum(factors, exact.max() - 1)
        factors[best] = exact
        return factors, moments

    def _move(self, index: int, points: np.ndarray, gains: np.ndarray) -> bool:
        """Put a dipole at the best of some points, and tell whether it has moved."""
        factors, moments = self.scan(index, gains)
        best, source = factors.argmax(), self.sources[index]
        moved = not np.allclose(points[best], source.point, rtol=0, atol=1e-7)
        source.point, source.gain = points[best], gains[best]
        source.moments = moments[best]
        return moved

    def _tune(self) -> None:
        """Choose the smoothness and each dipole's size by their evidence."""
        columns, _ = self._stack(self.sources)
        best = -np.inf
        for evidence in self.bases:
            norms = np.sqrt(columns**2 @ evidence.weights)
            std = np.array([source.std for source in self.sources])
            norms = norms.reshape(len(std), -1).max(axis=1)
            for _ in range(_N_TUNINGS):
                factor, updated = evidence.reestimate(columns, std / norms)
                if factor > best:
                    best, chosen = factor, (evidence, std, norms)
                std = np.maximum(norms * updated, 1.0)
        self.evidence = chosen[0]
        for source, size, length in zip(self.sources, *chosen[1:], strict=True):
            source.std, source.moments = size, source.moments / length

    def run(self, n_dipoles: int) -> None:
        """Add dipoles one by one, letting all of them move after each."""
        points, gains = self.grid
        for index in progress(range(n_dipoles), "Locating dipoles"):
            self.sources.append(Source(points[0], gains[0], np.eye(3), _FIRST_STD))
            self._move(index, points, gains)
            for _ in range(MAX_ROUNDS):
                self._tune()
                if not any([self._move(k, points, gains) for k in range(index + 1)]):
                    break
        # The prior is tuned again after each round.
        self._refine(_STEPS[:2])
        self._refine(_STEPS[2:3])
        while self.lead_field.make_exact(self.points()):
            self._refine(_STEPS[2:])

    def _refine(self, steps: tuple[float, ...]) -> None:
        """Move the dipoles in turn to their best neighbours, on ever finer grids."""
        for step in steps:
            for _ in range(MAX_ROUNDS):
                cubes = [self.lead_field.gains(p + step * CUBE) for p in self.points()]
                if not any([self._move(k, *cube) for k, cube in enumerate(cubes)]):
                    break
        self._tune()

    def points(self) -> np.ndarray:
        """Get the positions, shape (n_dipoles, 3)."""
        return np.array([source.point for source in self.sources])

    def _weights(self) -> np.ndarray:
        """Get the mean weights, shape (n_dipoles, n_columns, n_basis)."""
        columns, std = self._stack(self.sources)
        weights = self.evidence.solve(columns[None], std)[1][0]
        return weights.reshape(len(self.sources), -1, weights.shape[1])

    def _weighted_moments(self) -> np.ndarray:
        return np.array([source.moments for source in self.sources]) @ self._weights()

    def moments(self) -> np.ndarray:
        """Get the posterior mean moments, shape (n_dipoles, 3, n_samples)."""
        return self._weighted_moments() @ self.evidence.basis.T

    def excess(self) -> tuple[float, float]:
        """Compare the residual with the noise model, as ``Evidence.excess`` does."""
        fitted = []
        for source, moment in zip(self.sources, self._weighted_moments(), strict=True):
            main = np.linalg.svd(moment, full_matrices=False)[0][:, 0]
            changes = SCAN_STEP * main @ self.lead_field.derivatives(source.point)
            rows = np.vstack([source.gain, changes])
            fitted.append(rows / np.linalg.norm(rows))
        columns, weights = self._stack(self.sources)[0], np.vstack([*self._weights()])
        return self.evidence.excess(columns, weights, self.grid[1], np.vstack(fitted))

    def information(self) -> np.ndarray:
        """Get Fisher's information on each dipole's position and orientation.

        A dipole has six rows: shifts in m, then turns in radians, toward x, y and z.
        """
        changes = []
        for source, moment in zip(self.sources, self._weighted_moments(), strict=True):
            time_course = np.linalg.svd(moment, full_matrices=False)[0][:, 0] @ moment
            changes.append(self.lead_field.derivatives(source.point).mT @ moment)
            # A free orientation is already a part of the time courses.
            changes.append(self.fixed * source.gain[:, :, None] * time_course)
        return self.evidence.information(*self._stack(self.sources), np.vstack(changes))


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
