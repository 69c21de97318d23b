"""Finding dipoles: a scan of the whole head, then ever finer grids around each."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from .._shared.log import progress
from ._evidence import Evidence

# Takes (n, 3) points to those inside the head, and their (n, 3, n_components) gains.
Gains = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
SCAN_STEP = 0.012  # m
_STEPS = (0.005, 0.002, 0.0007, 0.0002)
_CUBE = np.array(list(product(range(-2, 3), repeat=3)), float)
_MAX_MOVES = 8  # of a grid at one step


@dataclass
class Source:
    """One dipole."""

    point: np.ndarray
    gain: np.ndarray  # (3, n_components)
    moments: np.ndarray  # (3, n_columns), each of unit gain
    std: float  # of the prior of its time course

    def columns(self) -> np.ndarray:
        """Get its fields, shape (n_columns, n_components)."""
        return self.moments.T @ self.gain


class Search:
    """The state of a search for dipoles."""

    def __init__(self, bases: list[Evidence], gains: Gains, fixed: bool) -> None:
        self.bases, self.gains, self.fixed = bases, gains, fixed
        # A fine basis holds slow time courses too, so the first scan uses one.
        self.evidence = bases[len(bases) // 3]
        self.sources: list[Source] = []

    def _stack(self, sources: list[Source]) -> tuple[np.ndarray, np.ndarray]:
        empty = np.empty((0, len(self.evidence.weights)))
        columns = np.vstack([empty, *(source.columns() for source in sources)])
        return columns, np.array([s.std for s in sources for _ in s.moments.T])

    def _try(self, index: int, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        others, std = self._stack(self.sources[:index] + self.sources[index + 1 :])
        std = np.r_[std, self.sources[index].std]
        return self.evidence.scan(gains, others, std, self.fixed)

    def _move(self, index: int, points: np.ndarray, gains: np.ndarray) -> bool:
        """Put a dipole at the best of some points, and tell whether it has moved."""
        factors, moments = self._try(index, gains)
        best, source = factors.argmax(), self.sources[index]
        moved = not np.allclose(points[best], source.point, rtol=0, atol=1e-7)
        source.point, source.gain, source.moments = (
            points[best],
            gains[best],
            moments[best],
        )
        return moved

    def _tune(self) -> None:
        """Choose the smoothness and each dipole's size by their evidence."""
        columns, _ = self._stack(self.sources)
        best = -np.inf
        for evidence in self.bases:
            norms = np.sqrt(columns**2 @ evidence.weights).reshape(
                len(self.sources), -1
            )
            norms = norms.max(axis=1)
            std = np.array([source.std for source in self.sources])
            for _ in range(6):
                # A step of EM for each variance, without the posterior's spread.
                each = np.repeat(std / norms, len(columns) // len(std))
                factor, weights = evidence.solve(columns[None], each)
                if factor[0] > best:
                    best, chosen = factor[0], (evidence, std, norms)
                courses = (weights[0] @ evidence.basis.T).reshape(len(std), -1)
                power = np.sum(courses**2, axis=1) / np.sum(evidence.basis**2)
                std = np.maximum(1.2 * norms * np.sqrt(power), 1.0)
        self.evidence = chosen[0]
        for source, size, norm in zip(self.sources, *chosen[1:], strict=True):
            source.std, source.moments = size, source.moments / norm

    def run(self, grid: np.ndarray, n_dipoles: int) -> None:
        """Add dipoles one by one, letting all of them move after each."""
        points, gains = self.gains(grid)
        for index in range(n_dipoles):
            self.sources.append(Source(points[0], gains[0], np.eye(3), 5.0))
            self._move(index, points, gains)
            for _ in range(_MAX_MOVES):
                self._tune()
                if not any([self._move(k, points, gains) for k in range(index + 1)]):
                    break
        for step in progress(_STEPS, "Refining dipoles"):
            for _ in range(_MAX_MOVES):
                starts = np.array([source.point for source in self.sources])
                cubes = self._cubes(step)
                for _ in range(_MAX_MOVES if n_dipoles > 1 else 1):
                    if not any([self._move(k, *cube) for k, cube in enumerate(cubes)]):
                        break
                ends = np.array([source.point for source in self.sources])
                # Dipoles that compete creep along a ridge, one step at a time.
                if abs(ends - starts).max() < step * (1.5 if n_dipoles == 1 else 0.5):
                    break
            self._tune()

    def _cubes(self, step: float) -> list[tuple[np.ndarray, np.ndarray]]:
        centers = np.array([source.point for source in self.sources])
        points, gains = self.gains((centers[:, None] + step * _CUBE).reshape(-1, 3))
        near = abs(points - centers[:, None]).max(axis=2) < 2.5 * step
        return [(points[mask], gains[mask]) for mask in near]

    def moments(self) -> np.ndarray:
        """Get the posterior mean moments, shape (n_dipoles, 3, n_samples)."""
        columns, std = self._stack(self.sources)
        courses = self.evidence.solve(columns[None], std)[1][0] @ self.evidence.basis.T
        courses = courses.reshape(len(self.sources), -1, courses.shape[1])
        return np.array([source.moments for source in self.sources]) @ courses

    def covariances(self) -> list[np.ndarray]:
        """Get the covariance of each position from the curvature of the evidence.

        It is widened if the residual is stronger than the noise model expects.
        """
        columns, std = self._stack(self.sources)
        weights = self.evidence.solve(columns[None], std)[1][0]
        excess, found = max(self.evidence.excess(columns, weights), 1), []
        for index, (points, gains) in enumerate(self._cubes(_STEPS[1])):
            shifts = points - self.sources[index].point
            squares = (shifts[:, :, None] * shifts[:, None]).reshape(-1, 9)
            design = np.column_stack([-squares / 2, shifts, np.ones(len(shifts))])
            fit = np.linalg.lstsq(design, self._try(index, gains)[0])[0]
            values, vectors = np.linalg.eigh(fit[:9].reshape(3, 3))
            # No position is less certain than the head is large.
            found.append(vectors / np.maximum(values / excess, 0.05**-2) @ vectors.T)
        return found
