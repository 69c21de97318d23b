"""Finding dipoles: a scan of the whole head, then ever finer grids around each."""

from dataclasses import dataclass

import numpy as np

from .._utils.limits import MAX_ROUNDS
from .._utils.log import progress
from ._evidence import Evidence
from ._lead_field import CUBE, SCAN_STEP, LeadField

_STEPS = (0.006, 0.003, 0.0015, 0.0007, 0.0003)  # m
_N_EXACT = 48  # points of a scan whose evidence is computed in full
_FIRST_STD = 5.0  # of a new dipole's prior, in standard deviations of the noise
_N_TUNINGS = 4  # updates of the size of each prior; the best of them is kept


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
        for source, size, norm in zip(self.sources, *chosen[1:], strict=True):
            source.std, source.moments = size, source.moments / norm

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
