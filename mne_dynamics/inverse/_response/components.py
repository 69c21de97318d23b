"""The filter of one recording, whose parts are topographies with a time course each.

    Σ[a] = N[s] + F' diag(h[a]) F        b = diag(h[a]) F p        x = J'b

F holds the components' topographies, and J their currents, which are means over the
locations that their sources could have.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._utils.linalg import invert
from .._inputs.head import Rows
from .filter import Filter
from .foci import Foci


@dataclass(frozen=True, kw_only=True)
class ComponentFilter(Filter):
    """Each part has one pattern of currents."""

    topographies: np.ndarray  # (n_parts, m), F
    currents: np.ndarray  # (n_parts, n_states), J, in A·m
    foci: Foci

    @cached_property
    def _duals(self) -> np.ndarray:
        """F N⁻¹ for each atom."""
        return (self.topographies @ invert(self.noise))[self.frame.bands]

    def _posterior(self, ratios: np.ndarray | float = 1.0) -> np.ndarray:
        """Get the covariance of b for each atom, S = (F N⁻¹F' + ratio / h)⁻¹."""
        root = np.sqrt(self.gammas.T / np.asarray(ratios)[..., None])
        outer = root[..., None, :] * root[..., None]
        inner = self._duals @ self.topographies.T * outer + np.eye(len(self.gammas))
        return np.linalg.inv(inner) * outer

    def score(
        self, coefficients: np.ndarray, ratios: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """Compute p for (n, n_atoms, m) coefficients with ``ratios`` times N."""
        b = np.matvec(self._posterior(ratios), np.matvec(self._duals, coefficients))
        left = coefficients - b @ self.topographies
        scores = self.frame.by_band(left, invert(self.noise))
        return scores / np.asarray(ratios)[..., None]

    def time_courses(self, scores: np.ndarray) -> np.ndarray:
        """Get b, shape (..., n_lags, n_parts)."""
        return self.frame.synthesize(scores @ self.topographies.T * self.gammas.T)

    def part_rows(self, scores: np.ndarray, rows: Rows) -> np.ndarray:
        """Sum the parts' currents for (n_atoms, m) scores, shape (n_rows, n_lags)."""
        return rows(self.currents.T) @ self.time_courses(scores).T

    def parts_at_sensors(self, scores: np.ndarray) -> np.ndarray:
        """Project them for (n, n_atoms, m) scores, to all whitened components."""
        return self.time_courses(scores) @ (self.currents @ self.head.gain.T)

    def part_sums(self, rows: Rows) -> np.ndarray:
        """Get each part's covariance of the summed rows with the data."""
        totals = rows.total(rows(self.currents.T))
        return totals.T[..., None] * self.topographies[:, None]

    def time_course_errors(self, patterns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split the variance of (n, n_parts) sums of b into missed and noise."""
        whole = self._posterior()
        noise = whole @ self._duals @ self.topographies.T @ whole
        size = len(self.topographies) ** 2
        pairs = (patterns[:, None] * patterns[..., None]).reshape(len(patterns), size)
        missed, noise = (x.reshape(len(x), size).T for x in (whole - noise, noise))
        return pairs @ missed, pairs @ noise

    def part_errors(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Get the variances of what they miss and of their noise, (n_rows, n_atoms).

        What is missed includes the uncertainty of the locations.
        """
        patterns = rows(self.currents.T)
        missed, noise = self.time_course_errors(patterns)
        second = (self.variances[:, rows.owners] * rows.variances()).T
        return missed + (second - patterns**2).clip(0) @ self.gammas, noise
