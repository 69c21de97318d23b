"""A filter whose parts are independent sources, as in a group and in format version 2.

Σ[a] = N[s] + Σ_r h[r, a] C diag(g[r]) C'        x = Σ_r h[r, a] diag(g[r]) C' p
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._utils.linalg import invert, quadratic
from .._inputs.head import Rows, sensor_covariances
from .filter import Filter


@dataclass(frozen=True, kw_only=True)
class SpreadFilter(Filter):
    """Each part has a variance at every source, and leaves their time courses free."""

    def covariances(self) -> Iterator[np.ndarray]:
        """Give the Σ of one atom after another."""
        parts = sensor_covariances(self.head.fields(self.m), self.variances)
        for h, band in zip(self.gammas.T, self.frame.bands, strict=True):
            yield np.tensordot(h, parts, 1) + self.noise[band]

    def score(
        self, coefficients: np.ndarray, ratios: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """Compute p for (n, n_atoms, m) coefficients. Their ratios are all 1."""
        columns = coefficients.transpose(1, 2, 0)
        scores = list(map(np.linalg.solve, self.covariances(), columns))
        return np.transpose(scores, (2, 0, 1))

    def part_rows(self, scores: np.ndarray, rows: Rows) -> np.ndarray:
        """Sum the parts' currents for (n_atoms, m) scores, shape (n_rows, n_lags)."""
        seen = rows.covariances(self.m)
        found = np.zeros((len(seen), self.frame.atoms.shape[1]))
        for g, h in zip(self.variances[:, rows.owners], self.gammas, strict=True):
            cosines = self.frame.to_cosines(h[:, None] * scores)
            found[g > 0] += g[g > 0, None] * (seen[g > 0] @ cosines.T)
        return self.frame.from_cosines(found.T).T

    def parts_at_sensors(self, scores: np.ndarray) -> np.ndarray:
        """Project them for (n, n_atoms, m) scores, to all whitened components."""
        size = len(self.head.gain)
        parts = sensor_covariances(self.head.fields(size), self.variances)
        found = np.zeros((*scores.shape[:2], size))
        for part, h in zip(parts, self.gammas, strict=True):
            found += h[:, None] * scores @ part[: self.m]
        return self.frame.synthesize(found)

    def part_sums(self, rows: Rows) -> np.ndarray:
        """Get each part's covariance of the summed rows with the data."""
        seen = rows.covariances(self.m)
        sums = [rows.total(g[rows.owners, None] * seen) for g in self.variances]
        return np.reshape(sums, (len(sums), *rows.total(seen).shape))

    def part_errors(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Get the variances of what they miss and of their noise, (n_rows, n_atoms).

        For a row's covariance c with the data, the noise is c'Σ⁻¹NΣ⁻¹c. What is missed
        is the prior variance less c'Σ⁻¹c, less that noise.
        """
        g = self.variances[:, rows.owners]
        missed = (g * rows.variances()).T @ self.gammas
        noise, used = np.zeros_like(missed), g.any(axis=0)
        seen, g = rows.covariances(self.m)[used], g[:, used]
        for a, precision in enumerate(map(invert, self.covariances())):
            covariance = (self.gammas[:, a] @ g)[:, None] * seen
            gain = covariance @ precision
            noise[used, a] = quadratic(gain, self.noise[self.frame.bands[a]])
            missed[used, a] -= np.vecdot(gain, covariance)
        return missed - noise, noise
